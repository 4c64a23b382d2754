"""Fitted extremal coefficients beside empirical ones, on data that the fit has not seen."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.space.sites import Offset, offsets
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.anisotropy import squared_distance
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.resampling.envelopes import qq_envelope
from dxtreme.kernels.maxstable.simulation import draw_fields
from dxtreme.maxstable.diagnostics.coefficients import STRATUM, madogram_theta, tie_doubts
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.data import Field, PairwiseData, align, label_numbers
from dxtreme.maxstable.models import (
    MaxStableModel,
    scalars_at,
    theta_of,
)
from dxtreme.maxstable.simulation import (
    Simulator,
    dependence_by_block,
    described_sites,
)
from dxtreme.maxstable.storms.dependence import Dependence, gaussian_field
from dxtreme.parallel.pairs import TilePairs, check_bins, pair_table
from dxtreme.parallel.tiles import split_sites

_QUARTILES = [0.0, 0.25, 0.5, 0.75, 1.0]
_BATCH_ELEMENTS = 2**18


def validate_on(
    estimate: PairwiseEstimate,
    maxima: xr.DataArray,
    where: xr.DataArray | None,
    *,
    bins: Any,
    strata: Strata | None,
    covariates: Covariates | None,
    regions: xr.DataArray | None,
    max_distance: float | None,
    min_n: int,
) -> xr.Dataset:
    """Fitted and F-madogram coefficients of the same pairs and blocks, in bins of distance."""
    check_bins(bins)
    check_integer("min_n", min_n, 2)
    settings = estimate.settings
    margins = estimate.margins if settings["margins"] == "given" else settings["margins"]
    usual = settings["by"], settings["minima"], settings["metric"]
    request = PairwiseData.check(maxima, margins, *usual, where=where, regions=regions)
    members = {} if strata is None else stratum_members(strata, request.blocks, covariates)
    table = estimate.parameters.table
    if np.isin(request.blocks.start, table.index).all():
        table = table.loc[request.blocks.start]
    else:
        table = covariate_table(request.blocks, covariates, estimate.parameters.variables)
    field = Field.of(request).announced()
    announce(doubt for doubt in tie_doubts(field) if doubt not in estimate.doubts)
    statistic = functools.partial(
        _pair_sums,
        model=estimate.model,
        natural=dependence_by_block(estimate, table),
        height=request.sites.elevations(field.usable) if estimate.model.elevation != 0 else None,
        strata=np.array(list(members.values()) or [np.ones(len(table))], float).T,
    )
    plan = field.plan(max_distance or estimate.max_distance)
    sums = pair_table(plan, field.log_z, statistic, (STRATUM, "sum"), numbered=True)
    number, labels = request.region_numbers()
    result = _binned(sums.values, number[sums["site_1"]], number.max() + 1, bins, min_n)
    result["distance"].attrs = sums["distance"].attrs
    named = {REGION: labels, STRATUM: list(members) or None}
    result = result.squeeze([dim for dim, names in named.items() if names is None])
    return result.assign_coords({k: v for k, v in named.items() if v is not None})


def _pair_sums(
    tile: TilePairs,
    model: MaxStableModel,
    natural: Mapping[str, np.ndarray],
    height: np.ndarray | None,
    strata: np.ndarray,
) -> np.ndarray:
    """The sums that `validate_on` puts into bins, along (pair, stratum, 4).

    They are the number of terms, the sums of the empirical and of the fitted madogram, and the
    model's distance.
    """
    uniform, results = np.exp(-np.exp(-tile.values)), [np.empty((0, strata.shape[1], 4))]
    typical = {name: Jet(np.median(value)) for name, value in natural.items()}
    step = max(1, _BATCH_ELEMENTS // uniform.shape[1])
    for k in range(0, len(tile.first), step):
        i, j = tile.first[k : k + step], tile.second[k : k + step]
        up = np.zeros(len(i)) if height is None else height[tile.sites[j]] - height[tile.sites[i]]
        offset = Offset(*(x[:, None] for x in (*offsets(tile.points[i], tile.points[j]), up)))
        theta = theta_of(model, *scalars_at(model, natural, offset))
        gap = 0.5 * np.abs(uniform[i] - uniform[j])
        both = ~np.isnan(gap)
        sums = [
            x @ strata for x in (both, np.where(both, gap, 0), both * (theta - 1) / (2 * theta + 2))
        ]
        distance = np.sqrt(squared_distance(offset, typical).value) + 0 * sums[0]
        results.append(np.stack([*sums, distance], axis=-1))
    return np.concatenate(results)


def _binned(
    sums: np.ndarray, region: np.ndarray, n_regions: int, bins: Any, min_n: int
) -> xr.Dataset:
    n, gaps, expected, distance = np.moveaxis(sums, -1, 0)
    if not (counted := n >= min_n).any():
        raise InputError(
            f"No pair has min_n={min_n} values to validate on. Check where and strata."
        )
    distance = distance[:, 0]
    edges = np.asarray(bins, float)
    edges = edges if edges.ndim else np.histogram_bin_edges(distance[counted.any(axis=1)], bins)
    index = np.searchsorted(edges, distance, side="right") - 1 - (distance == edges[-1])
    shape = n_regions, n.shape[1], len(edges) - 1
    pooled, spread = np.full((2, *shape), np.nan), np.full((*shape, len(_QUARTILES)), np.nan)
    count = np.zeros(shape, int)
    for r, k in itertools.product(range(n_regions), range(shape[2])):
        rows = np.flatnonzero((region == r) & (index == k))
        for s in np.flatnonzero(counted[rows].any(axis=0)):
            own = rows[counted[rows, s]], s
            pooled[:, r, s, k] = np.array([gaps[own].sum(), expected[own].sum()]) / n[own].sum()
            spread[r, s, k] = np.quantile(madogram_theta(gaps[own] / n[own]), _QUARTILES)
            count[r, s, k] = len(own[0])
    dims, (empirical, fitted) = (REGION, STRATUM, "distance"), madogram_theta(pooled)
    variables = {
        "empirical": (dims, empirical, {"long_name": "extremal coefficient of the pooled pairs"}),
        "fitted": (dims, fitted, {"long_name": "extremal coefficient of the model"}),
        "spread": ((*dims, "quantile"), spread, {"long_name": "quantiles over the pairs"}),
        "n_pairs": (dims, count),
    }
    limits = {"distance_lower": ("distance", edges[:-1]), "distance_upper": ("distance", edges[1:])}
    middles = (edges[1:] + edges[:-1]) / 2
    return xr.Dataset(variables, {"distance": middles, "quantile": _QUARTILES, **limits})


def group_maxima_check(
    estimate: PairwiseEstimate,
    groups: xr.DataArray | None,
    n: int,
    confidence: float,
    seed: int | None,
) -> xr.Dataset:
    """QQ envelopes of each group's maximum, from `n` simulated records with the same gaps."""
    check_draws(n, 20, len(estimate.blocks))
    check_share("confidence", confidence)
    sites, log_z, usable = estimate.sites, estimate.field.log_z, described_sites(estimate)
    given = xr.DataArray("all") if groups is None else align("groups", groups, log_z, sites.dims)
    numbers, labels = label_numbers(sites.flatten(given))
    natural = {
        k: np.repeat(v, n) if np.ndim(v) else v for k, v in dependence_by_block(estimate).items()
    }
    checks = []
    for k, label in enumerate(labels.tolist()):
        if not len(chosen := usable[numbers[usable] == k]):
            raise InputError(f"The group {label!r} has no site that the fit uses.")
        total = n * len(estimate.blocks)
        simulator = Simulator.of(estimate.model, natural, sites, chosen, total, seed)
        values = sites.series(log_z, chosen).T
        finish = functools.partial(_group_maximum, present=~np.isnan(values), repeats=n)
        records = simulator.run(finish).reshape(-1, n).T
        checks.append(qq_envelope(np.fmax.reduce(values, axis=1), records, confidence))
    return xr.concat(checks, xr.Variable("group", labels), data_vars="all", join="outer")


def _group_maximum(
    numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray, present: np.ndarray, repeats: int
) -> np.ndarray:
    return np.fmax.reduce(np.where(present[numbers // repeats], log_z, np.nan), axis=1)


# The check reads so many sites, from a region of at most so many.
_SITES, _REGION = 150, 2500
# A doubt needs the model's areas to be so many times the observed ones, beyond chance.
_OVERSTATED, _LEVEL = 1.2, 0.02
_MAX_BLOCKS = 10_000


def area_check(
    estimate: PairwiseEstimate,
    period: float = 10,
    n: int = 100,
    confidence: float = CONFIDENCE,
    seed: int = 0,
) -> xr.Dataset:
    """The share of sites that are extreme together, in the record and in `n` simulated ones."""
    check_draws(n, 20, len(estimate.blocks), min(len(estimate.sites), _SITES))
    check_share("confidence", confidence)
    check_share("1 / period", 1 / period if period else 0)
    numbers, rng = _sample(estimate), np.random.default_rng(seed)
    observed = estimate.sites.series(estimate.field.log_z, numbers).T[: _MAX_BLOCKS // 20]
    typical = {name: float(np.median(v)) for name, v in dependence_by_block(estimate).items()}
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
