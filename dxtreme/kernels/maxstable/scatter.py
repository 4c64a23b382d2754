"""Sums over the pairs of each site."""

from dxtreme.kernels.options import Array, kernel


@kernel
def add_rows(target: Array, rows: Array, values: Array) -> None:
    """target[rows] += values, where rows repeat. `np.add.at` is ten times slower on whole rows."""
    for k in range(len(rows)):
        for t in range(values.shape[1]):
            target[rows[k], t] += values[k, t]
