"""Quick profile limits of a level of a GEV, where that is easy.

A limit is the extreme of the level on a contour of the likelihood. Each step goes to that extreme
on the contour of a quadratic model (Venzon and Moolgavkar 1988). As in the quick fit, each lane of
a vector is a site, and a site that gives any trouble is left to the general solver in `profile`.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import exp
from dxtreme.kernels.linear import Triangle, Vector, inner, inverse, times
from dxtreme.kernels.margins.gev import growth
from dxtreme.kernels.margins.lanes import (
    GAIN,
    LEAST_SHAPE,
    LENGTH,
    OWN,
    RUN,
    STEP,
    WIDTH,
    Trend,
    add_up,
    count_slopes,
    drop_finished,
    eliminate_slopes,
    full_rows,
    gradient_of,
    information,
    load_lanes,
    move_slopes,
    new_lanes,
)
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SHAPE
from dxtreme.kernels.options import Array, helper, inline, kernel

_MAX_PASSES = 30
# The longest step in the log scale or the shape.
_MAX_STEP = 0.3
# The squared length of the last step, in standard errors. That step is still taken.
_TOLERANCE = 1e-6
# The likelihood at shape -1 must lie this far under the contour, or it may have a second piece.
_CLEARANCE = 0.5
# Shorter records are left to the general solver.
_FEWEST = 15

# The rows of the state that are this search's own.
_FLOOR = OWN  # The log-likelihood on the contour.
_ORIGIN = OWN + 1  # A value well under the level, from which its height is measured.
_PULL = OWN + 2  # The Lagrange multiplier of the level.
_LIMIT = OWN + 3  # The limit if it is found, NaN if it is given up, and else infinite.
_STATE = OWN + 4


@kernel
def easy_limits(
    y: Array,
    trend: Trend | None,
    estimate: Array,
    is_near_edge: Array,
    log_z: Array,
    drop: float,
) -> Array:
    """The limits along (site, level, 2), for `y` along (time, site). They are NaN if not easy.

    `estimate` has the maximum of the likelihood, and the contour lies `drop` under its value. The
    levels are those where the design of the trend is 0. At a site that `is_near_edge`, the
    likelihood at shape -1 may matter.
    """
    n_times, n_sites = y.shape
    n_slopes = count_slopes(trend)
    limits = np.full((n_sites, len(log_z), 2), np.nan)
    lanes = new_lanes(np.ones(n_times), n_slopes)
    state = np.ones((_STATE + 2 * n_slopes, WIDTH))
    job = np.empty(WIDTH, np.int64)  # The site in each lane, or -1 once it has ended.
    # All searches start from the same state and sums.
    first_state = np.ones(state.shape)
    first_sums = np.ones(lanes.sums.shape)
    for first in range(0, n_sites, WIDTH):
        count = load_lanes(y, first, lanes.values, job)
        _begin(estimate[first : first + count], first_state)
        add_up(lanes, trend, first_state, count)
        eliminate_slopes(lanes.sums, trend, first_state, count)
        _copy_rows(lanes.sums, first_sums)
        for k in range(count):
            floor = lanes.sums[0, k] - drop
            edge = _edge_loglik(
                lanes.values[:, k], trend, estimate[first + k], is_near_edge[first + k]
            )
            first_state[_FLOOR, k] = floor if edge < floor - _CLEARANCE else np.nan

        for search in range(2 * len(log_z)):
            level, bound = divmod(search, 2)
            count = load_lanes(y, first, lanes.values, job)
            _copy_rows(first_state, state)
            _copy_rows(first_sums, lanes.sums)
            for _ in range(_MAX_PASSES):
                _step_lanes(state, lanes.sums, count, log_z[level], 2.0 * bound - 1.0)
                move_slopes(lanes.sums, trend, state, count)
                for k in range(count):
                    if job[k] >= 0 and state[_LIMIT, k] != np.inf:
                        limits[job[k], level, bound] = state[_LIMIT, k]
                        job[k] = -1
                count = drop_finished(lanes.values, state, job, count)
                if count == 0:
                    break
                add_up(lanes, trend, state, count)
                eliminate_slopes(lanes.sums, trend, state, count)
    return limits


@helper
def _begin(estimate: Array, state: Array) -> None:
    size = estimate.shape[1]
    for k in range(len(estimate)):
        for j in range(size):
            state[j if j < 3 else len(state) - size + j, k] = estimate[k, j]
        for j in range(3):
            state[STEP + j, k] = np.nan
        state[_PULL, k] = 0.0
        state[_ORIGIN, k] = state[LOCATION, k] - 2.0 * exp(state[LOG_SCALE, k])


@helper
def _copy_rows(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for k in range(WIDTH):
            target[row, k] = source[row, k]


@helper
def _edge_loglik(y: Array, trend: Trend | None, estimate: Array, is_near: bool) -> float:
    """At least the highest likelihood at shape -1, where the support ends on the largest values.

    It is -inf if that edge is far, and inf if the site is to be left alone.
    """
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
    if not is_near:
        return -np.inf
    if trend is not None:
        if len(trend.owner) > 1 or trend.owner[0] != LOCATION:
            return np.inf
        highest = _under_every_end(y, trend.design[0], estimate[3])
    return -n * (math.log(highest - total / n) + 1.0)


@helper
def _under_every_end(y: Array, x: Array, slope: float) -> float:
    """At the mean of x, no line that lies above all the values is lower than this.

    It is the chord between the two values that lie highest over the trend, on either side.
    """
    n = 0.0
    centre = 0.0
    for t in range(len(y)):
        if not math.isnan(y[t]):
            n += 1.0
            centre += x[t]
    centre /= n
    left = right = -np.inf
    to_left = to_right = np.nan
    for t in range(len(y)):
        height = y[t] - slope * (x[t] - centre)
        if x[t] <= centre and height > left:
            left = height
            to_left = centre - x[t]
        if x[t] > centre and height > right:
            right = height
            to_right = x[t] - centre
    return (left * to_right + right * to_left) / (to_left + to_right)


@helper
def _step_lanes(state: Array, sums: Array, count: int, log_z: float, side: float) -> None:
    for k in range((count + RUN - 1) // RUN * RUN):
        _step(full_rows(state), full_rows(sums), k, log_z, side)


@inline
def _step(state: Array, sums: Array, k: int, log_z: float, side: float) -> None:
    """Move lane k on, toward the lower limit if `side` is -1 and the upper if 1."""
    scale = exp(state[LOG_SCALE, k])
    shape = state[SHAPE, k]
    reduced, by_shape, by_shape_twice = growth(shape, log_z)
    level = state[LOCATION, k] + scale * reduced
    slopes = (1.0, scale * reduced, scale * by_shape)
    info = information(sums, k)
    slack = sums[0, k] + state[GAIN, k] - state[_FLOOR, k]
    # The log of the level's height over the origin is far less curved than the level.
    height = level - state[_ORIGIN, k]
    curvature = _lagrangian(info, state[_PULL, k], slopes, scale * by_shape_twice, 1.0 / height)
    step, pull = _to_contour(info, inverse(curvature), gradient_of(sums, k), slopes, slack, side)
    size = inner(step, times(curvature, step)) + 2.0 * state[GAIN, k]

    # In trouble, half of the last step is taken back. Before the first, that gives NaN.
    onward = (size < np.inf) & (slack > -20.0) & (height > 0.0)
    length = min(1.0, _MAX_STEP / max(abs(step[1]), abs(step[2])))
    for j, whole in enumerate(step):
        half = 0.5 * state[STEP + j, k]
        state[STEP + j, k] = length * whole if onward else half
        state[j, k] += length * whole if onward else -half
    state[_PULL, k] = pull if onward else 0.5 * state[_PULL, k]
    state[LENGTH, k] = length if onward else np.nan

    is_sound = onward & (abs(shape) > LEAST_SHAPE) & (shape > -0.9) & (pull * side > 0.0)
    has_ended = (onward & (size < _TOLERANCE)) | math.isnan(state[LOCATION, k])
    limit = level + inner(slopes, step) if is_sound else np.nan
    state[_LIMIT, k] = limit if has_ended else np.inf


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
