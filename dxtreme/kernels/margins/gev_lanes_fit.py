"""A quick fit of a GEV with constant parameters, for the sites at which that is easy.

Plain Newton steps run at many sites side by side. A site at which they meet any trouble is left
to `gev_fit`, which is several times slower and handles every case.
"""

import math

import numpy as np

from dxtreme.kernels.elementary.functions import log
from dxtreme.kernels.elementary.three import inner, inverse, times
from dxtreme.kernels.margins.gev_lanes import (
    LEAST_SHAPE,
    SCRATCH,
    SUMS,
    WIDTH,
    add_up_lanes,
    drop_finished,
    information,
)
from dxtreme.kernels.newton import MAX_SHAPE_STEP, TOLERANCE
from dxtreme.kernels.options import Array, helper, inline, kernel

#: The start ranks every pair of values, so longer records are not worth it.
MAX_TIMES = 160
# The likelihood of fewer values, or near shapes beyond these, can have several maxima.
_FEWEST, _LOWEST_SHAPE, _HIGHEST_SHAPE = 12, -0.6, 0.8
_MAX_PASSES = 14
# Rows of the state, after the three parameters: the last step, and the value before it.
_STEP, _BEFORE = 3, 6


@kernel
def fit_easy_sites(y: Array, weight: Array, min_n: int) -> tuple[Array, Array, Array]:
    """Coefficients, covariance and log-likelihood for rows of `y`. The last is NaN if not easy."""
    n = len(y)
    coef, covariance, loglik = np.empty((n, 3)), np.empty((n, 3, 3)), np.full(n, np.nan)
    values, state = np.zeros((len(weight), WIDTH)), np.ones((_BEFORE + 1, WIDTH))
    scratch, sums, job = (
        np.ones((SCRATCH, WIDTH)),
        np.ones((SUMS, WIDTH)),
        np.empty(WIDTH, np.int64),
    )
    for first in range(0, n, WIDTH):
        count = min(WIDTH, n - first)
        for k in range(count):
            job[k] = first + k
            for t in range(len(weight)):
                values[t, k] = y[first + k, t]
        _start(values, weight, min_n, state, scratch, sums)
        for _ in range(_MAX_PASSES):
            add_up_lanes(values, weight, state, count, scratch, sums)
            for k in range(count):
                if job[k] >= 0 and _step(state, sums, k, job[k], coef, covariance, loglik):
                    job[k] = -1
            count = drop_finished(values, state, job, count)
            if count == 0:
                break
    return coef, covariance, loglik


@helper
def _start(values: Array, weight: Array, min_n: int, state: Array, row: Array, sums: Array) -> None:
    """Nearly the estimate by L-moments, with all values inside. NaN where there are too few."""
    for k in range(WIDTH):
        sums[0, k] = sums[1, k] = sums[2, k] = sums[3, k] = sums[4, k] = 0.0
        sums[5, k], sums[6, k] = np.inf, -np.inf
    for t in range(len(weight)):
        for k in range(WIDTH):
            y = values[t, k]
            sums[0, k] += weight[t] if y == y else 0.0
            sums[1, k] += weight[t] * y if y == y else 0.0
            sums[2, k] += 1.0 if y == y else 0.0
            sums[5, k] = y if y < sums[5, k] else sums[5, k]
            sums[6, k] = y if y > sums[6, k] else sums[6, k]
    for t in range(len(weight)):
        _balance(values, weight, t, row[0])
        for k in range(WIDTH):
            n, x = sums[0, k], row[0, k]
            excess = weight[t] * (n * values[t, k] - sums[1, k])
            excess = excess if excess == excess else 0.0
            sums[3, k] += excess * x
            sums[4, k] += excess * x * x
    for k in range(WIDTH):
        n = sums[0, k]
        l_scale = sums[3, k] / (n * n * (n - 1.0))
        l_skewness = 1.5 * sums[4, k] / (sums[3, k] * (n - 2.0))
        found = _rough_gev(sums[1, k] / n, l_scale, l_skewness, sums[5, k], sums[6, k])
        enough = (n >= min_n) & (sums[2, k] >= _FEWEST) & (l_scale > 1e-9 * abs(found[0]))
        state[0, k], state[1, k], state[2, k] = found[0], found[1], found[2] if enough else np.nan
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
            out[k] += w if other < own else -w if other > own else 0.0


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
def _step(
    state: Array, sums: Array, k: int, site: int, coef: Array, covariance: Array, loglik: Array
) -> bool:
    """Move one lane on. True if it has ended, with a result or without."""
    value, gradient = sums[0, k], (sums[1, k], sums[2, k], sums[3, k])
    bread = inverse(information(sums, k))
    step = times(bread, gradient)
    decrement = inner(step, gradient)
    if not (value >= state[_BEFORE, k] - 1e-9 and decrement < np.inf):
        for j in range(3):
            state[_STEP + j, k] *= 0.5
            state[j, k] -= state[_STEP + j, k]
        return state[_BEFORE, k] == -np.inf
    length = min(1.0, MAX_SHAPE_STEP / max(abs(step[1]), abs(step[2])))
    for j in range(3):
        state[_STEP + j, k] = length * step[j]
        state[j, k] += length * step[j]
    state[_BEFORE, k], shape = value, state[2, k]
    if (
        decrement < TOLERANCE
        and _LOWEST_SHAPE < shape < _HIGHEST_SHAPE
        and abs(shape) > LEAST_SHAPE
    ):
        loglik[site] = value + 0.5 * decrement
        for i in range(3):
            coef[site, i] = state[i, k]
            for j in range(i + 1):
                covariance[site, i, j] = covariance[site, j, i] = bread[i * (i + 1) // 2 + j]
    return decrement < TOLERANCE
