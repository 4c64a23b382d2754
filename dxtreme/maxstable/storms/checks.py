"""Whether the model's storms are as large as the observed ones, and within its margins."""

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import check_share
from dxtreme.inference.draws import check_draws
from dxtreme.kernels.maxstable.simulation import draw_fields
from dxtreme.margins.frechet import at_sites_of
from dxtreme.margins.levels import lowest_level
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.simulation import (
    described_sites,
    fitted_margins,
    natural_by_block,
)
from dxtreme.maxstable.storms.dependence import Dependence, gaussian_field
from dxtreme.maxstable.storms.event_set import EventSet
from dxtreme.parallel.tiles import split_sites

# The check reads so many sites, from a region of at most so many.
_SITES, _REGION = 150, 2500
# A doubt needs the model's areas to be so many times the observed ones, beyond chance.
_OVERSTATED, _LEVEL = 1.2, 0.02
_MAX_BLOCKS = 10_000


def area_check(
    estimate: PairwiseEstimate,
    period: float = 10,
    n: int = 100,
    confidence: float = 0.9,
    seed: int = 0,
) -> xr.Dataset:
    """The share of sites that are extreme together, in the record and in `n` simulated ones."""
    check_draws(n, 20, len(estimate.blocks), min(len(estimate.sites), _SITES))
    check_share("confidence", confidence)
    check_share("1 / period", 1 / period if period else 0)
    numbers, rng = _sample(estimate), np.random.default_rng(seed)
    observed = estimate.sites.series(estimate.field.log_z, numbers).T[: _MAX_BLOCKS // 20]
    typical = {name: float(np.median(v)) for name, v in natural_by_block(estimate).items()}
    dependence = Dependence(estimate.model, typical)
    gaussian = gaussian_field(dependence, dependence.place(estimate.sites, numbers))
    strengths = np.full(n * len(observed), dependence.strength)
    fields = draw_fields(gaussian, strengths, rng, np.empty(0))[0].reshape(n, *observed.shape)
    ours = np.array([_summaries(field + 0 * observed, period) for field in fields])
    theirs = _summaries(observed, period)
    limits = np.quantile(ours, 0.5 + 0.5 * confidence * np.array([-1, 1]), axis=0).T
    return xr.Dataset(
        {
            "observed": ("statistic", theirs),
            "simulated": ("statistic", ours.mean(axis=0)),
            "simulated_limits": (("statistic", "bound"), limits),
            "pvalue": ("statistic", (1 + (ours <= theirs).sum(axis=0)) / (1 + n)),
        },
        {"statistic": ["typical", "largest"], "bound": ["lower", "upper"]},
        {"period": period, "n_sites": len(numbers)},
    )


def area_doubts(estimate: PairwiseEstimate) -> list[Doubt]:
    """A doubt if the fit makes too many sites extreme at once. None without the fit's data."""
    if estimate.source is None or estimate.is_replicate or len(estimate.blocks) < 15:
        return []
    n = int(np.clip(_MAX_BLOCKS / len(estimate.blocks), 60, 100))
    typical = area_check(estimate, n=n).sel(statistic="typical")
    ours, theirs = float(typical["simulated"]), float(typical["observed"])
    if typical["pvalue"] > _LEVEL or not ours > _OVERSTATED * theirs:
        return []
    finding = (
        f"The model overstates the size of events. When a site has one of its top tenth of maxima, "
        f"so have {ours:.0%} of the sites in simulation, and {theirs:.0%} in the record. Large "
        "areas and losses are then too frequent."
    )
    advice = (
        "Fit with a longer max_distance=, take a shared trend into the margins, or use the "
        "conditional model."
    )
    return [Doubt("areas_overstated", finding, advice, advises=["max_distance", "fit_conditional"])]


def threshold_doubts(estimate: PairwiseEstimate, events: EventSet) -> list[Doubt]:
    """A doubt if storms have values under the threshold of margins that were fitted over one."""
    margins, landscape = fitted_margins(estimate), events.landscape
    if not margins.uses_thresholds or "threshold_used" not in margins.variables:
        return []
    lowest = lowest_level(margins.variables, margins.site_dims, margins.sign)
    lowest = at_sites_of(margins, lowest, estimate.inputs["checksum"])
    numbers, laws = landscape.numbers, landscape.margins
    limit = landscape.sites.flatten(lowest)[numbers]
    under = laws.sign * laws.values(events.log_threshold, numbers) < limit
    if not under.any():
        return []
    flagged = np.isin(np.arange(len(landscape.sites)), numbers[under])
    side, change = ("below", "lower") if laws.sign > 0 else ("above", "raise")
    finding = (
        f"{at_sites(under.sum(), len(numbers))} the {events.settings['period']:g}-year level lies "
        f"{side} the threshold of the margins. The fit says nothing there, so the mildest values "
        "of these storms are not to be trusted."
    )
    advice = f"Raise period= in fit.storms, {change} the threshold, or use fit_gev."
    sites = landscape.as_maps(flagged).drop_attrs(deep=False).rename("below_threshold")
    return [
        Doubt(
            "below_threshold",
            finding,
            advice,
            sites,
            advises=["storms.period", "threshold", "fit_gev"],
        )
    ]


def _sample(estimate: PairwiseEstimate) -> np.ndarray:
    """Sites that are spread evenly over the middle of the domain."""
    numbers = described_sites(estimate)
    points = estimate.sites.points[numbers]
    numbers = np.sort(numbers[np.argsort(_from_middle(points))[:_REGION]])
    if len(numbers) <= _SITES:
        return numbers
    points = estimate.sites.points[numbers]
    pieces = split_sites(points, np.ones(len(points)), _SITES / 2)
    return np.array([numbers[piece[_from_middle(points[piece]).argmin()]] for piece in pieces])


def _from_middle(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - points.mean(axis=0), axis=1)


def _summaries(values: np.ndarray, period: float) -> np.ndarray:
    """The typical and the largest share of sites that are extreme in one block.

    `values` is along (time, site), and a site is extreme in its highest 1 / period of blocks. The
    typical share is the mean over the extreme values, so that a block counts once for each.
    """
    present = ~np.isnan(values)
    rank = np.argsort(np.argsort(-np.where(present, values, -np.inf), axis=0), axis=0)
    extreme = present & (rank < np.maximum(np.round(present.sum(axis=0) / period), 1))
    count, observed = extreme.sum(axis=1), present.sum(axis=1)
    share = count / np.maximum(observed, 1)
    return np.array([share @ count / count.sum(), share[2 * observed >= observed.max()].max()])
