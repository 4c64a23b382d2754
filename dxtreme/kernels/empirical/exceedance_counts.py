"""Counting joint exceedances."""

import numpy as np

from dxtreme.kernels.options import Array, kernel


@kernel
def count_joint(level: Array, first: Array, second: Array, lags: Array, n_levels: int) -> Array:
    """Times when the first site exceeds, and a lag later the second exceeds too or is observed.

    `level` is (site, time): how many of the rising thresholds a value exceeds, or -1 if missing.
    Returns (pair, lag, threshold, 2).
    """
    counts = np.zeros((len(first), len(lags), n_levels, 2), np.int32)
    for pair in range(len(first)):
        for m, lag in enumerate(lags):
            now, later = level[first[pair], max(0, -lag) :], level[second[pair], max(0, lag) :]
            for k in range(n_levels):
                threshold, both, observed = np.int8(k), 0, 0
                for t in range(min(len(now), len(later))):
                    both += (now[t] > threshold) & (later[t] > threshold)
                    observed += (now[t] > threshold) & (later[t] >= 0)
                counts[pair, m, k, 0], counts[pair, m, k, 1] = both, observed
    return counts
