"""Fit a GEV at one site, and the gufunc that does so at all of them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.gev_likelihood import LOCATION, LOG_SCALE, SHAPE, Site, loglik
from dxtreme.kernels.linear import add_multiple, copy, dot, factorise, solve
from dxtreme.kernels.lmoments import (
    approximate_shape,
    exact_shape,
    location_and_scale,
    sample_lmoments,
)
from dxtreme.kernels.options import LANES, Array, gufunc, helper, stage

_MAX_ITERATIONS = 60
_MAX_HALVINGS = 25
# Longer steps can jump past a local maximum, toward a limit where the likelihood is unbounded.
_MAX_SHAPE_STEP, _MAX_LOG_SCALE_STEP = 0.25, 1.0
# The squared length of a Newton step in standard errors. That last step is still taken.
_TOLERANCE = 1e-10


class _Search(NamedTuple):
    """The state of a climb, allocated once because helpers cannot allocate."""

    coef: Array
    gradient: Array
    step: Array
    info: Array
    factor: Array
    ordered: Array


@helper
def _count(site: Site, min_n: int) -> tuple[float, int]:
    """The size of the sample, and whether it can be fitted."""
    n, low, high = 0.0, np.inf, -np.inf
    for t in range(len(site.y)):
        if site.weight[t] > 0.0:
            n, low, high = n + site.weight[t], min(low, site.y[t]), max(high, site.y[t])
    if n == 0.0:
        return n, status.NO_DATA
    if math.isinf(low) or math.isinf(high):
        return n, status.NOT_CONVERGED
    if n < min_n:
        return n, status.TOO_FEW
    return n, status.CONSTANT if low == high else status.OK


@helper
def _add_constant(site: Site, parameter: int, amount: float, coef: Array) -> None:
    """Raise one parameter by `amount` at all times, as nearly as its design allows."""
    for k in range(len(coef)):
        if site.owner[k] == parameter:
            coef[k] += amount * site.design_mean[k]


@helper
def _detrend(site: Site, search: _Search, residual: Array) -> None:
    """Put least-squares coefficients of the location into the search, and subtract that fit."""
    coef, normal, design = search.coef, search.info, site.design
    for k in range(len(coef)):
        used = site.owner[k] == LOCATION
        coef[k] = dot(site.weight, design[k], residual) if used else 0.0
        for m in range(k + 1):
            normal[k, m] = dot(site.weight, design[k], design[m]) if used else 1.0 * (k == m)
    if factorise(normal, 0.0, search.factor):
        solve(search.factor, coef)
        for k in range(len(coef)):
            add_multiple(residual, -coef[k], design[k])


@helper
def _from_lmoments(site: Site, exact: bool, shape_limit: float, search: _Search) -> None:
    """The L-moment estimate if `exact`, else a start with |shape| limited and all data inside."""
    coef, residual = search.coef, site.work[0]
    copy(residual, site.y)
    for k in range(len(coef)):
        coef[k] = 0.0
    if not site.stationary:
        _detrend(site, search, residual)
    mean, l_scale, l_skewness = sample_lmoments(residual, site.weight, search.ordered)
    shape = site.fixed[SHAPE]
    if math.isnan(shape) and exact:
        shape = exact_shape(l_skewness)
    elif math.isnan(shape):
        shape = max(-min(shape_limit, 0.5), min(shape_limit, approximate_shape(l_skewness)))
    location, scale = location_and_scale(mean, l_scale, shape if exact else min(shape, 0.9))
    if not exact:
        location, scale, shape = _cover_sample(site, residual, location, scale, shape)
    _add_constant(site, LOCATION, location, coef)
    _add_constant(site, LOG_SCALE, math.log(scale), coef)
    _add_constant(site, SHAPE, shape, coef)


@helper
def _cover_sample(
    site: Site, values: Array, location: float, scale: float, shape: float
) -> tuple[float, float, float]:
    """Move one free parameter until every value is well inside the support."""
    if not math.isnan(site.fixed[LOCATION]):
        location = site.fixed[LOCATION]
    if not math.isnan(site.fixed[LOG_SCALE]):
        scale = math.exp(site.fixed[LOG_SCALE])
    reach = 0.0  # 1 at the end point of the support.
    for t in range(len(values)):
        if site.weight[t] > 0.0:
            reach = max(reach, -shape * (values[t] - location) / scale)
    if reach < 0.9:
        return location, scale, shape
    if math.isnan(site.fixed[SHAPE]):
        return location, scale, shape * 0.9 / reach
    if math.isnan(site.fixed[LOG_SCALE]):
        return location, scale * reach / 0.9, shape
    return location - (reach - 0.9) * scale / shape, scale, shape


@helper
def _newton(site: Site, prior_weight: float, search: _Search) -> bool:
    """Climb to a local maximum, and leave the factor of the information there in the search."""
    coef, gradient, step, info, factor, _ = search
    size = len(coef)
    value = loglik(site, coef, prior_weight, gradient, info)
    for _ in range(_MAX_ITERATIONS):
        ridge = 0.0
        while not factorise(info, ridge, factor):
            ridge = 4.0 * ridge + 0.01
            if ridge > 1e4:
                return False
        copy(step, gradient)
        solve(factor, step)
        decrement, length = 0.0, 1.0
        for k in range(size):
            decrement += step[k] * gradient[k]
            if site.owner[k] != LOCATION:
                limit = _MAX_SHAPE_STEP if site.owner[k] == SHAPE else _MAX_LOG_SCALE_STEP
                length = min(length, limit / abs(step[k]))
        if not math.isfinite(value + decrement):
            return False
        add_multiple(coef, length, step)
        if ridge == 0.0 and decrement < _TOLERANCE:
            return True
        floor, halvings = value - 1e-12 * (1.0 + abs(value)), 0
        while True:
            value = loglik(site, coef, prior_weight, gradient, info)
            if value >= floor:
                break
            length, halvings = 0.5 * length, halvings + 1
            if halvings > _MAX_HALVINGS:
                return False
            add_multiple(coef, -length, step)
    return False


@stage
def _maximise(site: Site, n: float, search: _Search) -> int:
    """The local maximum near the L-moment estimate, or else the penalised fit."""
    _from_lmoments(site, np.bool_(False), 0.9, search)
    if _newton(site, 0.0, search):
        return status.OK
    if not math.isnan(site.fixed[SHAPE]):
        return status.NOT_CONVERGED
    # The first climb may have missed a shallow maximum, so the second starts at the penalised fit.
    for retry in (True, False):
        _from_lmoments(site, np.bool_(False), 0.3, search)
        if not _newton(site, 1.0 / n, search):
            return status.NOT_CONVERGED
        if retry and _newton(site, 0.0, search):
            return status.OK
    return status.PENALISED


@stage
def _padded_site(y: Array, weight: Array, design: Array, owner: Array, fixed: Array) -> Site:
    size = (len(y) + LANES - 1) // LANES * LANES
    values, weights, rows = np.zeros(size), np.zeros(size), np.zeros((len(owner), size))
    for t in range(len(y)):
        if weight[t] > 0.0 and not math.isnan(y[t]):
            values[t], weights[t] = y[t], weight[t]
    stationary, means = True, np.zeros(len(owner))
    for k in range(len(owner)):
        total = 0.0
        for t in range(len(y)):
            rows[k, t] = design[k, t]
            total += design[k, t]
            stationary &= design[k, t] == 1.0
        means[k] = total / len(y)
    return Site(values, weights, rows, means, owner, fixed, stationary, np.zeros((12, size)))


def _fit_site(
    y: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    min_n: int,
    use_lmoments: bool,
    coef_out: Array,
    covariance_out: Array,
    loglik_out: Array,
    status_out: Array,
) -> None:
    site, size = _padded_site(y, weight, design, owner, fixed), len(owner)
    n, outcome = _count(site, min_n)
    coef, column, factor = np.zeros(size), np.zeros(size), np.zeros((size, size))
    search = _Search(coef, column, np.zeros(size), np.zeros((size, size)), factor, np.zeros(int(n)))
    if outcome == status.OK and use_lmoments:
        _from_lmoments(site, use_lmoments, 1.0, search)
        for k in range(size):
            outcome = outcome if math.isfinite(coef[k]) else status.NOT_CONVERGED
    elif outcome == status.OK:
        outcome = _maximise(site, n, search)

    fitted = outcome == status.OK or outcome == status.PENALISED
    for k in range(size):
        coef_out[k] = coef[k] if fitted else np.nan
        for m in range(size):
            column[m] = 1.0 if m == k else 0.0
        solve(factor, column)
        for m in range(size):
            covariance_out[k, m] = column[m] if fitted and not use_lmoments else np.nan
    loglik_out[0] = loglik(site, coef, 0.0, column, factor) if fitted else np.nan
    status_out[0] = outcome


@functools.cache
def _gufunc() -> Any:
    return gufunc(
        _fit_site,
        "void(f8[:], f8[:], f8[:, :], i8[:], f8[:], i8, b1, f8[:], f8[:, :], f8[:], i1[:])",
        "(t),(t),(p,t),(p),(j),(),()->(p),(p,p),(),()",
    )


def fit_sites(
    y: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    min_n: int,
    use_lmoments: bool,
) -> tuple[Array, Array, Array, Array]:
    """Fit every series along the last axis of `y`: coefficients, covariance, loglik, status.

    `weight` holds whole multiplicities. `design`, `owner` and `fixed` are as in `Site`, and the
    rows of `design` that share an owner are orthogonal with mean square 1.
    """
    # Vector lanes whose results are discarded still raise floating-point flags.
    with np.errstate(all="ignore"):
        return _gufunc()(y, weight, design, owner, fixed, min_n, use_lmoments)
