"""What the checks of dependence rest on: an excerpt of the sites, and errors from whole years.

A few sites and pairs stand for all, so that a check costs the same on any grid.

Neighbouring sites share their storms and the days of a season share their weather, so neither the
number of pairs nor the number of times says how much the data knows. Sampling errors therefore
take years as the independent units, and come from leaving out one year after another.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtr

#: The pairs of each chosen site, from its nearest neighbour to its furthest.
PARTNERS = 5
#: With fewer years than this, no sampling error is estimated and nothing is tested.
MIN_YEARS = 5
# An excerpt has about so many values, within these limits on its sites.
_VALUES = 15_000
_FEWEST_SITES = 16
_MOST_SITES = 200
_MANY_SITES = 100_000
# The fractional parts of its multiples are spread evenly, and never repeat.
_GOLDEN_SECTION = (5**0.5 - 1) / 2


class SitePairs(NamedTuple):
    """Pairs of sites, by their numbers."""

    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray
    #: Whether the second site is the nearest neighbour of the first.
    nearest: np.ndarray


def excerpt_size(n_times: int) -> int:
    """How many sites to check: fewer, the longer their series."""
    return int(np.clip(_VALUES // n_times, _FEWEST_SITES, _MOST_SITES))


def some_sites(weight: np.ndarray, count: int) -> np.ndarray:
    """The numbers of up to `count` sites, spread over all in proportion to their weights."""
    candidates = np.flatnonzero(weight > 0)
    if len(candidates) <= count:
        return candidates
    total = np.cumsum(weight[candidates], dtype=float)
    # Even strides could land in one column of a grid, so each is shifted by another amount.
    shift = (np.arange(count) * _GOLDEN_SECTION) % 1
    marks = (np.arange(count) + shift) / count
    return np.unique(candidates[np.searchsorted(total, marks * total[-1], side="right")])


def some_pairs(
    points: np.ndarray, members: np.ndarray, chosen: np.ndarray, limits: tuple[float, float]
) -> SitePairs:
    """Pairs of each chosen site with some of the members, at distances within the limits.

    The partners are spread evenly over the square root of their rank by distance, which on a
    plane spreads them evenly over the distances.
    """
    shortest, longest = limits
    if len(members) > _MANY_SITES:  # A tree of them all would be the client's largest object.
        members = _near(points, members, chosen, longest)
    tree = KDTree(points[members], balanced_tree=False, compact_nodes=False)
    columns = [np.empty((4, 0))]
    for site, near in zip(chosen, tree.query_ball_point(points[chosen], longest), strict=True):
        others = members[near]
        distance = np.linalg.norm(points[others] - points[site], axis=1)
        # Equally distant partners take turns, or every pair would point the same way.
        turn = ((others + 1) * (site + 1) * _GOLDEN_SECTION) % 1
        order = np.lexsort((turn, distance.astype("f4")))
        order = order[distance[order] > shortest]
        if not len(order):
            continue
        roots = np.linspace(1, len(order) ** 0.5, PARTNERS)
        ranks = np.unique((roots**2).round()).astype(int) - 1
        taken = order[ranks]
        columns.append(
            np.array([np.full(len(taken), site), others[taken], distance[taken], ranks == 0])
        )
    first, second, distance, nearest = np.concatenate(columns, axis=1)
    return SitePairs(first.astype(int), second.astype(int), distance, nearest > 0)


def _near(points: np.ndarray, members: np.ndarray, chosen: np.ndarray, reach: float) -> np.ndarray:
    """The members within about `reach` of a chosen site."""
    tree = KDTree(points[chosen])
    within = []
    for piece in np.array_split(members, len(members) // _MANY_SITES):
        distance, _ = tree.query(points[piece], distance_upper_bound=1.01 * reach)
        within.append(np.isfinite(distance))
    return members[np.concatenate(within)]


def distance_classes(distance: np.ndarray, count: int = 4) -> np.ndarray:
    """The class of each pair, from 0. Classes are about equal in size, and split no distance."""
    edges = np.quantile(distance, np.arange(1, count) / count, method="lower") * (1 + 1e-3)
    return np.unique(np.searchsorted(edges, distance), return_inverse=True)[1]


def at_checked_sites(flagged: int, checked: int) -> str:
    """The opening of a finding that rests on an excerpt: "At 12 of the 200 sites checked"."""
    return f"At {int(flagged):,} of the {checked:,} sites checked"


def year_sums(terms: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Sum terms within each year that occurs, from (..., time) to (..., year)."""
    order = np.argsort(year, kind="stable")
    starts = np.unique(year[order], return_index=True)[1]
    return np.add.reduceat(terms[..., order], starts, axis=-1, dtype=float)


def and_without_each(sums: np.ndarray) -> np.ndarray:
    """Along the last axis: the total, and then the totals that each omit one year."""
    total = sums.sum(axis=-1, keepdims=True)
    return np.concatenate([total, total - sums], axis=-1)


def jackknife_error(without: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The standard error, from estimates that each omit one of the years along the last axis.

    `used` says which of those years have any data.
    """
    n = used.sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = (without * used).sum(axis=-1) / n
        deviations = (without - mean[..., None]) * used
        return np.sqrt((n - 1) / n * (deviations**2).sum(axis=-1))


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
