"""Fitting the values over a threshold at every site."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.margins.fitting import checked_parameters, fit_margins
from dxtreme.margins.ranks import MIN_N
from dxtreme.margins.threshold_data import ThresholdData
from dxtreme.margins.threshold_result import GpdFit, PointProcessFit


def fit_point_process(
    data: xr.DataArray,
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
) -> Any:
    """Estimate the GEV of block maxima from every value over a threshold (Shang et al., 4.1).

    Lazy on Dask-backed data, unless `pooled`. A block counts by its share of steps observed.
    Standard errors are sandwich estimates over blocks. Where exceedances come in clusters, as
    for temperatures, the fit overstates the maximum; `run_length` declusters. Either way it is
    set against the observed block maxima, and warns where they disagree.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values.
    threshold : float or xarray.DataArray, optional
        A level, or a map of levels. Values exceed if they are strictly beyond it.
    quantile : float, optional
        In place of `threshold`, this quantile of each site's values in the blocks, dry days
        included. A site where it lands on the lowest value gets the status ``too_few``.
    months, block, start_month
        The blocks, as in `block_maxima`.
    run_length : int, optional
        Keep only the peak of each cluster, which ends after this many steps that do not exceed.
    location, scale, shape, covariates, by, pooled, scale_link
        As in `fit_gev`.
    per_block : bool
        Take the quantile in each block apart, as the paper does.
    minima : bool
        Model the values below a threshold, or below the quantile ``1 - quantile``.
    min_n : int
        Sites with fewer exceedances get the status ``too_few``.

    Returns
    -------
    PointProcessFit or PooledFit

    Examples
    --------
    >>> fit = dx.fit_point_process(daily, quantile=0.95, months=(12, 1, 2, 3))
    >>> fit.return_level(50).dims, int(fit.status.max())
    (('y', 'x'), 0)
    """
    given = checked_parameters(PointProcessFit, location=location, scale=scale, shape=shape)
    blocks = {"block": block, "start_month": start_month, "months": months}
    rule = {"quantile": quantile, "per_block": bool(per_block), "run_length": run_length}
    source = ThresholdData.check(data, threshold, **blocks, **rule, minima=bool(minima))
    settings = {**given, **_settings(source, "point_process", by, min_n)}
    return fit_margins(PointProcessFit, source.evidence(), settings, covariates, pooled, scale_link)


def fit_gpd(
    data: xr.DataArray,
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
) -> GpdFit:
    """Fit a generalised Pareto distribution to the excesses over a threshold at every site.

    Lazy on Dask-backed data. Exceedances come at a constant rate. A return level is exceeded
    with probability ``1 / period`` in a year, as for every other fit; the level exceeded once in
    ``T`` years on average has ``period = 1 / (1 - exp(-1 / T))``, about ``T + 0.5``.

    Parameters
    ----------
    data, threshold, quantile, months, run_length, start_month, minima, min_n
        As in `fit_point_process`.
    scale, shape, covariates
        As in `fit_gev`. Covariates are averaged over each year.

    Returns
    -------
    GpdFit

    Examples
    --------
    >>> fit = dx.fit_gpd(daily, quantile=0.95, run_length=1)
    >>> list(fit.params), round(float(fit.extremal_index.mean()), 1)
    (['rate', 'scale', 'shape', 'threshold'], 0.9)
    """
    given = checked_parameters(GpdFit, scale=scale, shape=shape)
    blocks = {"block": "year", "start_month": start_month, "months": months}
    rule = {"quantile": quantile, "per_block": False, "run_length": run_length}
    source = ThresholdData.check(data, threshold, **blocks, **rule, minima=bool(minima))
    settings = {**given, **_settings(source, "gpd", None, min_n)}
    return fit_margins(GpdFit, source.evidence(), settings, covariates)


def _settings(source: ThresholdData, model: str, by: str | None, min_n: int) -> dict[str, Any]:
    usual = {"model": model, "by": by, "method": "mle", "minima": source.settings["minima"]}
    return usual | {"min_n": min_n, "thresholds": source.settings}
