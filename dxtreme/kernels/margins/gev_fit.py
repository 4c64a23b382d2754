"""Fit a GEV at one site, and the gufunc that does so at all of them."""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.elementary.linear import add_multiple, copy, dot, factorise, solve
from dxtreme.kernels.margins.gev_lanes import has_three_constants
from dxtreme.kernels.margins.gev_lanes_fit import MAX_TIMES, fit_easy_sites
from dxtreme.kernels.margins.gev_likelihood import (
    LOCATION,
    LOG_SCALE,
    SHAPE,
    WORK_ROWS,
    Site,
    loglik,
)
from dxtreme.kernels.margins.lmoments import (
    approximate_shape,
    exact_shape,
    location_and_scale,
    sample_lmoments,
)
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import LANES, Array, gufunc, helper, stage

_climb = climber(loglik)

# The usual prior gives way where a shape under -0.5 makes the data this many times as likely.
_LOG_ODDS = math.log(20.0)
# In longer samples the bounded prior grows with the sample, which keeps the shape clear of -1.
_LONG = 50.0


@helper
def count_values(site: Site, min_n: int) -> tuple[float, int]:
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
def add_constant(site: Site, parameter: int, amount: float, coef: Array) -> None:
    """Raise one parameter by `amount` at all times, as nearly as its design allows."""
    for k in range(len(coef)):
        if site.owner[k] == parameter:
            coef[k] += amount * site.design_mean[k]


@helper
def _detrend(site: Site, search: Search, residual: Array) -> None:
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
def _from_lmoments(site: Site, ordered: Array, shape_limit: float, search: Search) -> None:
    """A start with |shape| limited and all data inside; without a limit, the L-moment estimate."""
    coef, residual, exact = search.coef, site.work[0], math.isinf(shape_limit)
    copy(residual, site.y)
    for k in range(len(coef)):
        coef[k] = 0.0
    if not site.stationary:
        _detrend(site, search, residual)
    mean, l_scale, l_skewness = sample_lmoments(residual, site.weight, ordered)
    shape = site.fixed[SHAPE]
    if math.isnan(shape) and exact:
        shape = exact_shape(l_skewness)
    elif math.isnan(shape):
        shape = max(-min(shape_limit, 0.5), min(shape_limit, approximate_shape(l_skewness)))
    location, scale = location_and_scale(mean, l_scale, shape if exact else min(shape, 0.9))
    begin_at(site, residual[: 0 if exact else len(residual)], location, scale, shape, coef)


@helper
def begin_at(
    site: Site, cover: Array, location: float, scale: float, shape: float, coef: Array
) -> None:
    """Add constant parameters to `coef`, changed if need be to bring `cover` inside the support."""
    location, scale, shape = _cover_sample(site, cover, location, scale, shape)
    add_constant(site, LOCATION, location, coef)
    add_constant(site, LOG_SCALE, math.log(scale), coef)
    add_constant(site, SHAPE, shape, coef)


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
def set_shape(site: Site, shape: float, coef: Array) -> None:
    """Give the shape one value at all times."""
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            coef[k] = shape * site.design_mean[k]


@helper
def _mean_shape(site: Site, coef: Array) -> float:
    total = length = 0.0
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            total, length = total + coef[k] * site.design_mean[k], length + site.design_mean[k] ** 2
    return total / length


@helper
def _bounded_fit(site: Site, n: float, search: Search) -> float:
    """Move from the fit in the search to one with a shape in (-1, -0.5); its loglik, or NaN."""
    coef, gradient, info = search.coef, search.gradient, search.info
    set_shape(site, -0.7, coef)
    for _ in range(60):  # Push the end point beyond every value.
        covered = math.isfinite(loglik(site, coef, 0.0, gradient, info))
        if math.isnan(site.fixed[LOG_SCALE]):
            add_constant(site, LOG_SCALE, 0.1, coef)
        else:
            add_constant(site, LOCATION, 0.1 * math.exp(site.fixed[LOG_SCALE]), coef)
        if covered:
            break
    # A stronger prior first, since Newton's steps are short next to the end point.
    _climb(site, -8.0 / min(n, _LONG), search)
    if math.isnan(_climb(site, -1.0 / min(n, _LONG), search)):
        return np.nan
    return loglik(site, coef, 0.0, gradient, info)


@stage
def maximise(site: Site, n: float, search: Search, start: Any, hint: Array) -> tuple[int, float]:
    """The local maximum near a start, or else the penalised fit. Returns status and loglik.

    `start(site, hint, shape_limit, search)` puts the start into the search. The penalised fit
    has a shape inside (-0.5, 0.5), unless the shape ran to -1 and the data reject that range:
    a tail that ends abruptly would then get levels beyond all its values.
    """
    start(site, hint, 0.9, search)
    value = _climb(site, 0.0, search)
    if not math.isnan(value):
        return status.OK, value
    if not math.isnan(site.fixed[SHAPE]):
        return status.NOT_CONVERGED, np.nan
    ends_abruptly = False
    # The first climb may have missed a shallow maximum, so the second starts at the penalised fit.
    for attempt in range(3):
        start(site, hint, 0.3, search)
        if math.isnan(_climb(site, 1.0 / n, search)):
            return status.NOT_CONVERGED, np.nan
        if attempt == 0:
            value = _climb(site, 0.0, search)
            if not math.isnan(value):
                return status.OK, value
            ends_abruptly = _mean_shape(site, search.coef) < -0.5
        elif attempt == 1 and ends_abruptly:
            usual = loglik(site, search.coef, 0.0, search.gradient, search.info)
            value = _bounded_fit(site, n, search)
            if value > usual + _LOG_ODDS:
                return status.PENALISED, value
        else:
            break
    return status.PENALISED, np.nan


@helper
def report(
    site: Site,
    search: Search,
    outcome: int,
    value: float,
    coef_out: Array,
    bread_out: Array,
    loglik_out: Array,
    status_out: Array,
) -> None:
    """Fill a gufunc's outputs. `value` is the log-likelihood, or NaN if that is not yet known."""
    fitted, column = outcome == status.OK or outcome == status.PENALISED, search.step
    for k in range(len(column)):
        coef_out[k] = search.coef[k] if fitted else np.nan
        for m in range(len(column)):
            column[m] = 1.0 if m == k else 0.0
        solve(search.factor, column)
        for m in range(len(column)):
            bread_out[k, m] = column[m] if fitted else np.nan
    if fitted and math.isnan(value):
        value = loglik(site, search.coef, 0.0, search.gradient, search.info)
    loglik_out[0], status_out[0] = value, outcome


@stage
def _padded_site(y: Array, weight: Array, design: Array, owner: Array, fixed: Array) -> Site:
    size = (len(y) + LANES - 1) // LANES * LANES
    space = np.zeros((2 + len(owner) + WORK_ROWS, size))
    values, weights, rows, work = space[0], space[1], space[2:-WORK_ROWS], space[-WORK_ROWS:]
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
    return Site(values, weights, weights, rows, means, owner, fixed, stationary, work)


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
    site, search = _padded_site(y, weight, design, owner, fixed), new_search(len(owner))
    n, outcome = count_values(site, min_n)
    ordered, value = np.empty(int(n)), np.nan
    if outcome == status.OK and use_lmoments:
        _from_lmoments(site, ordered, np.inf, search)
        for k in range(len(owner)):
            outcome = outcome if math.isfinite(search.coef[k]) else status.NOT_CONVERGED
            search.factor[k, k] = np.nan  # They have no covariance.
    elif outcome == status.OK:
        outcome, value = maximise(site, n, search, _from_lmoments, ordered)
    report(site, search, outcome, value, coef_out, covariance_out, loglik_out, status_out)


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
    options = weight, design, owner, fixed, min_n, use_lmoments
    short = weight.ndim == 1 and 0 < len(weight) <= MAX_TIMES
    if use_lmoments or not (short and has_three_constants(design, owner)):
        return _with_care(y, *options)
    rows = np.asfortranarray(y.reshape(-1, len(weight)), float)
    found = fit_easy_sites(rows, np.array(weight, float), min_n)
    found = (*found, np.full(len(rows), status.OK, np.int8))
    if (hard := np.flatnonzero(np.isnan(found[2]))).size:
        for whole, part in zip(found, _with_care(rows[hard], *options), strict=True):
            whole[hard] = part
    return tuple(x.reshape(y.shape[:-1] + x.shape[1:]) for x in found)


def _with_care(*arguments: Any) -> Any:
    # Vector lanes whose results are discarded still raise floating-point flags.
    with np.errstate(all="ignore"):
        return _gufunc()(*arguments)
