"""Summaries of each site's record and residuals, from which a marginal fit is checked.

Every array runs along (block, site), so that each lane of a vector is a site. Missing values are
NaN, and come last in sorted columns.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import HALF, ONE, ZERO, log, log32
from dxtreme.kernels.options import Array, helper, inline, kernel

# The sums of so many sites stay in the first-level cache.
_WIDTH = 64

#: A yearly score is kept as a whole number of these steps, and as `NO_SCORE` where there is none.
SCORE_STEP = 1 / 32
NO_SCORE = -128
#: A step needs so many years on either side.
SHORTEST_PART = 5

# The rows of the moments behind a trend score. Residuals and times are taken about their means.
_MEAN_VALUE = 0
_BLOCKS = 1
_YEARS = 2
_MEAN_YEAR = 3
_RESIDUAL_BY_TIME = 4
_RESIDUAL_SQUARED = 5
_TIME_SQUARED = 6


@helper
def _count_present(ordered: Array) -> int:
    n = len(ordered)
    while n > 0 and math.isnan(ordered[n - 1]):
        n -= 1
    return n


@helper
def _count_years(year: Array) -> int:
    count = 0  # `year.max()` would take longer to compile than the rest of a kernel.
    for t in range(len(year)):
        count = max(count, year[t] + 1)
    return count


@helper
def _top_gap_pvalue(ordered: Array, bottom: int, top: int) -> float:
    """The chance of so wide a gap between the largest value and `ordered[top]`, the next below it.

    In a Pareto tail of any index, the logarithmic spacings times their ranks are independent
    exponentials, so the first is set against the mean of the others in the upper half of the
    record. Lighter tails make such a gap rarer still.
    """
    k = (top - bottom + 1) // 2
    lowest = ordered[0]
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
    found = np.full((6, ordered.shape[1]), np.nan)
    for s in range(ordered.shape[1]):
        row = ordered[:, s]
        n = _count_present(row)
        found[0, s] = n
        if n == 0:
            continue
        lowest = row[0]
        highest = row[n - 1]
        found[1, s] = lowest
        found[2, s] = highest
        # These move inwards to the first values that are not tied with an extreme.
        bottom = 0
        top = n - 1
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
    n_sites = probability.shape[1]
    n_years = _count_years(year)
    found = np.full((2, n_sites), np.nan)
    for first in range(0, n_sites, _WIDTH):
        width = min(_WIDTH, n_sites - first)
        sums = np.zeros((n_years, width))
        counts = np.zeros((n_years, width))
        moments = np.zeros((7, width))
        for t in range(len(year)):
            row = probability[t, first:]
            total = sums[year[t]]
            count = counts[year[t]]
            for s in range(width):
                total[s] += row[s] if row[s] == row[s] else ZERO
                count[s] += ONE if row[s] == row[s] else ZERO
        _add_moments(sums, counts, width, moments)
        for s in range(width):
            years = moments[_YEARS, s]
            product = moments[_RESIDUAL_BY_TIME, s]
            square = moments[_RESIDUAL_SQUARED, s]
            spread = moments[_TIME_SQUARED, s]
            found[0, first + s] = years
            if years >= 5 and square > 1e-12:
                explained = min(product * product / (square * spread), 1 - 1e-12)
                size = math.sqrt((2.5 - years) * log(1.0 - explained))
                found[1, first + s] = math.copysign(size, product)
    return found


@helper
def _add_moments(sums: Array, counts: Array, width: int, moments: Array) -> None:
    """Fill `moments` from the `sums` and `counts` of each year's values."""
    for k in range(len(sums)):
        for s in range(width):
            seen = 1.0 if counts[k, s] > 0.0 else 0.0
            moments[_MEAN_VALUE, s] += sums[k, s]
            moments[_BLOCKS, s] += counts[k, s]
            moments[_YEARS, s] += seen
            moments[_MEAN_YEAR, s] += seen * k
    for s in range(width):
        moments[_MEAN_VALUE, s] /= moments[_BLOCKS, s]
        moments[_MEAN_YEAR, s] /= moments[_YEARS, s]
    for k in range(len(sums)):
        for s in range(width):
            residual = sums[k, s] - moments[_MEAN_VALUE, s] * counts[k, s]
            time = (1.0 if counts[k, s] > 0.0 else 0.0) * (k - moments[_MEAN_YEAR, s])
            moments[_RESIDUAL_BY_TIME, s] += residual * time
            moments[_RESIDUAL_SQUARED, s] += residual * residual
            moments[_TIME_SQUARED, s] += time * time


@inline
def _normal_score(p: np.float32) -> np.float32:
    """The normal quantile to 1%, by Polya's formula with a second term. It stays within 3.9."""
    t = -log32(max(np.float32(4.0) * p * (ONE - p), np.float32(2.1e-4)))
    size = np.sqrt(abs(t * (np.float32(1.571) + np.float32(0.028) * t)))
    return size if p > HALF else -size


@kernel
def yearly_scores(probability: Array, year: Array) -> tuple[Array, Array]:
    """The residuals of each year as normal scores, and a normal score of their largest step.

    The first result runs along (2, year, site), and has the mean score and the mean of its size.
    """
    n_sites = probability.shape[1]
    n_years = _count_years(year)
    yearly = np.empty((2, n_years, n_sites), np.int8)
    steps = np.empty(n_sites, np.float32)
    for first in range(0, n_sites, _WIDTH):
        width = min(_WIDTH, n_sites - first)
        sums = np.zeros((3, n_years, _WIDTH), np.float32)
        for t in range(len(year)):
            row = probability[t, first:]
            total = sums[0, year[t]]
            size = sums[1, year[t]]
            count = sums[2, year[t]]
            for s in range(width):
                present = row[s] == row[s]
                score = _normal_score(row[s] if present else HALF)
                total[s] += score
                size[s] += abs(score)
                count[s] += ONE if present else ZERO
        for k in range(n_years):
            count = sums[2, k]
            for kind in range(2):
                total = sums[kind, k]
                out = yearly[kind, k, first:]
                for s in range(width):
                    total[s] /= max(count[s], ONE)
                    rounded = np.rint(total[s] * np.float32(1 / SCORE_STEP))
                    out[s] = np.int8(rounded if count[s] > ZERO else np.float32(NO_SCORE))
        _largest_steps(sums[0], sums[2], steps[first : first + width])
    return yearly, steps


@kernel
def _largest_steps(means: Array, counts: Array, out: Array) -> None:
    """Student's t of the best split of the years into two periods, made nearly normal."""
    width = len(out)
    n = np.zeros(width, np.float32)
    total = np.zeros(width, np.float32)
    square = np.zeros(width, np.float32)
    for k in range(len(means)):
        for s in range(width):
            n[s] += min(counts[k, s], ONE)
            total[s] += means[k, s]
            square[s] += means[k, s] * means[k, s]
    before = np.zeros(width, np.float32)
    partial = np.zeros(width, np.float32)
    best = np.zeros(width, np.float32)
    for k in range(len(means)):
        for s in range(width):
            before[s] += min(counts[k, s], ONE)
            partial[s] += means[k, s]
            after = n[s] - before[s]
            gap = partial[s] * n[s] - total[s] * before[s]
            explained = gap * gap / max(before[s] * after * n[s], ONE)
            allowed = min(before[s], after) >= np.float32(SHORTEST_PART)
            best[s] = max(best[s], explained if allowed else ZERO)
    for s in range(width):
        spread = square[s] - total[s] * total[s] / max(n[s], ONE)
        out[s] = np.nan
        if n[s] >= 2 * SHORTEST_PART and spread > 1e-6:
            out[s] = math.sqrt((2.5 - n[s]) * log(1.0 - min(best[s] / spread, 0.999999)))


@kernel
def cramer_von_mises(ordered: Array) -> Array:
    """The squared distance of sorted probabilities from uniform.

    Tied values share their mean rank. Rounding has moved each within its step, so the middle
    third of their ranks counts as no distance.
    """
    n_blocks, n_sites = ordered.shape
    n = np.zeros(n_sites)
    ties = np.zeros(n_sites)
    total = np.zeros(n_sites)
    for t in range(n_blocks):
        for s in range(n_sites):
            n[s] += 1.0 if ordered[t, s] == ordered[t, s] else 0.0
    for t in range(n_blocks):
        row = ordered[t]
        following = ordered[min(t + 1, n_blocks - 1)]
        is_last = t == n_blocks - 1
        for s in range(n_sites):
            # A run of tied values counts once, where it ends.
            size = ties[s] + 1.0
            ends = is_last | (row[s] != following[s])
            distance = abs(n[s] * row[s] - (t + 1.0 - 0.5 * size)) - (size - 1.0) * (1 / 6)
            total[s] += size * distance * distance if ends & (distance > 0.0) else 0.0
            ties[s] = 0.0 if ends else size
    for s in range(n_sites):
        total[s] = total[s] / n[s] ** 2 + 1 / (12 * n[s])
    return total
