"""Sample L-moments, and the GEV that has them (Hosking, Wallis and Wood 1985)."""

import math

import numpy as np

from dxtreme.kernels.options import Array, helper

_LOG_2, _LOG_3 = math.log(2.0), math.log(3.0)
_SHORT = 128


@helper
def sample_lmoments(values: Array, multiplicity: Array, ordered: Array) -> tuple[float, ...]:
    """Mean, L-scale and L-skewness of a sample that repeats each value a whole number of times.

    `ordered` is scratch space as long as that sample.
    """
    _arrange(values, multiplicity, ordered)
    n, b0, b1, b2 = len(ordered), 0.0, 0.0, 0.0
    for rank in range(n):
        excess = ordered[rank] - ordered[0]  # A large offset would cost digits.
        b0 += excess
        b1 += excess * rank
        b2 += excess * rank * (rank - 1.0)
    b0, b1, b2 = b0 / n, b1 / (n * (n - 1.0)), b2 / (n * (n - 1.0) * (n - 2.0))
    l_scale = 2.0 * b1 - b0
    return ordered[0] + b0, l_scale, (6.0 * b2 - 6.0 * b1 + b0) / l_scale


@helper
def _arrange(values: Array, multiplicity: Array, ordered: Array) -> None:
    """Sort. A short series is placed by counting, which vectorises and mispredicts no branch."""
    if len(values) > _SHORT:
        n = 0
        for t in range(len(values)):
            for _ in range(int(multiplicity[t])):
                ordered[n], n = values[t], n + 1
        _shell_sort(ordered)
        return
    for rank in range(len(ordered)):
        ordered[rank] = -np.inf
    for t in range(len(values)):
        value, below = values[t], 0.0
        for s in range(len(values)):
            count = multiplicity[s]
            below += count if values[s] < value else 0.0
        if multiplicity[t] > 0.0:
            ordered[int(below)] = value
    for rank in range(1, len(ordered)):  # Ties and repeats have left gaps.
        ordered[rank] = max(ordered[rank], ordered[rank - 1])


@helper
def _shell_sort(values: Array) -> None:
    # numba's own sort takes seconds to compile and is slower on a few dozen values.
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(values)):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@helper
def approximate_shape(l_skewness: float) -> float:
    """Hosking's quadratic, good to 1e-3 for |shape| < 0.5."""
    c = 2.0 / (3.0 + l_skewness) - _LOG_2 / _LOG_3
    return -7.8590 * c - 2.9554 * c * c


@helper
def exact_shape(l_skewness: float) -> float:
    """Solve (3**shape - 1) / (2**shape - 1) = (3 + L-skewness) / 2 by secants; NaN if none."""
    if not abs(l_skewness) < 1.0 - 1e-9:
        return np.nan
    shape = approximate_shape(l_skewness)
    previous = shape - 1e-3
    previous_gap = _skewness(previous) - l_skewness
    for _ in range(60):
        gap = _skewness(shape) - l_skewness
        if abs(gap) < 1e-13:
            return shape
        step = gap * (shape - previous) / (gap - previous_gap)
        previous, previous_gap, shape = shape, gap, shape - step
    return np.nan


@helper
def _skewness(shape: float) -> float:
    return 2.0 * _box_cox(_LOG_3, shape) / _box_cox(_LOG_2, shape) - 3.0


@helper
def _box_cox(log_x: float, power: float) -> float:
    return math.expm1(power * log_x) / power if power != 0.0 else log_x


@helper
def location_and_scale(mean: float, l_scale: float, shape: float) -> tuple[float, float]:
    """The GEV with this mean, L-scale and shape, which must be under 1."""
    gamma = math.gamma(1.0 - shape)
    scale = l_scale / (_box_cox(_LOG_2, shape) * gamma)
    standard_mean = (gamma - 1.0) / shape if abs(shape) > 1e-8 else np.euler_gamma
    return mean - scale * standard_mean, scale
