"""Fitting the values over a threshold at every site."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.covariates import Covariates, averaging_doubts
from dxtreme.data.entry import with_doubts
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import Members
from dxtreme.data.time.running import Length
from dxtreme.defaults import MIN_N
from dxtreme.errors import InputError
from dxtreme.inference.formulas.design import check_formula
from dxtreme.inference.formulas.parameters import Given
from dxtreme.inference.results import result_of
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.fit import Request, checked_parameters, fit
from dxtreme.margins.own_covariates import on_labels_of
from dxtreme.margins.results import GpdFit, PointProcessFit, PooledFit
from dxtreme.margins.spec import Exceedances, Smoothing, Spec, checked_persistence, chosen_method
from dxtreme.margins.thresholds.data import ThresholdData


def fit_point_process(
    data: xr.DataArray | pd.Series | Sequence[float] | np.ndarray,
    *,
    threshold: float | xr.DataArray | None = None,
    quantile: float | None = None,
    months: Iterable[int] | None = None,
    run_length: int | None = None,
    location: float | str | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    covariates: Covariates | None = None,
    per_block: bool = False,
    block: str = "year",
    start_month: int | None = None,
    by: str | None = "auto",
    pooled: bool = False,
    scale_link: str = "log",
    minima: bool = False,
    min_n: int = MIN_N,
    years: float | None = None,
    rounding: float | str | None = "auto",
    smoothing: Smoothing = None,
    members: Members | None = None,
    window: Length | None = None,
    reduce: str = "auto",
    persistence: float = 0.0,
) -> PointProcessFit | PooledFit:
    """Estimate the GEV distribution of block maxima from all the values over a threshold.

    This is the point-process fit of Shang et al. (2015, section 4.1). It is lazy on Dask-backed
    data, unless `pooled`. A block counts by the share of its steps that were observed, and the
    standard errors allow for dependence within a block.

    If exceedances come in clusters, as hot days do, the fit overstates the maximum unless you give
    `run_length`. Either way, it is compared with the observed block maxima, and warns where they
    disagree.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values. With `years`, a list, array, Series or DataArray of
        peaks, with or without dates.
    threshold : float or xarray.DataArray, optional
        A level, or a map of levels. Values exceed if they are strictly beyond it, so one that
        equals it does not, even if float32 or packing has changed its last digits.
    quantile : float, optional
        In place of `threshold`, this quantile of each site's values in the blocks, dry days
        included. A site where it lands on the lowest value gets the status ``too_few``.
    months, block, start_month
        The blocks, as in `block_maxima`.
    run_length : int, optional
        Keep only the peak of each cluster, which ends after this many steps that do not exceed.
    location, scale, shape, covariates, by, pooled, scale_link, smoothing, members, persistence
        As in `fit_gev`.
    per_block : bool
        Take the quantile in each block apart, as the paper does.
    minima : bool
        Model the values below a threshold, or below the quantile ``1 - quantile``.
    min_n : int
        Sites with fewer exceedances get the status ``too_few``.
    years : float, optional
        The length of a record that lists only peaks, wet days or other selected values. The rate
        is then the count over this length, and nothing is taken to be missing.
    rounding : "auto", float or None
        For readings that are rounded to a step, put the threshold midway between two steps and
        spread tied values over their step. "auto" finds each site's step, acts only where that
        matters, and says so. None is off.
    window, reduce
        Fit the running values over one length of time, as in `block_maxima`. The threshold is then
        in their units. Windows that overlap exceed together, so `run_length` defaults to the number
        of steps in the window.

    Returns
    -------
    PointProcessFit or PooledFit

    Examples
    --------
    >>> fit = dx.fit_point_process(daily, quantile=0.95, months=(6, 7, 8, 9))
    >>> fit.return_level(50).dims, int(fit.status.max())
    (('y', 'x'), 0)
    """
    request = specify_exceedances(
        "point_process",
        data,
        threshold=threshold,
        quantile=quantile,
        months=months,
        run_length=run_length,
        location=location,
        scale=scale,
        shape=shape,
        covariates=covariates,
        per_block=per_block,
        block=block,
        start_month=start_month,
        by=by,
        pooled=pooled,
        scale_link=scale_link,
        minima=minima,
        min_n=min_n,
        years=years,
        rounding=rounding,
        smoothing=smoothing,
        members=members,
        window=window,
        reduce=reduce,
        persistence=persistence,
    )
    return result_of(fit(*request))


def fit_gpd(
    data: xr.DataArray | pd.Series | Sequence[float] | np.ndarray,
    *,
    threshold: float | xr.DataArray | None = None,
    quantile: float | None = None,
    months: Iterable[int] | None = None,
    run_length: int | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    covariates: Covariates | None = None,
    start_month: int | None = None,
    minima: bool = False,
    min_n: int = MIN_N,
    years: float | None = None,
    rounding: float | str | None = "auto",
    smoothing: Smoothing = None,
    members: Members | None = None,
    window: Length | None = None,
    reduce: str = "auto",
    persistence: float = 0.0,
) -> GpdFit:
    """Fit a generalised Pareto distribution to the excesses over a threshold at every site.

    Lazy on Dask-backed data. Exceedances come at a constant rate. A return level is exceeded
    with probability ``1 / period`` in a year, as for every other fit; the level exceeded once in
    ``T`` years on average has ``period = 1 / (1 - exp(-1 / T))``, about ``T + 0.5``.

    Parameters
    ----------
    data, threshold, quantile, months, run_length, start_month, minima, min_n, years, rounding
        As in `fit_point_process`.
    window, reduce
        As in `fit_point_process`.
    scale, shape, covariates, smoothing, members, persistence
        As in `fit_gev`. Covariates are averaged over each year.

    Returns
    -------
    GpdFit

    Examples
    --------
    >>> fit = dx.fit_gpd(daily, quantile=0.95, run_length=1)
    >>> list(fit.params), bool(fit.extremal_index.mean() > 0.9)
    (['rate', 'scale', 'shape', 'threshold'], True)

    A list of 120 simulated peaks from a record of 80 years:

    >>> peaks = 3 + np.random.default_rng(1).exponential(0.5, 120)
    >>> round(float(dx.fit_gpd(peaks, threshold=3, years=80).params["rate"]), 3)
    1.5
    """
    request = specify_exceedances(
        "gpd",
        data,
        threshold=threshold,
        quantile=quantile,
        months=months,
        run_length=run_length,
        scale=scale,
        shape=shape,
        covariates=covariates,
        start_month=start_month,
        minima=minima,
        min_n=min_n,
        years=years,
        rounding=rounding,
        smoothing=smoothing,
        members=members,
        window=window,
        reduce=reduce,
        persistence=persistence,
    )
    return result_of(fit(*request))


def specify_exceedances(
    model: str,
    data: Any,
    *,
    threshold: float | xr.DataArray | None,
    scale: float | str | None,
    shape: float | str | None,
    covariates: Covariates | None,
    minima: bool,
    min_n: int,
    smoothing: Smoothing,
    members: Members | None,
    persistence: float,
    location: float | str | None = None,
    per_block: bool = False,
    by: str | None = None,
    pooled: bool = False,
    scale_link: str = "log",
    **of_sample: Any,
) -> Request:
    """Check the arguments of a fit to exceedances, and turn them into those of `fit`.

    The keywords with defaults are those that `fit_gpd` lacks. `of_sample` has the remaining fields
    of `Exceedances`.
    """
    given: Given
    if model == "gpd":
        given = {
            "rate": None,
            **checked_parameters(GEV, scale=scale, shape=shape),
            "threshold": None,
        }
    else:
        given = checked_parameters(GEV, location=location, scale=scale, shape=shape)
    formulas = [value for value in given.values() if isinstance(value, str)]
    sample = Exceedances(minima=bool(minima), per_block=bool(per_block), **of_sample)
    source = ThresholdData.check(data, threshold, sample, members, stationary=not formulas)
    source = _with_covariate_doubts(source, formulas, covariates)
    spec = Spec(
        model=model,
        parameters=given,
        sample=source.sample,
        method=chosen_method(smoothing, pooled, scale_link),
        by=by,
        min_n=min_n,
        persistence=checked_persistence(persistence),
    )
    if isinstance(data, xr.DataArray):
        covariates = on_labels_of(data, covariates, spec.covariate_names)
    return Request(spec, source.for_fit(), covariates)


def _with_covariate_doubts(
    source: ThresholdData, formulas: list[str], covariates: Covariates | None
) -> ThresholdData:
    """The data, carrying any doubts about taking the means of covariates over its blocks."""
    names = set().union(*map(check_formula, formulas))
    blocking = source.blocking
    if source.sample.undated and names - set(blocking.data.coords):
        raise InputError("The peaks have no dates, so a formula cannot use time or covariates.")
    blocks = Blocks(blocking.starts, blocking.length, np.ones_like(blocking.starts))
    data = with_doubts(blocking.data, averaging_doubts(blocks, covariates, names))
    return replace(source, blocking=replace(blocking, data=data))
