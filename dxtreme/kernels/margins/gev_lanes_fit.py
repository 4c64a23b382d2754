"""A quick fit of a GEV with constant parameters, for the sites at which that is easy.

Plain Newton steps run at many sites side by side. A site at which they meet any trouble is left
to `gev_fit`, which is several times slower and handles every case.
"""

import math

import numpy as np

from dxtreme.kernels.elementary.functions import log
from dxtreme.kernels.elementary.single import ZERO
from dxtreme.kernels.elementary.three import Triangle, inner, inverse, times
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
from dxtreme.kernels.newton import MAX_SHAPE_STEP, TOLERANCE
from dxtreme.kernels.options import Array, helper, inline, kernel

#: The start ranks every pair of values, so longer records are not worth it.
MAX_TIMES = 160
# The likelihood of fewer values, or near shapes beyond these, can have several maxima.
_FEWEST, _LOWEST_SHAPE, _HIGHEST_SHAPE = 12, -0.6, 0.8
# After four steps most sites are as near as single precision gets, and need one more pass.
_ROUGH_PASSES, _ROUGH_NOISE, _MAX_PASSES = 4, 1e-3, 10
# Rows of the state, after the three parameters: the last step, the value before it, and what
# standardising found.
_STEP, _BEFORE, _MEAN, _SPAN, _COUNT, _LOWEST, _STATE = 3, 6, 7, 8, 9, 10, 11


@kernel
def fit_easy_sites(y: Array, weight: Array, min_n: int) -> tuple[Array, Array, Array]:
    """Coefficients, covariance and log-likelihood for rows of `y`. The last is NaN if not easy.

    The first passes are in single precision, on values that are brought to a common range.
    """
    n = len(y)
    coef, covariance, loglik = np.empty((n, 3)), np.empty((n, 3, 3)), np.full(n, np.nan)
    values, state = np.zeros((len(weight), WIDTH)), np.ones((_STATE, WIDTH))
    work, job = np.ones((SCRATCH + SUMS, WIDTH)), np.empty(WIDTH, np.int64)
    rough, rough_work = values.astype(np.float32), work.astype(np.float32)
    rough_weight = weight.astype(np.float32)
    scratch, sums = work[:SCRATCH], work[SCRATCH:]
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
    """Take off the mean and divide by the range, which is NaN where the values will not do."""
    for k in range(WIDTH):
        sums[0, k] = sums[1, k] = sums[2, k] = 0.0
        sums[3, k], sums[4, k] = np.inf, -np.inf
    for t in range(len(weight)):
        w = weight[t]
        for k in range(WIDTH):
            y, lowest, highest = values[t, k], sums[3, k], sums[4, k]
            sums[0, k] += w if y == y else 0.0
            sums[1, k] += w * y if y == y else 0.0
            sums[2, k] += 1.0 if y == y else 0.0
            # Adding 0 forces a plain store. A masked one is several times slower on AMD.
            sums[3, k] = (y if y < lowest else lowest) + 0.0
            sums[4, k] = (y if y > highest else highest) + 0.0
    for k in range(WIDTH):
        mean, span = sums[1, k] / sums[0, k], sums[4, k] - sums[3, k]
        enough = (sums[0, k] >= min_n) & (sums[2, k] >= _FEWEST) & (span > 1e-8 * abs(mean))
        state[_MEAN, k], state[_SPAN, k] = mean, span if enough else np.nan
        state[_COUNT, k], state[_LOWEST, k] = sums[0, k], (sums[3, k] - mean) / span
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
        _balance(values, weight, t, work[0])
        for k in range(WIDTH):
            x, y = work[0, k], weight[t] * values[t, k]
            term = y * x if y == y else ZERO
            work[1, k] += term
            work[2, k] += term * x
    for k in range(WIDTH):
        n, lowest = state[_COUNT, k], state[_LOWEST, k]
        l_scale, l_skewness = work[1, k] / (n * (n - 1.0)), work[2, k] / work[1, k] / (n - 2.0)
        found = _rough_gev(0.0, l_scale, 1.5 * l_skewness, lowest, lowest + 1.0)
        state[0, k], state[1, k], state[2, k] = found
        state[_BEFORE, k] = -np.inf


@helper
def _balance(values: Array, weight: Array, t: int, out: Array) -> None:
    """How many more values lie below the one at time t than above it."""
    for k in range(WIDTH):
        out[k] = 0.0
    for u in range(len(weight)):
        w = weight[u]
        for k in range(WIDTH):
            own, other = values[t, k], values[u, k]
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
        state[1, k] += log(state[_SPAN, k])
        state[2, k] += 0.0 * state[_SPAN, k]
        state[_BEFORE, k] = -np.inf


@inline
def _rough_gev(
    mean: float, l_scale: float, l_skewness: float, lowest: float, highest: float
) -> tuple[float, float, float]:
    """Series in the shape stand in for the gamma functions of `lmoments`, to about 1%."""
    c = 2.0 / (3.0 + l_skewness) - math.log(2.0) / math.log(3.0)
    shape = max(-0.4, min(0.4, -7.8590 * c - 2.9554 * c * c))
    scale = l_scale * (1.4427 - shape * (1.28 + 0.58 * shape))
    location = mean - l_scale * (0.8327 + shape * (0.63 - 0.35 * shape))
    reach = -shape * ((highest if shape < 0.0 else lowest) - location) / scale
    shape = shape * 0.9 / reach if reach > 0.9 else shape
    return location, log(scale), shape if abs(shape) > LEAST_SHAPE else LEAST_SHAPE


@inline
def _step(state: Array, sums: Array, k: int, noise: float) -> tuple[float, Triangle]:
    """Move one lane on. Returns the squared length of Newton's step, and the inverse information.

    If the value has fallen by more than `noise`, the lane goes half way back and the length is NaN.
    """
    value, gradient = sums[0, k], (sums[1, k], sums[2, k], sums[3, k])
    bread = inverse(information(sums, k))
    step = times(bread, gradient)
    decrement, before = inner(step, gradient), state[_BEFORE, k]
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
