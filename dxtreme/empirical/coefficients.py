"""Estimates of dependence that need no model: chi, and the serial extremal coefficient."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dxtreme.data.axes import time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.daily import Daily
from dxtreme.data.entry import normalised
from dxtreme.data.exceedances import site_quantile
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocking import in_months, step_numbers
from dxtreme.data.time.blocks import Blocks, group_members, resolve_minima
from dxtreme.defaults import CONFIDENCE, DAILY_QUANTILE, SUMMER
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.empirical.checks import quantile_on_ties
from dxtreme.empirical.sampling import and_without_each, excerpt_size, jackknife_error, some_sites
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.kernels.raw_values import count_joint
from dxtreme.margins.ranks import RankEstimator
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.pairs import TilePairs, check_bins, pair_table
from dxtreme.parallel.plan import Plan, check_feasible
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import check_distance

# How many of the quantiles a value exceeds is kept in one signed byte.
_MAX_QUANTILES = 100
_SERIAL_OUTPUTS = ("theta", "lower", "upper")


def chi(
    data: xr.DataArray,
    quantile: Any,
    *,
    lags: Iterable[int] = (0,),
    months: Iterable[int] | None = None,
    max_distance: float | None = None,
    metric: str | None = None,
    by: str | None = "auto",
    bins: Any = None,
    same_site: bool = False,
    minima: bool | None = None,
) -> xr.Dataset:
    """Estimate the chance that one site is extreme, given that another is or was.

    This chance is called chi. Under a max-stable model, it levels off at 2 minus the extremal
    coefficient as the quantile rises. If it keeps falling, then rarer events are also smaller, and
    such a model overstates joint risk.

    Parameters
    ----------
    data : xarray.DataArray
        A series with an even time step, or block maxima. Gaps are allowed, and no lag spans one.
    quantile : float or list
        The quantile above which a value is extreme. A value exceeds it if its rank at its site,
        divided by n + 1, is greater. Tied values share their mean rank, and a doubt is raised if
        that moves the level far.
    lags : iterable of int
        The number of time steps by which the second site's value follows the first site's. Lags may
        be negative.
    months : iterable of int, optional
        Use only these months.
    max_distance, metric, minima
        As in `fit_maxstable`.
    by : {"auto", "month", "season", None}
        Whether to rank the values of each month or season separately. "auto" does so for monthly or
        seasonal maxima. It ranks a daily series as a whole, so that its seasonal cycle counts as
        dependence.
    bins : int or list, optional
        As in `extremal_coefficient`.
    same_site : bool
        Whether to pair each site with itself too, which measures dependence in time alone.

    Returns
    -------
    xarray.Dataset
        The estimate ``chi``, and the number ``n`` of exceedances that it rests on. They lie along
        ``pair`` or ``distance`` as in `extremal_coefficient`, along ``lag``, and along ``quantile``
        if that is a list.

    Examples
    --------
    >>> dx.chi(maxima, [0.8, 0.9], lags=(0, 1), max_distance=1).chi.sizes
    Frozen({'pair': 60, 'lag': 2, 'quantile': 2})
    """
    data = normalised(data)
    quantiles = _checked_quantiles(quantile)
    lags = _checked_lags(lags)
    check_bins(bins)
    check_distance("max_distance", max_distance)
    time = time_dim(data)
    sites = Sites.of(data, metric)
    sign = -1.0 if resolve_minima(data, minima) else 1.0
    series = without_running_totals(sites.arrange(data, time).sortby(time))
    # The steps are numbered before any months are dropped, so that those leave gaps.
    series = in_months(series.assign_coords(_step=(time, step_numbers(series))), months)
    n_times = series.sizes[time]
    check_feasible(sites, np.zeros(len(sites), int), max_distance)

    groups = _rank_groups(series, by)
    level = _exceedance_levels(series, RankEstimator(groups, sign), quantiles)
    level, has_values = persist("Exceedances", level, (level >= 0).any(time))
    usable = has_values.values.ravel()
    # A gap longer than every lag might as well be just that long.
    steps = np.minimum(np.diff(series["_step"].values, prepend=0), np.abs(lags).max() + 1)
    statistic = functools.partial(
        _joint_counts, position=np.cumsum(steps), lags=lags, n_levels=len(quantiles)
    )
    plan = Plan.make(sites, np.where(usable, 0, -1), n_times, max_distance)
    dims = ("lag", "quantile", "count")
    counts = pair_table(plan, level, statistic, dims, bins=bins, same_site=same_site)
    counts = counts.assign_coords(lag=lags, quantile=quantiles).sel(quantile=quantile)
    both = counts.isel(count=0)
    n = counts.isel(count=1).astype(int)
    table = xr.Dataset(
        {
            "chi": (both / n.where(n > 0)).assign_attrs(long_name="chi"),
            "n": n.assign_attrs(long_name="number of exceedances at the first site"),
        }
    )

    checked = some_sites(usable, excerpt_size(n_times))
    doubts = _tie_doubts(sites.series(level, checked), groups, quantiles)
    announce(doubts)
    return carrying(table, doubts)


def _checked_quantiles(quantile: Any) -> np.ndarray:
    """The distinct quantiles, in rising order."""
    for level in np.ravel(quantile).tolist() or [None]:  # An empty list is refused too.
        check_share("quantile", level)
    if np.size(quantile) > _MAX_QUANTILES:
        raise InputError(f"Give at most {_MAX_QUANTILES} quantiles.")
    return np.unique(quantile)


def _checked_lags(lags: Iterable[int]) -> np.ndarray:
    steps = np.array(list(lags) if isinstance(lags, Iterable) else [lags])
    if steps.dtype.kind not in "iu" or steps.ndim != 1:
        raise InputError(f"lags are whole numbers of time steps, such as (0, 1, 2), not {lags!r}.")
    return steps.astype(np.int64)


def _rank_groups(series: xr.DataArray, by: str | None) -> list[np.ndarray]:
    """The times of each group whose values are ranked together."""
    blocks = Blocks.of(series, any_spacing=True)
    # Raw values, unlike maxima, can be grouped by month or season whatever their step.
    if not (blocks.length == 0 and by in ("month", "season")):
        by = blocks.grouping(by)
    return list(group_members(blocks.month, by).values())


def _exceedance_levels(
    series: xr.DataArray, ranks: RankEstimator, quantiles: np.ndarray
) -> xr.DataArray:
    """How many of the rising quantiles each value exceeds, or -1 if it is missing."""
    time = time_dim(series)
    return xr.apply_ufunc(
        _count_exceeded,
        whole_in_time(series, time),
        kwargs={"ranks": ranks, "quantiles": quantiles},
        input_core_dims=[[time]],
        output_core_dims=[[time]],
        dask="parallelized",
        output_dtypes=[np.int8],
    )


def _count_exceeded(values: np.ndarray, ranks: RankEstimator, quantiles: np.ndarray) -> np.ndarray:
    uniform = ranks.uniform(values, np.ones(values.shape[-1]))
    return np.where(np.isnan(uniform), -1, np.searchsorted(quantiles, uniform)).astype(np.int8)


def _joint_counts(
    tile: TilePairs, position: np.ndarray, lags: np.ndarray, n_levels: int
) -> np.ndarray:
    """The counts of `count_joint`, after each time is put at its `position` on an even axis."""
    level, first, second = tile[:3]
    even = np.full((len(level), position[-1] + 1), -1, np.int8)
    even[:, position] = level
    return count_joint(even, first, second, lags, n_levels)


def _tie_doubts(level: np.ndarray, groups: list[np.ndarray], quantiles: np.ndarray) -> list[Doubt]:
    """The doubt about the lowest of the quantiles that falls among ties, if any does."""
    sizes = np.column_stack([(level[:, times] >= 0).sum(axis=1) for times in groups])
    for k, quantile in enumerate(quantiles):
        if doubts := quantile_on_ties((level > k).sum(axis=1), sizes, quantile):
            return doubts
    return []


def serial_extremal_coefficient(
    data: xr.DataArray,
    *,
    quantile: float = DAILY_QUANTILE,
    lags: Iterable[int] = range(1, 8),
    months: Iterable[int] | None = SUMMER,
    strata: Strata | None = None,
    covariates: Covariates | None = None,
    confidence: float = CONFIDENCE,
    minima: bool = False,
) -> xr.Dataset:
    """Estimate how strongly the extremes of two days depend on each other, at every site.

    The measure is the extremal coefficient, ``log P(both stay below) / log P(one stays below)``,
    for days that stay below a high threshold. It is 1 for complete dependence and 2 for none, and
    the estimates and limits are clipped to that range. This gives Fig. 4 of Reich, Shaby and Cooley
    (2014). The result is lazy on Dask-backed data.

    Parameters
    ----------
    data : xarray.DataArray
        A daily series.
    quantile : float
        The threshold is this quantile of each site's days, over all `strata` together. Days that
        equal it count as staying below. The formula uses the actual share of such days, so ties do
        not bias it.
    lags : iterable of int
        The numbers of days between the two. No pair spans the end of a season.
    months : iterable of int or None
        The months of the season, or None for the whole year.
    strata : mapping, optional
        Groups of seasons to estimate separately. Each has a name and a condition, as in
        ``{"late": "year > 1994"}``.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that those conditions use.
    confidence : float
        The confidence level of the limits, which come from leaving out one season after another.
    minima : bool
        Whether to look at low values instead of high ones.

    Returns
    -------
    xarray.Dataset
        The coefficient ``theta`` with its limits ``lower`` and ``upper``, along the sites,
        ``stratum`` if `strata` is given, and ``lag``.

    Examples
    --------
    >>> periods = {"early": "year <= 2000", "late": "year > 2000"}
    >>> dx.serial_extremal_coefficient(heat, strata=periods).theta.dims
    ('stratum', 'lag')
    """
    check_share("quantile", quantile)
    check_share("confidence", confidence)
    daily = Daily.of(data, months)
    lags = list(lags)
    for lag in lags or [0]:  # An empty list is refused too.
        check_integer("Each of lags", lag, 1, int(daily.day.max()))
    if daily.season_number.max() < 2:
        raise InputError("The record needs three seasons or more.")

    all_seasons = {"": "year == year"}
    members = stratum_members(strata or all_seasons, daily.season_blocks(), covariates)
    in_stratum = np.array([daily.by_season(days, False).any(axis=1) for days in members.values()])
    function = functools.partial(
        _serial_coefficients,
        daily=daily.calendar(),
        in_stratum=in_stratum,
        quantile=quantile,
        lags=lags,
        critical=ndtri(0.5 + confidence / 2),
    )
    series = whole_in_time(-daily.series if minima else daily.series, daily.time)
    sites = tuple(dim for dim in series.dims if dim != daily.time)
    sizes = {"stratum": len(members), "lag": len(lags)}
    outputs = dict.fromkeys(_SERIAL_OUTPUTS, (tuple(sizes), float))
    found = map_sites(function, {"values": series}, sites, outputs, sizes)
    table = xr.Dataset(found).assign_coords(stratum=list(members), lag=lags)
    if strata:
        return table
    return table.squeeze("stratum", drop=True)


def _serial_coefficients(
    data: Arrays,
    daily: Daily,
    in_stratum: np.ndarray,
    quantile: float,
    lags: list[int],
    critical: float,
) -> dict[str, np.ndarray]:
    """Theta with limits `critical` errors away, along (site, stratum, lag).

    `in_stratum` is along (stratum, season).
    """
    values = data["values"].astype(float)
    threshold = site_quantile(values.T, quantile)[0]
    # 1 for a day that stays below, 0 for one that exceeds, and NaN for one that is missing.
    below = np.where(np.isnan(values), np.nan, values <= threshold[:, None])
    below = daily.by_season(below, np.nan)
    by_lag = []
    for lag in lags:
        earlier = below[..., :-lag]
        later = below[..., lag:]
        both_below = earlier * later
        terms = [both_below, (earlier + later) / 2, ~np.isnan(both_below)]
        counts = np.nansum(terms, axis=-1)[:, :, None] * in_stratum  # (3, site, stratum, season).
        both, one, n = and_without_each(counts)
        with np.errstate(all="ignore"):
            estimates = np.log(both / n) / np.log(one / n)
        theta = estimates[..., 0]
        reach = critical * jackknife_error(estimates[..., 1:], counts[2] > 0)
        by_lag.append([theta, theta - reach, theta + reach])
    return dict(zip(_SERIAL_OUTPUTS, np.stack(by_lag, axis=-1).clip(1, 2), strict=True))
