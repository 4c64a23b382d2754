"""A quick fit of a GEV, with or without trends, at many sites side by side in `lanes`.

It takes plain Newton steps. A site at which they meet any trouble is left to `site_fit`, which
is several times slower and handles every case.
"""

import math

import numpy as np

from dxtreme.kernels import elementary, status
from dxtreme.kernels.ahead import expect_margins
from dxtreme.kernels.elementary import ONE, ZERO
from dxtreme.kernels.linear import inner, inverse, times
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.lanes import (
    GAIN,
    LEAST_SHAPE,
    LENGTH,
    OWN,
    STEP,
    WIDTH,
    Lanes,
    Trend,
    add_up,
    count_slopes,
    drop_finished,
    eliminate_slopes,
    full_rows,
    gradient_of,
    information,
    lane_model,
    load_lanes,
    move_slopes,
    new_lanes,
    row_of,
)
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.kernels.margins.site_fit import fit_sites
from dxtreme.kernels.newton import MAX_SHAPE_STEP, TOLERANCE
from dxtreme.kernels.options import Array, helper, inline, kernel

#: The start ranks every pair of values, so longer records are not worth it.
MAX_TIMES = 260
# The likelihood of fewer values, or near shapes beyond these, can have several maxima.
_FEWEST = 12
_FEWEST_PER_SLOPE = 6
_LOWEST_SHAPE = -0.6
_HIGHEST_SHAPE = 0.8
# In single precision, the sums need a shape of at least this size.
_LEAST_ROUGH_SHAPE = 1e-3
# After four steps most sites are as near as single precision gets, and need one more pass.
_ROUGH_PASSES = 4
_ROUGH_NOISE = 1e-3
_MAX_PASSES = 14

# The rows of the state that are this search's own.
_BEFORE = OWN  # The log-likelihood before the last step.
_DECREMENT = OWN + 1  # The squared length of that step.
_ORIGIN = OWN + 2  # What is taken off the values, and what they are then divided by.
_SPAN = OWN + 3
_MEAN = OWN + 4  # The mean of the values after that.
_COUNT = OWN + 5
_STATE = OWN + 6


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
    model = lane_model(design, owner) if short and not use_lmoments else None
    if model is None:
        return fit_sites(GEV_LAW, y, *options)
    expect_margins()
    order, trend = model
    rows = y.reshape(-1, len(weight))
    by_time = np.require(rows.T, float, ["C", "W"])
    coef, covariance, loglik = fit_easy_sites(by_time, np.array(weight, float), trend, min_n)
    if trend is not None:
        place = np.argsort(order)
        coef = coef[:, place]
        covariance = covariance[:, place[:, None], place]
    results = coef, covariance, loglik, np.full(len(rows), status.OK, np.int8)
    hard = np.flatnonzero(np.isnan(loglik))
    is_empty = np.isnan(rows[hard]).all(axis=1)  # As over the sea. They need no other kernel.
    for whole, value in zip(results, (np.nan, np.nan, np.nan, status.NO_DATA), strict=True):
        whole[hard[is_empty]] = value
    hard = hard[~is_empty]
    if hard.size:
        for whole, part in zip(results, fit_sites(GEV_LAW, rows[hard], *options), strict=True):
            whole[hard] = part
    return tuple(result.reshape(y.shape[:-1] + result.shape[1:]) for result in results)


@kernel
def fit_easy_sites(
    y: Array, weight: Array, trend: Trend | None, min_n: int
) -> tuple[Array, Array, Array]:
    """Coefficients, covariance and log-likelihood of `y`, (time, site). The last is NaN if hard.

    The first passes are in single precision, on values that are brought to a common range.
    """
    n = y.shape[1]
    n_slopes = count_slopes(trend)
    coef = np.empty((n, 3 + n_slopes))
    covariance = np.empty((n, 3 + n_slopes, 3 + n_slopes))
    loglik = np.empty(n)
    state = np.ones((_STATE + 2 * n_slopes, WIDTH))
    job = np.empty(WIDTH, np.int64)
    exact = new_lanes(weight, n_slopes)
    rough = new_lanes(weight.astype(np.float32), n_slopes)
    for first in range(0, n, WIDTH):
        count = load_lanes(y, first, exact.values, job)
        _start(exact, rough, trend, min_n, state)
        for _ in range(_ROUGH_PASSES):
            _advance(rough, trend, state, count, _ROUGH_NOISE)
        _to_scale_of_data(trend, state)
        for k in range(count):
            loglik[first + k] = np.nan
        for _ in range(_MAX_PASSES):
            _advance(exact, trend, state, count, 1e-9)
            for k in range(count):
                if job[k] >= 0 and _finish(state, exact.sums, k, job[k], coef, covariance, loglik):
                    job[k] = -1
            count = drop_finished(exact.values, state, job, count)
            if count == 0:
                break
    return coef, covariance, loglik


@helper
def _start(exact: Lanes, rough: Lanes, trend: Trend | None, min_n: int, state: Array) -> None:
    """Standardise the values into `rough`, and put a start for those into the state."""
    fewest = _FEWEST + _FEWEST_PER_SLOPE * count_slopes(trend)
    _summarise(exact.values, exact.weight, exact.sums)
    is_scaled = False
    if trend is not None:
        is_scaled = trend.owner[-1] == SCALING
    for k in range(WIDTH):
        total_weight, total, n, lowest, highest = _summary(exact.sums, k)
        mean = total / total_weight
        span = highest - lowest
        enough = (total_weight >= min_n) & (n >= fewest) & (span > 1e-8 * abs(mean))
        state[_ORIGIN, k] = 0.0 if is_scaled else mean  # A factor needs the true zero.
        state[_SPAN, k] = span if enough else np.nan  # That ends the lane.
        state[_MEAN, k] = (mean - state[_ORIGIN, k]) / span
        state[_COUNT, k] = total_weight
    _standardise(exact.values, state, exact.sums[0], rough.values)
    if trend is not None:
        _detrend(rough, trend, state)
    _start_at_lmoments(rough, state)
    if trend is not None:
        _standardise(exact.values, state, exact.sums[0], rough.values)


@helper
def _summarise(values: Array, weight: Array, sums: Array) -> None:
    """Fill the rows that `_summary` reads."""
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
            sums[0, k] += w if y == y else ZERO
            sums[1, k] += w * y if y == y else ZERO
            sums[2, k] += ONE if y == y else ZERO
            # Adding 0 forces a plain store. A masked one is several times slower on AMD.
            sums[3, k] = (y if y < lowest else lowest) + ZERO
            sums[4, k] = (y if y > highest else highest) + ZERO


@inline
def _summary(sums: Array, k: int) -> tuple[float, ...]:
    """The total weight, the weighted sum, the number of values, their minimum and maximum."""
    return sums[0, k], sums[1, k], sums[2, k], sums[3, k], sums[4, k]


@helper
def _standardise(values: Array, state: Array, per_span: Array, out: Array) -> None:
    for k in range(WIDTH):
        per_span[k] = 1.0 / state[_SPAN, k]
    for t in range(len(values)):
        for k in range(WIDTH):
            out[t, k] = (values[t, k] - state[_ORIGIN, k]) * per_span[k]


@helper
def _detrend(rough: Lanes, trend: Trend, state: Array) -> None:
    """Start each slope of the location at its least squares, and take that off the values."""
    values, weight, _, sums = rough
    for e in range(len(trend.owner)):
        slope = state[len(state) - len(trend.owner) + e]
        for k in range(WIDTH):
            slope[k] = sums[0, k] = sums[1, k] = sums[2, k] = 0.0
        if trend.owner[e] != LOCATION:
            continue
        for t in range(len(weight)):
            x = np.float32(trend.design[e, t])
            for k in range(WIDTH):
                y = values[t, k] - np.float32(state[_MEAN, k])
                weighted = weight[t] * x if y == y else ZERO
                sums[0, k] += weighted
                sums[1, k] += weighted * x
                sums[2, k] += weighted * (y if y == y else ZERO)
        for k in range(WIDTH):
            mean_x = sums[0, k] / state[_COUNT, k]
            slope[k] = sums[2, k] / (sums[1, k] - sums[0, k] * mean_x)
            state[_MEAN, k] -= slope[k] * mean_x
        for t in range(len(weight)):
            for k in range(WIDTH):
                values[t, k] -= slope[k] * trend.design[e, t]


@helper
def _start_at_lmoments(rough: Lanes, state: Array) -> None:
    """Nearly the estimate by L-moments, with all the values inside its support."""
    values, weight, work, sums = rough
    _summarise(values, weight, sums)
    for k in range(WIDTH):
        work[1, k] = work[2, k] = 0.0
    for t in range(len(weight)):
        _rank_balance(values, weight, t, work[0])
        for k in range(WIDTH):
            x = work[0, k]
            y = weight[t] * (values[t, k] - np.float32(state[_MEAN, k]))
            term = y * x if y == y else ZERO
            work[1, k] += term
            work[2, k] += term * x
    for k in range(WIDTH):
        n = state[_COUNT, k]
        _, _, _, lowest, highest = _summary(sums, k)
        l_scale = work[1, k] / (n * (n - 1.0))
        l_skewness = work[2, k] / work[1, k] / (n - 2.0)
        found = _rough_gev(state[_MEAN, k], l_scale, 1.5 * l_skewness, lowest, highest)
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
def _to_scale_of_data(trend: Trend | None, state: Array) -> None:
    for k in range(WIDTH):
        span = state[_SPAN, k]
        state[LOCATION, k] = state[_ORIGIN, k] + span * state[LOCATION, k]
        state[LOG_SCALE, k] += elementary.log(span)
        state[SHAPE, k] += 0.0 * span  # A NaN range gives a NaN shape, which ends the lane.
        state[_BEFORE, k] = -np.inf
    if trend is not None:
        for e in range(len(trend.owner)):
            if trend.owner[e] == LOCATION:
                for k in range(WIDTH):
                    state[len(state) - len(trend.owner) + e, k] *= state[_SPAN, k]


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
    shape = shape if abs(shape) > _LEAST_ROUGH_SHAPE else _LEAST_ROUGH_SHAPE
    return location, elementary.log(scale), shape


@helper
def _advance(lanes: Lanes, trend: Trend | None, state: Array, count: int, noise: float) -> None:
    """One pass over the values, and one step in every lane."""
    add_up(lanes, trend, state, count)
    eliminate_slopes(lanes.sums, trend, state, count)
    for k in range(WIDTH):
        _step(full_rows(state), full_rows(lanes.sums), k, noise)
    move_slopes(lanes.sums, trend, state, count)


@inline
def _step(state: Array, sums: Array, k: int, noise: float) -> None:
    """Move one lane on. If the value has fallen by more than `noise`, it goes half way back."""
    value = sums[0, k]
    gradient = gradient_of(sums, k)
    info = information(sums, k)
    bread = inverse(info)
    is_concave = bread[0] == bread[0]
    # Elsewhere a heavier diagonal gives a shorter step that is still uphill.
    a, b, c, d, e, f = info
    damped = inverse((2.0 * abs(a), b, 2.0 * abs(c), d, e, 2.0 * abs(f)))
    step = times(bread if is_concave else damped, gradient)
    decrement = inner(step, gradient) + 2.0 * state[GAIN, k]
    before = state[_BEFORE, k]
    risen = (value >= before - noise) & (decrement < np.inf)
    length = min(1.0, MAX_SHAPE_STEP / max(abs(step[1]), abs(step[2])))
    # At the first point there is no way back, and the lane is lost.
    share = 0.5 if before > -np.inf else np.nan
    for j, whole in enumerate(step):
        half = share * state[STEP + j, k]
        state[STEP + j, k] = length * whole if risen else half
        state[j, k] += length * whole if risen else -half
    state[_BEFORE, k] = (value if risen else before) + 0.0
    state[LENGTH, k] = length if risen else np.nan
    state[_DECREMENT, k] = decrement if risen & is_concave else np.nan


@inline
def _finish(
    state: Array, sums: Array, k: int, site: int, coef: Array, covariance: Array, loglik: Array
) -> bool:
    """Report the maximum if the last step has reached it. True if the lane has ended."""
    decrement = state[_DECREMENT, k]
    shape = state[SHAPE, k]
    usual = _LOWEST_SHAPE < shape < _HIGHEST_SHAPE and abs(shape) > LEAST_SHAPE
    if decrement < TOLERANCE and usual:
        loglik[site] = sums[0, k] + 0.5 * decrement
        size = coef.shape[1]
        for i in range(size):
            coef[site, i] = state[i if i < 3 else len(state) - size + i, k]
        _fill_covariance(sums, k, covariance[site])
    return decrement < TOLERANCE or shape != shape


@inline
def _fill_covariance(sums: Array, k: int, out: Array) -> None:
    """The inverse information of one lane, by undoing the elimination of its slopes."""
    bread = inverse(information(sums, k))
    for i in range(3):
        for j in range(i + 1):
            out[i, j] = out[j, i] = bread[i * (i + 1) // 2 + j]
    for e in range(3, len(out)):
        per_pivot = sums[row_of(e, e), k]
        for j in range(e + 1):
            total = 1.0 if j == e else 0.0
            for i in range(e):
                total += sums[row_of(e, i), k] * out[i, j]
            out[e, j] = out[j, e] = -total * per_pivot
