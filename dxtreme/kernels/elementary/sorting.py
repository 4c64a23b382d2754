"""Sorting many short series at once."""

import functools

import numpy as np

from dxtreme.kernels.elementary.single import ZERO
from dxtreme.kernels.options import Array, helper, kernel

# So many columns of a few dozen rows stay in the first-level cache.
_WIDTH = 96
# A network's length grows faster than the work of an ordinary sort.
_LONGEST = 256


def sorted_columns(values: Array) -> Array:
    """`np.sort(values, axis=0)`, by a network whose comparisons are the same for every column."""
    if len(values) > _LONGEST:
        return np.sort(values, axis=0)
    return _through_network(values, _network(len(values)))


@functools.cache
def _network(n: int) -> Array:
    """The pairs of places that Batcher's merge exchange compares to sort n values, in order."""
    pairs, top = [], 1 << max(n - 1, 1).bit_length() - 1
    for bit in (top >> k for k in range(top.bit_length())):
        span, wanted, distance = top, 0, bit
        while distance > 0:
            pairs += [(i, i + distance) for i in range(n - distance) if i & bit == wanted]
            span, wanted, distance = span // 2, bit, span - bit
    return np.array(pairs, np.uint16).reshape(-1, 2)


@kernel
def _through_network(values: Array, pairs: Array) -> Array:
    n, n_columns = values.shape
    ordered, block = np.empty_like(values), np.zeros((n, _WIDTH), values.dtype)
    present = np.empty(_WIDTH, np.int64)
    for first in range(0, n_columns, _WIDTH):
        width = min(_WIDTH, n_columns - first)
        for k in range(_WIDTH):
            present[k] = 0
        for t in range(n):
            row = values[t, first:]
            for k in range(width):
                block[t, k] = row[k] if row[k] == row[k] else np.float32(np.inf)
                present[k] += row[k] == row[k]
        _exchange(block, pairs, width)
        for t in range(n):
            row = ordered[t, first:]
            for k in range(width):
                value = block[t, k]
                row[k] = value if t < present[k] else np.float32(np.nan)
    return ordered


@helper
def _exchange(block: Array, pairs: Array, width: int) -> None:
    for n in range(len(pairs)):
        low, high = block[pairs[n, 0]], block[pairs[n, 1]]
        for k in range(width):
            a, b = low[k], high[k]
            # Adding 0 forces a plain store. A masked one is several times slower on AMD.
            low[k], high[k] = (a if a < b else b) + ZERO, (a if a > b else b) + ZERO
