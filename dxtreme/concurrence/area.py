"""The expected area of the concurrence cell around every site (Dombry et al., 4.3)."""

import functools
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.cluster.pairs import close_pairs
from dxtreme.cluster.scheduler import compute
from dxtreme.cluster.tiles import tile_series
from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.concurrence.station_areas import station_areas
from dxtreme.data.areas import cell_areas
from dxtreme.errors import InputError, check_choice, warn
from dxtreme.margins.ranks import MIN_N

# Tiles whose partial sums come back together.
_TILES_AT_ONCE = 64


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
    """The expected area over which the event that makes a site's maximum makes the others too.

    It is the integral of the concurrence probability over the domain: in km2 on the sphere, and
    in squared coordinate units on the plane. Cells are cut off by the domain's edge and by
    `max_distance`. Negative estimates count, so that noise in distant pairs cancels.

    Parameters
    ----------
    maxima : xarray.DataArray
        On a grid, the domain is the cells that have data.
    max_distance, method, block_size, ties, by, metric, minima, min_n
        As in `concurrence_probability`.
    domain : xarray.DataArray, optional
        For stations, a grid that is true inside the domain. By default their convex hull.
    interpolation : {"nearest", "spline"}
        For stations: each stands for the cells nearest to it, or the probabilities are
        interpolated by thin-plate splines.

    Returns
    -------
    xarray.DataArray
        Along the sites. Its coordinate ``coverage`` is the share of the area within reach whose
        pairs have an estimate, and its attribute ``domain_area`` is that of the whole domain.

    Examples
    --------
    >>> area = dx.concurrence_area(maxima)
    >>> area.dims, area.domain_area
    (('y', 'x'), 36.0)
    """
    estimator = Estimator(method, block_size, ties, True, min_n)
    data = Observations.check(maxima, by, metric, minima)
    area = cell_maps(data, estimator, [slice(None)], max_distance, domain, interpolation).isel(
        _sample=0
    )
    if lacking := int((area["coverage"].where(area.notnull()) < 0.9).sum()):
        warn(
            f"At {lacking:,} sites, over a tenth of the area in reach has no estimate, taken as 0."
        )
    return area


def cell_maps(
    data: Observations,
    estimator: Estimator,
    samples: list[Any],
    max_distance: float | None,
    domain: xr.DataArray | None,
    interpolation: str,
) -> xr.DataArray:
    """Maps along `_sample`. A sample lists the times to use."""
    check_choice("interpolation", interpolation, ("nearest", "spline"))
    sites, gridded = data.sites, len(data.sites.dims) == 2
    if gridded and domain is not None:
        raise InputError("A grid's domain is its cells with data. Mask the maxima with where.")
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
    return result.assign_attrs(
        units, long_name="area of the concurrence cell", domain_area=float(weight.sum())
    )


def _tile_sums(
    values: np.ndarray,
    points: np.ndarray,
    weight: np.ndarray,
    n_own: int,
    estimator: Estimator,
    samples: list[Any],
    reach: float,
) -> np.ndarray:
    """(3, sample, site): the other sites' areas times p, where p is known, and in all."""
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
