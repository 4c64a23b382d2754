"""The expected moments algorithm for a Pearson III (Cohn et al. 1997; Bulletin 17C, appendix 7).

Parameters run along (site, 3): the mean, the logarithm of the standard deviation, and the skew.
"""

from typing import NamedTuple, Self

import numpy as np

from dxtreme.kernels.margins.laws import log_density_ufunc
from dxtreme.margins.distributions.pearson import PEARSON3

# With intervals the Bulletin keeps the skew above this, since the rounds may otherwise run away.
_LEAST_SKEW = -1.41
_TOLERANCE = 1e-9
# Sites that have settled are set aside after so many rounds, up to so many times.
_ROUNDS = 10
_REPEATS = 500


class Sample(NamedTuple):
    """All that the method needs of the records of some sites."""

    #: Along the sites: the number of all years and of the exact ones, and of the exact values the
    #: mean and the sums of the squares and of the cubes of their distances from it.
    n: np.ndarray
    n_exact: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    #: For each distinct interval: its site, its ends, and how many years have it.
    site: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    n_years: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, between: np.ndarray | None, weight: np.ndarray) -> Self:
        """From values along (site, time), intervals along (site, 3, time), and weights by time."""
        counted = ~np.isnan(y) * weight
        values = np.where(counted > 0, y, 0)
        n_exact = counted.sum(axis=1)
        mean = (counted * values).sum(axis=1) / n_exact
        distance = values - mean[:, None]
        squares = counted * distance * distance
        cubes = (squares * distance).sum(axis=1)
        if between is None:
            between = np.zeros((len(y), 3, 1))
        site, lower, upper, count = _distinct(between[:, 0], between[:, 1], between[:, 2] * weight)
        n = n_exact + np.bincount(site, count, len(y))
        return cls(n, n_exact, mean, squares.sum(axis=1), cubes, site, lower, upper, count)

    def at(self, chosen: np.ndarray) -> Self:
        """The sites that a mask chooses."""
        kept = chosen[self.site]
        renumbered = (np.cumsum(chosen) - 1)[self.site[kept]]
        of_sites = (values[chosen] for values in self[:5])
        of_intervals = (values[kept] for values in self[6:])
        return type(self)(*of_sites, renumbered, *of_intervals)  # type: ignore[call-arg]

    def summed(self, of_intervals: np.ndarray) -> np.ndarray:
        """The sum at each site of values whose first axis runs over the intervals."""
        total = np.zeros((len(self.n), *of_intervals.shape[1:]))
        np.add.at(total, self.site, of_intervals)
        return total

    def reduced(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of each interval in standard deviations from its site's mean, and the skew."""
        mean, log_deviation, skew = parameters[self.site].T
        deviation = np.exp(log_deviation)
        return (self.lower - mean) / deviation, (self.upper - mean) / deviation, skew


def _distinct(lower: np.ndarray, upper: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, ...]:
    """The years of a site that share an interval become one entry."""
    site, time = np.nonzero(count)
    keys = np.array([upper[site, time], lower[site, time], site])
    order = np.lexsort(keys)
    keys = keys[:, order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    totals = np.bincount(np.cumsum(is_first) - 1, count[site, time][order])
    return site[order][is_first], keys[1, is_first], keys[0, is_first], totals.astype(float)


def truncated_moments(
    lower: np.ndarray, upper: np.ndarray, skew: np.ndarray, order: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The probability of an interval of a standard Pearson III, and the moments within it from 0.

    With q half the skew, the density f has ((1 + q r) f)' = -r f. Integration by parts then gives
    M[k + 1] = k (M[k - 1] + q M[k]) - [r^k (1 + q r) f] / P, which is smooth through a skew of 0.
    """
    ends = np.array([lower, upper])
    is_closed = np.isfinite(ends)
    stretch = 1 + skew / 2 * np.where(is_closed, ends, 0.0)
    is_inside = is_closed & (stretch > 0)
    inner = np.where(is_inside, ends, 0.0)
    rate = np.exp(-PEARSON3.log_frechet(ends, 0.0, 1.0, skew))  # This is -log F.
    log_probability = np.log(-np.expm1(rate[1] - rate[0])) - rate[1]
    log_density = log_density_ufunc(PEARSON3.law)(inner, skew)
    at_ends = np.where(is_inside, stretch * np.exp(log_density - log_probability), 0.0)

    moments = [np.ones(len(skew))]
    for k in range(order):
        from_ends = at_ends[1] * inner[1] ** k - at_ends[0] * inner[0] ** k
        moments.append(k * (moments[k - 1] + skew / 2 * moments[k]) - from_ends)
    # An interval that the distribution all but excludes counts as its nearer end.
    is_possible = log_probability > -200
    nearest = np.clip(0.0, lower, upper)
    moments = [np.where(is_possible, moment, nearest**k) for k, moment in enumerate(moments)]
    return np.where(is_possible, np.exp(log_probability), 0.0), moments


def expected_moments(sample: Sample, regional: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The parameters, NaN if they do not settle. The `regional` skew is worth so many `years`."""
    deviation = np.sqrt(sample.squares / (sample.n_exact - 1))
    parameters = np.column_stack([sample.mean, np.log(deviation), np.zeros(len(deviation))])
    parameters = _next_round(sample, parameters, regional, years)
    moving = (sample.n > sample.n_exact) & np.isfinite(parameters).all(axis=1)
    for _ in range(_REPEATS):
        if not moving.any():
            break
        part = sample.at(moving)
        current = parameters[moving]
        for _ in range(_ROUNDS):
            previous = current
            current = _next_round(part, previous, regional[moving], years[moving])
        change = np.abs(current - previous)
        change[:, 0] /= np.exp(current[:, 1])
        parameters[moving] = current
        moving[moving] = change.max(axis=1) > _TOLERANCE
    parameters[moving] = np.nan
    return parameters


def _next_round(
    sample: Sample, parameters: np.ndarray, regional: np.ndarray, years: np.ndarray
) -> np.ndarray:
    """The moments of the record, with each interval's taken under the last round's distribution."""
    _, moments = truncated_moments(*sample.reduced(parameters), order=3)
    old_mean = parameters[:, 0]
    old_deviation = np.exp(parameters[:, 1])
    # The sums over the intervals of the expected powers of the distance from the old mean.
    s0, s1, s2, s3 = (
        sample.summed(sample.n_years * moment) * old_deviation**k
        for k, moment in enumerate(moments)
    )
    e = sample.n_exact
    mean = (e * sample.mean + s0 * old_mean + s1) / sample.n
    d = old_mean - mean
    expected_squares = s2 + 2 * d * s1 + d**2 * s0
    expected_cubes = s3 + 3 * d * s2 + 3 * d**2 * s1 + d**3 * s0
    d = sample.mean - mean
    exact_squares = sample.squares + e * d**2
    exact_cubes = sample.cubes + 3 * d * sample.squares + e * d**3

    variance = (e / (e - 1) * exact_squares + expected_squares) / sample.n
    cubes = e**2 / ((e - 1) * (e - 2)) * exact_cubes + expected_cubes
    skew = (cubes / variance**1.5 + years * regional) / (sample.n + years)
    skew = np.where(sample.n > e, np.maximum(skew, _LEAST_SKEW), skew)
    return np.column_stack([mean, 0.5 * np.log(variance), skew])
