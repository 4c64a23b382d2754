"""The plan of pairwise work: which sites, how far apart, and in which tiles."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError
from dxtreme.parallel.scheduler import on_a_worker
from dxtreme.parallel.tiles import (
    MAX_PAIRS,
    Tile,
    add_halos,
    check_pair_count,
    closest_distance,
    default_distance,
    neighbour_counts,
    split_by_pairs,
    split_for_windows,
    tile_terms,
)

#: About a day of one core at 45 maxima.
MAX_WINDOW_PAIRS = 5e10
_MANY_SITES = 20_000


@dataclass(frozen=True)
class Plan:
    """Tiles of the sites in use. No tile, and so no pair, spans two regions."""

    sites: Sites
    max_distance: float
    tiles: list[Tile]
    #: The region of each tile.
    regions: list[int]
    #: For each site, an estimate of its neighbours; 0 if it is not in use.
    neighbours: np.ndarray
    #: Set where each tile holds whole windows around its own sites, with all pairs among them.
    radius: float | None = None

    @classmethod
    def make(
        cls, sites: Sites, region: np.ndarray, n_times: int, max_distance: float | None
    ) -> Self:
        """Plan for the sites whose `region` is not negative. A worker does so if they are many."""
        cut = functools.partial(_cut_into_tiles, sites, region, n_times, max_distance, tile_terms())
        return cls(sites, *(on_a_worker(cut) if len(sites) > _MANY_SITES else cut()))

    def with_windows(self, radius: float) -> Self:
        """The same sites in overlapping tiles, for work on a window around each."""
        index = np.sort(np.concatenate([tile.own for tile in self.tiles]))
        tree = KDTree(self.sites.points[index])
        reach = self.sites.reach(radius)
        pairs = neighbour_counts(tree, reach, sample=2000) * self.neighbours[index] / 2
        if pairs.sum() > MAX_WINDOW_PAIRS:
            raise InputError(
                f"The windows of radius={radius:g} hold about {pairs.sum():.2g} pairs in all, and "
                f"the limit is {MAX_WINDOW_PAIRS:.0e}. Lower radius or max_distance."
            )
        local = add_halos(tree.data, split_for_windows(tree.data, pairs), reach, all_sides=True)
        tiles = [Tile(index[tile.sites], tile.n_own) for tile in local]
        return replace(self, tiles=tiles, regions=[0] * len(tiles), radius=radius)

    def with_neighbourhoods(self) -> Self:
        """The same tiles, each with every site within reach of its own."""
        index = np.sort(np.concatenate([tile.own for tile in self.tiles]))
        pieces = [np.searchsorted(index, tile.own) for tile in self.tiles]
        local = add_halos(self.sites.points[index], pieces, self.reach, all_sides=True)
        return replace(self, tiles=[Tile(index[tile.sites], tile.n_own) for tile in local])

    def sample_of_neighbourhoods(self, count: int, n_tiles: int) -> Self:
        """Tiles that own only so many sites, spread evenly, each with every site within reach."""
        index = np.sort(np.concatenate([tile.own for tile in self.tiles]))
        points = self.sites.points[index]
        in_compact_runs = KDTree(points).indices
        chosen = in_compact_runs[((np.arange(count) + 0.5) * len(index) / count).astype(int)]
        pieces = [np.sort(piece) for piece in np.array_split(chosen, n_tiles)]
        others = np.setdiff1d(in_compact_runs, chosen)
        *local, _ = add_halos(points, [*pieces, others], self.reach, all_sides=True)
        tiles = [Tile(index[tile.sites], tile.n_own) for tile in local]
        return replace(self, tiles=tiles, regions=[0] * n_tiles)

    @property
    def reach(self) -> float:
        """`max_distance` with its allowance for rounded coordinates."""
        return self.sites.reach(self.max_distance)


def _cut_into_tiles(
    sites: Sites, region: np.ndarray, n_times: int, max_distance: float | None, terms: float
) -> tuple[float, list[Tile], list[int], np.ndarray]:
    """The fields of a `Plan`, after its sites."""
    sites.check_located(region >= 0)
    members = _members(region)
    if max(map(len, members.values()), default=0) < 2:
        raise InputError(
            f"A pair needs two sites, but {(region >= 0).sum()} of the {len(sites)} have "
            "values, or no region has two. Check the selection, the mask and the margins."
        )
    trees = _trees(sites, members)
    distance = default_distance(trees) if max_distance is None else float(max_distance)
    reach = sites.reach(distance)
    check_pair_count(trees, reach)
    tiles = []
    regions = []
    neighbours = np.zeros(len(sites), np.int64)
    for (k, index), tree in zip(members.items(), trees, strict=True):
        neighbours[index] = neighbour_counts(tree, reach)
        pieces = split_by_pairs(tree.data, neighbours[index] / 2, n_times, terms)
        for tile in add_halos(tree.data, pieces, reach):
            tiles.append(Tile(index[tile.sites], tile.n_own))
            regions.append(k)
    if not neighbours.any():
        _check_any_pair(sites, trees, distance)
    return distance, tiles, regions, neighbours


def check_feasible(sites: Sites, region: np.ndarray, max_distance: float | None) -> None:
    """Refuse, before any value is read, a distance that is hopeless whichever sites have data."""
    if max_distance is None or _is_plainly_feasible(sites, region, max_distance):
        return
    if members := _members(np.where(np.isfinite(sites.points).all(axis=1), region, -1)):
        trees = _trees(sites, members)
        # Four cells in five may yet turn out to be empty.
        check_pair_count(trees, sites.reach(max_distance), slack=25)
        _check_any_pair(sites, trees, max_distance)


def _is_plainly_feasible(sites: Sites, region: np.ndarray, max_distance: float) -> bool:
    """Whether a random few of very many sites have some pairs, and far from too many."""
    if len(sites) <= 2 * _MANY_SITES:
        return False
    few = np.random.default_rng(0).choice(len(sites), _MANY_SITES, replace=False)
    few = few[np.isfinite(sites.points[few]).all(axis=1) & (region[few] == region.max())]
    if len(few) < _MANY_SITES / 2 or region.max() < 0:
        return False
    tree = KDTree(sites.points[few])
    reach = sites.reach(max_distance)
    pairs = neighbour_counts(tree, reach, sample=200).sum() / 2 * (len(sites) / len(few)) ** 2
    return bool(pairs < MAX_PAIRS and closest_distance([tree], sites.coincident, reach) <= reach)


def _members(region: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(region, kind="stable").astype(np.int32)
    numbers, starts = np.unique(region[order], return_index=True)
    pieces = zip(numbers, np.split(order, starts[1:]), strict=True)
    return {int(k): index for k, index in pieces if k >= 0}


def _trees(sites: Sites, members: dict[int, np.ndarray]) -> list[KDTree]:
    return [KDTree(sites.points[index], balanced_tree=False) for index in members.values()]


def _check_any_pair(sites: Sites, trees: list[KDTree], distance: float) -> None:
    reach = sites.reach(distance)
    if np.isfinite(closest := closest_distance(trees, sites.coincident, reach)) and closest > reach:
        raise InputError(
            f"No two sites are within max_distance={distance:g} {sites.units}".rstrip()
            + f"; the closest are {closest:.4g} apart. Raise max_distance, or leave it out.",
            advises=["max_distance"],
        )
