"""Sampling errors that take years as the independent units.

Neighbouring sites share their storms and the days of a season share their weather, so neither
the number of pairs nor the number of times says how much the data knows.
"""

import numpy as np
from scipy.special import stdtr

#: With fewer years than this, no sampling error is estimated and nothing is tested.
MIN_YEARS = 5


def year_sums(terms: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Sum terms within each year that occurs, from (..., time) to (..., year)."""
    order = np.argsort(year, kind="stable")
    starts = np.unique(year[order], return_index=True)[1]
    return np.add.reduceat(terms[..., order], starts, axis=-1, dtype=float)


def jackknife_error(without: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The standard error, from estimates that each omit one of the years along the last axis."""
    n = used.sum(axis=-1)
    with np.errstate(all="ignore"):
        spread = (without - ((without * used).sum(axis=-1) / n)[..., None]) * used
        return np.sqrt((n - 1) / n * (spread**2).sum(axis=-1))


def and_without_each(sums: np.ndarray) -> np.ndarray:
    """Along the last axis: the total, and then the totals that each omit one year."""
    total = sums.sum(axis=-1, keepdims=True)
    return np.concatenate([total, total - sums], axis=-1)


def pvalue(estimates: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The two-sided p-value of a true value of 0, from estimates laid out by `and_without_each`."""
    n = used.sum(axis=-1)
    with np.errstate(all="ignore"):
        score = estimates[..., 0] / jackknife_error(estimates[..., 1:], used)
    return np.where(n >= MIN_YEARS, 2 * stdtr(n - 1, -np.abs(score)), np.nan)


def mean_and_pvalue(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of some terms, from their sums and counts by year, and its `pvalue`."""
    with np.errstate(all="ignore"):
        means = and_without_each(sums) / and_without_each(counts)
    return means[..., 0], pvalue(means, counts > 0)
