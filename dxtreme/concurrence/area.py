"""The expected area of the concurrence cell around every site (Dombry et al., 4.3)."""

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
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import tile_series

# Tiles whose partial sums come back together.
_TILES_AT_ONCE = 64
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
    sites, gridded = data.sites, len(data.sites.dims) == 2
    if gridded and domain is not None:
        raise InputError(
            "A grid's domain is its cells with data. To narrow it, mask the maxima with .where()."
        )
    estimator.size_for(len(data.blocks))
    data.check_reach(max_distance)
    data, _ = data.held()
    series, time = data.values, data.time
    used = (
        (series.count(time) >= estimator.min_n) & (series.max(time) > series.min(time))
    ).values.ravel()
    plan = data.plan(used, max_distance)
    if gridded:
        weight = cell_areas(data.values, sites) * used
    else:
        weight = station_areas(data.values, sites, used, domain, interpolation == "spline")
    task = dask.delayed(
        functools.partial(_tile_sums, estimator=estimator, samples=samples, reach=plan.reach),
        name="areas",
    )
    cuts, totals = (
        tile_series(data.values.data, plan.tiles),
        np.zeros((3, len(samples), len(sites))),
    )
    for start in range(0, len(cuts), _TILES_AT_ONCE):
        batch = list(zip(plan.tiles, cuts, strict=True))[start : start + _TILES_AT_ONCE]
        tasks = (
            task(values, sites.points[t.sites], weight[t.sites], t.n_own) for t, values in batch
        )
        for (tile, _), sums in zip(batch, compute("Cell areas", *tasks), strict=True):
            totals[..., tile.sites] += sums
    area, known, within = np.where(used, totals + weight, np.nan)
    units = {"units": f"{sites.units}2"} if sites.units else {}
    result = data.as_map(np.where(totals[1] != 0, area, np.nan), "_sample").rename("area")
    with np.errstate(invalid="ignore"):
        result = result.assign_coords(coverage=data.as_map(known / within, "_sample").variable)
    result = result.assign_attrs(
        units, long_name="area of the concurrence cell", domain_area=float(weight.sum())
    )
    largest = within[0].clip(0)  # A spline can give a station a negative weight.
    limits = data.as_map(weight.clip(0, largest)), data.as_map(largest)
    return CellAreas(result, *limits, [*estimator.doubts(data, used), *_uncovered(result)])


def _uncovered(areas: xr.DataArray) -> list[Doubt]:
    """Doubt the areas of the first sample that many pairs without an estimate leave too small."""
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

    def spread(factor: Any) -> np.ndarray:
        ways = ((first, second), (second, first))
        return np.add(
            *(np.bincount(here, factor * weight[there], len(points)) for here, there in ways)
        )

    sums, within = [], spread(1.0)
    for times in samples:
        p = estimator.of_sets(values[:, times], first, second, error=False)[:, 0]
        lost = np.isnan(p)
        sums.append([spread(np.where(lost, 0, p)), spread(~lost) if lost.any() else within, within])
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
        maps, doubts = cells.integrals.drop_vars("coverage"), cells.doubts
        low, high = cells.smallest.values.ravel(), cells.largest.values.ravel()
    else:
        data, used = data.held()
        maps = around(data, used, origin, estimator, samples, max_distance)
        maps, doubts = maps.isel(_result=0).rename("p"), estimator.doubts(data, used)
        low, high = np.zeros(1), np.ones(1)
    values = maps.transpose("_sample", ...).values.reshape(n + 1, len(members), -1)
    anomaly = np.moveaxis(values - values[:, :1], 0, -1)
    known = np.isfinite(anomaly[..., :1])
    mean = np.nansum(anomaly * known, axis=1) / np.maximum(
        (np.isfinite(anomaly) & known).sum(axis=1), 1
    )
    limits, overall = (
        interval(x[..., 0], x[..., 1:], REAL, confidence, False) for x in (anomaly, mean)
    )
    estimate = values[0].clip(low, high)
    columns = {
        str(maps.name): estimate,
        **_anomalies(estimate, anomaly[..., 0], limits, high - low),
    }
    table = xr.Dataset(
        {k: data.as_map(v, "stratum").assign_attrs(maps.attrs) for k, v in columns.items()}
    )
    table = table.assign(
        mean_anomaly=("stratum", mean[:, 0]), mean_limits=(("stratum", "bound"), overall)
    )
    sizes = "stratum", [int(chosen.sum()) for chosen in members.values()]
    table = table.assign_coords(stratum=list(members), bound=["lower", "upper"], n_blocks=sizes)
    announce(doubts)
    return carrying(table, doubts)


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
    samples, shared = (
        list(times),
        sum(len(set(units[own])) for own in times) > len(set(units[np.concatenate(times)])),
    )
    for b in range(n):
        for k, own in enumerate(times):
            if shared:
                counts = multiplicities(units, seed, b)[own]
            else:
                counts = multiplicities(
                    np.unique(units[own], return_inverse=True)[1], seed, b * len(times) + k
                )
            samples.append(np.repeat(own, counts.astype(int)))
    return samples
