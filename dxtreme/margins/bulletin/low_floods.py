"""The multiple Grubbs-Beck test, which finds the low floods that would distort the upper tail.

Cohn et al. (2013, Water Resources Research 49, 5047-5058), and Bulletin 17C, appendix 6.
"""

import functools

import numpy as np
from scipy.special import betaincinv, nctdtr, ndtr, ndtri, poch

# The levels of the sweep from the median downward, and of the one from the smallest value upward.
_OUTWARD = 0.005
_INWARD = 0.1
# The Bulletin does not apply the test to shorter records.
_FEWEST = 10
# The mean over an order statistic's probability is a trapezoidal sum over these normal scores.
_SCORES = np.linspace(-5, 5, 41)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def low_flood_threshold(flows: np.ndarray) -> np.ndarray:
    """The smallest flow of each row that is no low flood, or 0 if the row has none.

    Zeros are always low floods. NaN is missing.
    """
    ordered = np.sort(flows, axis=-1)
    sizes = np.count_nonzero(~np.isnan(ordered), axis=-1)
    n_low = np.count_nonzero(ordered <= 0, axis=-1)
    for n in np.unique(sizes[sizes >= _FEWEST]):
        rows = sizes == n
        with np.errstate(all="ignore"):
            statistic = statistics(np.log(ordered[rows, :n]))
        outward, inward = _critical_values(int(n))
        rank = np.arange(1, n // 2 + 1)
        last_outward = np.where(statistic < outward, rank, 0).max(axis=1)
        is_low = (statistic < inward) | (rank <= n_low[rows, None])
        unbroken_run = np.cumprod(is_low, axis=1).sum(axis=1)
        n_low[rows] = np.maximum(n_low[rows], np.maximum(last_outward, unbroken_run))
    first_kept = np.minimum(n_low, ordered.shape[-1] - 1)
    threshold = np.take_along_axis(ordered, first_kept[:, None], axis=-1)[:, 0]
    return np.where((n_low > 0) & (n_low < sizes), threshold, 0.0)


def statistics(ordered: np.ndarray) -> np.ndarray:
    """How far each value of the lower half lies from those above it, in their deviations."""
    n = ordered.shape[1]
    centred = ordered - ordered[:, -1:]
    k = np.arange(n - 1, n - 1 - n // 2, -1)  # The number of values above.
    total = np.cumsum(centred[:, ::-1], axis=1)[:, k - 1]
    squares = np.cumsum(centred[:, ::-1] ** 2, axis=1)[:, k - 1]
    variance = (squares - total**2 / k) / (k - 1)
    return (centred[:, : n // 2] - total / k) / np.sqrt(variance)


def pvalues(n: int, statistic: np.ndarray) -> np.ndarray:
    """The chance of so low a statistic in a normal sample, for ranks from 1 on the last axis."""
    freedom, shift, factor, offset = (x[: statistic.shape[-1]] for x in _given_order_statistic(n))
    chance = 1 - nctdtr(freedom, shift, -factor * (statistic[..., None] + offset))
    # The noncentral t fails only far out in its tails.
    is_beyond = shift > -factor * (statistic[..., None] + offset)
    return np.where(np.isnan(chance), is_beyond, chance) @ _WEIGHTS


@functools.lru_cache(maxsize=4)
def _given_order_statistic(n: int) -> tuple[np.ndarray, ...]:
    """The noncentral t of the statistic along (rank, score), given the value of that rank."""
    rank = np.arange(1, n // 2 + 1)[:, None]
    k = n - rank
    probability = betaincinv(rank, n + 1 - rank, ndtr(_SCORES))
    z = ndtri(probability)
    # The mean and the central moments of a normal value above z.
    h = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / (1 - probability)
    raw2 = 1 + h * z
    raw3 = 2 * h + h * z**2
    raw4 = 3 * raw2 + h * z**3
    c2 = raw2 - h**2
    c3 = raw3 - 3 * h * raw2 + 2 * h**3
    c4 = raw4 - 4 * h * raw3 + 6 * h**2 * raw2 - 3 * h**4
    # The variance of k such values is taken to be gamma, with this shape.
    a = c2**2 / ((c4 - c2**2) / k + 2 * c2**2 / (k * (k - 1)))
    deviation = np.sqrt(c2 / a) * poch(a, 0.5)
    covariance = c3 / (2 * deviation * np.sqrt(k * (k - 1)))
    slope = covariance / (c2 - deviation**2)
    with np.errstate(invalid="ignore"):
        rest = np.sqrt(np.maximum(c2 / k - covariance * slope, 1e-12))
    return 2 * a, (h - slope * deviation - z) / rest, np.sqrt(c2) / rest, slope


@functools.cache
def _critical_values(n: int) -> np.ndarray:
    """The statistics along (level, rank) that have the two p-values, by the secant method."""
    goal = ndtri([[_OUTWARD], [_INWARD]])

    def gap(statistic: np.ndarray) -> np.ndarray:
        return ndtri(pvalues(n, statistic).clip(1e-12, 1 - 1e-12)) - goal

    _, shift, factor, offset = (x[:, len(_SCORES) // 2] for x in _given_order_statistic(n))
    typical = -shift / factor - offset
    previous = typical + 0 * goal
    previous_gap = gap(previous)
    current = previous + goal / np.sqrt(n)
    for _ in range(30):
        current_gap = gap(current)
        is_done = np.abs(current_gap) < 1e-7
        if is_done.all():
            break
        with np.errstate(invalid="ignore", divide="ignore"):
            step = current_gap * (current - previous) / (current_gap - previous_gap)
        previous, previous_gap = current, current_gap
        current = np.where(is_done, current, current - step)
    return current
