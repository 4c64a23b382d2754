"""The likelihood and a quick fit of a GEV with constant parameters, at many sites side by side.

A short record leaves a vector unit idle most of the time. Here each lane of a vector is a site,
so arrays run along (time or row, lane). No lane reads another, and all take the same instructions,
so that a site's result does not depend on its neighbours.

The fit takes plain Newton steps. A site at which they meet any trouble is left to `site_fit`, which
is several times slower and handles every case.
"""

import math

import numpy as np

from dxtreme.kernels import elementary, status
from dxtreme.kernels.elementary import NAN, ONE, TWO, ZERO, exp_same_precision, log_same_precision
from dxtreme.kernels.linear import Triangle, inner, inverse, times
from dxtreme.kernels.margins.gev import GEV_LAW, chain_rule
from dxtreme.kernels.margins.site_fit import fit_sites
from dxtreme.kernels.newton import MAX_SHAPE_STEP, TOLERANCE
from dxtreme.kernels.options import Array, helper, inline, kernel

#: How many sites are worked on together. Rows this long keep the vector units busy.
WIDTH = 256
#: Rows are worked in runs of this many lanes, which leaves no remainder for a scalar loop.
RUN = 64
#: The rows of `sums`: the value, the gradient, and the Hessian's lower triangle.
SUMS = 10
#: The rows of `scratch`: 1 / scale, 1 / shape, 1 + shape r, log z, 1 / z, and the parameters.
SCRATCH = 8
_THETA = 5
#: Nearer to shape 0, the differences below lose too many digits for a final result.
LEAST_SHAPE = 1e-3

#: The start ranks every pair of values, so longer records are not worth it.
MAX_TIMES = 160
# The likelihood of fewer values, or near shapes beyond these, can have several maxima.
_FEWEST = 12
_LOWEST_SHAPE = -0.6
_HIGHEST_SHAPE = 0.8
# After four steps most sites are as near as single precision gets, and need one more pass.
_ROUGH_PASSES = 4
_ROUGH_NOISE = 1e-3
_MAX_PASSES = 10
# The first three rows of the state are the parameters. Then come the last step (three rows), the
# log-likelihood before it, and the values' mean, range, count and standardised minimum.
_STEP = 3
_BEFORE = 6
_MEAN = 7
_SPAN = 8
_COUNT = 9
_LOWEST = 10
_STATE = 11


def has_three_constants(design: Array, owner: Array) -> bool:
    """Whether a model, given as in `Site`, is the one of these kernels."""
    return owner.tolist() == [0, 1, 2] and bool((design == 1).all())


def fit_gev_sites(
    y: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    min_n: int,
    use_lmoments: bool,
) -> tuple[Array, ...]:
    """`site_fit.fit_sites` for the GEV, in lanes at all the sites where that works."""
    options = weight, design, owner, fixed, min_n, use_lmoments
    short = weight.ndim == 1 and 0 < len(weight) <= MAX_TIMES
    if use_lmoments or not (short and has_three_constants(design, owner)):
        return fit_sites(GEV_LAW, y, *options)
    rows = np.asfortranarray(y.reshape(-1, len(weight)), float)
    coef, covariance, loglik = fit_easy_sites(rows, np.array(weight, float), min_n)
    results = coef, covariance, loglik, np.full(len(rows), status.OK, np.int8)
    hard = np.flatnonzero(np.isnan(loglik))
    if hard.size:
        for whole, part in zip(results, fit_sites(GEV_LAW, rows[hard], *options), strict=True):
            whole[hard] = part
    return tuple(result.reshape(y.shape[:-1] + result.shape[1:]) for result in results)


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
        scratch[0, k] = exp_same_precision(-scratch[_THETA + 1, k])
        scratch[1, k] = 1.0 / theta[2, k]
    for row in range(SUMS):
        for k in range(count):
            sums[row, k] = 0.0
    for t in range(len(weight)):
        for k in range(count):
            r = (values[t, k] - scratch[_THETA, k]) * scratch[0, k]
            scratch[2, k] = u = ONE + scratch[_THETA + 2, k] * (r if r == r else ZERO)
            scratch[3, k] = log_same_precision(u) * scratch[1, k] if u > ZERO else NAN
        for k in range(count):
            scratch[4, k] = exp_same_precision(-scratch[3, k])
        _add_terms(values[t], weight[t], count, scratch, sums)


@inline
def _add_terms(values: Array, weight: float, count: int, scratch: Array, sums: Array) -> None:
    for k in range(count):
        inv_shape = scratch[1, k]
        u = scratch[2, k]
        h = scratch[3, k]
        log_scale = scratch[_THETA + 1, k]
        shape = scratch[_THETA + 2, k]
        # With r taken back from u, the rounding of u cancels in the differences below.
        w = weight if values[k] == values[k] else ZERO
        r = (u - ONE) * inv_shape
        s = ONE / u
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
    """Copy the rows of `y` from `first` on into the lanes, and return how many are in use.

    `job` gets the row that each lane works on.
    """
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
            job[k] = job[last]
            job[last] = -1
            for row in range(len(state)):
                state[row, k] = state[row, last]
            for t in range(len(values)):
                values[t, k] = values[t, last]
    return busy


@inline
def information(sums: Array, k: int) -> Triangle:
    """Minus the Hessian of one lane."""
    x = -1.0  # A product with this is in double precision, whatever that of the sums.
    return (
        x * sums[4, k],
        x * sums[5, k],
        x * sums[6, k],
        x * sums[7, k],
        x * sums[8, k],
        x * sums[9, k],
    )


@kernel
def fit_easy_sites(y: Array, weight: Array, min_n: int) -> tuple[Array, Array, Array]:
    """Coefficients, covariance and log-likelihood for rows of `y`. The last is NaN if not easy.

    The first passes are in single precision, on values that are brought to a common range.
    """
    n = len(y)
    coef = np.empty((n, 3))
    covariance = np.empty((n, 3, 3))
    loglik = np.full(n, np.nan)
    values = np.zeros((len(weight), WIDTH))
    state = np.ones((_STATE, WIDTH))
    work = np.ones((SCRATCH + SUMS, WIDTH))
    job = np.empty(WIDTH, np.int64)
    rough = values.astype(np.float32)
    rough_work = work.astype(np.float32)
    rough_weight = weight.astype(np.float32)
    scratch = work[:SCRATCH]
    sums = work[SCRATCH:]
    for first in range(0, n, WIDTH):
        count = load_lanes(y, first, values, job)
        _standardise(values, weight, min_n, state, sums, rough)
        _start(rough, rough_weight, state, rough_work)
        _approach(rough, rough_weight, state, count, rough_work[:SCRATCH], rough_work[SCRATCH:])
        for _ in range(_MAX_PASSES):
            add_up_lanes(values, weight, state, count, scratch, sums)
            for k in range(count):
                if job[k] >= 0 and _finish(state, sums, k, job[k], coef, covariance, loglik):
                    job[k] = -1
            count = drop_finished(values, state, job, count)
            if count == 0:
                break
    return coef, covariance, loglik


@helper
def _standardise(
    values: Array, weight: Array, min_n: int, state: Array, sums: Array, out: Array
) -> None:
    """Take off the mean and divide by the range. Sites unfit for this kernel get a NaN range."""
    # The rows of `sums` are the total weight, the weighted sum, the count, minimum and maximum.
    for k in range(WIDTH):
        sums[0, k] = sums[1, k] = sums[2, k] = 0.0
        sums[3, k] = np.inf
        sums[4, k] = -np.inf
    for t in range(len(weight)):
        w = weight[t]
        for k in range(WIDTH):
            y = values[t, k]
            lowest = sums[3, k]
            highest = sums[4, k]
            sums[0, k] += w if y == y else 0.0
            sums[1, k] += w * y if y == y else 0.0
            sums[2, k] += 1.0 if y == y else 0.0
            # Adding 0 forces a plain store. A masked one is several times slower on AMD.
            sums[3, k] = (y if y < lowest else lowest) + 0.0
            sums[4, k] = (y if y > highest else highest) + 0.0
    for k in range(WIDTH):
        mean = sums[1, k] / sums[0, k]
        span = sums[4, k] - sums[3, k]
        enough = (sums[0, k] >= min_n) & (sums[2, k] >= _FEWEST) & (span > 1e-8 * abs(mean))
        state[_MEAN, k] = mean
        state[_SPAN, k] = span if enough else np.nan
        state[_COUNT, k] = sums[0, k]
        state[_LOWEST, k] = (sums[3, k] - mean) / span
        sums[0, k] = 1.0 / span
    for t in range(len(weight)):
        for k in range(WIDTH):
            out[t, k] = (values[t, k] - state[_MEAN, k]) * sums[0, k]


@helper
def _start(values: Array, weight: Array, state: Array, work: Array) -> None:
    """Nearly the estimate by L-moments of standardised values, with all of them inside."""
    for k in range(WIDTH):
        work[1, k] = work[2, k] = 0.0
    for t in range(len(weight)):
        _rank_balance(values, weight, t, work[0])
        for k in range(WIDTH):
            x = work[0, k]
            y = weight[t] * values[t, k]
            term = y * x if y == y else ZERO
            work[1, k] += term
            work[2, k] += term * x
    for k in range(WIDTH):
        n = state[_COUNT, k]
        lowest = state[_LOWEST, k]
        l_scale = work[1, k] / (n * (n - 1.0))
        l_skewness = work[2, k] / work[1, k] / (n - 2.0)
        found = _rough_gev(0.0, l_scale, 1.5 * l_skewness, lowest, lowest + 1.0)
        state[0, k], state[1, k], state[2, k] = found
        state[_BEFORE, k] = -np.inf


@helper
def _rank_balance(values: Array, weight: Array, t: int, out: Array) -> None:
    """How many more values lie below the one at time t than above it."""
    for k in range(WIDTH):
        out[k] = 0.0
    for u in range(len(weight)):
        w = weight[u]
        for k in range(WIDTH):
            own = values[t, k]
            other = values[u, k]
            out[k] += (w if other < own else ZERO) - (w if other > own else ZERO)


@helper
def _approach(
    values: Array, weight: Array, state: Array, count: int, scratch: Array, sums: Array
) -> None:
    """Take a few steps on standardised values, and return to the scale of the data."""
    for _ in range(_ROUGH_PASSES):
        add_up_lanes(values, weight, state, count, scratch, sums)
        for k in range(WIDTH):
            _step(state, sums, k, _ROUGH_NOISE)
    for k in range(WIDTH):
        state[0, k] = state[_MEAN, k] + state[_SPAN, k] * state[0, k]
        state[1, k] += elementary.log(state[_SPAN, k])
        state[2, k] += 0.0 * state[_SPAN, k]  # A NaN range gives a NaN shape, which ends the lane.
        state[_BEFORE, k] = -np.inf


@inline
def _rough_gev(
    mean: float, l_scale: float, l_skewness: float, lowest: float, highest: float
) -> tuple[float, float, float]:
    """Series in the shape stand in for the gamma functions of the fit by L-moments, to about 1%."""
    c = 2.0 / (3.0 + l_skewness) - math.log(2.0) / math.log(3.0)
    shape = max(-0.4, min(0.4, -7.8590 * c - 2.9554 * c * c))
    scale = l_scale * (1.4427 - shape * (1.28 + 0.58 * shape))
    location = mean - l_scale * (0.8327 + shape * (0.63 - 0.35 * shape))
    reach = -shape * ((highest if shape < 0.0 else lowest) - location) / scale
    shape = shape * 0.9 / reach if reach > 0.9 else shape
    return location, elementary.log(scale), shape if abs(shape) > LEAST_SHAPE else LEAST_SHAPE


@inline
def _step(state: Array, sums: Array, k: int, noise: float) -> tuple[float, Triangle]:
    """Move one lane on. Returns the squared length of Newton's step, and the inverse information.

    If the value has fallen by more than `noise`, the lane goes half way back and the length is NaN.
    """
    value = sums[0, k]
    gradient = (sums[1, k], sums[2, k], sums[3, k])
    bread = inverse(information(sums, k))
    step = times(bread, gradient)
    decrement = inner(step, gradient)
    before = state[_BEFORE, k]
    risen = (value >= before - noise) & (decrement < np.inf)
    length = min(1.0, MAX_SHAPE_STEP / max(abs(step[1]), abs(step[2])))
    # At the first point there is no way back, and the lane is lost.
    share = 0.5 if before > -np.inf else np.nan
    for j, whole in enumerate(step):
        half = share * state[_STEP + j, k]
        state[_STEP + j, k] = length * whole if risen else half
        state[j, k] += length * whole if risen else -half
    state[_BEFORE, k] = (value if risen else before) + 0.0
    return decrement if risen else np.nan, bread


@inline
def _finish(
    state: Array, sums: Array, k: int, site: int, coef: Array, covariance: Array, loglik: Array
) -> bool:
    """Take a step, and report the maximum if it is reached. True if the lane has ended."""
    decrement, bread = _step(state, sums, k, 1e-9)
    shape = state[2, k]
    usual = _LOWEST_SHAPE < shape < _HIGHEST_SHAPE and abs(shape) > LEAST_SHAPE
    if decrement < TOLERANCE and usual:
        loglik[site] = sums[0, k] + 0.5 * decrement
        for i in range(3):
            coef[site, i] = state[i, k]
            for j in range(i + 1):
                covariance[site, i, j] = covariance[site, j, i] = bread[i * (i + 1) // 2 + j]
    return decrement < TOLERANCE or shape != shape
