"""Whether dependence weakens as maxima grow, which max-stability rules out."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import Blocks, group_members
from dxtreme.empirical.excerpt import excerpt_size, some_pairs, some_sites
from dxtreme.empirical.years import and_without_each, pvalue, year_sums
from dxtreme.margins.ranks import uniform_ranks

_MIDDLE, _TAIL = 0.5, 0.9
_MIN_RISE, _LEVEL = 0.04, 0.01
# Ranks raise the coefficient of the tail by up to this, divided by the values ranked together.
_RANK_BIAS = 1.1
_MIN_TIMES = 20


class Fading(NamedTuple):
    """The extremal coefficient of near neighbours at the median and at the top tenth."""

    middle: float
    tail: float
    #: Whether the rise is both clear and large enough to matter.
    found: bool


def fading(maxima: xr.DataArray, by: str | None, metric: str | None) -> Fading:
    """`fading_of_pairs` for some nearest neighbours among maxima that are in memory."""
    sites, blocks = Sites.of(maxima, metric), Blocks.of(maxima)
    values = sites.arrange(maxima, time_dim(maxima)).values.reshape(len(sites), -1).astype(float)
    groups = group_members(blocks.month, blocks.grouping(by))
    for members in groups.values():
        values[:, members] = uniform_ranks(values[:, members])
    used = ~np.isnan(values).all(axis=1)
    chosen = some_sites(used, excerpt_size(len(blocks)))
    pairs = some_pairs(sites.points, np.flatnonzero(used), chosen, (sites.coincident, np.inf))
    first, second = (values[numbers[pairs.nearest]] for numbers in pairs[:2])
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
    middle, tail = (_coefficients(ranks <= level, present, year) for level in (_MIDDLE, _TAIL))
    rise = tail - middle - _RANK_BIAS * n_groups * present.any(axis=1).sum() / present.sum()
    clear = pvalue(rise, year_sums(present.sum(axis=0), year) > 0) < 2 * _LEVEL
    return Fading(float(middle[0]), float(tail[0]), bool(clear and rise[0] > _MIN_RISE))


def _untied(ranks: np.ndarray) -> np.ndarray:
    """Break the ties among ranks at random, with a fixed seed.

    Ties would give the two sites different shares of extremes, which passes for fading.
    """
    if not (np.diff(np.sort(ranks)) == 0).any():
        return ranks
    noise = np.random.default_rng(0).uniform(size=ranks.shape)
    return uniform_ranks(ranks + noise / (4 * ranks.shape[-1]))


def _coefficients(below: np.ndarray, present: np.ndarray, year: np.ndarray) -> np.ndarray:
    """The coefficient of all pairs together, and then without each year in turn."""
    terms = (below[0] & below[1]).sum(axis=0), below.sum(axis=(0, 1)) / 2, present.sum(axis=0)
    both, one, n = and_without_each(year_sums(np.array(terms), year))
    with np.errstate(all="ignore"):
        return np.log(both / n) / np.log(one / n)
