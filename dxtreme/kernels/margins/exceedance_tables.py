"""Passes over the exceedances of some sites.

A table has a column for each exceedance, site after site and in the order of time. Its rows are the
value, the block and the step. `starts` says where each site's columns begin, and the last end.
"""

import numpy as np

from dxtreme.kernels.options import Array, helper, kernel


@kernel
def may_be_rounded(table: Array, starts: Array, threshold: Array, noise: float, many: int) -> Array:
    """False for each site whose values all lie clearly above the threshold, and are varied.

    Clearly is by more than the share `noise` of the largest size. Varied means that `many`
    different values have less than the mean excess.
    """
    doubtful, seen = np.zeros(len(threshold), np.bool_), np.empty(many)
    for s in range(len(threshold)):
        values, block = table[0, starts[s] : starts[s + 1]], table[1, starts[s] : starts[s + 1]]
        total, least, size = 0.0, np.inf, 0.0
        for k in range(len(values)):
            excess = values[k] - threshold[s, int(block[k])]
            total, least, size = total + excess, min(least, excess), max(size, abs(values[k]))
        clear = least > noise * size and total < np.inf
        varied = _fills(seen, values, block, threshold[s], total / len(values))
        doubtful[s] = len(values) > 0 and not (clear and varied)
    return doubtful


@helper
def _fills(seen: Array, values: Array, block: Array, threshold: Array, mean: float) -> bool:
    """Whether there are enough different values with less than the `mean` excess to fill `seen`."""
    count = 0
    for k in range(len(values)):
        if values[k] - threshold[int(block[k])] < mean:
            same = 0
            for m in range(count):
                same += seen[m] == values[k]
            seen[count] = values[k]
            count += same == 0
            if count == len(seen):
                return True
    return False


@kernel
def cluster_peaks(table: Array, starts: Array, run_length: int) -> tuple[Array, Array]:
    """The first peak of each cluster with the cluster's size as a fourth row, and new `starts`."""
    peaks, ends, n = np.empty((4, table.shape[1])), np.zeros_like(starts), 0
    for s in range(len(starts) - 1):
        for k in range(starts[s], starts[s + 1]):
            begins = k == starts[s] or table[2, k] - table[2, k - 1] > run_length
            n += begins
            peaks[3, n - 1] = 1.0 if begins else peaks[3, n - 1] + 1.0
            if begins or table[0, k] > peaks[0, n - 1]:
                for row in range(3):
                    peaks[row, n - 1] = table[row, k]
        ends[s + 1] = n
    return peaks[:, :n], ends


@kernel
def sums_by_block(amount: Array, block: Array, starts: Array, n_blocks: int) -> Array:
    """The sum of an amount for each exceedance, along (site, block), added in order."""
    sums = np.zeros((len(starts) - 1, n_blocks))
    for s in range(len(sums)):
        for k in range(starts[s], starts[s + 1]):
            sums[s, int(block[k])] += amount[k]
    return sums


@kernel
def likelihood_rows(
    table: Array, starts: Array, threshold: Array, share: Array
) -> tuple[Array, Array, Array, Array]:
    """The `Rows` of a point process: the thresholds of the blocks, and then the exceedances."""
    (n_sites, n_blocks), longest = threshold.shape, 0
    for s in range(n_sites):
        longest = max(longest, starts[s + 1] - starts[s])
    shape = n_sites, n_blocks + longest
    y, density, exposure = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    block = np.zeros(shape, np.int64)
    for s in range(n_sites):
        for b in range(n_blocks):
            y[s, b], block[s, b] = threshold[s, b], b
            exposure[s, b] = share[s, b] if y[s, b] == y[s, b] else 0.0
        for k in range(starts[s], starts[s + 1]):
            row = n_blocks + k - starts[s]
            y[s, row], block[s, row], density[s, row] = table[0, k], table[1, k], 1.0
    return y, block, density, exposure


@kernel
def excess_moments(y: Array, block: Array, density: Array, exposure: Array, weight: Array) -> Array:
    """Mean threshold, mean and variance of the excess, and exceedances per block: (site, 4).

    The arrays are `likelihood_rows`, and each block counts `weight` times.
    """
    found = np.empty((len(y), 4))
    for s in range(len(y)):
        blocks = centre = count = total = square = 0.0
        for b in range(len(weight)):
            blocks += exposure[s, b] * weight[b]
            centre += exposure[s, b] * weight[b] * (y[s, b] if y[s, b] == y[s, b] else 0.0)
        for row in range(len(weight), y.shape[1]):
            times = density[s, row] * weight[block[s, row]]
            if times > 0.0:
                excess = y[s, row] - y[s, block[s, row]]
                count, total = count + times, total + times * excess
                square += times * excess * excess
        found[s, 0], found[s, 1] = centre / blocks, total / count
        found[s, 2], found[s, 3] = square / count - found[s, 1] ** 2, count / blocks
    return found
