"""Doubts about tied values, raised only where the ties move an estimate of dependence.

Series are along (site, time). The limits are where rounded or censored simulations began to
move an extremal coefficient or a probability by about 0.05.
"""

from collections.abc import Sequence

import numpy as np

from dxtreme.doubts import Doubt
from dxtreme.empirical.excerpt import at_checked_sites

# Of a series: the chance that two of its values are equal, and the share of its lowest value.
_MAX_TIE_CHANCE, _MAX_AT_LOWEST = 0.2, 0.35
_MAX_LOSS = 0.05
# How far the number of exceedances may be from that of an untied series, as a share of it.
_MAX_MISCOUNT = 0.25
# Fewer tied series than this share say little about the others.
_MIN_SHARE_OF_SERIES = 0.1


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
    if not (np.diff(np.sort(values)) == 0).any():
        return []
    heavy, checked = [], []
    for times in groups:
        chance, at_lowest = tie_shares(values[:, times])
        checked.append(at_lowest < 1)
        heavy.append(checked[-1] & ((chance > _MAX_TIE_CHANCE) | (at_lowest > _MAX_AT_LOWEST)))
    if not (opening := _opening(np.array(heavy), np.array(checked))):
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
    untied, size = np.arange(lower.shape[1]) + 0 * lower, n[:, None]
    with np.errstate(all="ignore"):
        if method == "extremal":
            loss = np.nansum(np.log((size - lower) / (size - untied)), axis=1) / n
        else:
            wins = (np.nansum((x / size) ** (block_size - 1), axis=1) for x in (lower, untied))
            loss = 1 - next(wins) / next(wins)
    checked = np.asarray((lower > 0).any(axis=1))
    if not (opening := _opening(checked & (loss > _MAX_LOSS), checked)):
        return []
    effect = "lower" if method == "extremal" else "raise"
    finding = (
        f"{opening} there are tied values, which {effect} the {method} estimate of concurrence, "
        f"here by up to about {np.mean(loss[checked & (loss > _MAX_LOSS)]):.2f}."
    )
    advice = (
        "For pairs use method='kendall', which allows for ties. For more sites, use values with "
        "more digits, or the model_concurrence of a max-stable fit."
    )
    return [
        Doubt(
            "ties_bias_concurrence",
            finding,
            advice,
            advises=[("concurrence_probability.method", "kendall")],
        )
    ]


def quantile_on_ties(exceeding: np.ndarray, sizes: np.ndarray, quantile: float) -> list[Doubt]:
    """Doubt a quantile of ranks that ties move to quite another level.

    `exceeding` counts the exceedances of each site, and `sizes` the values in each of its groups
    of times, along (site, group).
    """
    expected = (sizes - np.floor(quantile * (sizes + 1))).clip(0).sum(axis=1)
    off = np.abs(exceeding - expected) > np.maximum(_MAX_MISCOUNT * expected, 1.5)
    if not (opening := _opening(off, np.asarray(sizes.any(axis=1)))):
        return []
    low, high = np.quantile(exceeding[off] / sizes[off].sum(axis=1), [0, 1])
    shares = dict.fromkeys(f"{share:.1%}" for share in (low, high))
    finding = (
        f"{opening} the {quantile:g} quantile falls among tied values, such as rounded readings or "
        f"dry days, so {' to '.join(shares)} of the values count as extreme in place of "
        f"{1 - quantile:.1%}. That biases chi and what follows from it."
    )
    advice = (
        "For dry days choose a quantile above their share. For rounded readings use more digits, "
        "or add uniform noise as wide as the rounding step, which understates dependence a little."
    )
    return [Doubt("quantile_on_ties", finding, advice)]


def _count_lower(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value in rising order, how many are strictly lower; and the length of each series.

    Missing values come last, as NaN.
    """
    ordered = np.sort(values, axis=1)
    rises = np.ones(ordered.shape, bool)
    rises[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    lower = np.maximum.accumulate(rises * np.arange(ordered.shape[1]), axis=1)
    return np.where(np.isnan(ordered), np.nan, lower), (~np.isnan(ordered)).sum(axis=1)


def _opening(flagged: np.ndarray, checked: np.ndarray) -> str | None:
    """The start of a finding, if enough series are flagged. Sites are along the last axis."""
    if flagged.sum() <= _MIN_SHARE_OF_SERIES * checked.sum():
        return None
    return at_checked_sites(*(np.atleast_2d(x).any(axis=0).sum() for x in (flagged, checked)))
