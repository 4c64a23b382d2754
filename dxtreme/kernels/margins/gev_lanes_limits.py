"""Quick profile limits of a level of a GEV with constant parameters, where that is easy.

A limit is the extreme of the level on a contour of the likelihood. Each step goes to that extreme
on the contour of a quadratic model (Venzon and Moolgavkar 1988). As in `gev_lanes`, a site
that gives any trouble is left to the general kernel, `profile`.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import exp
from dxtreme.kernels.linear import Triangle, Vector, inner, inverse, times
from dxtreme.kernels.margins.gev_constraint import growth
from dxtreme.kernels.margins.gev_lanes import (
    LEAST_SHAPE,
    SCRATCH,
    SUMS,
    WIDTH,
    add_up_lanes,
    drop_finished,
    information,
    load_lanes,
)
from dxtreme.kernels.options import Array, helper, inline, kernel

_MAX_PASSES = 24
_MAX_STEP = 0.3
# The squared length of the last step, in standard errors.
_TOLERANCE = 1e-8
# The likelihood at shape -1 must lie this far under the contour, or it may have a second piece.
_CLEARANCE = 0.5
_FEWEST = 15
# Rows of the state, after the three parameters.
_STEP, _FLOOR, _ORIGIN, _PULL = 3, 6, 7, 8


@kernel
def easy_limits(y: Array, estimate: Array, log_z: float, side: float, drop: float) -> Array:
    """For each row of `y`, the lower limit if `side` is -1 and the upper if 1; NaN if not easy.

    `estimate` has the maximum of the likelihood, and the contour lies `drop` under its value.
    """
    (n, n_times), limit = y.shape, np.full(len(y), np.nan)
    values, state, weight = (
        np.zeros((n_times, WIDTH)),
        np.ones((_PULL + 1, WIDTH)),
        np.ones(n_times),
    )
    scratch, sums, job = (
        np.ones((SCRATCH, WIDTH)),
        np.ones((SUMS, WIDTH)),
        np.empty(WIDTH, np.int64),
    )
    for first in range(0, n, WIDTH):
        count = load_lanes(y, first, values, job)
        for k in range(count):
            for j in range(3):
                state[j, k], state[_STEP + j, k] = estimate[first + k, j], np.nan
        add_up_lanes(values, weight, state, count, scratch, sums)
        for k in range(count):
            state[_FLOOR, k], state[_PULL, k] = sums[0, k] - drop, 0.0
            state[_ORIGIN, k] = state[0, k] - 2.0 * exp(state[1, k])
            if not _edge_loglik(y[first + k]) < state[_FLOOR, k] - _CLEARANCE:
                job[k] = -1
        for _ in range(_MAX_PASSES):
            for k in range(count):
                if job[k] >= 0 and _step(state, sums, k, log_z, side, limit[job[k] :]):
                    job[k] = -1
            count = drop_finished(values, state, job, count)
            if count == 0:
                break
            add_up_lanes(values, weight, state, count, scratch, sums)
    return limit


@helper
def _edge_loglik(y: Array) -> float:
    """The highest likelihood at shape -1, where the support ends on the largest value."""
    n, total, highest = 0.0, 0.0, -np.inf
    for t in range(len(y)):
        if y[t] == y[t]:
            n, total, highest = n + 1.0, total + y[t], max(highest, y[t])
    return -n * (math.log(highest - total / n) + 1.0) if n >= _FEWEST else np.inf


@helper
def _step(state: Array, sums: Array, k: int, log_z: float, side: float, out: Array) -> bool:
    """Move one lane on. True if it has ended, with a result or without."""
    scale, shape, pull = exp(state[1, k]), state[2, k], state[_PULL, k]
    g0, g1, g2 = growth(shape, log_z)
    level, slopes = state[0, k] + scale * g0, (1.0, scale * g0, scale * g1)
    info, gradient = information(sums, k), (sums[1, k], sums[2, k], sums[3, k])
    # The log of the level's height over the origin is far less curved than the level.
    height, above = level - state[_ORIGIN, k], sums[0, k] - state[_FLOOR, k]
    bent = _lagrangian(info, pull, slopes, scale * g2, 1.0 / height)
    step, pull = _to_contour(info, inverse(bent), gradient, slopes, above, side)
    size = inner(step, times(bent, step))
    if not (size < np.inf and above > -20.0 and height > 0.0):
        for j in range(3):
            state[_STEP + j, k] *= 0.5
            state[j, k] -= state[_STEP + j, k]
        state[_PULL, k] *= 0.5
        return math.isnan(state[0, k])
    if size < _TOLERANCE and abs(shape) > LEAST_SHAPE and shape > -0.9 and pull * side > 0.0:
        out[0] = level + inner(slopes, step)
    length = min(1.0, _MAX_STEP / max(abs(step[1]), abs(step[2])))
    for j in range(3):
        state[_STEP + j, k] = length * step[j]
        state[j, k] += length * step[j]
    state[_PULL, k] = pull
    return size < _TOLERANCE


@inline
def _lagrangian(info: Triangle, pull: float, c: Vector, bend: float, per_height: float) -> Triangle:
    """The information, less `pull` times the curvature of the level whose slopes are `c`."""
    a, b = pull, pull * per_height
    return (
        info[0] + b,
        info[1] + b * c[1],
        info[2] + b * c[1] * c[1] - a * c[1],
        info[3] + b * c[2],
        info[4] + b * c[1] * c[2] - a * c[2],
        info[5] + b * c[2] * c[2] - a * bend,
    )


@inline
def _to_contour(
    info: Triangle, bread: Triangle, gradient: Vector, slopes: Vector, above: float, side: float
) -> tuple[Vector, float]:
    """The step bread (gradient + pull slopes) that the quadratic model puts on the contour."""
    u, v = times(bread, gradient), times(bread, slopes)
    a, b = inner(v, times(info, v)), inner(gradient, v) - inner(u, times(info, v))
    c = 2.0 * (above + inner(gradient, u)) - inner(u, times(info, u))
    pull = (b + side * np.sqrt(max(b * b + a * c, 0.0))) / a
    return (u[0] + pull * v[0], u[1] + pull * v[1], u[2] + pull * v[2]), pull
