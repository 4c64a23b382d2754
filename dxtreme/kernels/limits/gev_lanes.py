"""Quick profile limits of a level of a GEV with constant parameters, where that is easy.

A limit is the extreme of the level on a contour of the likelihood. Each step goes to that extreme
on the contour of a quadratic model (Venzon and Moolgavkar 1988). As in the quick fit, each lane of
a vector is a site, and a site that gives any trouble is left to the general solver in `profile`.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import exp
from dxtreme.kernels.linear import Triangle, Vector, inner, inverse, times
from dxtreme.kernels.margins.gev import growth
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
# The longest step in the log scale or the shape.
_MAX_STEP = 0.3
# The squared length of the last step, in standard errors.
_TOLERANCE = 1e-8
# The likelihood at shape -1 must lie this far under the contour, or it may have a second piece.
_CLEARANCE = 0.5
# Shorter records are left to the general solver.
_FEWEST = 15

# The state has a column for each lane. Rows 0 to 2 hold location, log scale and shape.
_STEP = 3  # The first of three rows with the last step in those.
_FLOOR = 6  # The log-likelihood on the contour.
_ORIGIN = 7  # A value well under the level, from which its height is measured.
_PULL = 8  # The Lagrange multiplier of the level.


@kernel
def easy_limits(y: Array, estimate: Array, log_z: float, side: float, drop: float) -> Array:
    """For each row of `y`, the lower limit if `side` is -1 and the upper if 1; NaN if not easy.

    `estimate` has the maximum of the likelihood, and the contour lies `drop` under its value.
    """
    n_sites, n_times = y.shape
    limit = np.full(n_sites, np.nan)
    values = np.zeros((n_times, WIDTH))
    state = np.ones((_PULL + 1, WIDTH))
    weight = np.ones(n_times)
    scratch = np.ones((SCRATCH, WIDTH))
    sums = np.ones((SUMS, WIDTH))
    job = np.empty(WIDTH, np.int64)  # The site in each lane, or -1 once it has ended.
    for first in range(0, n_sites, WIDTH):
        count = load_lanes(y, first, values, job)
        for k in range(count):
            for j in range(3):
                state[j, k] = estimate[first + k, j]
                state[_STEP + j, k] = np.nan
        add_up_lanes(values, weight, state, count, scratch, sums)
        for k in range(count):
            state[_FLOOR, k] = sums[0, k] - drop
            state[_PULL, k] = 0.0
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
    n = 0.0
    total = 0.0
    highest = -np.inf
    for t in range(len(y)):
        if not math.isnan(y[t]):
            n += 1.0
            total += y[t]
            highest = max(highest, y[t])
    if n < _FEWEST:
        return np.inf
    return -n * (math.log(highest - total / n) + 1.0)


@helper
def _step(state: Array, sums: Array, k: int, log_z: float, side: float, out: Array) -> bool:
    """Move lane k on. True if it has ended, either with its limit in `out` or without one."""
    scale = exp(state[1, k])
    shape = state[2, k]
    reduced, by_shape, by_shape_twice = growth(shape, log_z)
    level = state[0, k] + scale * reduced
    slopes = (1.0, scale * reduced, scale * by_shape)
    info = information(sums, k)
    gradient = (sums[1, k], sums[2, k], sums[3, k])
    slack = sums[0, k] - state[_FLOOR, k]
    # The log of the level's height over the origin is far less curved than the level.
    height = level - state[_ORIGIN, k]
    curvature = _lagrangian(info, state[_PULL, k], slopes, scale * by_shape_twice, 1.0 / height)
    step, pull = _to_contour(info, inverse(curvature), gradient, slopes, slack, side)
    size = inner(step, times(curvature, step))
    if not (size < np.inf and slack > -20.0 and height > 0.0):
        # Take back half of the last step. Before the first step that gives NaN, which ends it.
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
def _lagrangian(
    info: Triangle, pull: float, slopes: Vector, by_shape_twice: float, per_height: float
) -> Triangle:
    """The information, less `pull` times the height times the Hessian of its logarithm."""
    _, by_scale, by_shape = slopes
    outer = pull * per_height
    return (
        info[0] + outer,
        info[1] + outer * by_scale,
        info[2] + outer * by_scale * by_scale - pull * by_scale,
        info[3] + outer * by_shape,
        info[4] + outer * by_scale * by_shape - pull * by_shape,
        info[5] + outer * by_shape * by_shape - pull * by_shape_twice,
    )


@inline
def _to_contour(
    info: Triangle, bread: Triangle, gradient: Vector, slopes: Vector, slack: float, side: float
) -> tuple[Vector, float]:
    """The step u + pull v that the quadratic model puts on the contour, and that pull."""
    u = times(bread, gradient)
    v = times(bread, slopes)
    # The pull solves a pull ** 2 - 2 b pull - c = 0.
    a = inner(v, times(info, v))
    b = inner(gradient, v) - inner(u, times(info, v))
    c = 2.0 * (slack + inner(gradient, u)) - inner(u, times(info, u))
    pull = (b + side * np.sqrt(max(b * b + a * c, 0.0))) / a
    return (u[0] + pull * v[0], u[1] + pull * v[1], u[2] + pull * v[2]), pull
