"""Checks of a record from which dependence is estimated: its length, trend, ties and fading.

Series are along (site, time) or (pair, time).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks, group_members
from dxtreme.doubts import Doubt
from dxtreme.empirical.sampling import (
    and_without_each,
    at_checked_sites,
    excerpt_size,
    pvalue,
    some_pairs,
    some_sites,
    year_sums,
)
from dxtreme.errors import Advised
from dxtreme.kernels.margins.checks import trend_scores
from dxtreme.margins.ranks import uniform_ranks

#: Fewer years than this are a short record.
MIN_YEARS_OF_RECORD = 10
# A trend matters if it moves the typical value by this share of all values over the record.
_MIN_DRIFT = 0.15
_TREND_SIGNIFICANCE = 0.005

# Ties are doubted only where they move an estimate. These limits are where rounded or censored
# simulations began to move an extremal coefficient or a probability by about 0.05.
_MAX_TIE_CHANCE = 0.2  # That two values of a series are equal.
_MAX_AT_LOWEST = 0.35  # The share of a series that has its lowest value.
_MAX_LOSS = 0.05  # Of a site's concurrence with itself.
# How far the number of exceedances may be from that of an untied series, as a share of it.
_MAX_MISCOUNT = 0.25
# Fewer tied series than this share say little about the others.
_MIN_SHARE_OF_SERIES = 0.1

# Dependence fades if the extremal coefficient rises by `_MIN_RISE` between these two quantiles.
_MIDDLE = 0.5
_TAIL = 0.9
_MIN_RISE = 0.04
_FADING_SIGNIFICANCE = 0.01
# Ranks raise the coefficient of the tail by up to this, divided by the values ranked together.
_RANK_BIAS = 1.1
_MIN_TIMES = 20


def short_record(years: int, consequence: str) -> list[Doubt]:
    """The doubt about a record in which the typical site has so many years."""
    length = "1 year" if years == 1 else f"{years} years"
    finding = f"The record is short, with {length} at the typical site, so {consequence}."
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
    count = (~np.isnan(uniform)).sum(axis=0)
    seen = count > 0
    if seen.sum() < 3:
        return []
    mean = np.nansum(uniform, axis=0)[seen] / count[seen]
    year = year[seen]
    if not trend_pvalues(mean[None], year)[0] < _TREND_SIGNIFICANCE:
        return []
    line = np.polynomial.Polynomial.fit(year, mean, 1, w=np.sqrt(count[seen]))
    first, last = line([year.min(), year.max()]).clip(0, 1)
    if not abs(last - first) > _MIN_DRIFT:
        return []
    finding = (
        f"The {len(uniform):,} sites checked share a trend that their margins lack: the typical "
        f"value moves from the {first:.2f} quantile at the start of the record to the {last:.2f} "
        "quantile at its end. A common trend passes for dependence, so that is overstated."
    )
    return [Doubt("trend", finding, advice, advises=advises)]


def tie_shares(values: np.ndarray) -> np.ndarray:
    """Two rows: the chance that two values of a series are equal, and the share of its lowest.

    Both are NaN for a series too short to tell.
    """
    lower, n = _count_lower(values)
    tied_pairs = np.nansum(np.arange(lower.shape[1]) - lower, axis=1)
    n = np.where(n > 5, n, np.nan)
    return np.array([tied_pairs / (n * (n - 1) / 2), (lower == 0).sum(axis=1) / n])


def tied_maxima(values: np.ndarray, groups: Sequence[np.ndarray]) -> list[Doubt]:
    """Doubt maxima that take few distinct values, or that mostly sit at their lowest.

    Each group of times, such as a month, is a series of its own.
    """
    if not _has_ties(values):
        return []
    checked = np.empty((len(groups), len(values)), bool)
    heavy = np.empty_like(checked)
    for k, times in enumerate(groups):
        chance, at_lowest = tie_shares(values[:, times])
        checked[k] = at_lowest < 1  # Neither constant nor too short.
        heavy[k] = checked[k] & ((chance > _MAX_TIE_CHANCE) | (at_lowest > _MAX_AT_LOWEST))
    opening = _opening(heavy, checked)
    if not opening:
        return []
    finding = (
        f"{opening} the maxima are heavily tied, as coarse rounding or many zeros make them. Ties "
        "bias the estimated dependence: an extremal coefficient or a concurrence probability can "
        "be off by 0.05 to 0.2, and by more under GEV margins."
    )
    advice = (
        "Use values with more digits or longer blocks, or mask those sites. Of the estimates, a "
        'max-stable fit with margins="ranks" suffers least.'
    )
    return [Doubt("tied_maxima", finding, advice, advises=[("margins", "ranks")])]


def tied_dominance(values: np.ndarray, method: str, block_size: int) -> list[Doubt]:
    """Doubt a concurrence estimator that asks which times are at least as high as which.

    The loss measured is what the ties change in a site's estimate with itself: for "extremal"
    the mean log rank, and for the others the chance that a block has a single maximum.
    """
    # The extremal estimator counts the values that are no higher, so it looks from the top.
    lower, n = _count_lower(-values if method == "extremal" else values)
    lower_if_untied = np.where(np.isnan(lower), np.nan, np.arange(lower.shape[1]))
    size = n[:, None]
    with np.errstate(all="ignore"):
        if method == "extremal":
            loss = np.nansum(np.log((size - lower) / (size - lower_if_untied)), axis=1) / n
        else:
            single = np.nansum((lower / size) ** (block_size - 1), axis=1)
            single_if_untied = np.nansum((lower_if_untied / size) ** (block_size - 1), axis=1)
            loss = 1 - single / single_if_untied
    checked = np.asarray((lower > 0).any(axis=1))
    flagged = checked & (loss > _MAX_LOSS)
    opening = _opening(flagged, checked)
    if not opening:
        return []
    effect = "lower" if method == "extremal" else "raise"
    finding = (
        f"{opening} there are tied values, which {effect} the {method} estimate of concurrence, "
        f"here by up to about {np.mean(loss[flagged]):.2f}."
    )
    advice = (
        "For pairs use method='kendall', which allows for ties. For more sites, use values with "
        "more digits, or the model_concurrence of a max-stable fit."
    )
    advises = [("concurrence_probability.method", "kendall")]
    return [Doubt("ties_bias_concurrence", finding, advice, advises=advises)]


def quantile_on_ties(exceeding: np.ndarray, sizes: np.ndarray, quantile: float) -> list[Doubt]:
    """Doubt a quantile of ranks that ties move to quite another level.

    `exceeding` counts the exceedances of each site, and `sizes` the values in each of its groups
    of times, along (site, group).
    """
    expected = (sizes - np.floor(quantile * (sizes + 1))).clip(0).sum(axis=1)
    off = np.abs(exceeding - expected) > np.maximum(_MAX_MISCOUNT * expected, 1.5)
    opening = _opening(off, np.asarray(sizes.any(axis=1)))
    if not opening:
        return []
    share = exceeding[off] / sizes[off].sum(axis=1)
    lowest = f"{share.min():.1%}"
    highest = f"{share.max():.1%}"
    shares = lowest if lowest == highest else f"{lowest} to {highest}"
    finding = (
        f"{opening} the {quantile:g} quantile falls among tied values, such as rounded readings or "
        f"dry days, so {shares} of the values count as extreme in place of "
        f"{1 - quantile:.1%}. That biases chi and what follows from it."
    )
    advice = (
        "For dry days choose a quantile above their share. For rounded readings use more digits, "
        "or add uniform noise as wide as the rounding step, which understates dependence a little."
    )
    return [Doubt("quantile_on_ties", finding, advice)]


def _has_ties(values: np.ndarray) -> bool:
    return bool((np.diff(np.sort(values)) == 0).any())


def _count_lower(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value in rising order, how many are strictly lower; and the length of each series.

    Missing values come last, as NaN.
    """
    ordered = np.sort(values, axis=1)
    missing = np.isnan(ordered)
    # The count is the position at which a value first occurs.
    is_first = np.ones(ordered.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    lower = np.maximum.accumulate(np.where(is_first, np.arange(ordered.shape[1]), 0), axis=1)
    return np.where(missing, np.nan, lower), (~missing).sum(axis=1)


def _opening(flagged: np.ndarray, checked: np.ndarray) -> str | None:
    """The start of a finding, if enough series are flagged. Sites are along the last axis."""
    if flagged.sum() <= _MIN_SHARE_OF_SERIES * checked.sum():
        return None
    n_flagged = np.atleast_2d(flagged).any(axis=0).sum()
    n_checked = np.atleast_2d(checked).any(axis=0).sum()
    return at_checked_sites(n_flagged, n_checked)


class Fading(NamedTuple):
    """The extremal coefficient of near neighbours at the median and at the top tenth."""

    middle: float
    tail: float
    #: Whether the rise is both clear and large enough to matter.
    found: bool


def fading(maxima: xr.DataArray, by: str | None, metric: str | None) -> Fading:
    """Whether the dependence of nearest neighbours weakens as their maxima grow.

    Max-stability rules that out. The maxima are in memory.
    """
    sites = Sites.of(maxima, metric)
    blocks = Blocks.of(maxima)
    values = sites.arrange(maxima, time_dim(maxima)).values.reshape(len(sites), -1).astype(float)
    groups = group_members(blocks.month, blocks.grouping(by))
    for members in groups.values():
        values[:, members] = uniform_ranks(values[:, members])
    used = ~np.isnan(values).all(axis=1)
    chosen = some_sites(used, excerpt_size(len(blocks)))
    pairs = some_pairs(sites.points, np.flatnonzero(used), chosen, (sites.coincident, np.inf))
    first = values[pairs.first[pairs.nearest]]
    second = values[pairs.second[pairs.nearest]]
    return fading_of_pairs(first, second, blocks.start // 12, len(groups))


def fading_of_pairs(
    first: np.ndarray, second: np.ndarray, year: np.ndarray, n_groups: int
) -> Fading:
    """Compare the extremal coefficient of pairs at the median and in the tail.

    The coefficient ``log P(both stay below u) / log u`` is the same for every u if a pair is
    max-stable. The two series of each pair are along (pair, time), and have the same margins at all
    times. The margins were estimated separately in `n_groups` groups of times, such as months.
    """
    present = ~np.isnan(first + second)
    present &= present.sum(axis=1, keepdims=True) >= _MIN_TIMES
    if not present.any():
        return Fading(np.nan, np.nan, False)
    ranks = _untied(uniform_ranks(np.where(present, [first, second], np.nan)))
    # Each of these has the estimate first, and then the estimates without each year.
    middle = _coefficients(ranks <= _MIDDLE, present, year)
    tail = _coefficients(ranks <= _TAIL, present, year)
    n_pairs = present.any(axis=1).sum()
    rise = tail - middle - _RANK_BIAS * n_groups * n_pairs / present.sum()
    observed_years = year_sums(present.sum(axis=0), year) > 0
    clear = pvalue(rise, observed_years) < 2 * _FADING_SIGNIFICANCE  # The test is one-sided.
    return Fading(float(middle[0]), float(tail[0]), bool(clear and rise[0] > _MIN_RISE))


def _untied(ranks: np.ndarray) -> np.ndarray:
    """Break the ties among ranks at random, with a fixed seed.

    Ties would give the two sites different shares of extremes, which passes for fading.
    """
    if not _has_ties(ranks):
        return ranks
    noise = np.random.default_rng(0).uniform(size=ranks.shape)
    return uniform_ranks(ranks + noise / (4 * ranks.shape[-1]))


def _coefficients(below: np.ndarray, present: np.ndarray, year: np.ndarray) -> np.ndarray:
    """The coefficient of all pairs together, and then without each year in turn."""
    counts = [
        (below[0] & below[1]).sum(axis=0),
        below.sum(axis=(0, 1)) / 2,
        present.sum(axis=0),
    ]
    both, one, n = and_without_each(year_sums(np.array(counts), year))
    with np.errstate(all="ignore"):
        return np.log(both / n) / np.log(one / n)
