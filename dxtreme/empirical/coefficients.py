"""The chance of an exceedance at one site, given one at another."""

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

_MAX_QUANTILES = 100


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
    quantiles, lags = _check_levels(quantile, lags)
    check_bins(bins)
    check_distance("max_distance", max_distance)
    time, sites = time_dim(data), Sites.of(data, metric)
    sign = -1.0 if resolve_minima(data, minima) else 1.0
    series = without_running_totals(sites.arrange(data, time).sortby(time))
    series = in_months(series.assign_coords(_step=(time, step_numbers(series))), months)
    check_feasible(sites, np.zeros(len(sites), int), max_distance)
    groups = _rank_groups(series, by)
    level = _levels(series, RankEstimator(groups, sign), quantiles)
    level, usable = persist("Exceedances", level, (level >= 0).any(time))
    # A gap longer than every lag might as well be just that long.
    steps = np.minimum(np.diff(series["_step"].values, prepend=0), np.abs(lags).max() + 1)
    statistic = functools.partial(
        _counts, position=np.cumsum(steps), lags=lags, n_levels=len(quantiles)
    )
    plan = Plan.make(sites, usable.values.ravel() - 1, series.sizes[time], max_distance)
    dims = "lag", "quantile", "count"
    counts = pair_table(plan, level, statistic, dims, bins=bins, same_site=same_site)
    counts = counts.assign_coords(lag=lags, quantile=quantiles).sel(quantile=quantile)
    both, n = counts.isel(count=0), counts.isel(count=1).astype(int)
    table = xr.Dataset(
        {
            "chi": (both / n.where(n > 0)).assign_attrs(long_name="chi"),
            "n": n.assign_attrs(long_name="number of exceedances at the first site"),
        }
    )
    checked = some_sites(usable.values.ravel(), excerpt_size(series.sizes[time]))
    announce(doubts := _tie_doubts(sites.series(level, checked), groups, quantiles))
    return carrying(table, doubts)


def _tie_doubts(level: np.ndarray, groups: list[np.ndarray], quantiles: np.ndarray) -> list[Doubt]:
    """The doubt about the lowest of the quantiles that falls among ties, if any does."""
    sizes = np.column_stack([(level[:, times] >= 0).sum(axis=1) for times in groups])
    found = (quantile_on_ties((level > k).sum(axis=1), sizes, q) for k, q in enumerate(quantiles))
    return next(filter(None, found), [])


def _check_levels(quantile: Any, lags: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    for level in np.ravel(quantile).tolist() or [None]:
        check_share("quantile", level)
    if np.size(quantile) > _MAX_QUANTILES:
        raise InputError(f"Give at most {_MAX_QUANTILES} quantiles.")
    steps = np.array(list(lags) if isinstance(lags, Iterable) else [lags])
    if steps.dtype.kind not in "iu" or steps.ndim != 1:
        raise InputError(f"lags are whole numbers of time steps, such as (0, 1, 2), not {lags!r}.")
    return np.unique(quantile), steps.astype(np.int64)


def _rank_groups(series: xr.DataArray, by: str | None) -> list[np.ndarray]:
    blocks = Blocks.of(series, any_spacing=True)
    raw = blocks.length == 0 and by in ("month", "season")
    return list(group_members(blocks.month, by if raw else blocks.grouping(by)).values())


def _levels(series: xr.DataArray, ranks: RankEstimator, quantiles: np.ndarray) -> xr.DataArray:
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


def _counts(
    tile: TilePairs,
    position: np.ndarray,
    lags: np.ndarray,
    n_levels: int,
) -> np.ndarray:
    level, first, second = tile[:3]
    even = np.full((len(level), position[-1] + 1), -1, np.int8)
    even[:, position] = level
    return count_joint(even, first, second, lags, n_levels)


_NAMES = ("theta", "lower", "upper")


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
    daily, lags = Daily.of(data, months), list(lags)
    for lag in lags or [0]:
        check_integer("Each of lags", lag, 1, int(daily.day.max()))
    if daily.season_number.max() < 2:
        raise InputError("The record needs three seasons or more.")
    members = stratum_members(strata or {"": "year == year"}, daily.season_blocks(), covariates)
    chosen = np.array([daily.by_season(member, False).any(axis=1) for member in members.values()])
    options = {"quantile": quantile, "lags": lags, "width": ndtri(0.5 + confidence / 2)}
    function = functools.partial(_coefficients, daily=daily.calendar(), chosen=chosen, **options)
    series = whole_in_time(-daily.series if minima else daily.series, daily.time)
    sites, sizes = (
        tuple(d for d in series.dims if d != daily.time),
        {"stratum": len(chosen), "lag": len(lags)},
    )
    found = map_sites(
        function, {"values": series}, sites, dict.fromkeys(_NAMES, (tuple(sizes), float)), sizes
    )
    table = xr.Dataset(found).assign_coords(stratum=list(members), lag=lags)
    return table if strata else table.squeeze("stratum", drop=True)


def _coefficients(
    data: Arrays, daily: Daily, chosen: np.ndarray, quantile: float, lags: list[int], width: float
) -> dict[str, np.ndarray]:
    values = data["values"].astype(float)
    threshold = site_quantile(values.T, quantile)[0]
    below = daily.by_season(
        np.where(np.isnan(values), np.nan, values <= threshold[:, None]), np.nan
    )
    columns = []
    for lag in lags:
        both = below[..., lag:] * below[..., :-lag]
        terms = both, (below[..., lag:] + below[..., :-lag]) / 2, both == both
        counts = np.nansum(terms, axis=-1)[:, :, None] * chosen  # (3, site, stratum, season).
        both, one, n = and_without_each(counts)
        with np.errstate(all="ignore"):
            estimates = np.log(both / n) / np.log(one / n)
        theta = estimates[..., :1]
        error = jackknife_error(estimates[..., 1:], counts[2] > 0)[..., None]
        columns.append([theta, theta - width * error, theta + width * error])
    return dict(zip(_NAMES, np.concatenate(columns, axis=-1).clip(1, 2), strict=True))
