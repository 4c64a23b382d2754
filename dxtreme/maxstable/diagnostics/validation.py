"""Setting a fitted max-stable model against data: by pairs, by groups of sites, and by areas."""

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
from dxtreme.maxstable.diagnostics.coefficients import (
    STRATUM,
    madogram_theta,
    theta_madogram,
    tie_doubts,
)
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.data import Field, align, label_numbers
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
# The values in one array of a batch of pairs.
_BATCH_ELEMENTS = 2**18

# The check of areas reads so many sites, which are spread over so many around the centre.
_AREA_SITES = 150
_AREA_REGION = 2500
# It reads at most so many blocks. Behind the doubt, it simulates about so many in all.
_MAX_OBSERVED_BLOCKS = 500
_SIMULATED_BLOCKS = 10_000
# The doubt needs a record of so many blocks, and simulated areas that are so many times the
# observed ones, at this level of significance.
_MIN_BLOCKS = 15
_OVERSTATED = 1.2
_LEVEL = 0.02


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
    request = estimate.on_its_scale(maxima, where=where, regions=regions)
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
        parameters=dependence_by_block(estimate, table),
        height=request.sites.elevations(field.usable) if estimate.model.elevation != 0 else None,
        strata=np.array(list(members.values()) or [np.ones(len(table))], float).T,
    )
    plan = field.plan(max_distance or estimate.max_distance)
    sums = pair_table(plan, field.log_z, statistic, (STRATUM, "sum"), numbered=True)
    region, labels = request.region_numbers()
    result = _binned(sums.values, region[sums["site_1"]], region.max() + 1, bins, min_n)
    result["distance"].attrs = sums["distance"].attrs
    result = result.squeeze(REGION) if labels is None else result.assign_coords({REGION: labels})
    if not members:
        return result.squeeze(STRATUM)
    return result.assign_coords({STRATUM: list(members)})


def _pair_sums(
    tile: TilePairs,
    model: MaxStableModel,
    parameters: Mapping[str, np.ndarray],
    height: np.ndarray | None,
    strata: np.ndarray,
) -> np.ndarray:
    """The sums that `validate_on` puts into bins, along (pair, stratum, 4).

    They are the number of terms, the sums of the empirical and of the fitted madogram, and the
    model's distance.
    """
    uniform = np.exp(-np.exp(-tile.values))
    typical = {name: Jet(np.median(values)) for name, values in parameters.items()}
    height = np.zeros(len(tile.points)) if height is None else height[tile.sites]
    size = max(1, _BATCH_ELEMENTS // uniform.shape[1])
    results = [np.empty((0, strata.shape[1], 4))]
    for start in range(0, len(tile.first), size):
        first = tile.first[start : start + size]
        second = tile.second[start : start + size]
        east, north = offsets(tile.points[first], tile.points[second])
        up = height[second] - height[first]
        offset = Offset(east[:, None], north[:, None], up[:, None])
        fitted = theta_madogram(theta_of(model, *scalars_at(model, parameters, offset)))
        empirical = 0.5 * np.abs(uniform[first] - uniform[second])
        present = ~np.isnan(empirical)
        columns = np.broadcast_arrays(
            present @ strata,
            np.where(present, empirical, 0) @ strata,
            (present * fitted) @ strata,
            np.sqrt(squared_distance(offset, typical).value),
        )
        results.append(np.stack(columns, axis=-1))
    return np.concatenate(results)


def _binned(
    sums: np.ndarray, region: np.ndarray, n_regions: int, bins: Any, min_n: int
) -> xr.Dataset:
    """Pool the `_pair_sums` of all pairs along (region, stratum, distance)."""
    n, empirical_sums, fitted_sums, distance = np.moveaxis(sums, -1, 0)
    distance = distance[:, 0]  # It is the same in all strata.
    counted = n >= min_n
    if not counted.any():
        raise InputError(
            f"No pair has min_n={min_n} values to validate on. Check where and strata."
        )
    edges = np.asarray(bins, float)
    if not edges.ndim:
        edges = np.histogram_bin_edges(distance[counted.any(axis=1)], bins)
    n_bins = len(edges) - 1
    bin_of = np.asarray(np.searchsorted(edges, distance, side="right")) - 1
    bin_of[distance == edges[-1]] -= 1  # The last bin includes its upper edge.

    shape = n_regions, n.shape[1], n_bins
    empirical = np.full(shape, np.nan)
    fitted = np.full(shape, np.nan)
    spread = np.full((*shape, len(_QUARTILES)), np.nan)
    n_pairs = np.zeros(shape, int)
    for r, k in itertools.product(range(n_regions), range(n_bins)):
        in_bin = np.flatnonzero((region == r) & (bin_of == k))
        for s in np.flatnonzero(counted[in_bin].any(axis=0)):
            pairs = in_bin[counted[in_bin, s]]
            terms = n[pairs, s]
            empirical[r, s, k] = madogram_theta(empirical_sums[pairs, s].sum() / terms.sum())
            fitted[r, s, k] = madogram_theta(fitted_sums[pairs, s].sum() / terms.sum())
            of_each_pair = madogram_theta(empirical_sums[pairs, s] / terms)
            spread[r, s, k] = np.quantile(of_each_pair, _QUARTILES)
            n_pairs[r, s, k] = len(pairs)

    dims = REGION, STRATUM, "distance"
    variables = {
        "empirical": (dims, empirical, {"long_name": "extremal coefficient of the pooled pairs"}),
        "fitted": (dims, fitted, {"long_name": "extremal coefficient of the model"}),
        "spread": ((*dims, "quantile"), spread, {"long_name": "quantiles over the pairs"}),
        "n_pairs": (dims, n_pairs),
    }
    coords = {
        "distance": (edges[1:] + edges[:-1]) / 2,
        "quantile": _QUARTILES,
        "distance_lower": ("distance", edges[:-1]),
        "distance_upper": ("distance", edges[1:]),
    }
    return xr.Dataset(variables, coords)


def group_maxima_check(
    estimate: PairwiseEstimate,
    groups: xr.DataArray | None,
    n: int,
    confidence: float,
    seed: int | None,
) -> xr.Dataset:
    """QQ envelopes of each group's maximum, from `n` simulated records with the same gaps."""
    n_blocks = len(estimate.blocks)
    check_draws(n, 20, n_blocks)
    check_share("confidence", confidence)
    sites = estimate.sites
    log_z = estimate.field.log_z
    usable = described_sites(estimate)
    given = xr.DataArray("all") if groups is None else align("groups", groups, log_z, sites.dims)
    group_of, labels = label_numbers(sites.flatten(given))
    # The fields are drawn block by block, n for each, since those can share a factorisation.
    parameters = {
        name: np.repeat(values, n) if np.ndim(values) else values
        for name, values in dependence_by_block(estimate).items()
    }
    checks = []
    for k, label in enumerate(labels.tolist()):
        chosen = usable[group_of[usable] == k]
        if not len(chosen):
            raise InputError(f"The group {label!r} has no site that the fit uses.")
        simulator = Simulator.of(estimate.model, parameters, sites, chosen, n * n_blocks, seed)
        values = sites.series(log_z, chosen).T
        finish = functools.partial(_group_maximum, present=~np.isnan(values), repeats=n)
        records = simulator.run(finish).reshape(n_blocks, n).T
        checks.append(qq_envelope(np.fmax.reduce(values, axis=1), records, confidence))
    return xr.concat(checks, xr.Variable("group", labels), data_vars="all", join="outer")


def _group_maximum(
    numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray, present: np.ndarray, repeats: int
) -> np.ndarray:
    """The maximum of each simulated field, over the sites that were observed in its block."""
    block = numbers // repeats
    return np.fmax.reduce(np.where(present[block], log_z, np.nan), axis=1)


def area_check(
    estimate: PairwiseEstimate,
    period: float = 10,
    n: int = 100,
    confidence: float = CONFIDENCE,
    seed: int = 0,
) -> xr.Dataset:
    """The share of sites that are extreme together, in the record and in `n` simulated ones."""
    check_draws(n, 20, len(estimate.blocks), min(len(estimate.sites), _AREA_SITES))
    check_share("confidence", confidence)
    check_share("1 / period", 1 / period if period else 0)
    numbers = _central_sites(estimate)
    rng = np.random.default_rng(seed)
    record = estimate.sites.series(estimate.field.log_z, numbers).T[:_MAX_OBSERVED_BLOCKS]
    typical = {name: float(np.median(v)) for name, v in dependence_by_block(estimate).items()}
    dependence = Dependence(estimate.model, typical)
    gaussian = gaussian_field(dependence, dependence.place(estimate.sites, numbers))
    strengths = np.full(n * len(record), dependence.strength)
    fields, _ = draw_fields(gaussian, strengths, rng, np.empty(0))
    records = fields.reshape(n, *record.shape)
    records[:, ~np.isfinite(record)] = np.nan  # They get the gaps of the observed one.
    simulated = np.array([_extreme_shares(each, period) for each in records])
    observed = _extreme_shares(record, period)
    limits = np.quantile(simulated, [0.5 - 0.5 * confidence, 0.5 + 0.5 * confidence], axis=0).T
    pvalue = (1 + (simulated <= observed).sum(axis=0)) / (1 + n)
    return xr.Dataset(
        {
            "observed": ("statistic", observed),
            "simulated": ("statistic", simulated.mean(axis=0)),
            "simulated_limits": (("statistic", "bound"), limits),
            "pvalue": ("statistic", pvalue),
        },
        {"statistic": ["typical", "largest"], "bound": ["lower", "upper"]},
        {"period": period, "n_sites": len(numbers)},
    )


def area_doubts(estimate: PairwiseEstimate) -> list[Doubt]:
    """A doubt if the fit makes too many sites extreme at once. None without the fit's data."""
    if estimate.source is None or estimate.is_replicate or len(estimate.blocks) < _MIN_BLOCKS:
        return []
    n = int(np.clip(_SIMULATED_BLOCKS / len(estimate.blocks), 60, 100))
    typical = area_check(estimate, n=n).sel(statistic="typical")
    simulated = float(typical["simulated"])
    observed = float(typical["observed"])
    if typical["pvalue"] > _LEVEL or not simulated > _OVERSTATED * observed:
        return []
    finding = (
        f"The model overstates the size of events. When a site has one of its top tenth of maxima, "
        f"so have {simulated:.0%} of the sites in simulation, and {observed:.0%} in the record. "
        "Large areas and losses are then too frequent."
    )
    advice = (
        "Fit with a longer max_distance=, take a shared trend into the margins, or use the "
        "conditional model."
    )
    return [Doubt("areas_overstated", finding, advice, advises=["max_distance", "fit_conditional"])]


def _central_sites(estimate: PairwiseEstimate) -> np.ndarray:
    """Sites that are spread evenly over the middle of the domain."""
    numbers = described_sites(estimate)
    by_distance = np.argsort(_from_middle(estimate.sites.points[numbers]))
    numbers = np.sort(numbers[by_distance[:_AREA_REGION]])
    if len(numbers) <= _AREA_SITES:
        return numbers
    points = estimate.sites.points[numbers]
    pieces = split_sites(points, np.ones(len(points)), _AREA_SITES / 2)
    middles = [piece[_from_middle(points[piece]).argmin()] for piece in pieces]
    return numbers[middles]


def _from_middle(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - points.mean(axis=0), axis=1)


def _extreme_shares(values: np.ndarray, period: float) -> np.ndarray:
    """The typical and the largest share of sites that are extreme in one block.

    `values` is along (time, site), and a site is extreme in its highest 1 / period of blocks. The
    typical share is the mean over the extreme values, so that a block counts once for each.
    """
    present = ~np.isnan(values)
    largest_first = np.argsort(-np.where(present, values, -np.inf), axis=0)
    rank = np.argsort(largest_first, axis=0)
    n_highest = np.maximum(np.round(present.sum(axis=0) / period), 1)
    n_extreme = (present & (rank < n_highest)).sum(axis=1)
    n_present = present.sum(axis=1)
    share = n_extreme / np.maximum(n_present, 1)
    typical = share @ n_extreme / n_extreme.sum()
    # A block with few sites would reach a large share by chance.
    is_well_covered = 2 * n_present >= n_present.max()
    return np.array([typical, share[is_well_covered].max()])
