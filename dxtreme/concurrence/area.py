"""The expected area of the concurrence cell around every site (Dombry et al., 4.3)."""

import functools
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.data.space.areas import cell_areas, station_areas
from dxtreme.doubts import Doubt, announce, at_sites, carrying
from dxtreme.errors import InputError, check_choice
from dxtreme.margins.ranks import MIN_N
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
