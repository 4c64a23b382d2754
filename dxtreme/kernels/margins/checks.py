"""Summaries of each site's record and residuals, from which a marginal fit is checked.

Every array runs along (site, block). Missing values are NaN, and come last in sorted rows.
"""

import math

import numpy as np

from dxtreme.kernels.elementary.functions import log
from dxtreme.kernels.options import Array, helper, kernel


@helper
def _count_present(ordered: Array) -> int:
    n = len(ordered)
    while n > 0 and math.isnan(ordered[n - 1]):
        n -= 1
    return n


@helper
def _top_gap_pvalue(ordered: Array, bottom: int, top: int) -> float:
    """The chance of so wide a gap between the largest value and `ordered[top]`, the next below it.

    In a Pareto tail of any index, the logarithmic spacings times their ranks are independent
    exponentials, so the first is set against the mean of the others in the upper half of the
    record. Lighter tails make such a gap rarer still.
    """
    k, lowest = (top - bottom + 1) // 2, ordered[0]
    if k < 2:
        return 1.0
    unit = 1.0 / (ordered[top - k] - lowest)
    others = log((ordered[top] - lowest) * unit)
    for t in range(top - k + 1, top + 1):
        others += log((ordered[t] - lowest) * unit)
    first = math.log((ordered[top + 1] - lowest) / (ordered[top] - lowest))
    return (1.0 + first / others) ** -float(k) if others > 0.0 else 1.0


@kernel
def record_summaries(ordered: Array) -> Array:
    """Six rows: the count, the two extremes, the gap at each, and the top gap's p-value.

    A gap is the distance from an extreme to the next other value, over the range of the rest.
    """
    found = np.full((6, len(ordered)), np.nan)
    for s in range(len(ordered)):
        row = ordered[s]
        found[0, s] = n = _count_present(row)
        if n == 0:
            continue
        lowest, highest, bottom, top = row[0], row[n - 1], 0, n - 1
        found[1, s], found[2, s] = lowest, highest
        while bottom < n and row[bottom] == lowest:
            bottom += 1
        while top >= 0 and row[top] == highest:
            top -= 1
        if top - bottom >= 3:
            found[3, s] = (row[bottom] - lowest) / (highest - row[bottom])
            found[4, s] = (highest - row[top]) / (row[top] - lowest)
            # A narrow gap is no outlier whatever its p-value, and most gaps are narrow.
            found[5, s] = _top_gap_pvalue(row, bottom, top) if found[4, s] > 1.0 else 1.0
    return found


@kernel
def trend_scores(probability: Array, year: Array) -> Array:
    """Two rows: the years observed, and a normal score of the correlation with time.

    The blocks of a year are summed first, since they share their weather. `year` counts from 0.
    The score is Student's t, transformed to be nearly normal.
    """
    found, size = np.full((2, len(probability)), np.nan), year.max() + 1
    sums, counts = np.empty(size), np.empty(size)
    for s in range(len(probability)):
        sums[:], counts[:] = 0.0, 0.0
        for t in range(len(year)):
            if not math.isnan(probability[s, t]):
                sums[year[t]] += probability[s, t]
                counts[year[t]] += 1.0
        total, n, years, centre = 0.0, 0.0, 0.0, 0.0
        for k in range(size):
            seen = min(counts[k], 1.0)
            total, n, years, centre = (
                total + sums[k],
                n + counts[k],
                years + seen,
                centre + seen * k,
            )
        mean, centre, product, square, spread = total / n, centre / years, 0.0, 0.0, 0.0
        for k in range(size):
            residual, time = sums[k] - mean * counts[k], min(counts[k], 1.0) * (k - centre)
            product += residual * time
            square += residual * residual
            spread += time * time
        found[0, s] = years
        if years >= 5 and square > 1e-12:
            explained = min(product * product / (square * spread), 1 - 1e-12)
            found[1, s] = math.copysign(math.sqrt((2.5 - years) * math.log1p(-explained)), product)
    return found


@kernel
def cramer_von_mises(ordered: Array) -> Array:
    """The squared distance of sorted probabilities from uniform.

    Tied values share their mean rank. Rounding has moved each within its step, so the middle
    third of their ranks counts as no distance.
    """
    found = np.full(len(ordered), np.nan)
    for s in range(len(ordered)):
        row, total, first = ordered[s], 0.0, 0
        n = _count_present(row)
        for t in range(1, n + 1):
            if t == n or row[t] != row[first]:
                distance = abs(n * float(row[first]) - 0.5 * (first + t)) - (t - first - 1) / 6
                total += (t - first) * max(distance, 0.0) ** 2
                first = t
        if n > 0:
            found[s] = total / n**2 + 1 / (12 * n)
    return found
