"""Distance-weighted sums over all sites, at a cost that does not grow with the reach.

Each site spreads its values over the nearest nodes of a lattice by quadratic B-splines, and reads
the totals back with the same weights. Two sites then weigh each other by the product of two
splines, which is close to a Gaussian function of their distance. Tiles exchange only the totals
of nodes. On the sphere the lattice has three dimensions, so poles and the date line are ordinary.
The tiles depend on the sites alone, and never on the chunks of the data.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from dxtreme.data.space.sites import EARTH_RADIUS_KM, Sites
from dxtreme.parallel.scheduler import delayed_call, persist

#: The distance between nodes, in reaches. Each spline has a variance of a quarter of its square.
_SPACING = 2**0.5
#: Along any axis, sites that are more than so many reaches apart share no node.
SUPPORT = 3 * _SPACING
# A node's key packs its three indices.
_BITS = 21
#: No reach may be shorter than this share of the extent of the sites, or keys would overflow.
FINEST = 2.0 ** (2 - _BITS)


class Totals(NamedTuple):
    """Sums at some nodes."""

    #: Ascending.
    keys: np.ndarray
    #: (node, ...).
    sums: np.ndarray
    #: Whether all tiles have added to them, the one that receives them too.
    of_all_tiles: bool = False


#: What a tile gets from the others: some sets of totals, each by reach.
Incoming = Sequence[Mapping[float, Totals]]


@dataclass(frozen=True)
class Lattice:
    """The nodes around some sites, for one reach."""

    keys: np.ndarray
    #: (site, node).
    weights: sparse.csr_array

    @classmethod
    def around(cls, points: np.ndarray, reach: float) -> Self:
        """Build the lattice around some sites.

        `reach` is the standard deviation, along each axis, of the weights between sites.
        """
        position = points / (_SPACING * reach)
        nearest = np.rint(position)
        n_axes = points.shape[1]
        strides = 2 ** (_BITS * np.arange(n_axes))
        cells, cell = np.unique(nearest.astype(np.int64) @ strides, return_inverse=True)
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=n_axes))) @ strides
        # Each row of `touched` is sorted already, and a stable sort merges such runs quickly.
        touched = steps[:, None] + cells
        keys = np.sort(touched, axis=None, kind="stable")
        keys = keys[np.diff(keys, prepend=keys[:1] - 1) > 0]
        columns = np.searchsorted(keys, touched).T.astype(np.int32)[cell]
        weights = np.ones((len(points), 1))
        for t in (position - nearest).T:
            spline = _spline(t)
            weights = (weights[:, :, None] * spline[:, None]).reshape(len(t), 3 * weights.shape[1])
        starts = len(steps) * np.arange(len(points) + 1, dtype=np.int32)
        shape = len(points), len(keys)
        return cls(keys, sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape))

    def only(self, kept: np.ndarray) -> Self:
        """The lattice with only the nodes at which `kept` is true."""
        if kept.all():
            return self
        return type(self)(self.keys[kept], self.weights[:, kept])

    def shared_with(self, other: "Lattice") -> Self:
        """The lattice with only the nodes that the other has too."""
        return self.only(np.isin(self.keys, other.keys))

    def spread(self, values: np.ndarray) -> Totals:
        """What these sites add to each node. `values` is along (site, ...)."""
        return Totals(self.keys, _product(self.weights.T, values))

    def gather(self, parts: Sequence[Totals]) -> np.ndarray:
        """The weighted sums at these sites, of all that was spread in one or more `parts`."""
        total = np.zeros((len(self.keys), *parts[0].sums.shape[1:]))
        for part in parts:
            here, there = positions_in(self.keys, part.keys)
            total[here] += part.sums[there]
        return _product(self.weights, total)


def _spline(offset: np.ndarray) -> np.ndarray:
    """The weights of three nodes along one axis, at offsets from the middle one."""
    return np.stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2], axis=-1)


def own_weight(points: np.ndarray, reach: float) -> np.ndarray:
    """The weight that each site has in its own sum."""
    position = points / (_SPACING * reach)
    return (_spline(position - np.rint(position)) ** 2).sum(axis=-1).prod(axis=-1)


def positions_in(first: np.ndarray, second: np.ndarray) -> tuple[Any, Any]:
    """Where the keys that two ascending arrays share stand in each of them."""
    if first is second:
        return slice(None), slice(None)
    position = np.searchsorted(first, second)
    shared = position < len(first)
    shared[shared] = first[position[shared]] == second[shared]
    return position[shared], shared


def _product(matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), np.prod(values.shape[1:], dtype=int))
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


# The sums of a tile take a few kilobytes a series for a moment.
_TILE_SERIES = 16_000
# A series with more values than this, as of an ensemble, takes the room of several.
_USUAL_LENGTH = 64


class Tile(NamedTuple):
    """The sites of a tile that have an estimate."""

    #: Their positions among all sites of the tile.
    rows: np.ndarray
    points: np.ndarray


class Places(NamedTuple):
    """The coordinates of a tile's sites. Those of a grid are far smaller than its points."""

    coords: xr.Dataset
    dims: tuple[str, ...]
    metric: str

    def points(self) -> np.ndarray:
        """The positions, in the order of `dims`."""
        sites = Sites.of(self.coords, self.metric)
        on_grid = sites.points.reshape(*sites.shape, -1)
        order = [sites.dims.index(dim) for dim in self.dims]
        return on_grid.transpose(*order, -1).reshape(sites.points.shape)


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
    def of(cls, sites: Sites, layers: Mapping[Any, int], n_groups: int, n_values: int) -> Self:
        """Choose the size of the tiles.

        `n_groups` counts the months or seasons fitted apart, and `n_values` their maxima together.
        """
        size = dask.config.get("dxtreme.smoothing-tile", _TILE_SERIES)
        series_per_site = max(n_groups, n_values / _USUAL_LENGTH) * math.prod(layers.values())
        room = size / series_per_site
        sides = {}
        # Tiles are as near to cubes as can be. A short axis leaves its room to the longer ones.
        for k, axis in enumerate(np.argsort(sites.shape, kind="stable")):
            side = max(1, round(room ** (1 / (len(sites.shape) - k))))
            sides[axis] = min(side, sites.shape[axis])
            room /= sides[axis]
        chunks = []
        for axis, length in enumerate(sites.shape):
            pieces = np.array_split(range(length), math.ceil(length / sides[axis]))
            chunks.append(tuple(len(piece) for piece in pieces))
        return cls(sites, dict(layers), tuple(chunks))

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

    def coordinates(self, data: xr.DataArray) -> list[Any]:
        """For each tile, the coordinates that place its sites, as one Dask value."""
        coords = {name: data[name].variable for name in self.sites.names}
        places = xr.Dataset(coords=coords)
        edges = [itertools.pairwise(np.cumsum((0, *sizes))) for sizes in self.chunks]
        boxes = itertools.product(*([slice(*pair) for pair in axis] for axis in edges))
        own = (places.isel(dict(zip(self.sites.dims, box, strict=True))) for box in boxes)
        return [
            dask.delayed(Places(each, self.sites.dims, self.sites.metric), traverse=False)
            for each in own
        ]

    def split(self, array: xr.DataArray) -> list[Any]:
        """For each tile, its delayed values along (*sites, *layers, ...)."""
        data = self.chunked(array.transpose(*self.dims, ...)).data
        return list(data.to_delayed(optimize_graph=False).ravel())

    def join(self, parts: Sequence[Any], more: Mapping[str, int]) -> xr.DataArray:
        """The inverse of `split`, for results that add the dimensions `more`."""
        rest = (*self.layers.values(), *more.values())
        grid = tuple(map(len, self.chunks))
        blocks = np.empty(len(parts), object)
        for k, shape in enumerate(itertools.product(*self.chunks)):
            shaped = dask.delayed(np.reshape)(parts[k], (*shape, *rest))
            blocks[k] = da.from_delayed(shaped, (*shape, *rest), float)
        nested = blocks.reshape(grid + (1,) * len(rest)).tolist()
        return xr.DataArray(da.block(nested), dims=(*self.dims, *more))


class Frame(NamedTuple):
    """Axes at the centre of some sites, so that moving all of them alike changes no result."""

    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        """The frame of these points, which have three coordinates on the sphere."""
        centre = points.mean(axis=0)
        if len(centre) == 2:
            return cls(centre, np.eye(2))
        x, y, z = centre = np.where(np.abs(centre) < 1e-5 * EARTH_RADIUS_KM, 0.0, centre)
        lon = np.arctan2(y, x)
        lat = np.arctan2(z, np.hypot(x, y))
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.array([-np.sin(lon), np.cos(lon), 0.0])
        return cls(centre, np.column_stack([east, np.cross(up, east), up]))

    def placed(self, tile: Tile) -> Tile:
        """The tile with its points in this frame."""
        return tile._replace(points=(tile.points - self.centre) @ self.axes)


def box_around(tile: Tile) -> np.ndarray:
    """The least and the greatest coordinates of a tile, along (2, axis)."""
    low = tile.points.min(axis=0, initial=np.inf)
    return np.array([low, tile.points.max(axis=0, initial=-np.inf)])


# If a tile reaches more others than this on average, all tiles share one set of totals. So wide a
# reach has few nodes, and an exchange between all pairs of tiles would grow with their square.
_MOST_NEIGHBOURS = 12
# So many sets of totals are added by one task.
_FAN_IN = 16


@dataclass(frozen=True)
class Neighbours:
    """Which tiles can reach which, and the exchange of sums between them."""

    #: (tile, tile): the widest gap along any axis between the boxes around their sites.
    gaps: np.ndarray
    #: Sums pass from tile to tile only over gaps under this, and otherwise through shared totals.
    limit: float
    #: For each tile, a Dask value with the `_clearance` of its sites.
    clearances: Sequence[Any]

    @classmethod
    def of(cls, tiles: Sequence[Any], boxes: np.ndarray) -> Self:
        """Measure the gaps between tiles, which are Dask values, from the `box_around` each.

        An empty tile is infinitely far from all.
        """
        low = boxes[:, 0]
        high = boxes[:, 1]
        gaps = (low[:, None] - high).max(axis=-1)
        np.fill_diagonal(gaps, np.inf)
        gaps = np.fmax(gaps, gaps.T)
        limit = _widest_direct_gap(gaps, widths=(high - low).max(axis=-1))

        # On a sphere the boxes overlap widely, so they do not tell which sites lie near an edge.
        clearances = [
            delayed_call(_clearance, own, [tiles[k] for k in np.flatnonzero(row < limit).tolist()])
            for own, row in zip(tiles, gaps, strict=True)
        ]
        return cls(gaps, limit, persist("Neighbours", *clearances))

    def exchange(
        self,
        terms: Callable[[Any], np.ndarray],
        sources: Sequence[Any],
        reaches: Iterable[float],
        targets: Sequence[Tile] | None = None,
    ) -> list[list[Any]]:
        """For each tile, its `Incoming` as Dask values that have been computed.

        A source is a Dask value with the attribute `tile`, and `terms(source)` gives what the sites
        of that tile spread. If the sums will be read only at some `targets` in each tile, then far
        fewer nodes are sent.
        """
        reaches = sorted(set(reaches) - {0})
        if len(sources) == 1 or not reaches:
            return [[] for _ in sources]
        short = [reach for reach in reaches if SUPPORT * reach < self.limit]
        wide = reaches[len(short) :]
        widest_gap = SUPPORT * short[-1] if short else -np.inf
        near = [np.flatnonzero(row <= widest_gap) for row in self.gaps]

        send = dask.delayed(functools.partial(_outgoing, terms, short, wide), nout=2)
        sent = [
            send(source, clearance, _points_of(targets, others))
            for source, clearance, others in zip(sources, self.clearances, near, strict=True)
        ]
        to_all = [pair[1] for pair in sent]
        while len(to_all) > 1:
            firsts = range(0, len(to_all), _FAN_IN)
            to_all = [delayed_call(_added, to_all[k : k + _FAN_IN]) for k in firsts]
        # Each delayed value that is built on another copies its graph, unless that has been run.
        of_all, *to_near = persist("Neighbours", *to_all, *(pair[0] for pair in sent))
        return [[of_all, *(to_near[m] for m in others)] for others in near]


def _widest_direct_gap(gaps: np.ndarray, widths: np.ndarray) -> float:
    """The `Neighbours.limit` of tiles with these gaps between them."""
    most_pairs = _MOST_NEIGHBOURS * len(gaps)
    if most_pairs >= gaps.size or not (widths > 0).any():
        return np.inf
    # Around a pole so many tiles touch that their count alone would leave next to no gap. Shared
    # totals for a reach far under a tile's width have about as many nodes as the map has sites.
    by_count = np.sort(gaps, axis=None)[most_pairs]
    return float(max(by_count, np.median(widths[widths > 0]) / 2))


def neighbour_sums(
    terms: np.ndarray, tile: Tile, reach: float, incoming: Incoming, targets: Tile | None = None
) -> np.ndarray:
    """The weighted sums over all tiles at the `targets` of one, whose own sites have `terms`."""
    parts = [each[reach] for each in incoming if reach in each]
    at_all_sites = targets is None or len(targets.rows) == len(tile.rows)
    wanted = Lattice.around(tile.points if targets is None else targets.points, reach)
    if parts and parts[0].of_all_tiles:
        return wanted.gather(parts)
    if at_all_sites:
        return wanted.gather([wanted.spread(terms), *parts])
    own = Lattice.around(tile.points, reach)
    return wanted.gather([own.shared_with(wanted).spread(terms), *parts])


def _clearance(tile: Tile, others: Sequence[Tile]) -> np.ndarray:
    """How far each site is from the nearest in other tiles, as the widest gap along an axis."""
    if not others:
        return np.full(len(tile.points), np.inf)
    tree = KDTree(np.concatenate([other.points for other in others]), balanced_tree=False)
    return tree.query(tile.points, p=np.inf)[0]


def _points_of(targets: Sequence[Tile] | None, tiles: np.ndarray) -> np.ndarray | None:
    """The positions of the targets in some of the tiles, or None if every site is a target."""
    if targets is None or len(tiles) == 0:
        return None
    return np.concatenate([targets[k].points for k in tiles])


def _outgoing(
    terms: Callable[[Any], np.ndarray],
    short: list[float],
    wide: list[float],
    source: Any,
    clearance: np.ndarray,
    targets: np.ndarray | None,
) -> tuple[dict[float, Totals], dict[float, Totals]]:
    """What a tile sends to its neighbours, and what it sends to all tiles."""
    points = source.tile.points
    values = terms(source)
    to_near = {}
    for reach in short:
        reaches_out = clearance <= SUPPORT * reach
        lattice = Lattice.around(points[reaches_out], reach)
        if targets is not None:
            lattice = lattice.shared_with(Lattice.around(targets, reach))
        to_near[reach] = lattice.spread(values[reaches_out])
    return to_near, {reach: Lattice.around(points, reach).spread(values) for reach in wide}


def _added(parts: Sequence[Mapping[float, Totals]]) -> dict[float, Totals]:
    """The totals of several tiles together, for each reach."""
    added = {}
    for reach, first in parts[0].items():
        keys = np.unique(np.concatenate([part[reach].keys for part in parts]))
        sums = np.zeros((len(keys), *first.sums.shape[1:]))
        for part in parts:
            sums[np.searchsorted(keys, part[reach].keys)] += part[reach].sums
        added[reach] = Totals(keys, sums, of_all_tiles=True)
    return added
