"""How many neighbours sites have: the size of pairwise work, known before it starts."""

import numbers

import numpy as np
from scipy.spatial import KDTree

from dxtreme.errors import InputError

#: Koh et al.'s truncation: a 5 x 5 square of grid cells.
DEFAULT_NEIGHBOURS = 24
#: Pairs take 8 bytes each across the cluster, so this is 16 GB.
MAX_PAIRS = 2_000_000_000
_EXACT_SITES = 40_000


def check_distance(name: str, value: object) -> None:
    """Refuse a distance that is neither None nor a positive number."""
    if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
        raise InputError(f"{name} must be a positive distance, not {value!r}.")


def default_distance(trees: list[KDTree]) -> float:
    """The distance that gives the median site 24 neighbours within its tree; inf in small ones."""
    reached = np.concatenate(
        [tree.query(tree.data[_sample(tree)], [DEFAULT_NEIGHBOURS + 1])[0][:, 0] for tree in trees]
    )
    return float(np.sort(reached)[len(reached) // 2])


def neighbour_counts(tree: KDTree, reach: float, sample: int = _EXACT_SITES) -> np.ndarray:
    """The other sites within reach of each. In large sets, close sites share one count."""
    if np.isinf(reach):
        return np.full(tree.n, tree.n - 1)
    stride = -(-tree.n // sample)
    # `indices` lists the sites leaf by leaf, so those in a run are close together.
    found = tree.query_ball_point(tree.data[tree.indices[::stride]], reach, return_length=True)
    counts = np.empty(tree.n, np.int64)
    counts[tree.indices] = np.repeat(found - 1, stride)[: tree.n]
    return counts


def check_pair_count(trees: list[KDTree], reach: float, slack: float = 1) -> None:
    """Refuse more pairs than the limit, from a sample small enough to answer at once."""
    sites = sum(tree.n for tree in trees)
    if sites * (sites - 1) / 2 <= MAX_PAIRS:
        return
    pairs = sum(neighbour_counts(tree, reach, sample=200).sum() for tree in trees) / 2
    if pairs > slack * MAX_PAIRS:
        raise InputError(
            f"max_distance={reach:.4g} joins {sites:,} sites into about {pairs:.2g} pairs, and the "
            f"limit is {MAX_PAIRS:.0e}. Lower max_distance, or leave it out for "
            f"{DEFAULT_NEIGHBOURS} neighbours."
        )


def closest_distance(trees: list[KDTree], coincident: float, enough: float) -> float:
    """The shortest distance between two different places, or any that is short `enough`."""
    closest = np.inf
    for tree in trees:
        for first in range(0, tree.n, 1000):
            near = tree.query(tree.data[first : first + 1000], 8)[0]
            if (closest := near[near > coincident].min(initial=closest)) <= enough:
                return float(closest)
    return float(closest)


def _sample(tree: KDTree) -> np.ndarray:
    return tree.indices[:: -(-tree.n // (5 * _EXACT_SITES))]
