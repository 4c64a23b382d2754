"""The GEV likelihood with constant parameters, at many sites side by side.

A short record leaves a vector unit idle most of the time. Here each lane of a vector is a site,
so arrays run along (time or row, lane). No lane reads another, and all take the same instructions,
so that a site's result does not depend on its neighbours.
"""

import numpy as np

from dxtreme.kernels.elementary.functions import exp, log
from dxtreme.kernels.elementary.three import Triangle
from dxtreme.kernels.margins.gev_likelihood import chain_rule
from dxtreme.kernels.options import Array, helper, inline

#: The sites at a time. A row of this length keeps several vectors under way.
WIDTH = 256
#: Rows are worked in runs of this many lanes, which leaves no remainder for a scalar loop.
RUN = 64
#: The rows of `sums`: the value, the gradient, and the Hessian's lower triangle.
SUMS = 10
#: The rows of `scratch`.
SCRATCH = 5
#: Nearer to shape 0, the differences below lose too many digits for a final result.
LEAST_SHAPE = 1e-3


def has_three_constants(design: Array, owner: Array) -> bool:
    """Whether a model, given as in `Site`, is the one of these kernels."""
    return owner.tolist() == [0, 1, 2] and bool((design == 1).all())


@helper
def add_up_lanes(
    values: Array, weight: Array, theta: Array, count: int, scratch: Array, sums: Array
) -> None:
    """Fill `sums` for the first `count` lanes. The value is NaN outside the support.

    `values` has NaN where they are missing, and `theta` begins with location, log scale, shape.
    The logarithm and the exponential get loops of their own, because the processor overlaps
    the rounds of a short loop better.
    """
    count = (count + RUN - 1) // RUN * RUN
    for k in range(count):
        scratch[0, k], scratch[1, k] = exp(-theta[1, k]), 1.0 / theta[2, k]
    for row in range(SUMS):
        for k in range(count):
            sums[row, k] = 0.0
    for t in range(len(weight)):
        for k in range(count):
            r = (values[t, k] - theta[0, k]) * scratch[0, k]
            scratch[2, k] = r = r if r == r else 0.0
            u = 1.0 + theta[2, k] * r
            scratch[3, k] = log(u) * scratch[1, k] if u > 0.0 else np.nan
        for k in range(count):
            scratch[4, k] = exp(-scratch[3, k])
        _add_terms(values[t], weight[t], theta, count, scratch, sums)


@inline
def _add_terms(
    values: Array, weight: float, theta: Array, count: int, scratch: Array, sums: Array
) -> None:
    for k in range(count):
        inv_shape, r, h, shape = scratch[1, k], scratch[2, k], scratch[3, k], theta[2, k]
        w, s = weight if values[k] == values[k] else 0.0, 1.0 / (1.0 + shape * r)
        h_shape = (r * s - h) * inv_shape
        reduced = h, h_shape, -(r * s * r * s + 2.0 * h_shape) * inv_shape
        d = chain_rule(w, w * scratch[4, k], r, s, reduced, scratch[0, k], theta[1, k], shape)
        sums[0, k] += d[0]
        sums[1, k] += d[1]
        sums[2, k] += d[2]
        sums[3, k] += d[3]
        sums[4, k] += d[4]
        sums[5, k] += d[5]
        sums[6, k] += d[6]
        sums[7, k] += d[7]
        sums[8, k] += d[8]
        sums[9, k] += d[9]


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
            job[k], job[last] = job[last], -1
            for row in range(len(state)):
                state[row, k] = state[row, last]
            for t in range(len(values)):
                values[t, k] = values[t, last]
    return busy


@inline
def information(sums: Array, k: int) -> Triangle:
    """Minus the Hessian of one lane."""
    return -sums[4, k], -sums[5, k], -sums[6, k], -sums[7, k], -sums[8, k], -sums[9, k]
