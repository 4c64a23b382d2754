"""Profile-likelihood limits of a return level at one site."""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels.linear import add_multiple, copy
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.gev_constraint import (
    LEVEL,
    SLOPE,
    Constraint,
    climb,
    constrained,
    growth,
    highest,
    predictor,
)
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SHAPE, loglik, site_of_rows
from dxtreme.kernels.newton import Search, new_search
from dxtreme.kernels.options import Array, gufunc, helper

_MAX_STEPS = 100
#: A limit further away than this many standard errors is reported as infinite.
_FAR = 1e5
# A fall in the profile within this of the target is the target.
_CLOSE = 1e-4


@helper
def _limit(
    c: Constraint,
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
    NaN if it loses the profile.
    """
    inner, tangent, coef = c.work[3], c.work[4], search.coef
    inside, outside, trial = 0.0, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        copy(coef, inner)
        add_multiple(coef, trial - inside, tangent)
        c.state[LEVEL] = level + trial * error
        if not constrained(c, coef, prior, search.gradient, search.info) > floor - 50.0 * drop:
            trial = 0.5 * (trial + inside)
            continue
        climb(c, prior, search)
        value = constrained(c, coef, prior, search.gradient, search.info)
        root = math.sqrt(max(1.0 - (value - floor) / drop, 1e-12))
        if abs(root - 1.0) < 1e-6 or outside - inside < 1e-6:
            return c.state[LEVEL] if abs(root - 1.0) < 1e-3 else np.nan
        aim = trial + (root - 1.0) * 2.0 * root * drop / (c.state[SLOPE] * error)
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


@helper
def _bracketed_limit(
    c: Constraint,
    prior: float,
    search: Search,
    level: float,
    error: float,
    floor: float,
    first: float,
) -> float:
    """Like `_limit`, slower and surer, by false position. It tries the level `first` first.

    Row 3 of the work starts as the estimate, and follows the last point above the floor.
    """
    inner, best = c.work[3], c.work[4]
    inside, outside, above, below = 0.0, np.inf, np.nan, np.nan
    trial = (first - level) / error if 0.0 < (first - level) / error < _FAR else 1.0
    for step in range(_MAX_STEPS):
        copy(search.coef, inner)
        c.state[LEVEL] = first if step == 0 and trial != 1.0 else level + trial * error
        excess = highest(c, prior, search, best) - floor
        if abs(excess) < _CLOSE or outside - inside < 1e-7 * (1.0 + inside):
            return c.state[LEVEL]
        if excess > 0.0:
            copy(inner, best)
            inside, above = trial, excess
        else:
            outside, below = trial, excess
        if inside > _FAR:
            return np.inf * error
        aim = inside + (outside - inside) * above / (above - below)
        if math.isinf(outside):
            trial = 1.5 * inside + 0.1
        else:  # Halving now and then keeps one end from staying put.
            trial = aim if inside < aim < outside and step % 3 else 0.5 * (inside + outside)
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
    if not math.isfinite(estimate[0] + log_z):
        return
    site, size = (
        site_of_rows(GEV_LAW, y, block, density, exposure, weight, design, owner, fixed),
        len(owner),
    )
    # Data pin the location down, so for a long period the scale is the better one to move.
    by_scale = math.isnan(fixed[LOG_SCALE]) and (log_z > 1.5 or not math.isnan(fixed[LOCATION]))
    work, search = np.zeros((5, size)), new_search(size)
    c = Constraint(
        site, owner, x.copy(), log_z, LOG_SCALE if by_scale else LOCATION, np.zeros(3), work
    )
    copy(search.coef, estimate)
    # The prior of a tail that ends abruptly only keeps the estimate off shape -1.
    stopped_short = prior > 0.0 and predictor(c, search.coef, SHAPE) < -0.5
    prior = 0.0 if stopped_short else prior
    top = loglik(site, search.coef, prior, search.gradient, search.info)
    scale = math.exp(predictor(c, search.coef, LOG_SCALE))
    g0, g1, _ = growth(predictor(c, search.coef, SHAPE), log_z)
    level, slopes = predictor(c, search.coef, LOCATION) + scale * g0, (1.0, scale * g0, scale * g1)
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
    shape, spread = predictor(c, search.coef, SHAPE), 0.0
    for k in range(size):
        for m in range(size):
            spread += x[k] * bread[k, m] * x[m] if owner[k] == owner[m] == SHAPE else 0.0
    # Only then can the likelihood at shape -1 be high enough to matter.
    near_edge = prior == 0.0 and (shape < -0.5 or (1.0 + shape) ** 2 < 32.0 * drop * spread)
    if stopped_short:
        c.state[LEVEL] = level
        top = max(top, highest(c, prior, search, work[4]))
    for side in (-1.0, 1.0):
        error = side * math.sqrt(robust)
        for k in range(size):
            work[3, k], work[4, k] = estimate[k], tangent[k] * error / naive
        limit = _limit(c, prior, search, level, error, top - drop, drop)
        if math.isnan(limit) or near_edge:
            copy(work[3], estimate)
            limit = _bracketed_limit(c, prior, search, level, error, top - drop, limit)
        (lower_out if side < 0 else upper_out)[0] = limit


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
