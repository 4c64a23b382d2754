"""The ground that each site stands for, and the site at which any position lies."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from dxtreme.data.space.areas import without_seam
from dxtreme.data.space.sites import EARTH_RADIUS_KM, on_sphere

#: The number that stands for no site.
NOWHERE = -1
#: Coordinates that differ by this share of a cell were the same before they were rounded.
ROUNDING = 0.01
# The same, for the last digits of a computed position.
_NOISE = 1e-7
# A gauge stands for the ground within so many times the distance to its fourth nearest neighbour.
_REACH = 1.5
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Places:
    """The positions of the values of an array, in degrees or on a plane."""

    east: xr.Variable
    north: xr.Variable
    #: The dimensions, in the order in which the values are flattened.
    sizes: dict[str, int]
    in_degrees: bool

    @functools.cached_property
    def points(self) -> np.ndarray:
        """Along (value, coordinate), such that the distance between points is Euclidean."""
        east = self.east.set_dims(self.sizes).values.ravel()
        north = self.north.set_dims(self.sizes).values.ravel()
        return self.as_points(east.astype(float), north.astype(float))

    def as_points(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Other positions in the same form as `points`."""
        if self.in_degrees:
            return on_sphere(east, north)
        return np.stack([east, north], axis=-1)

    @property
    def is_grid(self) -> bool:
        """Whether the values are cells with an extent, and not points."""
        return len(self.sizes) == 2 and min(self.sizes.values()) > 1

    @functools.cached_property
    def axes(self) -> "tuple[Axis, Axis] | None":
        """The eastward and the northward axis of a grid whose cells are rectangles."""
        if not self.is_grid:
            return None
        east = _along_one_dimension(self.east)
        north = _along_one_dimension(self.north)
        if east is None or north is None or east.dims == north.dims:
            return None
        if self.in_degrees:
            return Axis.of(east, "longitude"), Axis.of(north, "latitude")
        return Axis.of(east, "length"), Axis.of(north, "length")

    def patches(self) -> "Patches":
        """The cells of a grid as parallelograms."""
        if self.axes is None:
            points = self.points.reshape(*self.sizes.values(), -1)
            first, second = (side.reshape(self.points.shape) for side in _sides(points))
            return Patches(self.points, first, second)
        west, east = self.axes[0].edges(self.sizes)
        south, north = self.axes[1].edges(self.sizes)
        x = (west + east) / 2
        y = (south + north) / 2
        eastward = self.as_points(east, y) - self.as_points(west, y)
        northward = self.as_points(x, north) - self.as_points(x, south)
        return Patches(self.as_points(x, y), eastward, northward)


class Patches(NamedTuple):
    """The centre and the two sides of each cell, along (cell, coordinate)."""

    centre: np.ndarray
    first_side: np.ndarray
    second_side: np.ndarray


@dataclass(frozen=True)
class Axis:
    """The cells along one axis of a grid, in rising order. There may be gaps between them."""

    dim: str
    #: "longitude", "latitude" or "length".
    kind: str
    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: The index of each cell in the data, and the cell of each index. A globe may repeat one.
    index: np.ndarray
    cell: np.ndarray

    @classmethod
    def of(cls, coordinate: xr.Variable, kind: str) -> Self:
        """Edges lie midway between the centres, except where rows of an even grid are missing."""
        values = coordinate.values.astype(float)
        if kind == "longitude":
            values = without_seam(values)
            values = np.where(values >= values.min() + 360, values - 360, values)
        centre, index, cell = np.unique(values, return_index=True, return_inverse=True)
        gaps = np.diff(centre)
        multiples = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
        if (np.abs(multiples / np.round(multiples) - 1) < ROUNDING).all():
            gaps = gaps / np.round(multiples)
        lower = centre - np.r_[gaps[0], gaps] / 2
        upper = centre + np.r_[gaps, gaps[-1]] / 2
        if kind == "latitude":
            lower = lower.clip(min=-90)
            upper = upper.clip(max=90)
        return cls(str(coordinate.dims[0]), kind, centre, lower, upper, index, cell)

    def edges(self, sizes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper edge for each value of a flattened grid."""
        cell = xr.Variable(self.dim, self.cell).set_dims(sizes).values.ravel()
        return self.lower[cell], self.upper[cell]

    @property
    def width(self) -> np.ndarray:
        """The extent of each cell."""
        return self.upper - self.lower

    def find(self, positions: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The cell of each position. The two outer cells reach further by `margin` cells."""
        if self.kind == "longitude":
            middle = (self.lower[0] + self.upper[-1]) / 2
            positions = positions - 360 * np.round((positions - middle) / 360)
            if self.upper[-1] - self.lower[0] > 360 - ROUNDING * self.width[0]:
                margin = 1.0  # Rounding must not leave a crack in a whole globe.
        # A position on an edge belongs to the upper cell, whatever its last digits.
        lower = self.lower - _NOISE * self.width
        upper = self.upper + _NOISE * self.width
        lower[0] -= margin * self.width[0]
        upper[-1] += margin * self.width[-1]
        cell = np.searchsorted(lower, positions, side="right") - 1
        return np.where((cell >= 0) & (positions <= upper[cell]), cell, NOWHERE)

    def shares_of(self, other: "Axis", margin: float) -> sparse.csr_array:
        """Along (its index, our index), how each of its cells is shared among ours."""
        cuts = self._cuts_with(other, margin)
        middle = (cuts[:-1] + cuts[1:]) / 2
        source = np.searchsorted(other.lower, middle, side="right") - 1
        target = self.find(middle, margin)
        is_sliver = np.diff(cuts) <= ROUNDING * np.minimum(other.width[source], self.width[target])
        kept = (source >= 0) & (middle < other.upper[source]) & ~is_sliver

        if self.kind == "latitude":
            cuts = np.sin(np.radians(cuts))  # Its differences are in proportion to area.
        size = np.diff(cuts)
        totals = np.bincount(source[kept], size[kept], len(other.centre))
        met = kept & (target != NOWHERE)
        share = size[met] / totals[source[met]]
        shape = len(other.centre), len(self.cell)
        shares = sparse.csr_array((share, (source[met], self.index[target[met]])), shape)
        return shares[other.cell]

    def _cuts_with(self, other: "Axis", margin: float) -> np.ndarray:
        """The edges of both axes in order, so that between two of them each stays in one cell."""
        first = self.lower[0] - margin * self.width[0]
        last = self.upper[-1] + margin * self.width[-1]
        ours = np.r_[first, self.lower, self.upper, last]
        if self.kind == "longitude":
            ours = (ours - other.lower[0]) % 360 + other.lower[0]
            ours = np.r_[ours, ours + 360]
        return np.unique(np.r_[other.lower, other.upper, ours])


class Rectangles:
    """The cells of a grid with two independent axes."""

    def __init__(self, places: Places, axes: tuple[Axis, Axis]) -> None:
        self._places = places
        self._axes = axes

    @property
    def reach(self) -> float:
        """No point of a site lies further than this from it, even with a margin."""
        per_unit = np.radians(EARTH_RADIUS_KM) if self._places.in_degrees else 1.0
        return per_unit * sum(axis.width.max() for axis in self._axes)

    def locate(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The site of each point, or `NOWHERE`. The grid is widened by `margin` cells."""
        positions = points.T
        if self._places.in_degrees:
            x, y, z = points.T
            positions = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        inside = np.ones(len(points), bool)
        index = {}
        for axis, along in zip(self._axes, positions, strict=True):
            cell = axis.find(along, margin)
            inside &= cell != NOWHERE
            index[axis.dim] = axis.index[cell]
        sizes = self._places.sizes
        site = np.ravel_multi_index([index[dim] for dim in sizes], tuple(sizes.values()))
        return np.where(inside, site, NOWHERE)


class Parallelograms:
    """The cells of a curvilinear grid."""

    def __init__(self, places: Places) -> None:
        self._shape = tuple(places.sizes.values())
        self._centre, first, second = places.patches()
        sides = np.stack([first, second], axis=-1)
        has_extent = np.isfinite(self._centre).all(axis=1) & sides.any(axis=(1, 2))
        self._located = np.flatnonzero(has_extent)
        self._tree = KDTree(self._centre[self._located])
        # It turns an offset from a centre into a number of cells along each dimension.
        self._to_cells = np.linalg.pinv(sides)
        self._diagonal = np.linalg.norm(sides, axis=1).sum(axis=1)
        self.reach = float(self._diagonal.max())

    def locate(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The site of each point, or `NOWHERE`. The grid is widened by `margin` cells."""
        # The bound spares the tree a long search for points on the other side of the Earth.
        distance, found = self._tree.query(points, distance_upper_bound=self.reach)
        nearest = self._located[np.where(np.isfinite(distance), found, 0)]
        offset = np.einsum("pdc,pc->pd", self._to_cells[nearest], points - self._centre[nearest])
        position = np.column_stack(np.unravel_index(nearest, self._shape)) + offset
        index = np.clip(np.round(position), 0, np.subtract(self._shape, 1))
        inside = (np.abs(position - index) <= 0.5 + margin + ROUNDING).all(axis=1)
        inside &= distance <= self._diagonal[nearest]
        site = np.ravel_multi_index(tuple(index.astype(int).T), self._shape)
        return np.where(inside, site, NOWHERE)


class Gauges:
    """Scattered sites, each of which stands for the ground that is nearest to it, within reach."""

    def __init__(self, places: Places, used: np.ndarray) -> None:
        located = np.flatnonzero(np.isfinite(places.points).all(axis=1))
        # Of several gauges in one place, the first that is in use stands for it.
        located = located[np.argsort(~used[located], kind="stable")]
        points, first = np.unique(places.points[located], axis=0, return_index=True)
        self._sites = located[first]
        self._tree = KDTree(points)
        spacing = self._tree.query(points, [min(_NEIGHBOURS + 1, len(points))])[0][:, 0]
        # A gauge in a cluster also watches the land around it, but a remote one no continent.
        usual = spacing.clip(*np.quantile(spacing, [0.5, 0.9]))
        self._reaches = _REACH * usual + 1e-6  # A lone gauge has only its own position.
        self.reach = float(self._reaches.max())

    def locate(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """The site of each point, or `NOWHERE`. The reach of a gauge needs no `margin`."""
        distance, found = self._tree.query(points, distance_upper_bound=self.reach)
        nearest = np.where(np.isfinite(distance), found, 0)
        return np.where(distance <= self._reaches[nearest], self._sites[nearest], NOWHERE)


Cells = Rectangles | Parallelograms | Gauges


def cells_of(places: Places, used: np.ndarray) -> Cells:
    """The ground that each of some sites stands for."""
    if places.axes is not None:
        return Rectangles(places, places.axes)
    if places.is_grid:
        return Parallelograms(places)
    return Gauges(places, used)


def _along_one_dimension(coordinate: xr.Variable) -> xr.Variable | None:
    """A coordinate without the dimension along which it is constant, if that leaves an axis."""
    for dim in coordinate.dims:
        first = coordinate.isel({dim: 0})
        if coordinate.ndim == 2 and (coordinate == first).all():
            coordinate = first
            break
    is_axis = coordinate.ndim == 1 and np.isfinite(coordinate.values).all()
    if is_axis and np.ptp(coordinate.values) > 0:
        return coordinate
    return None


def _sides(points: np.ndarray) -> list[np.ndarray]:
    """The step to the next cell along each dimension, from whichever neighbours have a position."""
    sides = []
    for axis in (0, 1):
        before = np.diff(points, axis=axis, prepend=np.nan)
        after = np.diff(points, axis=axis, append=np.nan)
        known = np.isfinite(before).astype(int) + np.isfinite(after)
        sides.append((np.nan_to_num(before) + np.nan_to_num(after)) / np.maximum(known, 1))
    return sides
