"""The likelihood of a GEV at many sites side by side, for the quick fit and its quick limits.

A short record leaves a vector unit idle most of the time. Here each lane of a vector is a site,
so arrays run along (time or row, lane). No lane reads another, and all take the same instructions,
so that a site's result does not depend on its neighbours.

The model has three intercepts: location, log scale and shape. A `Trend` adds slopes. Those are
eliminated from each Newton step and then follow it, so the searches see three unknowns only.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from dxtreme.kernels.elementary import (
    NAN,
    ONE,
    TWO,
    ZERO,
    exp_same_precision,
    log_same_precision,
    same_precision,
)
from dxtreme.kernels.linear import Triangle, Vector
from dxtreme.kernels.margins.gev import chain_rule
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.kernels.options import Array, helper, inline, stage

#: How many sites are worked on together. Rows this long keep the vector units busy.
WIDTH = 256
#: Rows are worked in runs of this many lanes, which leaves no remainder for a scalar loop.
RUN = 64
#: Nearer to shape 0, the differences below lose too many digits for a final result.
LEAST_SHAPE = 2e-5
# With more slopes, a site at a time is as fast.
_MAX_SLOPES = 4

# The state of a search has a column for each lane. It begins with the three intercepts, and ends
# with the last step of each slope and then the slopes. Each search has more rows in between.
#: The first of three rows with the last step in the intercepts.
STEP = 3
#: The share of Newton's step that this was, or NaN if the lane went half way back instead.
LENGTH = 6
#: How much the log-likelihood would gain if only the slopes were to move.
GAIN = 7
#: The first row that is a search's own.
OWN = 8

# The rows of `scratch` begin with the four predictors.
_VALUE = 4  # y without the factor of a scaling.
_PER_SCALE = 5
_PER_SHAPE = 6
_BASE = 7  # 1 + shape r
_LOG_Z = 8
_PER_Z = 9
_TERMS = 10  # The derivatives at one time, laid out like the sums of the four predictors.
_SCRATCH = 25


class Trend(NamedTuple):
    """The columns of a design that are no intercepts."""

    #: Along (slope, time).
    design: Array
    #: The predictor to which each slope belongs, in rising order.
    owner: Array


class Lanes(NamedTuple):
    """The values of some sites and their sums, all in one precision."""

    #: Along (time, lane), with NaN where they are missing.
    values: Array
    weight: Array
    scratch: Array
    #: The value, the gradient and the Hessian, in the rows that `row_of` gives.
    sums: Array


def lane_model(design: Array, owner: Array) -> tuple[Array, Trend | None] | None:
    """The order of the coefficients in these kernels and the trend, if they take this model.

    `design` and `owner` are as in `Site`.
    """
    is_constant = np.abs(design - 1).max(axis=1, initial=0) < 1e-12
    intercepts = np.flatnonzero(is_constant)
    slopes = np.flatnonzero(~is_constant)
    if owner[intercepts].tolist() != [LOCATION, LOG_SCALE, SHAPE]:
        return None
    if SHAPE in owner[slopes] or len(slopes) > _MAX_SLOPES:
        return None
    trend = Trend(np.array(design[slopes], order="C"), owner[slopes]) if len(slopes) else None
    return np.r_[intercepts, slopes], trend


@intrinsic
def full_rows(context, array):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    """The same array, whose rows the compiler now knows to be `WIDTH` long.

    It can then tell that they do not overlap, without which it vectorises no loop over many.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.shape = builder.insert_value(view.shape, context.get_constant(types.intp, WIDTH), 1)
        return impl_ret_borrowed(context, builder, array, view._getvalue())  # noqa: SLF001

    return array(array), generate


@inline
def row_of(i: int, j: int) -> int:
    """The row of the sums for the second derivative in coefficients i and j, with i >= j.

    The sums are the lower triangle of one matrix, in which -1 stands for no derivative. So
    `row_of(i, -1)` holds the gradient, and row 0 the value.
    """
    return (i + 1) * (i + 2) // 2 + j + 1


@inline
def count_slopes(trend: Trend | None) -> int:
    """How many slopes a model has."""
    if trend is None:
        return 0
    return len(trend.owner)


@stage
def new_lanes(weight: Array, n_slopes: int) -> Lanes:
    """Room for the sums in the precision of `weight`."""
    rows = np.ones((len(weight) + _SCRATCH + row_of(3 + n_slopes, -1), WIDTH), weight.dtype)
    first_sum = len(weight) + _SCRATCH
    return Lanes(rows[: len(weight)], weight, rows[len(weight) : first_sum], rows[first_sum:])


@helper
def add_up(lanes: Lanes, trend: Trend | None, state: Array, count: int) -> None:
    """Fill the sums of the first `count` lanes. The value is NaN outside the support.

    The logarithm and the exponential get loops of their own, because the processor overlaps
    the rounds of a short loop better.
    """
    values, weight, scratch, sums = lanes
    scratch = full_rows(scratch)
    sums = full_rows(sums)
    count = (count + RUN - 1) // RUN * RUN
    for k in range(count):
        for j in range(3):
            scratch[j, k] = state[j, k]
        scratch[_PER_SCALE, k] = exp_same_precision(-scratch[LOG_SCALE, k])
        scratch[_PER_SHAPE, k] = 1.0 / state[SHAPE, k]
    for row in range(len(sums)):
        for k in range(count):
            sums[row, k] = 0.0
    for t in range(len(weight)):
        y = values[t]
        if trend is not None:
            _move_with_trend(y, trend, t, state, count, scratch)
            y = scratch[_VALUE]
        for k in range(count):
            r = (y[k] - scratch[LOCATION, k]) * scratch[_PER_SCALE, k]
            scratch[_BASE, k] = u = ONE + scratch[SHAPE, k] * (r if r == r else ZERO)
            scratch[_LOG_Z, k] = log_same_precision(u) * scratch[_PER_SHAPE, k] if u > ZERO else NAN
        for k in range(count):
            scratch[_PER_Z, k] = exp_same_precision(-scratch[_LOG_Z, k])
        _add_terms(y, weight[t], trend, count, scratch, sums)
        if trend is not None:
            _add_slope_terms(weight[t], trend, t, count, scratch, sums)


@inline
def _add_terms(
    y: Array, weight: float, trend: Trend | None, count: int, scratch: Array, sums: Array
) -> None:
    for k in range(count):
        inv_shape = scratch[_PER_SHAPE, k]
        u = scratch[_BASE, k]
        h = scratch[_LOG_Z, k]
        # With r taken back from u, the rounding of u cancels in the differences below.
        w = weight if y[k] == y[k] else ZERO
        r = (u - ONE) * inv_shape
        s = ONE / u
        h_shape = (r * s - h) * inv_shape
        reduced = h, h_shape, -(r * s * r * s + TWO * h_shape) * inv_shape
        law = scratch[_PER_SCALE, k], scratch[LOG_SCALE, k], scratch[SHAPE, k]
        d = chain_rule(w, w * scratch[_PER_Z, k], r, s, reduced, *law)
        sums[0, k] += d[0]
        sums[1, k] += d[1]
        sums[2, k] += d[4]
        sums[3, k] += d[2]
        sums[4, k] += d[5]
        sums[5, k] += d[6]
        sums[6, k] += d[3]
        sums[7, k] += d[7]
        sums[8, k] += d[8]
        sums[9, k] += d[9]
        if trend is not None:  # The shape has no slopes, so two of these are not needed.
            scratch[_TERMS + 1, k] = d[1]
            scratch[_TERMS + 2, k] = d[4]
            scratch[_TERMS + 3, k] = d[2]
            scratch[_TERMS + 4, k] = d[5]
            scratch[_TERMS + 5, k] = d[6]
            scratch[_TERMS + 7, k] = d[7]
            scratch[_TERMS + 8, k] = d[8]


@helper
def _move_with_trend(
    y: Array, trend: Trend, t: int, state: Array, count: int, scratch: Array
) -> None:
    """Put the predictors and the values at time t into the scratch space."""
    design, owner = trend
    for e in range(len(owner)):
        j = owner[e]
        x = design[e, t]
        slope = state[len(state) - len(owner) + e]
        predictor = scratch[j]
        if e > 0 and owner[e - 1] == j:
            for k in range(count):
                predictor[k] += x * slope[k]
        else:
            intercept = state[min(j, LOG_SCALE)]
            share = 0.0 if j == SCALING else 1.0  # A scaling has no intercept.
            for k in range(count):
                predictor[k] = share * intercept[k] + x * slope[k]
        if j == LOG_SCALE:
            for k in range(count):
                scratch[_PER_SCALE, k] = exp_same_precision(-predictor[k])
    if owner[-1] == SCALING:
        for k in range(count):
            scratch[_VALUE, k] = y[k] * exp_same_precision(-scratch[SCALING, k])
    else:
        for k in range(count):
            scratch[_VALUE, k] = y[k]


@helper
def _add_slope_terms(
    weight: float, trend: Trend, t: int, count: int, scratch: Array, sums: Array
) -> None:
    """A slope's derivatives are those of its predictor, times its column of the design."""
    design, owner = trend
    scratch = full_rows(scratch)
    terms = scratch[_TERMS:]
    if owner[-1] == SCALING:
        _add_scaling_terms(weight, count, scratch, sums)
    for e in range(len(owner)):
        for m in range(-1, 4 + e):
            other = m if m < 3 else owner[m - 3]
            factor = design[e, t] if m < 3 else design[e, t] * design[m - 3, t]
            x = same_precision(factor, weight)
            source = terms[row_of(max(owner[e], other), min(owner[e], other))]
            target = sums[row_of(3 + e, m)]
            for k in range(count):
                target[k] += x * source[k]


@inline
def _add_scaling_terms(weight: float, count: int, scratch: Array, sums: Array) -> None:
    """The derivatives in a scaling, as in `likelihood`, and its Jacobian."""
    for k in range(count):
        y = scratch[_VALUE, k]
        u = y if y == y else ZERO
        w = weight if y == y else ZERO
        by_location = scratch[_TERMS + 1, k]
        by_location_twice = scratch[_TERMS + 2, k]
        sums[0, k] -= w * scratch[SCALING, k]
        scratch[_TERMS + 10, k] = u * by_location - w
        scratch[_TERMS + 11, k] = u * by_location_twice
        scratch[_TERMS + 12, k] = u * scratch[_TERMS + 4, k]
        scratch[_TERMS + 13, k] = u * scratch[_TERMS + 7, k]
        scratch[_TERMS + 14, k] = u * (u * by_location_twice - by_location)


@helper
def eliminate_slopes(sums: Array, trend: Trend | None, state: Array, count: int) -> None:
    """Turn the intercepts' derivatives into those of the likelihood at its best slopes.

    This is Gaussian elimination, from the last slope to the first. `GAIN` is NaN in a lane whose
    likelihood is not concave in its slopes.
    """
    for k in range(count):
        state[GAIN, k] = 0.0
    if trend is None:
        return
    for e in range(2 + len(trend.owner), 2, -1):
        pivot = sums[row_of(e, e)]
        gradient = sums[row_of(e, -1)]
        for k in range(count):
            pivot[k] = ONE / pivot[k] if pivot[k] < ZERO else NAN
            state[GAIN, k] -= 0.5 * gradient[k] * gradient[k] * pivot[k]
        for i in range(e):
            for j in range(-1, i + 1):
                target = sums[row_of(i, j)]
                one = sums[row_of(e, i)]
                other = sums[row_of(e, j)]
                for k in range(count):
                    target[k] -= one[k] * other[k] * pivot[k]


@helper
def move_slopes(sums: Array, trend: Trend | None, state: Array, count: int) -> None:
    """Have the slopes follow the step that the intercepts have just taken."""
    if trend is None:
        return
    n_slopes = len(trend.owner)
    first_step = len(state) - 2 * n_slopes
    for e in range(3, 3 + n_slopes):
        step = state[first_step + e - 3]
        slope = state[first_step + n_slopes + e - 3]
        for k in range(count):
            pull = state[LENGTH, k] * sums[row_of(e, -1), k]
            for j in range(e):
                pull += sums[row_of(e, j), k] * state[STEP + j if j < 3 else first_step + j - 3, k]
            onward = state[LENGTH, k] == state[LENGTH, k]
            step[k] = -pull * sums[row_of(e, e), k] if onward else 0.5 * step[k]
            slope[k] += step[k] if onward else -step[k]


@inline
def gradient_of(sums: Array, k: int) -> Vector:
    """The gradient in the intercepts of one lane."""
    x = 1.0  # A product with this is in double precision, whatever that of the sums.
    return x * sums[1, k], x * sums[3, k], x * sums[6, k]


@inline
def information(sums: Array, k: int) -> Triangle:
    """Minus the Hessian in the intercepts of one lane."""
    x = -1.0
    return (
        x * sums[2, k],
        x * sums[4, k],
        x * sums[5, k],
        x * sums[7, k],
        x * sums[8, k],
        x * sums[9, k],
    )


@helper
def load_lanes(y: Array, first: int, values: Array, job: Array) -> int:
    """Copy the sites of `y`, (time, site), from `first` on into the lanes. Returns their number.

    `job` gets the site that each lane works on.
    """
    count = min(WIDTH, y.shape[1] - first)
    for t in range(len(values)):
        series = y[t, first:]
        for k in range(count):
            values[t, k] = series[k]
    for k in range(count):
        job[k] = first + k
    return count


@helper
def drop_finished(values: Array, state: Array, job: Array, count: int) -> int:
    """Close the gaps that lanes with a negative `job` leave, if that saves a run of lanes.

    Returns how many lanes are in use.
    """
    busy = 0
    for k in range(count):
        busy += job[k] >= 0
    if busy and (busy + RUN - 1) // RUN == (count + RUN - 1) // RUN:
        return count
    last = count - 1
    for k in range(busy):
        if job[k] < 0:
            while job[last] < 0:
                last -= 1
            job[k] = job[last]
            job[last] = -1
            for row in range(len(state)):
                state[row, k] = state[row, last]
            for t in range(len(values)):
                values[t, k] = values[t, last]
    return busy
