"""Concurrence from data: its probability at pairs and sets of sites, and who shares an event."""

import functools
from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.data.entry import normalised
from dxtreme.data.exceedances import per_block
from dxtreme.data.maxima import Blocking
from dxtreme.data.selection import Selector, locate
from dxtreme.data.time.blocking import is_raw
from dxtreme.defaults import MIN_COVERAGE, MIN_N
from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError
from dxtreme.parallel.pairs import TilePairs, pair_table
from dxtreme.parallel.scheduler import compute

#: The "extremal" estimator has a term for every set of sites.
MAX_EXTREMAL_SITES = 14


def concurrence_probability(
    maxima: xr.DataArray,
    *,
    origin: Selector | None = None,
    method: str = "kendall",
    block_size: int | None = None,
    ties: str = "b",
    by: str | None = "auto",
    max_distance: float | None = np.inf,
    metric: str | None = None,
    jackknife: bool = True,
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> xr.Dataset:
    """Estimate the chance that one event makes the maxima of two sites.

    This is called the concurrence probability, and estimating it needs no dates of events. Each
    pair uses the times at which both of its sites have a value. Estimates are not clipped at 0, so
    that their sums and means stay unbiased. A doubt is raised if tied values bias the method.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima on a grid or at stations. The methods "block", "permutation" and "unbiased"
        also suit a raw series, such as daily values.
    origin : mapping, optional
        A site, such as ``{"station": "013816"}``. The result is then a map of the probability
        between this site and every other. By default, it lists pairs of sites.
    method : {"kendall", "block", "permutation", "unbiased", "extremal"}
        The estimator. Kendall's tau is the best for maxima. The others ask how often, in a group of
        times, one time has the largest value at both sites. Ties lower the "extremal" estimate, and
        raise the other three. In order, these are equations 34, 25, 31, 32 and 33 of Dombry et al.
        (2018).
    block_size : int, optional
        The number of times in such a group, for "block", "permutation" and "unbiased". By default,
        it is twice the cube root of the number of times.
    ties : {"b", "a"}
        Whether to use Kendall's tau-b, which allows for ties, or the paper's tau-a, which ties pull
        toward 0.
    by, max_distance, metric, minima
        As in `fit_maxstable`.
    jackknife : bool
        Whether to correct the "extremal" estimator for its bias, as estimated by leaving out one
        time after another.
    min_n : int
        A pair with fewer common times than this is NaN, as is a pair with a constant site.

    Returns
    -------
    xarray.Dataset
        The probability ``p``, its standard error ``stderr``, and the number ``n`` of common times.
        They are maps if `origin` is given, and otherwise lie along ``pair`` as in
        `extremal_coefficient`.

    Examples
    --------
    >>> around = dx.concurrence_probability(maxima, origin={"x": 2, "y": 3})
    >>> float(around.p.sel(x=2, y=3)), dx.concurrence_probability(maxima).sizes["pair"]
    (1.0, 630)
    """
    estimator = Estimator(method, block_size, ties, bool(jackknife), min_n)
    data = Observations.check(maxima, by, metric, minima, method)
    estimator.size_for(len(data.blocks))  # It refuses a block that is longer than the record.
    if origin is None:
        data.check_reach(max_distance)
    data, used = data.held()
    if origin is None:
        statistic = functools.partial(_of_tile, estimator=estimator)
        found = pair_table(data.plan(used, max_distance), data.values, statistic, ("_result",))
    else:
        found = around(data, used, origin, estimator, [slice(None)], max_distance).isel(_sample=0)
    p = found.isel(_result=0)
    stderr = found.isel(_result=1)
    n = found.isel(_result=2)
    table = xr.Dataset(
        {
            "p": p.assign_attrs(long_name=f"concurrence probability ({method})"),
            "stderr": stderr.assign_attrs(long_name="standard error"),
            "n": n.astype(int).assign_attrs(long_name="number of common times"),
        }
    )
    doubts = estimator.doubts(data, used)
    announce(doubts)
    return carrying(table, doubts)


def joint_concurrence(
    maxima: xr.DataArray,
    *,
    method: str = "extremal",
    block_size: int | None = None,
    by: str | None = "auto",
    jackknife: bool = True,
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> float:
    """Estimate the chance that one event makes the maxima of all the sites given.

    Only the times at which every site has a value are used.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima at the sites of interest, and at no others.
    method : {"extremal", "block", "permutation", "unbiased", "kendall"}
        The estimator, as in `concurrence_probability`. "extremal" takes up to 14 sites, since its
        cost doubles with each. "unbiased" and "kendall" take exactly two.
    block_size, by, jackknife, minima, min_n
        As in `concurrence_probability`.

    Returns
    -------
    float
        The probability. An estimate that is negative by chance is given as 0.

    Examples
    --------
    >>> 0 < dx.joint_concurrence(maxima.isel(x=[0, 1, 2], y=0)) < 1
    True
    """
    estimator = Estimator(method, block_size, "b", bool(jackknife), min_n)
    data = Observations.check(maxima, by, None, minima, method)
    most_sites = {"extremal": MAX_EXTREMAL_SITES, "kendall": 2, "unbiased": 2}
    most = most_sites.get(method, len(data.sites))
    if not 2 <= len(data.sites) <= most:
        raise InputError(
            f"method={method!r} takes from 2 to {max(most, 2)} sites, not {len(data.sites):,}. "
            "Select some, or use method='permutation'."
        )
    data, used = data.held()
    values = data.values.values.reshape(len(data.sites), -1)
    one_set = [np.array([site]) for site in range(len(values))]
    p, _, n = estimator.of_sets(values, *one_set)[0]
    if np.isnan(p):
        raise InputError(f"The sites have {n:.0f} times in common, too few, or one is constant.")
    announce(estimator.doubts(data, used))
    return max(float(p), 0.0)


def around(
    data: Observations,
    used: np.ndarray,
    origin: Selector,
    estimator: Estimator,
    samples: list,
    reach: float | None,
) -> xr.DataArray:
    """Estimate the concurrence of every site with the origin, along `_sample` and `_result`.

    `data` comes from `Observations.held`. Each of `samples` lists the times to use.
    """
    number = locate(data.values, data.sites, origin, used)
    sites = data.sites
    time = data.time
    centre = sites.series(data.values, np.array([number]))[0]
    found = xr.apply_ufunc(
        _with_origin,
        data.values,
        kwargs={"centre": centre, "estimator": estimator, "samples": samples},
        input_core_dims=[[time]],
        output_core_dims=[["_sample", "_result"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"_sample": len(samples), "_result": 3}},
        keep_attrs=True,
    )
    (found,) = compute("Concurrence", found.drop_attrs(deep=False))
    flat = found.values.reshape(len(sites), len(samples), 3).copy()
    # The origin concurs with itself for certain, in every sample that has an estimate.
    is_estimated = np.isfinite(flat[number, :, :1])
    flat[number, :, :2] = np.where(is_estimated, [1.0, 0.0], np.nan)
    distance = np.linalg.norm(sites.points - sites.points[number], axis=1)
    flat[distance > sites.reach(reach or np.inf), :, :2] = np.nan
    return found.copy(data=flat.reshape(found.shape))


def _with_origin(
    values: np.ndarray, centre: np.ndarray, estimator: Estimator, samples: list
) -> np.ndarray:
    """The estimates of one chunk of sites, each paired with the origin's series `centre`."""
    rows = np.vstack([values.reshape(-1, len(centre)), centre])
    others = np.arange(len(rows) - 1)
    origin = np.full(len(others), len(rows) - 1)
    found = [estimator.of_sets(rows[:, times], origin, others) for times in samples]
    return np.stack(found, axis=1).reshape(*values.shape[:-1], len(samples), 3)


def _of_tile(tile: TilePairs, estimator: Estimator) -> np.ndarray:
    return estimator.of_sets(tile.values, tile.first, tile.second)


def hitting_scenario(
    data: xr.DataArray,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = MIN_COVERAGE,
    minima: bool = False,
) -> xr.DataArray:
    """Find the time step at which each site had its maximum, in every block.

    Sites that get the same number in a block had their maxima at the same time, like those that
    share an ``event`` in ``simulate(..., events=True)``. If the maximum is tied, the first one
    counts. A block whose values are all equal, such as a month without rain, has no event. The
    result is lazy on Dask-backed data.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values.
    block, start_month, months, min_coverage, minima
        As in `block_maxima`.

    Returns
    -------
    xarray.DataArray
        For each block and site, the position of the maximum in the sorted time axis of `data`. It
        is -1 where the block has no event.

    Examples
    --------
    >>> event = dx.hitting_scenario(daily)
    >>> together = event == event.isel(x=0, y=0)
    >>> bool(0 < together.mean() < 1)
    True
    """
    data = normalised(data)
    if not is_raw(data):
        raise InputError(
            "A hitting scenario needs the raw series, not its maxima. Pass the daily values."
        )
    blocking = Blocking.of(data, block, start_month, months, min_coverage)
    steps = np.flatnonzero(blocking.segment >= 0)
    blocks, starts, block_of = np.unique(
        blocking.segment[steps], return_index=True, return_inverse=True
    )
    series = blocking.data.isel({blocking.time: steps}).transpose(blocking.time, ...)
    values = -series.data.astype(float) if minima else series.data
    position = per_block(values, block_of, _first_maximum)
    count = per_block(values, block_of, _count)
    # The shape in which a number for each block broadcasts over the sites.
    by_block = (-1,) + (1,) * (data.ndim - 1)
    needed = np.maximum(min_coverage * blocking.expected[blocks] - 1e-9, 1).reshape(by_block)
    first_step = steps[starts].reshape(by_block)
    has_event = (count >= needed) & (position >= 0)
    event = np.where(has_event, first_step + position, -1).astype(np.int64)
    result = blocking.label(event, blocks, series.dims, -1)
    return result.rename("event").assign_attrs(long_name="time step of the block's extreme")


def _first_maximum(run: np.ndarray) -> np.ndarray:
    """The position of the first maximum in a block, or -1 if it has several values, all equal."""
    flat = (np.fmax.reduce(run, axis=0) == np.fmin.reduce(run, axis=0)) & (_count(run) > 1)
    return np.where(flat, -1, np.where(np.isnan(run), -np.inf, run).argmax(axis=0))


def _count(run: np.ndarray) -> np.ndarray:
    return (~np.isnan(run)).sum(axis=0)
