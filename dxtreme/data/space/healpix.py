"""HEALPix cells as xdggs, the CF conventions and easy.gems describe them, and where they lie.

The centres follow from a few formulas (Gorski et al. 2005), so a plain install can place them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr

from dxtreme.data.axes import Labelled, find_time

_NESTED = {"nested": True, "nest": True, "ring": False}
_CELL_NAMES = ("cell", "cells", "cell_ids", "healpix_index", "ncells", "pixel", "pix")
_MOST_LEVELS = 29
_CELLS_AT_ONCE = 2**20
# Of the twelve base cells: the ring of the southern corner, in units of a side, and the longitude
# of the centre, in eighths of a turn.
_BASE_RING = np.repeat([2, 3, 4], 4)
_BASE_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


@dataclass(frozen=True)
class Healpix:
    """A HEALPix grid, and the numbers of those of its cells that some data has."""

    #: The number of cells along one side of a base cell, which is usually called nside.
    side: int
    is_nested: bool
    #: A name or the attributes of an ellipsoid. None means a sphere.
    ellipsoid: Any
    #: The coordinate that holds the numbers, or should.
    name: str
    numbers: xr.Variable

    @classmethod
    def of(cls, data: Labelled) -> Self | None:
        """The cells of some data. None if it has none, or if it does not say which they are."""
        found = _description(data)
        if found is None:
            return None
        attrs, name = found
        side = _side(attrs)
        is_nested = _is_nested(attrs)
        if side is None or is_nested is None or (is_nested and side.bit_count() != 1):
            return None
        name = name or _cell_name(data, 12 * side**2)
        if name is None or not _are_cells(data, name, 12 * side**2):
            return None
        numbers = data[name].variable.to_base_variable().compute()
        return cls(side, is_nested, attrs.get("ellipsoid"), name, numbers)

    @property
    def solid_angle(self) -> float:
        """The area of every cell on a sphere of radius 1."""
        return np.pi / (3 * self.side**2)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude of each cell, from 0 to 360, and its latitude."""
        numbers = self.numbers.values.astype(np.int64)
        lon = np.empty(len(numbers))
        lat = np.empty(len(numbers))
        locate = _from_nested if self.is_nested else _from_rings
        for start in range(0, len(numbers), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            ring, lon[part] = locate(numbers[part], self.side)
            lat[part] = _latitude(ring, self.side)
        if self.ellipsoid is not None:
            lat = _geodetic(lat, self.ellipsoid)
        return lon, lat


def described_by_coordinates(data: Any) -> Any:
    """The data with its grid in plain coordinates, which stay with all that is computed from it.

    xdggs keeps the grid in an index, and files have it in their attributes or in a variable.
    """
    for name, index in data.xindexes.items():
        if hasattr(index, "grid_info"):
            cells = data[name].variable
            plain = xr.Variable(cells.dims, cells.values, cells.attrs | index.grid_info.to_dict())
            return data.drop_indexes(name).drop_vars(name).assign_coords({name: plain})
    grid = data.attrs.get("dggs")
    if isinstance(grid, Mapping) and grid.get("name") == "healpix":
        return _with_grid_of_zarr(data, grid)
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    for name, mapping in variables.items():
        is_mapping = mapping.size == 1 and mapping.attrs.get("grid_mapping_name") == "healpix"
        if is_mapping and (mapping.ndim or name not in data.coords):
            data = data.squeeze(mapping.dims).drop_vars(name)
            return data.assign_coords({name: ((), np.int32(0), mapping.attrs)})
    return data


def _with_grid_of_zarr(data: Any, grid: Mapping[str, Any]) -> Any:
    """Move the attribute of Zarr's convention for discrete global grids to the cells."""
    name = str(grid.get("coordinate") or grid.get("spatial_dimension"))
    is_compressed = grid.get("compression", "none") != "none"
    if is_compressed or (name not in data.coords and name not in data.dims):
        return data
    attrs = {
        "grid_name": "healpix",
        "level": grid.get("refinement_level"),
        "indexing_scheme": grid.get("indexing_scheme"),
    }
    if "ellipsoid" in grid:
        attrs["ellipsoid"] = grid["ellipsoid"]
    side = _side(attrs)
    if side is None or not _are_cells(data, name, 12 * side**2):
        return data
    return data.assign_coords({name: data[name].assign_attrs(attrs).variable})


def names_healpix(data: Labelled) -> bool:
    """Whether the data says that it lies on a HEALPix grid, even if too little else."""
    return _description(data) is not None


def _description(data: Labelled) -> tuple[Mapping[str, Any], str | None] | None:
    """The attributes that describe the grid, and the name of the cells if they stand on those."""
    for name, coordinate in data.coords.variables.items():
        attrs = coordinate.attrs
        if "healpix" in (str(attrs.get("grid_name")), str(attrs.get("grid_mapping_name"))):
            return attrs, str(name) if coordinate.ndim == 1 else None
    return None


def _side(attrs: Mapping[str, Any]) -> int | None:
    for key in ("healpix_nside", "nside"):
        if (side := _whole(attrs.get(key))) and 0 < side <= 2**_MOST_LEVELS:
            return side
    for key in ("refinement_level", "level", "resolution"):
        level = _whole(attrs.get(key))
        if level is not None and 0 <= level <= _MOST_LEVELS:
            return 2**level
    return None


def _whole(attribute: Any) -> int | None:
    try:
        return int(np.ravel(attribute)[0])
    except (IndexError, TypeError, ValueError):
        return None


def _is_nested(attrs: Mapping[str, Any]) -> bool | None:
    """The order of the cells. It has no default, since the wrong one would scatter the sites."""
    if "nest" in attrs:
        return bool(attrs["nest"])
    scheme = attrs.get("indexing_scheme", attrs.get("healpix_order"))
    return _NESTED.get(str(scheme).lower())


def _cell_name(data: Labelled, total: int) -> str | None:
    """The coordinate or dimension that a grid mapping is about."""
    coords = data.coords.variables
    marked = [k for k, c in coords.items() if c.attrs.get("standard_name") == "healpix_index"]
    usual = [name for name in (*coords, *data.dims) if name in _CELL_NAMES]
    whole = [dim for dim, size in data.sizes.items() if size == total and dim != find_time(data)]
    return next(map(str, (*marked, *usual, *whole)), None)


def _are_cells(data: Labelled, name: str, total: int) -> bool:
    """Whether a coordinate holds numbers of cells. Only the whole globe can do without them."""
    if name not in data.coords:
        return data.sizes[name] == total
    numbers = data[name].values
    if numbers.ndim != 1 or numbers.dtype.kind not in "fiu":
        return False
    return bool(((numbers >= 0) & (numbers < total) & (numbers % 1 == 0)).all())


def _from_nested(numbers: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The ring of each cell, counted from 1 at the north pole, and its longitude."""
    base, within = np.divmod(numbers, side**2)
    # The bits of a number alternate between its steps to the north-east and to the north-west.
    east = np.zeros_like(within)
    west = np.zeros_like(within)
    for bit in range(side.bit_length() - 1):
        east |= (within >> 2 * bit & 1) << bit
        west |= (within >> 2 * bit + 1 & 1) << bit
    ring = _BASE_RING[base] * side - east - west - 1
    cells_in_quarter = np.minimum(_from_pole(ring, side), side)
    eighths = _BASE_LONGITUDE[base] + (east - west) / cells_in_quarter
    return ring, 45 * eighths % 360


def _from_rings(numbers: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Like `_from_nested`, for cells that are numbered eastward along each ring."""
    in_cap = 2 * side * (side - 1)
    ring, place = np.divmod(numbers - in_cap, 4 * side)
    ring += side
    is_shifted = (ring - side) % 2 == 0
    lon = 90 * (place + is_shifted / 2) / side

    north = numbers < in_cap
    ring[north], lon[north] = _in_northern_cap(numbers[north])
    # The southern cap is the northern one, counted backward from the last cell.
    from_end = 12 * side**2 - 1 - numbers
    south = from_end < in_cap
    mirrored_ring, mirrored_lon = _in_northern_cap(from_end[south])
    ring[south] = 4 * side - mirrored_ring
    lon[south] = 360 - mirrored_lon
    return ring, lon


def _in_northern_cap(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """There, ring k has 4 k cells, so 2 k (k - 1) cells come before it."""
    ring = ((1 + np.sqrt(1 + 2 * numbers)) // 2).astype(np.int64)
    ring -= 2 * ring * (ring - 1) > numbers  # The root of a very large number may be rounded up.
    place = numbers - 2 * ring * (ring - 1)
    return ring, 90 * (place + 0.5) / ring


def _from_pole(ring: np.ndarray, side: int) -> np.ndarray:
    return np.minimum(ring, 4 * side - ring)


def _latitude(ring: np.ndarray, side: int) -> np.ndarray:
    from_pole = _from_pole(ring, side) / side
    in_cap = np.pi / 2 - 2 * np.arcsin(from_pole / np.sqrt(6))
    in_belt = np.arcsin((2 - np.maximum(from_pole, 1)) * 2 / 3)
    return np.degrees(np.where(from_pole < 1, in_cap, in_belt)) * np.sign(2 * side - ring)


def _geodetic(authalic: np.ndarray, ellipsoid: Any) -> np.ndarray:
    """Latitudes on an ellipsoid, from those on the sphere whose zones have the same areas."""
    if isinstance(ellipsoid, Mapping):
        flattening = ellipsoid.get("inverse_flattening")
        figure = {"a": 1.0, "rf": flattening} if flattening else None
    else:
        figure = None if "sphere" in str(ellipsoid) else {"ellps": str(ellipsoid)}
    if figure is None:
        return authalic
    equal_area = pyproj.Proj(proj="cea", **figure)
    _, pole = equal_area(0, 90)
    northing = pole * np.sin(np.radians(authalic))
    return np.asarray(equal_area(np.zeros_like(northing), northing, inverse=True)[1])
