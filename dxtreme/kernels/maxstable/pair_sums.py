"""Sums over pairs of sites: the F-madogram (Cooley, Naveau and Poncet 2006), and sums by site."""

import numpy as np

from dxtreme.kernels.elementary import ONE, ZERO
from dxtreme.kernels.options import Array, kernel


@kernel
def madogram_sums(uniform: Array, first: Array, second: Array, class_start: Array) -> Array:
    """Three sums over the pairs of each class, along (3, class).

    They are that of |F1 - F2| / 2, its number of terms, and the number of pairs that gave any.
    """
    sums = np.zeros((3, len(class_start) - 1))
    for c in range(len(class_start) - 1):
        for pair in range(class_start[c], class_start[c + 1]):
            i = first[pair]
            j = second[pair]
            total = count = ZERO
            for t in range(uniform.shape[1]):
                gap = abs(uniform[i, t] - uniform[j, t])
                total += gap if gap == gap else ZERO
                count += ONE if gap == gap else ZERO
            sums[0, c] += 0.5 * total
            sums[1, c] += count
            sums[2, c] += count > 0.0
    return sums


@kernel
def add_rows(target: Array, rows: Array, values: Array) -> None:
    """target[rows] += values, where rows repeat. `np.add.at` is ten times slower on whole rows."""
    for k in range(len(rows)):
        for t in range(values.shape[1]):
            target[rows[k], t] += values[k, t]
