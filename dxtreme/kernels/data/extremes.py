"""Passes over a chunk of raw values, (time, site), in the order in which it lies in memory."""

import numpy as np

from dxtreme.kernels.options import Array, kernel

# Columns whose running results stay in the first-level cache.
_WIDTH = 2048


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


@kernel
def above_by_site(values: Array, limits: Array, block: Array) -> tuple[Array, Array, Array]:
    """The values above the `limits` of their block, their times, and where each site's begin."""
    starts = np.zeros(values.shape[1] + 1, np.int32)
    for t in range(len(values)):
        row, limit, counts = values[t], limits[block[t]], starts[1:]
        for k in range(len(row)):
            counts[k] += np.int32(row[k] > limit[k])
    for k in range(values.shape[1]):
        starts[k + 1] += starts[k]
    found, times = np.empty(starts[-1], values.dtype), np.empty(starts[-1], np.int32)
    place = starts.copy()
    for t in range(len(values)):
        row, limit = values[t], limits[block[t]]
        for k in range(len(row)):
            if row[k] > limit[k]:
                found[place[k]], times[place[k]] = row[k], t
                place[k] += 1
    return found, times, starts


@kernel
def turned(values: Array, first: int, width: int) -> Array:
    """Some sites along (site, time), with -inf for what is missing."""
    series = np.empty((width, len(values)), values.dtype)
    for t in range(len(values)):
        row = values[t, first:]
        for k in range(width):
            series[k, t] = row[k] if row[k] == row[k] else -np.inf
    return series
