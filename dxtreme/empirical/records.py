"""Doubts about a record whose margins are ranks: whether it is long enough, and has no trend."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from dxtreme.doubts import Doubt
from dxtreme.empirical.years import year_sums
from dxtreme.errors import Advised
from dxtreme.kernels.margins.checks import trend_scores

#: Fewer years than this are a short record.
MIN_YEARS_OF_RECORD = 10
# A trend matters if it moves the typical value by this share of all values over the record.
_MIN_DRIFT, _LEVEL = 0.15, 0.005


def short_record(years: int, consequence: str) -> list[Doubt]:
    """The doubt about a record in which the typical site has so many years."""
    finding = (
        f"The record is short, with {years} year{'s' * (years != 1)} at the typical site, so "
        f"{consequence}."
    )
    return [Doubt("short_record", finding, "Use a longer record.")]


def typical_years(present: np.ndarray, year: np.ndarray) -> int:
    """The median over sites of the years that have a value. `present` is along (site, time)."""
    return int(np.median(np.count_nonzero(year_sums(present, year), axis=1)))


def trend_pvalues(values: np.ndarray, year: np.ndarray) -> np.ndarray:
    """The two-sided p-value of no trend for each series along (site, time), with NaN for gaps."""
    scores = trend_scores(np.ascontiguousarray(values.T, np.float32), year - year.min())[1]
    return 2 * ndtr(-np.abs(scores))


def common_trend(
    uniform: np.ndarray, year: np.ndarray, advice: str, advises: Sequence[Advised] = ()
) -> list[Doubt]:
    """Doubt a trend that the sites share. Their values are uniform, along (site, time)."""
    if (seen := (count := (~np.isnan(uniform)).sum(axis=0)) > 0).sum() < 3:
        return []
    mean, year = np.nansum(uniform, axis=0)[seen] / count[seen], year[seen]
    if not trend_pvalues(mean[None], year)[0] < _LEVEL:
        return []
    line = np.polynomial.Polynomial.fit(year, mean, 1, w=np.sqrt(count[seen]))
    first, last = line([year.min(), year.max()]).clip(0, 1)
    finding = (
        f"The {len(uniform):,} sites checked share a trend that their margins lack: the typical "
        f"value moves from the {first:.2f} quantile at the start of the record to the {last:.2f} "
        "quantile at its end. A common trend passes for dependence, so that is overstated."
    )
    return (
        [Doubt("trend", finding, advice, advises=advises)] if abs(last - first) > _MIN_DRIFT else []
    )
