"""Concurrence from which observations dominate which (Dombry et al., 25 and 31 to 33)."""

import math

import numpy as np

from dxtreme.kernels.options import Array, helper, kernel, stage

BLOCK, PERMUTATION, EXTREMAL, JACKKNIFED = range(4)


@kernel
def of_sets(values: Array, sets: Array, method: int, m: int) -> Array:
    """(set, 3): the estimate, its standard error, and the number of complete times.

    `values` is (site, time), and each row of `sets` lists some sites.
    """
    results, k = np.full((len(sets), 3), np.nan), sets.shape[1]
    for row in range(len(sets)):
        x, n = np.empty((k, values.shape[1])), 0
        for t in range(values.shape[1]):
            complete = True
            for j in range(k):
                x[j, n] = values[sets[row, j], t]
                complete &= x[j, n] == x[j, n]
            n += complete
        results[row, 2], varies = n, n >= m and n > 2
        for j in range(k):
            differs = False
            for t in range(1, n):
                differs |= x[j, t] != x[j, 0]
            varies &= differs
        if varies and method == BLOCK:
            results[row, 0], results[row, 1] = _block(x, n, m)
        elif varies and method == PERMUTATION:
            results[row, 0], results[row, 1] = _permutation(x, n, m)
        elif varies:
            results[row, 0], results[row, 1] = _extremal(x, n, method == JACKKNIFED)
    return results


@helper
def _block(x: Array, n: int, m: int) -> tuple[float, float]:
    """(25): the share of blocks in which one time has the maximum of every site."""
    hits = 0
    for start in range(0, n - m + 1, m):
        for i in range(start, start + m):
            highest = True
            for j in range(len(x)):
                for t in range(start, start + m):
                    highest &= x[j, t] <= x[j, i]
            if highest:
                hits += 1
                break
    p = hits / (n // m)
    return p, math.sqrt(p * (1.0 - p) / (n // m))


@helper
def _mean_and_error(without: Array) -> tuple[float, float]:
    """The mean of the estimates that each omit one time, and the jackknife's standard error."""
    n, mean, square = len(without), 0.0, 0.0
    for t in range(n):
        mean += without[t] / n
    for t in range(n):
        square += (without[t] - mean) ** 2
    return mean, math.sqrt(square * (n - 1.0) / n)


@helper
def _below(x: Array, sites: int, i: int, out: Array) -> int:
    """Mark and count the times no higher than time `i` at the sites whose bit is set; -1 is all."""
    count = 0
    for t in range(len(out)):
        out[t] = True
    for j in range(len(x)):
        if sites < 0 or sites >> j & 1:
            for t in range(len(out)):
                out[t] &= x[j, t] <= x[j, i]
    for t in range(len(out)):
        count += out[t]
    return count


@helper
def _dominated(x: Array, i: int, out: Array) -> int:
    """Like `_below` at every site. Of equal times the later dominates, so only one wins."""
    count = _below(x, np.int64(-1), i, out)
    for t in range(i, len(out)):
        if out[t]:
            equal = True
            for j in range(len(x)):
                equal &= x[j, t] == x[j, i]
            out[t], count = not equal, count - equal
    return count


@stage
def _permutation(x: Array, n: int, m: int) -> tuple[float, float]:
    """(31): the share of all subsets of m times, with its jackknife error."""
    # wins[d] = choose(d, m - 1) / choose(n, m), built downward so that nothing overflows.
    wins, below, without, p = np.zeros(n), np.empty(n, np.bool_), np.zeros(n), 0.0
    wins[n - 1] = m / n
    for d in range(n - 1, m - 1, -1):
        wins[d - 1] = wins[d] * (d - m + 1) / d
    for i in range(n):
        d = _dominated(x, i, below)
        p, without[i] = p + wins[d], without[i] - wins[d]
        for t in range(n):
            without[t] -= wins[d] - wins[d - 1] if below[t] else 0.0
    return p, _mean_and_error(without)[1] * n / (n - m)


@stage
def _extremal(x: Array, n: int, jackknife: bool) -> tuple[float, float]:
    """(33): an alternating sum over all sets of sites, with the estimates that omit each time."""
    below, without, p = np.empty(n, np.bool_), np.zeros(n), 0.0
    for sites in range(1, 1 << len(x)):
        sign = 1.0
        for j in range(len(x)):
            sign = -sign if sites >> j & 1 else sign
        for i in range(n):
            count = _below(x, sites, i, below)
            p += sign * math.log(count / n) / n
            kept = sign * math.log(count / (n - 1.0)) / (n - 1.0)
            lost = sign * math.log(max(count - 1, 1) / (n - 1.0)) / (n - 1.0)
            for t in range(n):
                without[t] += 0.0 if t == i else lost if below[t] else kept
    mean, error = _mean_and_error(without)
    return n * p - (n - 1.0) * mean if jackknife else p, error
