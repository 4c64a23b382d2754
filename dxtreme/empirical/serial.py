"""The dependence between extremes on different days at one site."""

import functools
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dxtreme.data.covariates import Covariates
from dxtreme.data.daily import Daily
from dxtreme.data.exceedances import site_quantile
from dxtreme.data.maxima import whole_in_time
from dxtreme.empirical.years import and_without_each, jackknife_error
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.margins.sitewise import Arrays, map_sites

_NAMES = ("theta", "lower", "upper")


def serial_extremal_coefficient(
    data: xr.DataArray,
    *,
    quantile: float = 0.95,
    lags: Iterable[int] = range(1, 8),
    months: Iterable[int] | None = (6, 7, 8),
    strata: Strata | None = None,
    covariates: Covariates | None = None,
    confidence: float = 0.9,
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
