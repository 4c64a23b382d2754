"""The estimators of concurrence of Dombry et al., with their jackknife errors.

`kendall` is their equation 34. `dominance` has the others, 25 and 31 to 33, which ask at which
times all sites are higher than at others. Each pair or set uses the times that all its sites have.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dxtreme.kernels.options import Array, helper, kernel, stage

#: Up to this length the signs of all differences are kept as bits: n ** 2 / 4 bytes a site.
MAX_PACKED = 256


#: The methods of `dominance`.
BLOCK, PERMUTATION, EXTREMAL, JACKKNIFED = range(4)

# The rows of the sums that `_summarise` takes, each with a column for every time t. They are: the
# concordant less the discordant other times, the other times that are not tied with t at the first
# site, the same at the second site, and whether both sites have a value at t.
_AGREEMENT, _UNTIED_X, _UNTIED_Y, _PRESENT = range(4)


@intrinsic
def _popcount(context, word):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


def kendall(values: Array, first: Array, second: Array, tau_b: bool, error: bool = True) -> Array:
    """Tau, its standard error if wanted, and the number of common times, along (pair, 3)."""
    values = np.ascontiguousarray(values, float)
    if values.shape[1] > MAX_PACKED:
        return _by_comparing(values, first, second, tau_b)
    return _by_bits(*_signs(values), ~np.isnan(values), first, second, tau_b, error)


@kernel
def _signs(values: Array) -> tuple[Array, Array, Array]:
    """Compare all the times of each site, as sets of times with one bit for each, in 64-bit words.

    The first two results are along (site, word, time): the times whose value differs from that
    time's, and those whose value is lower. The third has the times with a value, by (site, word).
    """
    n_sites, n = values.shape
    words = (n + 63) // 64
    differs = np.zeros((n_sites, words, n), np.int64)
    lower = np.zeros((n_sites, words, n), np.int64)
    present = np.zeros((n_sites, words), np.int64)
    for s in range(n_sites):
        for k in range(n):
            other = values[s, k]
            bit = 1 << (k % 64)
            word = k // 64
            present[s, word] |= bit if other == other else 0
            for t in range(n):
                lower[s, word, t] |= bit if other < values[s, t] else 0
                differs[s, word, t] |= bit if (other < values[s, t]) | (other > values[s, t]) else 0
    return differs, lower, present


@kernel
def _by_bits(
    differs: Array,
    lower: Array,
    present: Array,
    observed: Array,
    first: Array,
    second: Array,
    tau_b: bool,
    error: bool,
) -> Array:
    """`kendall` for short series, by counting the bits of `_signs`."""
    n = differs.shape[2]
    results = np.empty((len(first), 3))
    sums = np.zeros((4, n), np.int64)
    for pair in range(len(first)):
        i = first[pair]
        j = second[pair]
        for t in range(n):
            sums[_AGREEMENT, t] = sums[_UNTIED_X, t] = sums[_UNTIED_Y, t] = 0
            sums[_PRESENT, t] = observed[i, t] & observed[j, t]
        for word in range(differs.shape[1]):
            in_i = present[i, word]
            in_j = present[j, word]
            for t in range(n):
                one = differs[i, word, t]
                other = differs[j, word, t]
                opposed = one & other & (lower[i, word, t] ^ lower[j, word, t])
                sums[_AGREEMENT, t] += _popcount(one & other) - 2 * _popcount(opposed)
                sums[_UNTIED_X, t] += _popcount(one & in_j)
                sums[_UNTIED_Y, t] += _popcount(other & in_i)
        _summarise(sums, tau_b, error, results[pair])
    return results


@kernel
def _by_comparing(values: Array, first: Array, second: Array, tau_b: bool) -> Array:
    """`kendall` for long series, by comparing every two times of each pair."""
    n = values.shape[1]
    results = np.empty((len(first), 3))
    sums = np.zeros((4, n), np.int64)
    for pair in range(len(first)):
        x = values[first[pair]]
        y = values[second[pair]]
        x, y = x + 0.0 * y, y + 0.0 * x  # Each gets the other's gaps, as NaN.
        for t in range(n):
            agreement = untied_x = untied_y = 0
            for k in range(n):
                a = (x[k] < x[t]) - (x[k] > x[t])
                b = (y[k] < y[t]) - (y[k] > y[t])
                agreement += a * b
                untied_x += a * a
                untied_y += b * b
            sums[_AGREEMENT, t], sums[_UNTIED_X, t], sums[_UNTIED_Y, t], sums[_PRESENT, t] = (
                agreement,
                untied_x,
                untied_y,
                x[t] == x[t],
            )
        _summarise(sums, tau_b, True, results[pair])
    return results


@helper
def _summarise(sums: Array, tau_b: bool, error: bool, out: Array) -> None:
    """Write tau, its jackknife error and the number of common times, from the sums of one pair."""
    agreement = untied_x = untied_y = n = 0
    for t in range(sums.shape[1]):
        agreement += sums[_AGREEMENT, t]
        n += sums[_PRESENT, t]
        untied_x += sums[_UNTIED_X, t] if sums[_PRESENT, t] else 0
        untied_y += sums[_UNTIED_Y, t] if sums[_PRESENT, t] else 0
    varies = untied_x > 0 and untied_y > 0
    tau = agreement / (math.sqrt(1.0 * untied_x * untied_y) if tau_b else n * (n - 1.0))
    total = square = 0.0
    for t in range(sums.shape[1] if error else 0):
        scale = 1.0 * (untied_x - 2 * sums[_UNTIED_X, t]) * (untied_y - 2 * sums[_UNTIED_Y, t])
        without = (agreement - 2 * sums[_AGREEMENT, t]) / (
            math.sqrt(scale) if tau_b else (n - 1.0) * (n - 2.0)
        )
        change = without - tau if sums[_PRESENT, t] else 0.0
        total += change
        square += change * change
    out[0] = tau if varies else np.nan
    out[2] = n
    out[1] = math.sqrt(abs(square - total * total / n) * (n - 1.0) / n) if varies else np.nan


@kernel
def dominance(values: Array, sets: Array, method: int, m: int) -> Array:
    """The estimate, its standard error, and the number of complete times, along (set, 3).

    `values` is (site, time), each row of `sets` lists some sites, and a block has `m` times.
    """
    results = np.full((len(sets), 3), np.nan)
    k = sets.shape[1]
    for row in range(len(sets)):
        # The first n columns of x get the times at which all these sites have a value.
        x = np.empty((k, values.shape[1]))
        n = 0
        for t in range(values.shape[1]):
            complete = True
            for j in range(k):
                x[j, n] = values[sets[row, j], t]
                complete &= x[j, n] == x[j, n]
            n += complete
        results[row, 2] = n
        varies = n >= m and n > 2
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
    """Equation 25: the share of blocks in which one time has the maximum of every site."""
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
    n = len(without)
    mean = 0.0
    square = 0.0
    for t in range(n):
        mean += without[t] / n
    for t in range(n):
        square += (without[t] - mean) ** 2
    return mean, math.sqrt(square * (n - 1.0) / n)


@helper
def _below(x: Array, sites: int, i: int, out: Array) -> int:
    """Mark in `out`, and count, the times that are no higher than time `i` at some sites.

    `sites` has a bit set for each of those, and is -1 for all sites.
    """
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
            out[t] = not equal
            count -= equal
    return count


@stage
def _permutation(x: Array, n: int, m: int) -> tuple[float, float]:
    """Equation 31: the share of all subsets of m times, with its jackknife error."""
    # wins[d] = choose(d, m - 1) / choose(n, m), built downward so that nothing overflows.
    wins = np.zeros(n)
    below = np.empty(n, np.bool_)
    without = np.zeros(n)
    p = 0.0
    wins[n - 1] = m / n
    for d in range(n - 1, m - 1, -1):
        wins[d - 1] = wins[d] * (d - m + 1) / d
    for i in range(n):
        d = _dominated(x, i, below)
        p += wins[d]
        without[i] -= wins[d]
        for t in range(n):
            without[t] -= wins[d] - wins[d - 1] if below[t] else 0.0
    return p, _mean_and_error(without)[1] * n / (n - m)


@stage
def _extremal(x: Array, n: int, jackknife: bool) -> tuple[float, float]:
    """Equation 33: an alternating sum over all sets of sites, with its jackknife error."""
    below = np.empty(n, np.bool_)
    without = np.zeros(n)
    p = 0.0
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
                change = lost if below[t] else kept
                without[t] += 0.0 if t == i else change
    mean, error = _mean_and_error(without)
    if jackknife:
        return n * p - (n - 1.0) * mean, error
    return p, error
