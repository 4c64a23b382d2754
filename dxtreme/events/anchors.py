"""The anchors about which events are stretched, and the tiles and regions that hold them.

A tile is one chunk of the fields. An anchor is a small group of sites within a tile, and its value
in a window is their largest, so no site passes the level of events unless its anchor does. A region
is a group of tiles whose anchors propose their events in one task.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from dxtreme.data.time.event_windows import evenly_spread

# If an event reaches at most so many sites, each is an anchor. Otherwise it reaches about so many.
_MOST_SINGLE_SITES = 600
_ANCHORS_IN_REACH = 150
# The side of a region is at least so many times that of a tile.
_TILES_ALONG_REGION = 4


class TileSites(NamedTuple):
    """The sites of one tile that have a model, in the order of their anchors."""

    #: The position of its chunk among all chunks, and those of its sites within that chunk.
    chunk: int
    position: np.ndarray
    #: Among all sites.
    numbers: np.ndarray
    #: Where the sites of each of its anchors begin.
    first_site: np.ndarray
    #: The number of its first anchor among all anchors.
    first_anchor: int

    @property
    def anchors(self) -> np.ndarray:
        """The numbers of its anchors."""
        return self.first_anchor + np.arange(len(self.first_site))


class Region(NamedTuple):
    """Some tiles, by their positions."""

    tiles: list[int]
    #: Those and all others that its events can reach.
    reached: list[int]


@dataclass(frozen=True)
class Anchors:
    """The geometry of a model, which follows from its sites and its reach alone."""

    tiles: list[TileSites]
    regions: list[Region]
    #: The position of each anchor.
    points: np.ndarray
    #: An event reaches the sites of the anchors within this distance of its own.
    reach: float

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        has_model: np.ndarray,
        chunks: tuple[tuple[int, ...], ...],
        reach: float,
    ) -> Self:
        """`has_model` has the shape of the fields. `points` lists one variable's sites."""
        spacing = _spacing(points[np.flatnonzero(has_model) % len(points)], reach)
        every_number = np.arange(has_model.size).reshape(has_model.shape)
        edges = [itertools.pairwise(np.cumsum([0, *lengths])) for lengths in chunks]
        tiles = []
        centres: list[np.ndarray] = []
        n_anchors = 0
        for chunk, box in enumerate(itertools.product(*edges)):
            index = tuple(slice(*ends) for ends in box)
            position = np.flatnonzero(has_model[index])
            if not len(position):
                continue
            numbers = every_number[index].ravel()[position]
            own = points[numbers % len(points)]
            cell = _cells(own, spacing)
            order = np.argsort(cell, kind="stable")
            first_site = np.flatnonzero(np.diff(cell[order], prepend=-1))
            tiles.append(TileSites(chunk, position[order], numbers[order], first_site, n_anchors))
            centres.append(np.add.reduceat(own[order], first_site) / np.bincount(cell)[:, None])
            n_anchors += len(first_site)
        return cls(tiles, _regions(centres, reach), np.concatenate(centres), reach)


def _cells(points: np.ndarray, spacing: float) -> np.ndarray:
    """Number the boxes of this side that hold the points. With 0, each point has its own."""
    if not spacing:
        return np.argsort(np.lexsort(points.T))
    box = np.floor((points - points.min(axis=0)) / spacing).astype(np.int64)
    key = np.ravel_multi_index(tuple(box.T), box.max(axis=0) + 1)
    return np.unique(key, return_inverse=True)[1]


def _spacing(points: np.ndarray, reach: float) -> float:
    """The side of an anchor's box, or 0 if every site is an anchor."""
    in_reach = float(len(points))
    if np.isfinite(reach):
        few = evenly_spread(points, 100)
        in_reach = np.median(KDTree(points).query_ball_point(few, reach, return_length=True))
    if in_reach <= _MOST_SINGLE_SITES:
        return 0.0
    wanted = len(points) * _ANCHORS_IN_REACH / in_reach
    spacing = np.ptp(points, axis=0).max() / np.sqrt(wanted)
    for _ in range(3):
        spacing *= np.sqrt((_cells(points, spacing).max() + 1) / wanted)
    return float(spacing)


def _regions(centres: list[np.ndarray], reach: float) -> list[Region]:
    """`centres` has the positions of each tile's anchors."""
    everything = list(range(len(centres)))
    if not np.isfinite(reach):
        return [Region(everything, everything)]
    width = np.median([np.ptp(each, axis=0).max() for each in centres])
    middles = np.array([each.mean(axis=0) for each in centres])
    region_of_tile = _cells(middles, max(_TILES_ALONG_REGION * width, 2 * reach))
    radius = np.array(
        [
            np.linalg.norm(each - middle, axis=1).max()
            for each, middle in zip(centres, middles, strict=True)
        ]
    )
    regions = []
    for region in range(region_of_tile.max() + 1):
        tiles = np.flatnonzero(region_of_tile == region).tolist()
        tree = KDTree(np.concatenate([centres[k] for k in tiles]))
        may_be_near = np.flatnonzero(tree.query(middles)[0] <= reach + radius).tolist()
        reached = [k for k in may_be_near if tree.query(centres[k])[0].min() <= reach]
        regions.append(Region(tiles, reached))
    return regions
