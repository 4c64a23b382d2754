"""Cutting sites into compact tiles of equal work, each with the halo that it needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy.spatial import KDTree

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


def split_by_pairs(points: np.ndarray, pairs: np.ndarray, n_times: int) -> list[np.ndarray]:
    """Pieces with few enough terms each, given each site's share of the pairs.

    The cut depends on the data alone, never on the cluster, so that every sum is taken in the
    same order everywhere.
    """
    work = (pairs + 1.0) * max(n_times, _MIN_TERMS_PER_PAIR)
    return split_sites(
        points, work, work.sum() / dask.config.get("dxtreme.tile-terms", _TILE_TERMS)
    )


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


def tile_series(values: np.ndarray | da.Array, tiles: list[Tile], trailing: int = 1) -> list[Any]:
    """For each tile, its rows of a (*sites, time) array: delayed if that is a Dask array.

    In the place of time there may be several `trailing` axes.

    Every chunk is cut where it lives, so only the rows that a tile needs travel.
    """
    axes = values.ndim - trailing
    if isinstance(values, np.ndarray):
        return [values[np.unravel_index(tile.sites, values.shape[:axes])] for tile in tiles]
    values = values.rechunk(dict.fromkeys(range(-trailing, 0), -1), method="tasks")
    chunks = values.to_delayed(optimize_graph=False).ravel()
    return [_delayed_rows(chunks, values.chunks[:axes], tile.sites) for tile in tiles]


def tile_arrays(arrays: Mapping[str, Any], dims: tuple[Any, ...], tiles: list[Tile]) -> list[Any]:
    """`tile_series` of several DataArrays that have the site dimensions `dims`, as a dict each."""
    cuts = {
        k: tile_series(v.transpose(*dims, ...).data, tiles, v.ndim - len(dims))
        for k, v in arrays.items()
    }
    return [{name: cut[k] for name, cut in cuts.items()} for k in range(len(tiles))]


def _delayed_rows(chunks: np.ndarray, sizes: tuple[tuple[int, ...], ...], sites: np.ndarray) -> Any:
    chunk, row = np.zeros_like(sites), np.zeros_like(sites)
    position = np.unravel_index(sites, [sum(along) for along in sizes])
    for index, along in zip(position, map(np.array, sizes), strict=True):
        ends = np.cumsum(along)
        block = np.searchsorted(ends, index, side="right")
        chunk = chunk * len(along) + block
        row = row * along[block] + index - (ends - along)[block]
    cuts = [
        dask.delayed(_cut)(chunks[k], row[chunk == k].astype(np.int32), len(sizes))
        for k in np.unique(chunk)
    ]
    return dask.delayed(_assemble)(cuts, np.argsort(chunk, kind="stable").astype(np.int32))


def _cut(chunk: np.ndarray, rows: np.ndarray, axes: int) -> np.ndarray:
    return chunk[np.unravel_index(rows, chunk.shape[:axes])]


def _assemble(cuts: list[np.ndarray], positions: np.ndarray) -> np.ndarray:
    return np.concatenate(cuts)[np.argsort(positions)]
