"""The extreme and the count of values along the first axis, in one pass over memory."""

import numpy as np

from dxtreme.kernels.options import Array, kernel

# Columns whose running results stay in the first-level cache.
_WIDTH = 2048


@kernel
def extreme_and_count(values: Array, minima: bool, out: Array) -> None:
    """From (time, site) into `out`, (2, site). NaN is missing, and the extreme of nothing."""
    for first in range(0, values.shape[1], _WIDTH):
        best, count = out[0, first : first + _WIDTH], out[1, first : first + _WIDTH]
        for k in range(len(best)):
            best[k], count[k] = np.nan, 0
        for t in range(len(values)):
            row = values[t, first : first + _WIDTH]
            for k in range(len(best)):
                value, held = row[k], best[k]
                beyond = value < held if minima else value > held
                best[k] = value if beyond | (held != held) else held
                count[k] += np.float32(value == value)
