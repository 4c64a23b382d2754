"""How many neighbours sites have, and their cut into tiles of equal work with their halos."""

import functools
import math
import numbers
import operator
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from scipy.spatial import KDTree

from dxtreme.errors import InputError

#: Terms in a tile: about a tenth of a second a pass, which dwarfs the scheduler's cost per task.
_TILE_TERMS = 16_000_000
# Finding a pair takes about 150 bytes for a moment, whatever the length of the series.
_MIN_TERMS_PER_PAIR = 32
# Each window searches all pairs of its tile, so those tiles stay small.
_TILE_WINDOWS = 400


@dataclass(frozen=True)
class Tile:
    """Site numbers: first the tile's own, then its halo."""

    sites: np.ndarray
    n_own: int

    @property
    def own(self) -> np.ndarray:
        """The sites that belong to no other tile."""
        return self.sites[: self.n_own]


def tile_terms() -> float:
    """The most terms in a tile, by the settings of this process."""
    return dask.config.get("dxtreme.tile-terms", _TILE_TERMS)


def split_by_pairs(
    points: np.ndarray, pairs: np.ndarray, n_times: int, terms: float
) -> list[np.ndarray]:
    """Pieces with at most so many `terms` each, given each site's share of the pairs.

    The cut depends on the data alone, never on the cluster, so that every sum is taken in the
    same order everywhere.
    """
    work = (pairs + 1.0) * max(n_times, _MIN_TERMS_PER_PAIR)
    return split_sites(points, work, work.sum() / terms)


def split_for_windows(points: np.ndarray, pairs: np.ndarray) -> list[np.ndarray]:
    """Pieces of a few hundred window centres, given the pairs in each window."""
    return split_sites(points, pairs + 1.0, len(points) / _TILE_WINDOWS)


def split_sites(points: np.ndarray, work: np.ndarray, at_least: float) -> list[np.ndarray]:
    """Halve the work along the widest extent of the sites, again and again."""
    pieces = [np.arange(len(points), dtype=np.int32)]
    for _ in range(max(0, math.ceil(math.log2(at_least)))):
        pieces = [half for piece in pieces for half in _halve(piece, points, work)]
    return [np.sort(piece) for piece in pieces]


def _halve(piece: np.ndarray, points: np.ndarray, work: np.ndarray) -> list[np.ndarray]:
    if len(piece) == 1:
        return [piece]
    located = points[piece]
    piece = piece[np.argsort(located[:, np.ptp(located, axis=0).argmax()], kind="stable")]
    done = np.cumsum(work[piece])
    return np.split(piece, [np.clip(np.searchsorted(done, done[-1] / 2), 1, len(piece) - 1)])


def add_halos(
    points: np.ndarray, pieces: list[np.ndarray], reach: float, *, all_sides: bool = False
) -> list[Tile]:
    """Give each tile the sites within reach in the chunk pairs that it owns.

    Each chunk pair has one owner, so each pair of sites is counted once. With `all_sides`, a
    tile gets every site within reach.
    """
    low = np.array([points[piece].min(axis=0) for piece in pieces])
    high = np.array([points[piece].max(axis=0) for piece in pieces])
    numbers = np.arange(len(pieces))
    tiles = []
    for k, piece in enumerate(pieces):
        # Ownership alternates, or the first tile of a crowd would get all of its work.
        owned = (numbers != k) & (all_sides | ((numbers > k) == ((numbers + k) % 2 == 1)))
        close = _box_distance(low, high, low[k], high[k]) <= reach
        halo = np.concatenate([piece[:0], *(pieces[m] for m in numbers[owned & close])])
        halo = halo[_box_distance(points[halo], points[halo], low[k], high[k]) <= reach]
        if len(halo):
            nearest, _ = KDTree(points[piece]).query(
                points[halo], distance_upper_bound=1.01 * reach
            )
            halo = halo[nearest <= reach]
        tiles.append(Tile(np.concatenate([piece, halo]), len(piece)))
    return tiles


def _box_distance(
    low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray
) -> np.ndarray:
    return np.linalg.norm(np.maximum(0, np.maximum(low - other_high, other_low - high)), axis=1)


def tile_series(values: np.ndarray | da.Array, tiles: list[Tile]) -> list[Any]:
    """For each tile, its rows of a (*sites, time) array: delayed if that is a Dask array.

    Every chunk is cut where it lives, so only the rows that a tile needs travel.
    """
    if isinstance(values, np.ndarray):
        return [_cut([values], tile.sites, values.ndim - 1)[0] for tile in tiles]
    return _delayed_rows([values], values.ndim - 1, tiles, operator.itemgetter(0))


def tile_arrays(arrays: Mapping[str, Any], dims: tuple[Any, ...], tiles: list[Tile]) -> list[Any]:
    """`tile_series` of several DataArrays that have the site dimensions `dims`, as a dict each.

    Lazy arrays are cut together, since the scheduler's work grows with the number of tasks.
    """
    values = [array.transpose(*dims, ...).data for array in arrays.values()]
    name = functools.partial(_named, list(arrays))
    if all(isinstance(array, np.ndarray) for array in values):
        return [name(_cut(values, tile.sites, len(dims))) for tile in tiles]
    return _delayed_rows(values, len(dims), tiles, name)


def _named(names: list[str], arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(names, arrays, strict=True))


def _delayed_rows(arrays: list[Any], axes: int, tiles: list[Tile], finish: Any) -> list[Any]:
    """For each tile, `finish` of its rows of all the arrays."""
    sizes = next(array for array in arrays if isinstance(array, da.Array)).chunks[:axes]
    blocks = [_blocks(array, (*sizes, *[-1] * (array.ndim - axes))) for array in arrays]
    token = uuid.uuid4().hex
    tasks = dict[Any, Task]()
    for number, tile in enumerate(tiles):
        chunk, row = _places(tile.sites, sizes)
        cuts = {k: (f"cut-{token}", number, k) for k in np.unique(chunk).tolist()}
        for k, key in cuts.items():
            own = List(
                *(TaskRef((x.name, *map(int, np.unravel_index(k, x.numblocks)))) for x in blocks)
            )
            tasks[key] = Task(key, _cut, own, row[chunk == k].astype(np.int32), axes)
        whole = (f"rows-{token}", number)
        order = np.argsort(chunk, kind="stable").astype(np.int32)
        tasks[whole] = Task(whole, _assemble, List(*map(TaskRef, cuts.values())), order, finish)
    graph = HighLevelGraph.from_collections(token, tasks, blocks)
    return [Delayed((f"rows-{token}", k), graph, layer=token) for k in range(len(tiles))]


def _blocks(array: Any, chunks: tuple[Any, ...]) -> da.Array:
    if isinstance(array, np.ndarray):  # Without a name, Dask does not hash the values.
        return da.from_array(array, chunks, name=False)
    return array.rechunk(chunks, method="tasks")


def _places(sites: np.ndarray, sizes: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The number of each site's chunk, and its row in that chunk."""
    chunk = np.zeros_like(sites)
    row = np.zeros_like(sites)
    position = np.unravel_index(sites, [sum(along) for along in sizes])
    for index, along in zip(position, map(np.array, sizes), strict=True):
        ends = np.cumsum(along)
        block = np.searchsorted(ends, index, side="right")
        chunk = chunk * len(along) + block
        row = row * along[block] + index - (ends - along)[block]
    return chunk, row


def _cut(blocks: list[np.ndarray], rows: np.ndarray, axes: int) -> list[np.ndarray]:
    return [block[np.unravel_index(rows, block.shape[:axes])] for block in blocks]


def _assemble(cuts: list[list[np.ndarray]], positions: np.ndarray, finish: Any) -> Any:
    order = np.argsort(positions)
    return finish([np.concatenate(pieces)[order] for pieces in zip(*cuts, strict=True)])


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
            f"{DEFAULT_NEIGHBOURS} neighbours.",
            advises=["max_distance"],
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
