"""Arranging sites from coarse to fine, for the field of `kernels.storms.multiscale`."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dxtreme.kernels.maxstable.multiscale import Field, PowerLaw, fill_rows, thinned
from dxtreme.kernels.maxstable.storms import Tree

#: A site is kriged from its nearest ones on all coarser levels, and then from a few more each time
#: that the finest of those is left out. The far ones keep the variogram right at long distances.
N_COARSER = (20, 8, 4)
#: The most sites on its own level whose noise it shares, with itself.
N_PEERS = 16
#: A branch is left where an exceedance on it would need a rise of this many standard deviations.
DEPTH = 3.0


class Hierarchy(NamedTuple):
    """The sites in levels from coarse to fine, with the field and the tree in that order."""

    #: For each site in this order, its row among the points that were given.
    order: np.ndarray
    points: np.ndarray
    field: Field
    tree: Tree


def hierarchy(law: PowerLaw, points: np.ndarray) -> Hierarchy:
    """The field at these points, and the tree along which a storm is refined."""
    levels = _levels(points)
    order = np.concatenate(levels)
    points, edges = points[order], np.cumsum([len(level) for level in levels])
    coarser = np.zeros((len(points), sum(N_COARSER)), np.uint32)
    peers, n_peers = np.zeros((len(points), N_PEERS), np.uint32), np.zeros(len(points), np.int64)
    for level, (start, stop) in enumerate(pairwise(edges)):
        rows = slice(start, stop)
        coarser[rows] = _coarser_neighbours(points, points[rows], edges[level::-1])
        peers[rows], n_peers[rows] = _earlier_peers(points[rows])
        peers[rows] += int(start)
    field = Field(coarser, np.zeros(coarser.shape), peers, np.zeros(peers.shape, np.float32))
    fill_rows(law, points, field, n_peers)
    return Hierarchy(order, points, field, _tree(law, points, coarser[:, 0]))


def nearest_sites(points: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` points that are nearest to each target, the nearest first."""
    return KDTree(points).query(targets, count)[1].reshape(-1, count).astype(np.uint32)


def _levels(points: np.ndarray) -> list[np.ndarray]:
    """Thin the sites at a radius that doubles, until one is left. Each pass drops a level."""
    kept, levels = np.arange(len(points)), []
    gaps = KDTree(points).query(points, 2)[0][:, 1]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    # A radius between the diagonal of a square grid and two steps leaves every other row and
    # column. Where the sites crowd, halving it first keeps the pairs few.
    radius = 1.7 * np.median(gaps) if len(gaps) else 1.0
    radius /= 2.0 ** np.floor(np.log2(radius / gaps.min(initial=radius)))
    while len(kept) > 1:
        pairs = KDTree(points[kept]).query_pairs(radius, output_type="ndarray")
        if len(pairs):
            stays = thinned(len(kept), pairs[np.argsort(pairs[:, 0], kind="stable")])
            levels.append(kept[~stays])
            kept = kept[stays]
        radius *= 2
    return [kept, *reversed(levels)]


def _coarser_neighbours(points: np.ndarray, targets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The near sites of each target among the coarser levels.

    `ends` says where each of those levels ends, the finest first. If there are too few sites, the
    nearest is repeated.
    """
    found = np.repeat(nearest_sites(points[: ends[0]], targets, 1), sum(N_COARSER), axis=1)
    filled = 0
    for end, count in zip(ends, N_COARSER, strict=False):
        if ends[0] <= sum(N_COARSER):
            count = sum(N_COARSER) - filled
        near = nearest_sites(points[:end], targets, min(end, count + filled // 2))
        new = ~(near[:, :, None] == found[:, None, :filled]).any(axis=2)
        place = np.cumsum(new, axis=1) - 1
        row, column = np.nonzero(new & (place < count))
        found[row, filled + place[row, column]] = near[row, column]
        if (filled := filled + count) == sum(N_COARSER):
            break
    return found


def _earlier_peers(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's near neighbours that precede it, in order and then itself, and their number."""
    own = np.arange(len(points), dtype=np.uint32)[:, None]
    near = nearest_sites(points, points, min(len(points), 2 * N_PEERS - 1))
    earlier = near < own
    earlier &= np.cumsum(earlier, axis=1, dtype=np.int8) < N_PEERS
    rows = np.column_stack([np.where(earlier, near, own), np.repeat(own, N_PEERS, axis=1)])
    return np.sort(rows, axis=1)[:, :N_PEERS], earlier.sum(axis=1) + 1


def _tree(law: PowerLaw, points: np.ndarray, parent: np.ndarray) -> Tree:
    """Find how far below the threshold a site must be for a branch under it not to matter.

    Given that a storm exceeds the threshold at a site, its logarithm at another is lower by a
    normal amount with mean g and variance 2 g, for their semivariogram g. So a depth of
    g + DEPTH sqrt(2 g), at the branch's farthest site, loses under Phi(-DEPTH) of its exceedances.
    """
    extent = np.zeros(len(points))
    site = branch = np.arange(1, len(points))
    while len(site):
        above = parent[branch]
        np.maximum.at(extent, branch, np.linalg.norm(points[site] - points[above], axis=1))
        site, branch = site[above > 0], above[above > 0]
    gamma = law.strength * extent**law.smooth
    depth = gamma + DEPTH * np.sqrt(2 * gamma)
    parent = np.append(len(points), parent[1:])
    children = np.lexsort((-depth, parent))
    start = np.searchsorted(parent[children], np.arange(len(points) + 2))
    return Tree(start, children.astype(np.uint32), depth[children])
