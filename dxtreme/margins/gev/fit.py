"""Fitting a GEV at every site."""

from typing import Any

import xarray as xr

from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import resolve_minima
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.formulas.parameters import Given
from dxtreme.margins.fitting import checked_parameters, fit_margins
from dxtreme.margins.gev.estimate import GevEstimate
from dxtreme.margins.gev.result import GEV
from dxtreme.margins.ranks import MIN_N


def fit_gev(
    maxima: xr.DataArray,
    *,
    location: float | str | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    covariates: Covariates | None = None,
    by: str | None = "auto",
    pooled: bool = False,
    method: str = "mle",
    scale_link: str = "log",
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> Any:
    """Fit a generalised extreme-value distribution at every site.

    Lazy on Dask-backed data. A site that cannot be fitted gets a status and never raises.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima. Every dimension but time is broadcast over.
    location, scale, shape : None, float or str
        None is estimated, a number is fixed, and a string is a formula such as ``"1 + year"``
        (for the logarithm, in `scale`). A positive shape is heavy-tailed; ``shape=0`` is Gumbel.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        Named series by date, averaged over the months of each block. ``year``, ``month`` and
        ``dayofyear`` of the block's start are always there.
    by : {"auto", "month", "season", None}
        Fit each month or season apart. "auto" does so for monthly or seasonal maxima, unless a
        formula uses ``month`` or ``dayofyear``. None pools them.
    pooled : bool
        Fit one trend surface to all sites, at once and not lazily. Formulas may then use the
        sites' coordinates, as in ``"1 + lon + lat + elevation + soi + lat:soi"``.
    method : {"mle", "lmoments"}
        L-moments take no formulas, can fix only `shape`, and give no standard errors.
    scale_link : {"log", "identity"}
        In a pooled fit, the scale on which the formula of `scale` is linear.
    minima : bool, optional
        Model the lower tail. The parameters then describe the negated data, and levels stay on
        the data's own scale. Required for data that `block_maxima` marked as minima.
    min_n : int
        Sites with fewer values get the status ``too_few``.

    Returns
    -------
    GevFit or PooledFit

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> list(fit.params)
    ['location_coef', 'scale', 'shape']
    >>> fit.return_level(100, year=2020).dims
    ('y', 'x')
    """
    check_data(maxima, "maxima")
    given = checked_parameters(GevEstimate, location=location, scale=scale, shape=shape)
    _check_method(method, given)
    settings = {**given, "model": "gev", "by": by, "method": method, "min_n": min_n}
    settings["minima"] = resolve_minima(maxima, minima)
    evidence = {"maxima": whole_in_time(maxima, time_dim(maxima))}
    return fit_margins(GEV, GevEstimate, evidence, settings, covariates, pooled, scale_link)


def _check_method(method: str, given: Given) -> None:
    check_choice("method", method, ("mle", "lmoments"))
    shape = given["shape"]
    if method == "mle":
        return
    if isinstance(shape, str) or given["location"] is not None or given["scale"] is not None:
        raise InputError("method='lmoments' takes no formula and fixes only shape. Use 'mle'.")
    if shape is not None and not -1 < shape < 1:
        raise InputError(f"method='lmoments' needs a shape between -1 and 1, not {shape:g}.")
