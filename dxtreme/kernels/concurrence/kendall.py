"""Kendall's tau of pairs of sites, with its jackknife error (Dombry et al., 34).

Each pair uses the times that both of its sites have.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dxtreme.kernels.options import Array, helper, kernel

#: Up to this length the signs of all differences are kept as bits: n ** 2 / 4 bytes a site.
MAX_PACKED = 256


@intrinsic
def _popcount(context, word):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


def kendall(values: Array, first: Array, second: Array, tau_b: bool, error: bool = True) -> Array:
    """(pair, 3): tau, its standard error if wanted, and the number of common times."""
    values = np.ascontiguousarray(values, float)
    if values.shape[1] > MAX_PACKED:
        return _by_comparing(values, first, second, tau_b)
    return _by_bits(*_signs(values), ~np.isnan(values), first, second, tau_b, error)


@kernel
def _signs(values: Array) -> tuple[Array, Array, Array]:
    """For each site, word and time, the other times that differ, and that are lower. And all."""
    n_sites, n = values.shape
    words = (n + 63) // 64
    differs, lower = (
        np.zeros((n_sites, words, n), np.int64),
        np.zeros((n_sites, words, n), np.int64),
    )
    present = np.zeros((n_sites, words), np.int64)
    for s in range(n_sites):
        for k in range(n):
            other, bit, word = values[s, k], 1 << (k % 64), k // 64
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
    n = differs.shape[2]
    results, sums = np.empty((len(first), 3)), np.zeros((4, n), np.int64)
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        for t in range(n):
            sums[0, t] = sums[1, t] = sums[2, t] = 0
            sums[3, t] = observed[i, t] & observed[j, t]
        for word in range(differs.shape[1]):
            in_i, in_j = present[i, word], present[j, word]
            for t in range(n):
                one, other = differs[i, word, t], differs[j, word, t]
                opposed = one & other & (lower[i, word, t] ^ lower[j, word, t])
                sums[0, t] += _popcount(one & other) - 2 * _popcount(opposed)
                sums[1, t] += _popcount(one & in_j)
                sums[2, t] += _popcount(other & in_i)
        _summarise(sums, tau_b, error, results[pair])
    return results


@kernel
def _by_comparing(values: Array, first: Array, second: Array, tau_b: bool) -> Array:
    n = values.shape[1]
    results, sums = np.empty((len(first), 3)), np.zeros((4, n), np.int64)
    for pair in range(len(first)):
        x, y = values[first[pair]], values[second[pair]]
        x, y = x + 0.0 * y, y + 0.0 * x
        for t in range(n):
            agreement = untied_x = untied_y = 0
            for k in range(n):
                a, b = (x[k] < x[t]) - (x[k] > x[t]), (y[k] < y[t]) - (y[k] > y[t])
                agreement, untied_x, untied_y = (
                    agreement + a * b,
                    untied_x + a * a,
                    untied_y + b * b,
                )
            sums[0, t], sums[1, t], sums[2, t], sums[3, t] = (
                agreement,
                untied_x,
                untied_y,
                x[t] == x[t],
            )
        _summarise(sums, tau_b, True, results[pair])
    return results


@helper
def _summarise(sums: Array, tau_b: bool, error: bool, out: Array) -> None:
    """`sums` has, by time: the sum of sign products, untied others at each site, and presence."""
    agreement = untied_x = untied_y = n = 0
    for t in range(sums.shape[1]):
        agreement, n = agreement + sums[0, t], n + sums[3, t]
        untied_x += sums[1, t] if sums[3, t] else 0
        untied_y += sums[2, t] if sums[3, t] else 0
    varies = untied_x > 0 and untied_y > 0
    tau = agreement / (math.sqrt(1.0 * untied_x * untied_y) if tau_b else n * (n - 1.0))
    total = square = 0.0
    for t in range(sums.shape[1] if error else 0):
        scale = 1.0 * (untied_x - 2 * sums[1, t]) * (untied_y - 2 * sums[2, t])
        without = (agreement - 2 * sums[0, t]) / (
            math.sqrt(scale) if tau_b else (n - 1.0) * (n - 2.0)
        )
        change = without - tau if sums[3, t] else 0.0
        total, square = total + change, square + change * change
    out[0], out[2] = tau if varies else np.nan, n
    out[1] = math.sqrt(abs(square - total * total / n) * (n - 1.0) / n) if varies else np.nan
