"""Arranging sites in levels from coarse to fine, for `kernels.maxstable.multiscale`."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dxtreme.kernels.maxstable.multiscale import Field, PowerLaw, fill_rows, thinned
from dxtreme.kernels.maxstable.storms import Tree

#: A site is kriged from its 20 nearest sites on all coarser levels, from 8 more that leave out the
#: finest of those levels, and from 4 that leave out two. The far ones keep the variogram right at
#: long distances.
N_COARSER = (20, 8, 4)
#: A site's value uses the noise of up to so many sites on its own level, itself included.
N_PEERS = 16
#: A storm is not followed to finer sites if it would have to rise by this many standard deviations
#: to exceed the threshold there.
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
    points = points[order]
    level_ends = np.cumsum([len(level) for level in levels])
    coarser = np.zeros((len(points), sum(N_COARSER)), np.uint32)
    peers = np.zeros((len(points), N_PEERS), np.uint32)
    n_peers = np.zeros(len(points), np.int64)
    # The first level is one site, which has no neighbours.
    for above, (start, stop) in enumerate(pairwise(level_ends)):
        rows = slice(start, stop)
        coarser[rows] = _coarser_neighbours(points, points[rows], level_ends[above::-1])
        peers[rows], n_peers[rows] = _earlier_peers(points[rows])
        peers[rows] += int(start)
    field = Field(coarser, np.zeros(coarser.shape), peers, np.zeros(peers.shape, np.float32))
    fill_rows(law, points, field, n_peers)
    return Hierarchy(order, points, field, _tree(law, points, parent=coarser[:, 0]))


def nearest_sites(points: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` points that are nearest to each target, the nearest first."""
    return KDTree(points).query(targets, count)[1].reshape(-1, count).astype(np.uint32)


def _levels(points: np.ndarray) -> list[np.ndarray]:
    """The sites of each level, the coarsest first.

    The sites are thinned until no two lie within a radius, and those that go make the finest level.
    That is repeated with twice the radius, until one site is left.
    """
    distances, _ = KDTree(points).query(points, 2)
    gaps = distances[:, 1]  # From each site to the nearest other one.
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    # On a square grid, a radius between the diagonal and two steps keeps every other row and
    # column. Where some sites crowd, the radius starts at a half or a quarter and so on of that,
    # so that few pairs are close at any time.
    radius = 1.7 * np.median(gaps) if len(gaps) else 1.0
    radius /= 2.0 ** np.floor(np.log2(radius / gaps.min(initial=radius)))
    kept = np.arange(len(points))
    levels = []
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
    width = sum(N_COARSER)
    found = np.repeat(nearest_sites(points[: ends[0]], targets, 1), width, axis=1)
    filled = 0
    for end, count in zip(ends, N_COARSER, strict=False):
        if ends[0] <= width:  # There is room for all the coarser sites.
            count = width - filled
        # Some of these were found already, so more are looked up than are needed.
        near = nearest_sites(points[:end], targets, min(end, count + filled // 2))
        is_new = ~(near[:, :, None] == found[:, None, :filled]).any(axis=2)
        place = np.cumsum(is_new, axis=1) - 1
        row, column = np.nonzero(is_new & (place < count))
        found[row, filled + place[row, column]] = near[row, column]
        filled += count
        if filled == width:
            break
    return found


def _earlier_peers(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each site of one level, its peers and their number.

    The peers are the near sites that come before it, in order, and then the site itself, which is
    repeated to fill the row.
    """
    own = np.arange(len(points), dtype=np.uint32)[:, None]
    near = nearest_sites(points, points, min(len(points), 2 * N_PEERS - 1))
    is_peer = near < own
    is_peer &= np.cumsum(is_peer, axis=1, dtype=np.int8) < N_PEERS
    padded = np.column_stack([np.where(is_peer, near, own), np.repeat(own, N_PEERS, axis=1)])
    return np.sort(padded, axis=1)[:, :N_PEERS], is_peer.sum(axis=1) + 1


def _tree(law: PowerLaw, points: np.ndarray, parent: np.ndarray) -> Tree:
    """The tree in which each site is a child of its `parent`, with the depth of each branch.

    A branch is a site with all its descendants. It is skipped if the storm at its parent is more
    than that depth below the threshold. Given that a storm exceeds the threshold at a site, its
    logarithm at another is lower by a normal amount with mean g and variance 2 g, for their
    semivariogram g. So a depth of g + DEPTH sqrt(2 g), with g from the parent to the branch's
    farthest site, loses a share of under Phi(-DEPTH) of the exceedances.
    """
    n_sites = len(points)
    # Every site climbs toward the root, and widens each branch that it belongs to.
    extent = np.zeros(n_sites)
    site = np.arange(1, n_sites)
    branch = site
    while len(site):
        above = parent[branch]
        np.maximum.at(extent, branch, np.linalg.norm(points[site] - points[above], axis=1))
        site = site[above > 0]
        branch = above[above > 0]
    gamma = law.strength * extent**law.smooth
    depth = gamma + DEPTH * np.sqrt(2 * gamma)
    parent = np.append(n_sites, parent[1:])  # Site 0 is the child of the root, which is no site.
    children = np.lexsort((-depth, parent))
    start = np.searchsorted(parent[children], np.arange(n_sites + 2))
    return Tree(start, children.astype(np.uint32), depth[children])
