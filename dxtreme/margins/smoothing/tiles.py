"""Sums over neighbours, tile by tile. Tiles depend on the sites alone, never on the chunks."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.space.sites import EARTH_RADIUS_KM, Sites
from dxtreme.margins.smoothing.lattice import SUPPORT, Lattice, Totals, positions_in

# The sums of a tile take a few kilobytes a series for a moment.
_TILE_SERIES = 16_000


class Tile(NamedTuple):
    """The sites of a tile that have an estimate."""

    #: Their positions among all sites of the tile.
    rows: np.ndarray
    points: np.ndarray


@dataclass(frozen=True)
class Tiling:
    """A division of the sites' dimensions into tiles.

    Other dimensions, such as a height, are called layers and are never divided.
    """

    sites: Sites
    #: The sizes of the other dimensions.
    layers: dict[Any, int]
    chunks: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, sites: Sites, layers: Mapping[Any, int], n_groups: int) -> Self:
        """Choose the size of the tiles. `n_groups` counts the months or seasons fitted apart."""
        size = dask.config.get("dxtreme.smoothing-tile", _TILE_SERIES)
        room, sides = size / (n_groups * math.prod(layers.values())), {}
        for k, axis in enumerate(np.argsort(sites.shape, kind="stable")):
            side = max(1, round(room ** (1 / (len(sites.shape) - k))))
            sides[axis] = min(side, sites.shape[axis])
            room /= sides[axis]
        chunks = tuple(
            tuple(map(len, np.array_split(range(n), -(-n // sides[axis]))))
            for axis, n in enumerate(sites.shape)
        )
        return cls(sites, dict(layers), chunks)

    @property
    def dims(self) -> tuple[Any, ...]:
        """The dimensions of the sites, followed by those of the layers."""
        return (*self.sites.dims, *self.layers)

    def chunked(self, array: xr.DataArray) -> xr.DataArray:
        """The array with one chunk for each tile."""
        own: dict[Any, Any] = dict(zip(self.sites.dims, self.chunks, strict=True))
        sizes = tuple(own.get(dim, -1) for dim in array.dims)
        if array.chunks is None:  # Without a name, Dask does not hash the values.
            return array.copy(data=da.from_array(array.data, sizes, name=False))
        return array.copy(data=array.data.rechunk(sizes, method="tasks"))

    def site_numbers(self) -> list[np.ndarray]:
        """The sites of each tile, as positions among all sites."""
        numbers = np.arange(len(self.sites)).reshape(self.sites.shape)
        edges = [itertools.pairwise(np.cumsum((0, *sizes))) for sizes in self.chunks]
        boxes = itertools.product(*([slice(*pair) for pair in axis] for axis in edges))
        return [numbers[box].ravel() for box in boxes]

    def split(self, array: xr.DataArray) -> list[Any]:
        """For each tile, its delayed values along (*sites, *layers, ...)."""
        data = self.chunked(array.transpose(*self.dims, ...)).data
        return list(data.to_delayed(optimize_graph=False).ravel())

    def join(self, parts: Sequence[Any], more: Mapping[str, int]) -> xr.DataArray:
        """The inverse of `split`, for results that add the dimensions `more`."""
        rest, grid = (*self.layers.values(), *more.values()), tuple(map(len, self.chunks))
        blocks = np.empty(len(parts), object)
        for k, shape in enumerate(itertools.product(*self.chunks)):
            shaped = dask.delayed(np.reshape)(parts[k], (*shape, *rest))
            blocks[k] = da.from_delayed(shaped, (*shape, *rest), float)
        nested = blocks.reshape(grid + (1,) * len(rest)).tolist()
        return xr.DataArray(da.block(nested), dims=(*self.dims, *more))


def centred(tiles: Sequence[Tile], metric: str) -> list[Tile]:
    """Centre the tiles' positions, so that moving all the sites alike changes no result."""
    centre = np.concatenate([tile.points for tile in tiles]).mean(axis=0)
    if metric == "planar":
        return [tile._replace(points=tile.points - centre) for tile in tiles]
    x, y, z = np.where(np.abs(centre) < 1e-5 * EARTH_RADIUS_KM, 0.0, centre)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    axes = np.column_stack([east, np.cross(up, east), up])
    return [tile._replace(points=(tile.points - [x, y, z]) @ axes) for tile in tiles]


@dataclass(frozen=True)
class Neighbours:
    """Which tiles can reach which, and the exchange of sums between them."""

    #: Each tile as a Dask value, so that it travels once.
    tiles: list[Any]
    #: (tile, tile): the widest gap along any axis between the boxes around their sites.
    gaps: np.ndarray

    @classmethod
    def of(cls, tiles: Sequence[Tile]) -> Self:
        """Measure the gaps between the tiles. An empty tile is infinitely far from all."""
        low = np.array([tile.points.min(axis=0, initial=np.inf) for tile in tiles])
        high = np.array([tile.points.max(axis=0, initial=-np.inf) for tile in tiles])
        gaps = (low[:, None] - high).max(axis=-1)
        np.fill_diagonal(gaps, np.inf)
        return cls([dask.delayed(tile, traverse=False) for tile in tiles], np.fmax(gaps, gaps.T))

    def incoming(
        self,
        terms: Callable[[Any], np.ndarray],
        sources: Sequence[Any],
        reach: float,
        targets: Sequence[Any] | None = None,
    ) -> list[list[Any]]:
        """For each tile, the delayed totals that other tiles add to the nodes of its `targets`.

        `terms(source)` gives what the sites of a tile spread. Targets are all its sites by default.
        """
        near = [np.flatnonzero(row <= SUPPORT * reach) for row in self.gaps]
        nodes = [dask.delayed(_nodes)(tile, reach) for tile in targets or self.tiles]
        send = dask.delayed(functools.partial(_outgoing, terms), name="outgoing")
        sent = [
            send(source, tile, reach, [nodes[m] for m in others])
            for source, tile, others in zip(sources, self.tiles, near, strict=True)
        ]
        return [[sent[m] for m in others] for others in near]


def neighbour_sums(
    terms: np.ndarray, tile: Tile, reach: float, incoming: list[Totals], targets: Tile | None = None
) -> np.ndarray:
    """The weighted sums over all tiles at the `targets` of one, whose own sites have `terms`."""
    own = Lattice.around(tile.points, reach)
    if targets is None or len(targets.rows) == len(tile.rows):
        return own.gather([own.spread(terms), *incoming])
    wanted = Lattice.around(targets.points, reach)
    return wanted.gather([own.only(np.isin(own.keys, wanted.keys)).spread(terms), *incoming])


def _nodes(tile: Tile, reach: float) -> np.ndarray:
    return Lattice.around(tile.points, reach).keys


def _outgoing(
    terms: Callable[[Any], np.ndarray], source: Any, tile: Tile, reach: float, wanted: list[Any]
) -> Totals:
    lattice = Lattice.around(tile.points, reach)
    shared = np.zeros(len(lattice.keys), bool)
    for keys in wanted:
        shared[positions_in(lattice.keys, keys)[0]] = True
    return lattice.only(shared).spread(terms(source))
