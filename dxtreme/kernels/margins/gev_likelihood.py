"""The GEV log-likelihood of one site, with its gradient and information matrix."""

import functools
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import exp, log, polynomial
from dxtreme.kernels.elementary.linear import add_multiple, dot
from dxtreme.kernels.elementary.single import ONE, TWO
from dxtreme.kernels.margins.gev_scaling import SCALING_ROW, descale, fill_scaling_derivatives
from dxtreme.kernels.options import Array, helper, inline, kernel, ufunc

LOCATION, LOG_SCALE, SHAPE, SCALING = 0, 1, 2, 3
#: The rows of a site's scratch space.
WORK_ROWS = SCALING_ROW + 1

# Below -1 the likelihood is unbounded at the upper end point. Far above 0 it is unbounded at
# the lower one where the smallest values are tied.
_MIN_SHAPE, _MAX_SHAPE = -1.0, 4.0

# log1p(x) / x and its first two derivatives, for |x| < 0.01.
_G0_SERIES = tuple((-1) ** k / (k + 1) for k in range(7, -1, -1))
_G1_SERIES = tuple((-1) ** k * k / (k + 1) for k in range(7, 0, -1))
_G2_SERIES = tuple((-1) ** k * k * (k - 1) / (k + 1) for k in range(7, 1, -1))


class Site(NamedTuple):
    """One site's sample and model.

    Parameter j at time t is `fixed[j]`, or where that is NaN the sum of `design[k, t]` times
    coefficient k over all k with `owner[k] == j`. `owner` is ascending. Coefficients that
    belong to `SCALING` give the logarithm of a factor on both location and scale.

    The GEV's log density has two parts, and each row weighs them apart. A block maximum has
    both. In a point process, an exceedance has only the first and a threshold only the second.
    A Pareto excess has only the first, with location 0.
    """

    y: Array
    weight: Array
    exposure: Array
    design: Array
    design_mean: Array
    owner: Array
    fixed: Array
    #: Whether `design` is all ones, with at most one row for each parameter.
    stationary: bool
    #: Scratch space, (`WORK_ROWS`, time).
    work: Array


@inline
def _log_density(
    y: float, weight: float, exposure: float, location: float, log_scale: float, shape: float
) -> tuple[float, ...]:
    """The log density, its gradient, and the lower triangle of its Hessian row by row.

    With r = (y - location) / scale and h = log1p(shape r) / shape, the log density is
    -weight (log(scale) + (1 + shape) h) - exposure exp(-h). Writing h = r g(shape r) with
    g(x) = log1p(x) / x keeps everything smooth through shape 0.
    """
    inv_scale = exp(-log_scale)
    r = (y - location) * inv_scale
    # Nothing exceeds a threshold that lies above the end of the support.
    used = (weight > 0.0) | ((exposure > 0.0) & ((shape >= 0.0) | (shape * r > -1.0)))
    r = r if used else 0.0
    x = shape * r
    s, inv_x = 1.0 / (1.0 + x), 1.0 / x
    small = abs(x) < 0.01
    g0 = log(1.0 + x) * inv_x
    g1 = (s - g0) * inv_x
    g2 = -(s * s + 2.0 * g1) * inv_x
    h = r * (polynomial(_G0_SERIES, x) if small else g0)
    h_shape = r * r * (polynomial(_G1_SERIES, x) if small else g1)
    h_shape2 = r * r * r * (polynomial(_G2_SERIES, x) if small else g2)

    e = exposure * exp(-h) if used else 0.0
    allowed = (x > -1.0) & (shape > _MIN_SHAPE) & (shape < _MAX_SHAPE)
    d = chain_rule(weight, e, r, s, (h, h_shape, h_shape2), inv_scale, log_scale, shape)
    return (d[0] if allowed | (not used) else -np.inf,) + d[1:]  # noqa: RUF005


@inline
def chain_rule(
    weight: float,
    e: float,
    r: float,
    s: float,
    reduced: tuple[float, float, float],
    inv_scale: float,
    log_scale: float,
    shape: float,
) -> tuple[float, ...]:
    """The results of `_log_density`, given e = exposure exp(-h) and s = 1 / (1 + shape r).

    `reduced` holds h and its two derivatives in shape.
    """
    h, h_shape, h_shape2 = reduced
    l_h = e - weight * (ONE + shape)
    l_r = l_h * s
    l_rr = -s * s * (e + l_h * shape)
    l_r_shape = -s * (e * h_shape + weight + l_r * r)
    return (
        -weight * (log_scale + (ONE + shape) * h) - e,
        -l_r * inv_scale,
        -weight - r * l_r,
        l_h * h_shape - weight * h,
        l_rr * inv_scale * inv_scale,
        (l_r + r * l_rr) * inv_scale,
        (l_r + r * l_rr) * r,
        -l_r_shape * inv_scale,
        -l_r_shape * r,
        l_h * h_shape2 - h_shape * (TWO * weight + e * h_shape),
    )


@inline
def _reduced(r: float, shape: float) -> float:
    x = shape * r
    series, quotient = polynomial(_G0_SERIES, x), log(1.0 + x) / x
    outside = (x <= -1.0) | (abs(r) == np.inf)
    return r * (np.inf if outside else series if abs(x) < 0.01 else quotient)


def _log_frechet(y: float, location: float, scale: float, shape: float) -> float:
    return _reduced((y - location) / scale, shape)


@kernel
def log_frechet_rows(y: Array, location: Array, scale: Array, shape: Array) -> Array:
    """`log_frechet_ufunc` with one set of parameters for each row, in a loop that vectorises."""
    log_z = np.empty(y.shape)
    for s in range(len(y)):
        own = location[s], scale[s], shape[s]
        for t in range(y.shape[1]):
            log_z[s, t] = _reduced((y[s, t] - own[0]) / own[1], own[2])
    return log_z


@functools.cache
def log_frechet_ufunc() -> Any:
    """The h of `_log_density` from y, location, scale and shape; infinite outside the support."""
    return ufunc(_log_frechet, "f8(f8, f8, f8, f8)")


@inline
def _log_prior(shape: float) -> tuple[float, float, float]:
    """Martins and Stedinger's (2000) Beta(9, 6) on (-0.5, 0.5), and its two derivatives."""
    below, above = 0.5 + shape, 0.5 - shape
    return (
        8.0 * log(below) + 5.0 * log(above) if abs(shape) < 0.5 else -np.inf,
        8.0 / below - 5.0 / above,
        -8.0 / (below * below) - 5.0 / (above * above),
    )


@inline
def _log_bounded_prior(shape: float) -> tuple[float, float, float]:
    """A Beta(2, 2) on (-1, -0.5), for tails that end abruptly, and its two derivatives."""
    below, above = 1.0 + shape, -0.5 - shape
    return (
        log(below) + log(above) if (below > 0.0) & (above > 0.0) else -np.inf,
        1.0 / below - 1.0 / above,
        -1.0 / (below * below) - 1.0 / (above * above),
    )


@inline
def _hessian_row(i: int, j: int) -> int:
    """Where entry (i, j), i >= j, stands among the derivatives: after three of the gradient."""
    return 3 + i * (i + 1) // 2 + j


@helper
def loglik(site: Site, coef: Array, prior_weight: float, gradient: Array, info: Array) -> float:
    """Return the log-likelihood, and fill its gradient and the lower triangle of `info`.

    Each observation adds `prior_weight` times the log prior of its shape. A negative weight
    counts by its size, and selects the prior for tails that end abruptly.
    """
    if site.stationary and prior_weight == 0.0:
        return _stationary_loglik(site, coef, gradient, info)
    _fill_parameters(site, coef)
    design, owner, work = site.design, site.owner, site.work
    y, total, scaled = site.y, 0.0, owner[-1] == SCALING
    if scaled:
        y = work[SCALING_ROW]
        total = descale(site.y, site.weight, work[SCALING], y)
    total += fill_derivatives(y, site.weight, site.exposure, work)
    if scaled:
        fill_scaling_derivatives(site.weight, work)
    if prior_weight != 0.0:
        total += _add_prior(site, prior_weight)
    for k in range(len(coef)):
        row, slope = SCALING_ROW if owner[k] == SCALING else 3 + owner[k], 0.0
        for t in range(len(site.y)):
            slope += design[k, t] * work[row, t]
        gradient[k] = slope
        for m in range(k + 1):
            info[k, m] = -dot(design[k], design[m], work[3 + _hessian_row(owner[k], owner[m])])
    return total


@inline
def _stationary_loglik(site: Site, coef: Array, gradient: Array, info: Array) -> float:
    """The common case, faster because its sums never leave the registers."""
    y, weight, exposure, owner, work = site.y, site.weight, site.exposure, site.owner, site.work
    for j in range(3):
        work[j, 0] = site.fixed[j]
    for k in range(len(coef)):
        work[owner[k], 0] = coef[k]
    location, log_scale, shape = work[LOCATION, 0], work[LOG_SCALE, 0], work[SHAPE, 0]
    total = g0 = g1 = g2 = h00 = h10 = h11 = h20 = h21 = h22 = 0.0
    for t in range(len(y)):
        d = _log_density(y[t], weight[t], exposure[t], location, log_scale, shape)
        total += d[0]
        g0, g1, g2 = g0 + d[1], g1 + d[2], g2 + d[3]
        h00, h10, h11 = h00 + d[4], h10 + d[5], h11 + d[6]
        h20, h21, h22 = h20 + d[7], h21 + d[8], h22 + d[9]
    sums = (g0, g1, g2, h00, h10, h11, h20, h21, h22)
    for k in range(len(coef)):
        gradient[k] = sums[owner[k]]
        for m in range(k + 1):
            info[k, m] = -sums[_hessian_row(owner[k], owner[m])]
    return total


@inline
def _fill_parameters(site: Site, coef: Array) -> None:
    """Rows 0 to 3 of the scratch space get the parameters at each time."""
    work, design = site.work, site.design
    for j in range(4):
        base = 0.0 if j == SCALING or np.isnan(site.fixed[j]) else site.fixed[j]
        for t in range(len(site.y)):
            work[j, t] = base
    for k in range(len(coef)):
        add_multiple(work[site.owner[k]], coef[k], design[k])


@inline
def fill_derivatives(y: Array, weight: Array, exposure: Array, work: Array) -> float:
    """Rows 3 to 11 get the derivatives at each time, and row 12 the terms. Returns their sum."""
    total = 0.0
    for t in range(len(y)):
        parameters = work[LOCATION, t], work[LOG_SCALE, t], work[SHAPE, t]
        d = _log_density(y[t], weight[t], exposure[t], parameters[0], parameters[1], parameters[2])
        total, work[12, t] = total + d[0], d[0]
        work[3, t], work[4, t], work[5, t] = d[1], d[2], d[3]
        work[6, t], work[7, t], work[8, t] = d[4], d[5], d[6]
        work[9, t], work[10, t], work[11, t] = d[7], d[8], d[9]
    return total


@inline
def _add_prior(site: Site, prior_weight: float) -> float:
    total = 0.0
    for t in range(len(site.y)):
        if site.weight[t] > 0.0:
            value, slope, curvature = _log_prior(site.work[SHAPE, t])
            if prior_weight < 0.0:
                value, slope, curvature = _log_bounded_prior(site.work[SHAPE, t])
            share = abs(prior_weight) * site.weight[t]
            total += share * value
            site.work[3 + SHAPE, t] += share * slope
            site.work[3 + _hessian_row(SHAPE, SHAPE), t] += share * curvature
    return total
