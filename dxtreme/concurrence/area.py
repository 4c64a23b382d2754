"""The expected area of the concurrence cell around every site, and how it differs between periods.

The method is that of Dombry et al., section 4.3.
"""

import functools
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.concurrence.probability import around
from dxtreme.data.covariates import Covariates
from dxtreme.data.selection import Selector
from dxtreme.data.space.areas import cell_areas, station_areas
from dxtreme.defaults import CONFIDENCE, MIN_N
from dxtreme.doubts import Doubt, announce, at_sites, carrying
from dxtreme.errors import InputError, check_choice, check_integer, check_share
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.limits import interval
from dxtreme.inference.resampling.schemes import multiplicities
from dxtreme.parallel.pairs import close_pairs
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import tile_series

# Tiles whose partial sums come back together.
_TILES_AT_ONCE = 64
# An area is in doubt unless the probability is known on this share of the area in reach.
_MIN_COVERAGE = 0.9


class CellAreas(NamedTuple):
    """Integrals of estimated probabilities, and the range in which a true area lies."""

    #: Along `_sample` and the sites. Noise can take them out of that range.
    integrals: xr.DataArray
    #: Along the sites: the area that each stands for itself, and all the area in its reach.
    smallest: xr.DataArray
    largest: xr.DataArray
    doubts: list[Doubt]


def concurrence_area(
    maxima: xr.DataArray,
    *,
    max_distance: float | None = np.inf,
    method: str = "kendall",
    block_size: int | None = None,
    ties: str = "b",
    by: str | None = "auto",
    metric: str | None = None,
    domain: xr.DataArray | None = None,
    interpolation: str = "nearest",
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> xr.DataArray:
    """Estimate the mean area over which maxima come from the same event as a site's own.

    The places whose maximum comes from the same event as that of a site are called its concurrence
    cell. The cell's expected area is the integral of `concurrence_probability` over the domain. It
    is in square kilometres for latitude and longitude, and otherwise in the squared unit of the
    coordinates.

    Cells are cut off by the edge of the domain and by `max_distance`. Negative estimates of the
    probability are included, so that the noise of distant pairs cancels. Only the total is clipped,
    to lie between the site's own area and all the area within its reach.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima on a grid or at stations. On a grid, the domain is the cells that have data.
    max_distance, method, block_size, ties, by, metric, minima, min_n
        As in `concurrence_probability`.
    domain : xarray.DataArray, optional
        For stations, a grid that is true inside the domain. By default, the domain is the convex
        hull of the stations.
    interpolation : {"nearest", "spline"}
        How to fill the space between stations. With "nearest", each station stands for the area
        nearest to it. With "spline", the probabilities are interpolated by thin-plate splines.

    Returns
    -------
    xarray.DataArray
        The area for each site. Its coordinate ``coverage`` is the share of the area within reach
        for which the probability could be estimated, and its attribute ``domain_area`` is the area
        of the whole domain.

    Examples
    --------
    >>> area = dx.concurrence_area(maxima)
    >>> area.dims, area.domain_area
    (('y', 'x'), 36.0)
    """
    estimator = Estimator(method, block_size, ties, True, min_n)
    data = Observations.check(maxima, by, metric, minima, method)
    cells = cell_maps(data, estimator, [slice(None)], max_distance, domain, interpolation)
    area = cells.integrals.isel(_sample=0).clip(cells.smallest, cells.largest)
    announce(cells.doubts)
    return carrying(area, cells.doubts)


def cell_maps(
    data: Observations,
    estimator: Estimator,
    samples: list[Any],
    max_distance: float | None,
    domain: xr.DataArray | None,
    interpolation: str,
) -> CellAreas:
    """The areas in each sample, which lists the times to use."""
    check_choice("interpolation", interpolation, ("nearest", "spline"))
    sites = data.sites
    is_grid = len(sites.dims) == 2
    if is_grid and domain is not None:
        raise InputError(
            "A grid's domain is its cells with data. To narrow it, mask the maxima with .where()."
        )
    estimator.size_for(len(data.blocks))  # It refuses a block that is longer than the record.
    data.check_reach(max_distance)
    data, _ = data.held()
    is_long_enough = data.values.count(data.time) >= estimator.min_n
    varies = data.values.max(data.time) > data.values.min(data.time)
    used = (is_long_enough & varies).values.ravel()
    plan = data.plan(used, max_distance)
    if is_grid:
        weight = cell_areas(data.values, sites) * used
    else:
        weight = station_areas(data.values, sites, used, domain, interpolation == "spline")

    of_neighbours = _neighbour_sums(data, plan, weight, estimator, samples)
    # A site's own area counts in full in all three sums.
    area, known, within = np.where(used, of_neighbours + weight, np.nan)
    has_estimate = of_neighbours[1] != 0
    with np.errstate(invalid="ignore"):
        coverage = data.as_map(known / within, "_sample")
    result = data.as_map(np.where(has_estimate, area, np.nan), "_sample").rename("area")
    units = {"units": f"{sites.units}2"} if sites.units else {}
    result = result.assign_coords(coverage=coverage.variable).assign_attrs(
        units, long_name="area of the concurrence cell", domain_area=float(weight.sum())
    )
    largest = within[0].clip(0)  # A spline can give a station a negative weight.
    smallest = weight.clip(0, largest)
    doubts = [*estimator.doubts(data, used), *_uncovered(result)]
    return CellAreas(result, data.as_map(smallest), data.as_map(largest), doubts)


def _neighbour_sums(
    data: Observations, plan: Plan, weight: np.ndarray, estimator: Estimator, samples: list[Any]
) -> np.ndarray:
    """The `_tile_sums` of all tiles, added up along (3, sample, site)."""
    of_tile = functools.partial(_tile_sums, estimator=estimator, samples=samples, reach=plan.reach)
    task = dask.delayed(of_tile, name="areas")
    series = tile_series(data.values.data, plan.tiles)
    totals = np.zeros((3, len(samples), len(data.sites)))
    for start in range(0, len(plan.tiles), _TILES_AT_ONCE):
        batch = slice(start, start + _TILES_AT_ONCE)
        tasks = [
            task(values, data.sites.points[tile.sites], weight[tile.sites], tile.n_own)
            for tile, values in zip(plan.tiles[batch], series[batch], strict=True)
        ]
        for tile, sums in zip(plan.tiles[batch], compute("Cell areas", *tasks), strict=True):
            totals[..., tile.sites] += sums
    return totals


def _uncovered(areas: xr.DataArray) -> list[Doubt]:
    """A doubt where so many pairs lack an estimate that the first sample's areas are too small."""
    area = areas.isel(_sample=0)
    lacking = (area["coverage"].where(area.notnull()) < _MIN_COVERAGE).drop_vars("coverage")
    if not lacking.any():
        return []
    finding = (
        f"{at_sites(lacking.sum(), int(area.count()))}, over a tenth of the area in reach has no "
        "estimate and is taken as 0, so the cells are too small."
    )
    advice = "Choose years that the sites have in common, or mask the sites with short records."
    return [Doubt("area_not_covered", finding, advice, lacking)]


def _tile_sums(
    values: np.ndarray,
    points: np.ndarray,
    weight: np.ndarray,
    n_own: int,
    estimator: Estimator,
    samples: list[Any],
    reach: float,
) -> np.ndarray:
    """Sum the areas of each site's neighbours in three ways, along (3, sample, site).

    The first sum weights each area by the concurrence probability, the second counts the areas
    where that probability is known, and the third counts all.
    """
    first, second = close_pairs(points, n_own, reach)

    def over_neighbours(factor: Any) -> np.ndarray:
        """For each site, the sum over its pairs of `factor` times the other site's area."""
        of_first = np.bincount(first, factor * weight[second], len(points))
        of_second = np.bincount(second, factor * weight[first], len(points))
        return of_first + of_second

    within = over_neighbours(1.0)
    sums = []
    for times in samples:
        p = estimator.of_sets(values[:, times], first, second, error=False)[:, 0]
        is_known = ~np.isnan(p)
        area = over_neighbours(np.where(is_known, p, 0))
        known = within if is_known.all() else over_neighbours(is_known)
        sums.append([area, known, within])
    return np.moveaxis(np.array(sums), 1, 0)


def concurrence_contrast(
    maxima: xr.DataArray,
    strata: Strata,
    *,
    covariates: Covariates | None = None,
    origin: Selector | None = None,
    n: int = 200,
    confidence: float = CONFIDENCE,
    block: int = 1,
    seed: int = 0,
    max_distance: float | None = np.inf,
    by: str | None = "auto",
    metric: str | None = None,
    domain: xr.DataArray | None = None,
    interpolation: str = "nearest",
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> xr.Dataset:
    """Compare the extent of extreme events between groups of years.

    For each group, this maps `concurrence_area`, or with `origin` the `concurrence_probability`
    around one site. A group's anomaly is its map minus that of the first group. Probabilities are
    estimated by Kendall's tau-b, and limits are percentiles from resampling years.

    Areas and probabilities are clipped to their possible range before the anomalies are taken. The
    limits and the mean anomaly come from the unclipped estimates, because clipping noise would bias
    them.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima on a grid or at stations.
    strata : mapping
        The name of each group, with the condition that selects its years, such as
        ``{"early": "year <= 1950", "late": "year > 1950"}``. The first group is the reference.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that the conditions use, as in `fit_gev`.
    origin : mapping, optional
        A site, such as ``{"station": "013816"}``. If it is given, the probabilities around it are
        compared instead of the areas.
    n, confidence, block, seed
        The number of resamples, the confidence level of the limits, the number of consecutive years
        that are resampled together, and the random seed.
    max_distance, by, metric, domain, interpolation, minima, min_n
        As in `concurrence_area`.

    Returns
    -------
    xarray.Dataset
        Along ``stratum`` and the sites, it has the ``area`` or the probability ``p``, the
        ``anomaly``, and the anomaly's ``lower`` and ``upper`` limits. ``mean_anomaly`` is the mean
        over the sites, and ``mean_limits`` has its limits along ``bound``.

    Examples
    --------
    >>> periods = {"early": "year <= 1990", "late": "year > 1990"}
    >>> dx.concurrence_contrast(maxima, periods, n=20).anomaly.dims
    ('stratum', 'y', 'x')
    """
    check_draws(n, 2)
    check_integer("seed", seed, 0)
    check_share("confidence", confidence)
    data = Observations.check(maxima, by, metric, minima)
    members = checked_strata(data, strata, covariates, min_n)
    samples = _samples(members, data.blocks.resampling_units(block), n, seed)
    # A resample repeats years, and tau-a would count each repeat as a tie.
    estimator = Estimator("kendall", None, "b", True, min_n)
    if origin is None:
        cells = cell_maps(data, estimator, samples, max_distance, domain, interpolation)
        maps = cells.integrals.drop_vars("coverage")
        possible = cells.smallest.values.ravel(), cells.largest.values.ravel()
        doubts = cells.doubts
    else:
        data, used = data.held()
        estimates = around(data, used, origin, estimator, samples, max_distance)
        maps = estimates.isel(_result=0).rename("p")
        possible = np.zeros(1), np.ones(1)
        doubts = estimator.doubts(data, used)
    table = _contrast_table(data, maps, len(members), possible, confidence)
    sizes = "stratum", [int(chosen.sum()) for chosen in members.values()]
    table = table.assign_coords(stratum=list(members), bound=["lower", "upper"], n_blocks=sizes)
    announce(doubts)
    return carrying(table, doubts)


def _contrast_table(
    data: Observations,
    maps: xr.DataArray,
    n_strata: int,
    possible: tuple[np.ndarray, np.ndarray],
    confidence: float,
) -> xr.Dataset:
    """Compare maps that have the order of `_samples`. `possible` bounds their true values."""
    values = maps.transpose("_sample", ...).values.reshape(-1, n_strata, len(data.sites))
    # Along (stratum, site, sample), where the first sample is the data and the others replicates.
    anomaly = np.moveaxis(values - values[:, :1], 0, -1)
    # The mean of a replicate takes only the sites at which the data has an estimate.
    is_counted = np.isfinite(anomaly) & np.isfinite(anomaly[..., :1])
    mean = np.where(is_counted, anomaly, 0).sum(axis=1) / np.maximum(is_counted.sum(axis=1), 1)
    limits = interval(anomaly[..., 0], anomaly[..., 1:], REAL, confidence, basic=False)
    mean_limits = interval(mean[:, 0], mean[:, 1:], REAL, confidence, basic=False)
    low, high = possible
    estimate = values[0].clip(low, high)
    columns = {str(maps.name): estimate}
    columns |= _anomalies(estimate, anomaly[..., 0], limits, high - low)
    table = xr.Dataset(
        {name: data.as_map(v, "stratum").assign_attrs(maps.attrs) for name, v in columns.items()}
    )
    return table.assign(
        mean_anomaly=("stratum", mean[:, 0]), mean_limits=(("stratum", "bound"), mean_limits)
    )


def _anomalies(
    estimate: np.ndarray, unclipped: np.ndarray, limits: np.ndarray, widest: np.ndarray
) -> dict[str, np.ndarray]:
    """Differences from the first class, with limits no further from 0 than `widest`.

    Where clipping the estimates has moved a difference, its limits stretch to hold it.
    """
    anomaly = estimate - estimate[:1]
    lower, upper = np.moveaxis(limits, -1, 0).clip(-widest, widest)
    moved = anomaly != unclipped
    return {
        "anomaly": anomaly,
        "lower": np.where(moved, np.minimum(lower, anomaly), lower),
        "upper": np.where(moved, np.maximum(upper, anomaly), upper),
    }


def checked_strata(
    data: Observations, strata: Strata, covariates: Covariates | None, min_n: int
) -> dict[str, np.ndarray]:
    """The blocks of at least two classes, each with enough of them."""
    members = stratum_members(strata, data.blocks, covariates)
    if len(members) < 2:
        raise InputError("A contrast needs at least two strata.")
    for name, chosen in members.items():
        if chosen.sum() < min_n:
            raise InputError(f"{name!r} has {chosen.sum()} blocks, under min_n={min_n}. Widen it.")
    return members


def _samples(
    members: dict[str, np.ndarray], units: np.ndarray, n: int, seed: int
) -> list[np.ndarray]:
    """The times of each class, and then those of each replicate.

    Classes that share no year are resampled apart, which keeps their sizes.
    """
    times = [np.flatnonzero(chosen) for chosen in members.values()]
    n_units = len(set(units[np.concatenate(times)]))
    share_years = sum(len(set(units[own])) for own in times) > n_units
    samples = list(times)
    for replicate in range(n):
        for k, own in enumerate(times):
            if share_years:
                counts = multiplicities(units, seed, replicate)[own]
            else:
                _, own_units = np.unique(units[own], return_inverse=True)
                counts = multiplicities(own_units, seed, replicate * len(times) + k)
            samples.append(np.repeat(own, counts.astype(int)))
    return samples
