"""Profile-likelihood limits of a return level at one site."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels.gev_likelihood import LOCATION, LOG_SCALE, SHAPE, Site, loglik
from dxtreme.kernels.linear import add_multiple, copy
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import Array, gufunc, helper
from dxtreme.kernels.threshold_fit import site_of_rows

_MAX_STEPS = 100
#: A limit further away than this many standard errors is reported as infinite.
_FAR = 1e5
_LEVEL, _SLOPE = 0, 1


class _Constraint(NamedTuple):
    """A site whose quantile at `log_z` is held at a level, by moving its `pivot` parameter."""

    site: Site
    owner: Array
    #: The design at the covariates of the level.
    x: Array
    log_z: float
    pivot: int
    #: The level, and then the slope of the profile there.
    state: Array
    #: Rows: the move that raises the pivot by 1, the quantile's gradient, and scratch space.
    work: Array


@helper
def _predictor(c: _Constraint, coef: Array, parameter: int) -> float:
    total = 0.0 if math.isnan(c.site.fixed[parameter]) else c.site.fixed[parameter]
    for k in range(len(coef)):
        total += c.x[k] * coef[k] if c.owner[k] == parameter else 0.0
    return total


@helper
def _growth(shape: float, log_z: float) -> tuple[float, float, float]:
    """(z ** shape - 1) / shape, and its two derivatives in shape."""
    u = shape * log_z
    if abs(u) < 1e-3:
        e0, e1, e2 = (
            1 + u * (1 / 2 + u * (1 / 6 + u / 24)),
            1 / 2 + u * (1 / 3 + u / 8),
            1 / 3 + u / 4,
        )
    else:
        e0 = math.expm1(u) / u
        e1 = (math.exp(u) - e0) / u
        e2 = (math.exp(u) - 2.0 * e1) / u
    return log_z * e0, log_z**2 * e1, log_z**3 * e2


@helper
def _constrained(c: _Constraint, coef: Array, prior: float, gradient: Array, info: Array) -> float:
    """`loglik` after moving `coef` onto the constraint, with derivatives along the constraint."""
    move, normal, pull, size = c.work[0], c.work[1], c.work[2], len(coef)
    rise, log_scale = (
        c.state[_LEVEL] - _predictor(c, coef, LOCATION),
        _predictor(c, coef, LOG_SCALE),
    )
    g0, g1, g2 = _growth(_predictor(c, coef, SHAPE), c.log_z)
    if c.pivot == LOCATION:
        scale = math.exp(log_scale)
        add_multiple(coef, rise - scale * g0, move)
    elif rise * g0 > 0.0:
        scale = rise / g0
        add_multiple(coef, math.log(scale) - log_scale, move)
    else:
        return -np.inf
    value = loglik(c.site, coef, prior, gradient, info)
    slopes, bends = (1.0, scale * g0, scale * g1), (scale * g0, scale * g1, scale * g2)
    multiplier = length = stiffness = 0.0
    for k in range(size):
        normal[k], pull[k] = c.x[k] * slopes[c.owner[k]] / slopes[c.pivot], 0.0
        multiplier, length = multiplier + gradient[k] * move[k], length + move[k] * move[k]
    c.state[_SLOPE] = multiplier / slopes[c.pivot]
    for k in range(size):
        for m in range(k + 1):
            if c.owner[m] != LOCATION:
                info[k, m] += c.state[_SLOPE] * c.x[k] * c.x[m] * bends[c.owner[k] + c.owner[m] - 2]
            pull[k] += info[k, m] * move[m]
            pull[m] += info[k, m] * move[k] if m < k else 0.0
    for k in range(size):
        stiffness += pull[k] * move[k]
    for k in range(size):
        gradient[k] -= multiplier * normal[k]
        for m in range(k + 1):
            info[k, m] += (
                stiffness * normal[k] * normal[m] - normal[k] * pull[m] - pull[k] * normal[m]
            )
            info[k, m] += abs(stiffness) * move[k] * move[m] / length**2  # Keeps it regular.
    return value


_climb = climber(_constrained)


@helper
def _limit(
    c: _Constraint,
    prior: float,
    search: Search,
    level: float,
    error: float,
    floor: float,
    drop: float,
) -> float:
    """Follow the profile from `level`, in units of the signed `error`, until it falls to `floor`.

    Rows 3 and 4 of the work start as the estimate and its tangent, and follow the last point
    above the floor. Newton's method runs on the root of the fall, which is nearly linear.
    """
    inner, tangent, coef = c.work[3], c.work[4], search.coef
    inside, outside, trial = 0.0, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        copy(coef, inner)
        add_multiple(coef, trial - inside, tangent)
        c.state[_LEVEL] = level + trial * error
        if not _constrained(c, coef, prior, search.gradient, search.info) > floor - 50.0 * drop:
            trial = 0.5 * (trial + inside)
            continue
        _climb(c, prior, search)
        # Also where the climb ended against shape -1, which is as high as the profile gets.
        value = _constrained(c, coef, prior, search.gradient, search.info)
        root = math.sqrt(max(1.0 - (value - floor) / drop, 1e-12))
        if abs(root - 1.0) < 1e-6 or outside - inside < 1e-6:
            return c.state[_LEVEL]
        aim = trial + (root - 1.0) * 2.0 * root * drop / (c.state[_SLOPE] * error)
        if root < 1.0:
            for k in range(len(coef)):
                tangent[k], inner[k] = (coef[k] - inner[k]) / (trial - inside), coef[k]
            inside = trial
        else:
            outside = trial
        if inside > _FAR:
            return np.inf * error
        reach = min(outside, 3.0 * inside + 1.0)
        trial = aim if inside < aim < reach else 0.5 * (inside + reach)
    return np.nan


def _site_limits(
    y: Array,
    block: Array,
    density: Array,
    exposure: Array,
    estimate: Array,
    bread: Array,
    covariance: Array,
    prior: float,
    x: Array,
    log_z: float,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    critical: float,
    lower_out: Array,
    upper_out: Array,
) -> None:
    lower_out[0] = upper_out[0] = np.nan
    if math.isnan(estimate[0] + log_z):
        return
    site, size = site_of_rows(y, block, density, exposure, weight, design, owner, fixed), len(owner)
    # Data pin the location down, so for a long period the scale is the better one to move.
    by_scale = math.isnan(fixed[LOG_SCALE]) and (log_z > 1.5 or not math.isnan(fixed[LOCATION]))
    work, search = np.zeros((5, size)), new_search(size)
    c = _Constraint(
        site, owner, x.copy(), log_z, LOG_SCALE if by_scale else LOCATION, np.zeros(2), work
    )
    copy(search.coef, estimate)
    top = loglik(site, search.coef, prior, search.gradient, search.info)
    scale = math.exp(_predictor(c, search.coef, LOG_SCALE))
    g0, g1, _ = _growth(_predictor(c, search.coef, SHAPE), log_z)
    level, slopes = _predictor(c, search.coef, LOCATION) + scale * g0, (1.0, scale * g0, scale * g1)
    tangent, length, naive, robust = np.zeros(size), 0.0, 0.0, 0.0
    for k in range(size):
        length += x[k] ** 2 if owner[k] == c.pivot else 0.0
        for m in range(size):
            own, other = x[k] * slopes[owner[k]], x[m] * slopes[owner[m]]
            tangent[k] += bread[k, m] * other
            naive, robust = (
                naive + own * bread[k, m] * other,
                robust + own * covariance[k, m] * other,
            )
    for k in range(size):
        work[0, k] = x[k] / length if owner[k] == c.pivot else 0.0
    # A composite likelihood falls too fast, by the ratio of the two variances.
    drop = 0.5 * critical * robust / naive
    for side in (-1.0, 1.0):
        error = side * math.sqrt(robust)
        for k in range(size):
            work[3, k], work[4, k] = estimate[k], tangent[k] * error / naive
        (lower_out if side < 0 else upper_out)[0] = _limit(
            c, prior, search, level, error, top - drop, drop
        )


@functools.cache
def _gufunc() -> Any:
    return gufunc(
        _site_limits,
        "void(f8[:], i8[:], f8[:], f8[:], f8[:], f8[:, :], f8[:, :], f8, f8[:], f8, f8[:], "
        "f8[:, :], i8[:], f8[:], f8, f8[:], f8[:])",
        "(n),(n),(n),(n),(p),(p,p),(p,p),(),(p),(),(b),(p,b),(p),(j),()->(),()",
    )


def profile_limits(*arguments: Any) -> tuple[Array, Array]:
    """The lower and upper limits, from the inputs of `_site_limits`."""
    with np.errstate(all="ignore"):
        return _gufunc()(*arguments)
