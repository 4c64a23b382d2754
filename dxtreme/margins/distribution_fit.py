"""`fit_distribution`: any distribution, years known only within intervals, and Bulletin 17C."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.qualifiers import has_qualifiers, without_qualifiers
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.results import result_of
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.margins.distributions.base import PARAMETERS
from dxtreme.margins.distributions.pearson import LogPearson3, Pearson3
from dxtreme.margins.estimators import LOWER, REGIONAL_ERROR, REGIONAL_SKEW, UPPER
from dxtreme.margins.fit import Request, fit, fit_gev, specify_maxima, with_defaults
from dxtreme.margins.intervals import checked_bounds, from_qualifiers, like_values
from dxtreme.margins.members import with_members_in_time
from dxtreme.margins.results import DistributionFit, GevFit, PooledFit
from dxtreme.margins.spec import Maxima, Spec


def fit_distribution(
    values: xr.DataArray,
    name: str,
    *,
    method: str = "mle",
    between: tuple[Any, Any] | None = None,
    low_floods: str | float | None = "auto",
    regional_skew: float | xr.DataArray | None = None,
    regional_skew_error: float | xr.DataArray | None = None,
    **options: Any,
) -> DistributionFit | GevFit | PooledFit:
    """Fit a distribution of your choice at every site.

    The result can do all that one of `fit_gev` can, and is lazy on Dask-backed data.

    Parameters
    ----------
    values : xarray.DataArray
        One value for each block: its maximum, its minimum, or its total or mean, as
        `block_maxima` gives them.
    name : str
        "gev", "gumbel", "logistic" (the generalised one), "pearson3", "logpearson3", "normal",
        "lognormal" or "gamma". In a Pearson III, location, scale and shape are the mean, the
        standard deviation and the skew. "logpearson3" has those of the logarithms to base 10, and
        "lognormal" those of the natural ones. In "gamma", the location is the logarithm of the mean
        and the scale is the coefficient of variation. These last three need positive values, and
        give any zeros a probability of their own.
    method : {"mle", "lmoments", "moments"}
        Maximum likelihood, L-moments, or the expected moments of Bulletin 17C. The last is for the
        two Pearson distributions, with constant parameters.
    between : pair of arrays, optional
        ``(lower, upper)``, each like `values`. They bound the years whose value is missing, and are
        NaN where nothing is known. Either may be None or one number. By default, the codes that
        `read_stations` found in a USGS file give the bounds. L-moments cannot use them.
    low_floods : "auto", float or None
        With "moments", the values under this threshold count only as being under it. "auto" finds
        it by the multiple Grubbs-Beck test for maxima with "logpearson3", and is otherwise None.
    regional_skew, regional_skew_error : float or DataArray, optional
        With "moments", a skew from a regional study and its standard error, which is the root of
        its mean square error. The fit weighs it against the site's own skew.
    **options
        The other keywords of `fit_gev`. For the three distributions of positive values, the terms
        of `scaling` join the formula of the location, where they act as a factor.

    Returns
    -------
    DistributionFit, GevFit or PooledFit

    Examples
    --------
    >>> fit = dx.fit_distribution(maxima, "logistic", method="lmoments")
    >>> list(fit.params), fit.return_level(100).dims
    (['location', 'scale', 'shape'], ('y', 'x'))
    """
    request = specify_distribution(
        values,
        name,
        method=method,
        between=between,
        low_floods=low_floods,
        regional_skew=regional_skew,
        regional_skew_error=regional_skew_error,
        **options,
    )
    return result_of(fit(*request))


def specify_distribution(
    values: xr.DataArray,
    name: str,
    *,
    method: str,
    between: Any,
    low_floods: Any,
    regional_skew: Any,
    regional_skew_error: Any,
    **options: Any,
) -> Request:
    """Check the arguments of `fit_distribution`, and turn them into those of `fit`."""
    check_choice("name", name, tuple(DISTRIBUTIONS))
    check_choice("method", method, ("mle", "lmoments", "moments"))
    if stray := sorted(set(options) - set(with_defaults(fit_gev, {}))):
        raise InputError(f"fit_distribution takes no argument '{stray[0]}'.")
    values = as_maxima(values, "values")
    if between is None and has_qualifiers(values):
        values, between = from_qualifiers(values)
        if values.chunks is None and all(bound.isnull().all() for bound in between):
            between = None
    values = whole_in_time(without_qualifiers(values), time_dim(values))

    options = with_defaults(fit_gev, options | {"method": "mle" if method == "moments" else method})
    spec, data, covariates = specify_maxima(DISTRIBUTIONS[name], values, **options)
    if between is not None:
        if method == "lmoments":
            raise InputError(
                "L-moments cannot use years that are known only within an interval. Use "
                "method='mle', or method='moments' for a Pearson III.",
                advises=["method"],
            )
        lower, upper = checked_bounds(values, between)
        data = with_members_in_time({"maxima": values, LOWER: lower, UPPER: upper}, spec.members)
        spec = replace(spec, sample=replace(_maxima_of(spec), has_intervals=True))
    if method == "moments":
        spec = _by_moments(spec, low_floods)
        data |= _regional(values, regional_skew, regional_skew_error)
    elif low_floods not in ("auto", None) or regional_skew is not None or regional_skew_error:
        raise InputError(
            "low_floods and regional_skew go with method='moments'.", advises=["method"]
        )
    return Request(spec, data, covariates)


def _maxima_of(spec: Spec) -> Maxima:
    assert isinstance(spec.sample, Maxima)
    return spec.sample


def _by_moments(spec: Spec, low_floods: Any) -> Spec:
    """The specification of a fit by expected moments."""
    if not isinstance(spec.distribution, Pearson3):
        raise InputError(
            "method='moments' is for 'pearson3' and 'logpearson3'. Use 'mle' or 'lmoments'.",
            advises=["method"],
        )
    is_constant = all(spec.parameters[name] is None for name in PARAMETERS) and not spec.scaling
    if not is_constant or spec.members or spec.persistence:
        raise InputError(
            "method='moments' takes no formula, fixed parameter, members or persistence. "
            "Use 'mle'.",
            advises=["method"],
        )
    is_for_floods = isinstance(spec.distribution, LogPearson3) and not spec.minima
    if low_floods == "auto":
        low_floods = "auto" if is_for_floods else None
    elif low_floods is not None:
        is_number = isinstance(low_floods, numbers.Real) and not isinstance(low_floods, bool)
        if not (is_number and 0 < low_floods < np.inf) or spec.minima:
            raise InputError(
                f"low_floods is 'auto', None, or for maxima a positive number, not {low_floods!r}."
            )
        low_floods = float(low_floods)
    sample = replace(_maxima_of(spec), low_floods=low_floods)
    return replace(spec, sample=sample, estimation="moments")


def _regional(values: xr.DataArray, skew: Any, error: Any) -> dict[str, xr.DataArray]:
    """The regional skew and its error as maps. A site where either is NaN keeps its own skew."""
    if skew is None and error is None:
        return {}
    if skew is None or error is None:
        raise InputError(
            "regional_skew and regional_skew_error go together. The error is the root of the "
            "regional study's mean square error, such as 0.55.",
            advises=["regional_skew", "regional_skew_error"],
        )
    sites = values.isel({time_dim(values): 0}, drop=True)
    maps = {
        REGIONAL_SKEW: like_values(sites, skew, "regional_skew"),
        REGIONAL_ERROR: like_values(sites, error, "regional_skew_error"),
    }
    if np.any(error <= 0) or np.any(np.isinf(error)) or np.any(np.isinf(skew)):
        raise InputError("regional_skew must be finite, and regional_skew_error positive.")
    return maps
