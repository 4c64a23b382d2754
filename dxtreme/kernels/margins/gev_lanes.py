"""The GEV likelihood with constant parameters, at many sites side by side.

A short record leaves a vector unit idle most of the time. Here each lane of a vector is a site,
so arrays run along (time or row, lane). No lane reads another, and all take the same instructions,
so that a site's result does not depend on its neighbours.
"""

from dxtreme.kernels.elementary.single import NAN, ONE, TWO, ZERO, exp, log
from dxtreme.kernels.elementary.three import Triangle
from dxtreme.kernels.margins.gev_likelihood import chain_rule
from dxtreme.kernels.options import Array, helper, inline

#: The sites at a time. A row of this length keeps several vectors under way.
WIDTH = 256
#: Rows are worked in runs of this many lanes, which leaves no remainder for a scalar loop.
RUN = 64
#: The rows of `sums`: the value, the gradient, and the Hessian's lower triangle.
SUMS = 10
#: The rows of `scratch`. The last three hold the parameters.
SCRATCH, _THETA = 8, 5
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
    the rounds of a short loop better. All work is in the precision of the other arrays.
    """
    count = (count + RUN - 1) // RUN * RUN
    for k in range(count):
        for j in range(3):
            scratch[_THETA + j, k] = theta[j, k]
        scratch[0, k], scratch[1, k] = exp(-scratch[_THETA + 1, k]), 1.0 / theta[2, k]
    for row in range(SUMS):
        for k in range(count):
            sums[row, k] = 0.0
    for t in range(len(weight)):
        for k in range(count):
            r = (values[t, k] - scratch[_THETA, k]) * scratch[0, k]
            scratch[2, k] = u = ONE + scratch[_THETA + 2, k] * (r if r == r else ZERO)
            scratch[3, k] = log(u) * scratch[1, k] if u > ZERO else NAN
        for k in range(count):
            scratch[4, k] = exp(-scratch[3, k])
        _add_terms(values[t], weight[t], count, scratch, sums)


@inline
def _add_terms(values: Array, weight: float, count: int, scratch: Array, sums: Array) -> None:
    for k in range(count):
        inv_shape, u, h = scratch[1, k], scratch[2, k], scratch[3, k]
        log_scale, shape = scratch[_THETA + 1, k], scratch[_THETA + 2, k]
        # With r taken back from u, the rounding of u cancels in the differences below.
        w, r, s = weight if values[k] == values[k] else ZERO, (u - ONE) * inv_shape, ONE / u
        h_shape = (r * s - h) * inv_shape
        reduced = h, h_shape, -(r * s * r * s + TWO * h_shape) * inv_shape
        d = chain_rule(w, w * scratch[4, k], r, s, reduced, scratch[0, k], log_scale, shape)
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
def load_lanes(y: Array, first: int, values: Array, job: Array) -> int:
    """Give the lanes to the rows of `y` from `first` on, and return how many are in use."""
    count = min(WIDTH, len(y) - first)
    for t in range(len(values)):
        series = y[first:, t]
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
            job[k], job[last] = job[last], -1
            for row in range(len(state)):
                state[row, k] = state[row, last]
            for t in range(len(values)):
                values[t, k] = values[t, last]
    return busy


@inline
def information(sums: Array, k: int) -> Triangle:
    """Minus the Hessian of one lane."""
    x = -1.0  # Which also widens single precision.
    return (
        x * sums[4, k],
        x * sums[5, k],
        x * sums[6, k],
        x * sums[7, k],
        x * sums[8, k],
        x * sums[9, k],
    )
