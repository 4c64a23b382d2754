"""Passes over a chunk of raw values, (time, site), in the order in which it lies in memory."""

import numpy as np
from numba.extending import intrinsic

from dxtreme.kernels.options import Array, kernel

# Columns whose running results stay in the first-level cache.
_WIDTH, _NARROW = 2048, 512


@kernel
def extreme_and_count(values: Array, minima: bool, out: Array) -> None:
    """From (time, site) into `out`, (2, site). NaN is missing, and the extreme of nothing."""
    # Arrays of its own, since the loop vectorises only if it cannot write over `values`.
    best, count = np.empty(_WIDTH, values.dtype), np.empty(_WIDTH, np.int32)
    sign = np.float32(-1.0 if minima else 1.0)
    for first in range(0, values.shape[1], _WIDTH):
        width = min(_WIDTH, values.shape[1] - first)
        for k in range(width):
            best[k], count[k] = -np.inf, 0
        for t in range(len(values)):
            row = values[t, first:]
            for k in range(width):
                value, held = sign * row[k], best[k]
                # Adding 0 forces a plain store. A masked one is several times slower on AMD.
                best[k] = (value if value > held else held) + np.float32(0.0)
                count[k] += np.int32(value == value)
        for k in range(width):
            out[0, first + k], out[1, first + k] = sign * best[k] if count[k] else np.nan, count[k]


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
    marks, starts = (
        np.zeros((len(values) // 32 + 1, n_sites), np.uint32),
        np.zeros(n_sites + 1, np.int32),
    )
    for t in range(len(values)):
        row, limit, words, bit = values[t], limits[block[t]], marks[t // 32], np.uint32(1 << t % 32)
        for k in range(n_sites):
            words[k] |= bit if row[k] > limit[k] else np.uint32(0)
    for words in marks:
        for k in range(n_sites):
            starts[k + 1] += _count_bits(words[k])
    for k in range(n_sites):
        starts[k + 1] += starts[k]
    found, times = np.empty(starts[-1], values.dtype), np.empty(starts[-1], np.int32)
    place = starts.copy()
    for run, words in enumerate(marks):
        for k in range(n_sites):
            word = np.int64(words[k])
            while word:
                times[place[k]] = 32 * run + _count_bits((word & -word) - 1)
                place[k], word = place[k] + 1, word & (word - 1)
    # Apart from the branches above, these reads from memory overlap.
    for k in range(n_sites):
        for entry in range(starts[k], starts[k + 1]):
            found[entry] = values[times[entry], k]
    return found, times, starts


@kernel
def table_by_site(
    values: Array, times: Array, starts: Array, labels: Array, skip: Array
) -> tuple[Array, Array]:
    """Rows of values and of the `labels` of their times, and where each site's columns begin."""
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


@kernel
def few_largest(values: Array, top: Array) -> None:
    """Fill `top` with the largest values of each column, in falling order; -inf if they run out."""
    held, passing = np.empty((len(top), _NARROW), values.dtype), np.empty(_NARROW, values.dtype)
    for first in range(0, values.shape[1], _NARROW):
        width = min(_NARROW, values.shape[1] - first)
        held[:] = -np.inf
        for t in range(len(values)):
            row = values[t, first:]
            for k in range(width):
                passing[k] = row[k] if row[k] == row[k] else np.float32(-np.inf)
            for rank in range(len(top)):
                for k in range(width):
                    a, b = held[rank, k], passing[k]
                    held[rank, k] = (a if a > b else b) + np.float32(0.0)
                    passing[k] = (a if a < b else b) + np.float32(0.0)
        for rank in range(len(top)):
            for k in range(width):
                top[rank, first + k] = held[rank, k]


@kernel
def turned(values: Array, first: int, width: int) -> Array:
    """Some sites along (site, time), with -inf for what is missing."""
    series = np.empty((width, len(values)), values.dtype)
    for t in range(len(values)):
        row = values[t, first:]
        for k in range(width):
            series[k, t] = row[k] if row[k] == row[k] else -np.inf
    return series
