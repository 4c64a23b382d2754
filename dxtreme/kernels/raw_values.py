"""Passes over many series of raw values at once: extremes, exceedances, sorting and joint counts.

A chunk is (time, site) and is read in the order in which it lies in memory, so the inner loops run
over sites and vectorise. `x == x` tests that x is not NaN. Where a loop stores one of two values,
it adds `ZERO`: that forces a plain store, and a masked one is several times slower on AMD.
"""

import functools

import numpy as np
from numba.extending import intrinsic

from dxtreme.kernels.elementary import ZERO
from dxtreme.kernels.options import Array, helper, kernel

# How many sites each kernel takes at a time, so that its running results stay in the first-level
# cache.
_EXTREME_WIDTH = 2048
_LARGEST_WIDTH = 512
_SORT_WIDTH = 96
# Beyond this many rows, an ordinary sort takes less work than a sorting network.
_LONGEST_NETWORK = 256


@kernel
def extreme_and_count(values: Array, minima: bool, out: Array) -> None:
    """Write each site's extreme into `out[0]`, and its number of values into `out[1]`.

    NaN is missing. The extreme of a site without values is NaN.
    """
    # The loop vectorises only if it cannot write over `values`, so it gets arrays of its own.
    best = np.empty(_EXTREME_WIDTH, values.dtype)
    count = np.empty(_EXTREME_WIDTH, np.int32)
    sign = np.float32(-1.0 if minima else 1.0)
    for first in range(0, values.shape[1], _EXTREME_WIDTH):
        width = min(_EXTREME_WIDTH, values.shape[1] - first)
        for k in range(width):
            best[k] = -np.inf
            count[k] = 0
        for t in range(len(values)):
            row = values[t, first:]
            for k in range(width):
                value = sign * row[k]
                held = best[k]
                best[k] = (value if value > held else held) + ZERO
                count[k] += np.int32(value == value)
        for k in range(width):
            out[0, first + k] = sign * best[k] if count[k] else np.nan
            out[1, first + k] = count[k]


@kernel
def few_largest(values: Array, top: Array) -> None:
    """Fill `top` with the largest values of each column, in falling order; -inf if they run out."""
    held = np.empty((len(top), _LARGEST_WIDTH), values.dtype)
    passing = np.empty(_LARGEST_WIDTH, values.dtype)
    for first in range(0, values.shape[1], _LARGEST_WIDTH):
        width = min(_LARGEST_WIDTH, values.shape[1] - first)
        held[:] = -np.inf
        for t in range(len(values)):
            row = values[t, first:]
            for k in range(width):
                passing[k] = row[k] if row[k] == row[k] else np.float32(-np.inf)
            # Each rank keeps the larger of two values, and passes the smaller on to the next.
            for rank in range(len(top)):
                for k in range(width):
                    a = held[rank, k]
                    b = passing[k]
                    held[rank, k] = (a if a > b else b) + ZERO
                    passing[k] = (a if a < b else b) + ZERO
        for rank in range(len(top)):
            for k in range(width):
                top[rank, first + k] = held[rank, k]


@kernel
def transpose_sites(values: Array, first: int, width: int) -> Array:
    """`width` sites from `first` on, along (site, time), with -inf for what is missing."""
    series = np.empty((width, len(values)), values.dtype)
    for t in range(len(values)):
        row = values[t, first:]
        for k in range(width):
            series[k, t] = row[k] if row[k] == row[k] else -np.inf
    return series


@intrinsic
def _count_bits(context, word):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(*arguments)


@kernel
def above_by_site(values: Array, limits: Array, block: Array) -> tuple[Array, Array, Array]:
    """The values above the `limits` of their block, their times, and where each site's begin.

    A branch on each value would be slow. So the exceedances of 32 steps are first marked as the
    bits of a word, in a loop that vectorises.
    """
    n_sites = values.shape[1]
    marks = np.zeros((len(values) // 32 + 1, n_sites), np.uint32)
    for t in range(len(values)):
        row = values[t]
        limit = limits[block[t]]
        words = marks[t // 32]
        bit = np.uint32(1 << (t % 32))
        for k in range(n_sites):
            words[k] |= bit if row[k] > limit[k] else np.uint32(0)

    starts = np.zeros(n_sites + 1, np.int32)
    for words in marks:
        for k in range(n_sites):
            starts[k + 1] += _count_bits(words[k])
    for k in range(n_sites):
        starts[k + 1] += starts[k]

    times = np.empty(starts[-1], np.int32)
    place = starts.copy()
    for run, words in enumerate(marks):
        for k in range(n_sites):
            word = np.int64(words[k])
            while word:
                lowest_bit = word & -word
                times[place[k]] = 32 * run + _count_bits(lowest_bit - 1)
                place[k] += 1
                word &= word - 1

    # The values are read in a loop of their own, where no branch keeps the reads from overlapping.
    found = np.empty(starts[-1], values.dtype)
    for k in range(n_sites):
        for entry in range(starts[k], starts[k + 1]):
            found[entry] = values[times[entry], k]
    return found, times, starts


@kernel
def table_by_site(
    values: Array, times: Array, starts: Array, labels: Array, skip: Array
) -> tuple[Array, Array]:
    """What `above_by_site` found as one table, and the column at which each site begins in it.

    Row 0 has the values, and the other rows the `labels` of their times. Sites that are marked in
    `skip` get no columns.
    """
    kept = np.zeros_like(starts)
    for s in range(len(skip)):
        kept[s + 1] = kept[s] + (0 if skip[s] else starts[s + 1] - starts[s])
    table = np.empty((1 + len(labels), kept[-1]))
    for s in range(len(skip)):
        for k in range(kept[s + 1] - kept[s]):
            table[0, kept[s] + k] = values[starts[s] + k]
            for row in range(len(labels)):
                table[1 + row, kept[s] + k] = labels[row, times[starts[s] + k]]
    return table, kept


def sorted_columns(values: Array) -> Array:
    """`np.sort(values, axis=0)`, by a network whose comparisons are the same for every column."""
    if len(values) > _LONGEST_NETWORK:
        return np.sort(values, axis=0)
    return _sort_by_network(values, _sorting_network(len(values)))


@functools.cache
def _sorting_network(n: int) -> Array:
    """The pairs of places that Batcher's merge exchange compares to sort n values, in order."""
    pairs = []
    top = 1 << (max(n - 1, 1).bit_length() - 1)  # The largest power of two under n.
    for halvings in range(top.bit_length()):
        bit = top >> halvings
        span = top
        wanted = 0
        distance = bit
        while distance > 0:
            pairs += [(i, i + distance) for i in range(n - distance) if i & bit == wanted]
            distance = span - bit
            span //= 2
            wanted = bit
    return np.array(pairs, np.uint16).reshape(-1, 2)


@kernel
def _sort_by_network(values: Array, pairs: Array) -> Array:
    """NaN is sorted as +inf, and put back at the end of its column."""
    n, n_columns = values.shape
    ordered = np.empty_like(values)
    block = np.zeros((n, _SORT_WIDTH), values.dtype)
    present = np.empty(_SORT_WIDTH, np.int64)
    for first in range(0, n_columns, _SORT_WIDTH):
        width = min(_SORT_WIDTH, n_columns - first)
        for k in range(_SORT_WIDTH):
            present[k] = 0
        for t in range(n):
            row = values[t, first:]
            for k in range(width):
                block[t, k] = row[k] if row[k] == row[k] else np.float32(np.inf)
                present[k] += row[k] == row[k]
        _compare_and_exchange(block, pairs, width)
        for t in range(n):
            row = ordered[t, first:]
            for k in range(width):
                value = block[t, k]
                row[k] = value if t < present[k] else np.float32(np.nan)
    return ordered


@helper
def _compare_and_exchange(block: Array, pairs: Array, width: int) -> None:
    for n in range(len(pairs)):
        low = block[pairs[n, 0]]
        high = block[pairs[n, 1]]
        for k in range(width):
            a = low[k]
            b = high[k]
            low[k] = (a if a < b else b) + ZERO
            high[k] = (a if a > b else b) + ZERO


@kernel
def count_joint(level: Array, first: Array, second: Array, lags: Array, n_levels: int) -> Array:
    """Count the times when the first site of a pair exceeds, by what the second does a lag later.

    `level` is (site, time): how many of the rising thresholds a value exceeds, or -1 if missing.
    Returns (pair, lag, threshold, 2): how often the second exceeds too, and how often it is
    observed at all.
    """
    counts = np.zeros((len(first), len(lags), n_levels, 2), np.int32)
    for pair in range(len(first)):
        for m, lag in enumerate(lags):
            now = level[first[pair], max(0, -lag) :]
            later = level[second[pair], max(0, lag) :]
            for k in range(n_levels):
                threshold = np.int8(k)
                both = 0
                observed = 0
                for t in range(min(len(now), len(later))):
                    both += (now[t] > threshold) & (later[t] > threshold)
                    observed += (now[t] > threshold) & (later[t] >= 0)
                counts[pair, m, k, 0] = both
                counts[pair, m, k, 1] = observed
    return counts
