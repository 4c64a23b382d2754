"""Profile-likelihood limits of a return level at every site."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.kernels.attribution.limits import event_limits
from dxtreme.kernels.attribution.quantities import LEVEL
from dxtreme.kernels.margins.gev_lanes import has_three_constants
from dxtreme.kernels.margins.gev_lanes_limits import easy_limits
from dxtreme.kernels.margins.likelihood import SCALING
from dxtreme.kernels.margins.profile import profile_limits
from dxtreme.margins.distributions.zeros import widest_limits
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.limits.freedom import level_freedom, student_inflation
from dxtreme.margins.limits.likelihoods import SiteLikelihoods, profile_inputs, site_likelihoods
from dxtreme.margins.site_by_site import map_data, years_of
from dxtreme.margins.sitewise import Arrays

_CASE = "_case"


def profile_interval(
    estimate: MarginEstimate, period: Any, at: dict[str, Any], confidence: float, student: bool
) -> xr.DataArray:
    """The limits along ``bound``, on the scale of the data.

    With `student`, those that are scaled by a sandwich allow for its degrees of freedom.
    """
    at, by, (first, second, *_) = dict(at), estimate.spec.by, estimate.parameters
    if estimate.spec.estimation != "mle" or None not in (first.fixed, second.fixed):
        raise InputError("A profile needs method='mle', and a free location or scale.")
    chosen = {by: at.pop(by)} if by in at else {}
    log_z = -xr.ufuncs.log(-xr.ufuncs.log1p(-1 / labelled("period", period)))
    log_z, design = xr.broadcast(log_z, estimate.parameters.design_at(at), exclude=[COEFFICIENT])
    if set(log_z.dims) & set(estimate.site_dims):
        raise InputError(
            "For profile limits, period and the covariates cannot change from site to site."
        )
    counts = estimate.by_group(estimate.blocks_per_year(estimate["status"])).values.ravel()
    limits = map_data(
        estimate,
        _limits,
        {"limits": ((GROUP, _CASE, "bound"), float)},
        profile_inputs(estimate),
        {_CASE: log_z.size, "bound": 2},
        design=design.transpose(*log_z.dims, ...).values.reshape(log_z.size, -1),
        log_z=log_z.values.ravel() + np.log(counts)[:, None],
        critical=ndtri(0.5 + confidence / 2) ** 2,
        unit=_units(estimate) if student and estimate.has_sandwich else None,
    )["limits"]
    cases = xr.DataArray(np.arange(log_z.size).reshape(log_z.shape), log_z.coords, log_z.dims)
    limits = estimate.label_groups(limits).sel(chosen).isel({_CASE: cases})
    limits = 0.0 - limits.isel(bound=[1, 0]) if estimate.spec.minima else limits
    return limits.assign_attrs(method="profile likelihood")


def _units(estimate: MarginEstimate) -> np.ndarray:
    """For each block, the number of the unit that the sandwich takes as independent."""
    return years_of(estimate) if estimate.spec.members else np.arange(len(estimate.blocks))


def _limits(
    data: Arrays,
    estimator: Estimator,
    design: np.ndarray,
    log_z: np.ndarray,
    critical: float,
    unit: np.ndarray | None,
) -> dict[str, np.ndarray]:
    results = []
    freedom = None if unit is None else level_freedom(data, estimator, unit, design, log_z)
    for k, (own, each) in enumerate(zip(log_z, site_likelihoods(data, estimator), strict=True)):
        limits = _quick(each, own, critical)
        if freedom is not None:
            each = each.inflated(student_inflation(freedom[:, k], critical))
        hard = np.where(np.isnan(limits).any(axis=-1), own + each.log_rate, np.nan)
        if not np.isnan(hard).all():
            limits = np.where(np.isnan(limits), _of_gev(each, design, hard, critical), limits)
        limits += each.origin[..., None]
        if (dry := each.p[:, 0] > 0).any():
            few = each._replace(sites=tuple(values[dry] for values in each.sites))
            of_gev, sign = functools.partial(_of_gev, few, design), estimator.model.sign
            limits[dry] = widest_limits(of_gev, own, each.p[dry], each.n[dry], sign, critical)
        results.append(limits)
    return {"limits": np.stack(results, axis=1)}


def _quick(each: SiteLikelihoods, log_z: np.ndarray, critical: float) -> np.ndarray:
    """Limits along (site, case, 2) where a plain GEV makes them easy to find, and NaN elsewhere."""
    y, _, density, exposure, coef, bread, covariance, prior = (x[:, 0] for x in each.sites)
    member, design, owner, _ = each.shared
    limits, times = np.full((len(y), len(log_z), 2), np.nan), np.flatnonzero(member)
    if y.shape[1] != len(member) or not has_three_constants(design[:, times], owner):
        return limits
    plain = (prior == 0) & (density == exposure).all(axis=1) & (bread == covariance).all((1, 2))
    y, coef = np.ascontiguousarray(y[plain][:, times]), np.ascontiguousarray(coef[plain])
    for k, j in np.ndindex(limits.shape[1:]):
        limits[plain, k, j] = easy_limits(y, coef, float(log_z[k]), 2.0 * j - 1, critical / 2)
    return limits


def _of_gev(
    each: SiteLikelihoods, design: np.ndarray, log_z: np.ndarray, critical: float
) -> np.ndarray:
    """Limits of the quantiles of the GEV along (site, case, 2)."""
    x, log_z = each.design(design), np.where(np.isinf(log_z), np.nan, log_z)
    if each.shared[2][-1] != SCALING:
        return np.stack(profile_limits(*each.sites, x, log_z, *each.shared, critical), axis=-1)
    # The faster kernel solves for the location, which a common factor does not allow.
    event = np.nan, log_z, 0.0, 0.0, 0.0, x, x
    found = event_limits(*each.sites, *event, *each.shared, critical, np.array([LEVEL]))
    return np.concatenate(found, axis=-1)
