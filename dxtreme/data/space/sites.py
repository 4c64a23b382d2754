"""Where sites are, and the offsets between them, on the sphere and the plane."""

import functools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import Labelled, find_coordinate, find_time, unencoded
from dxtreme.data.checksum import digest
from dxtreme.data.space.positions import missing_positions, with_positions
from dxtreme.errors import InputError, check_choice

EARTH_RADIUS_KM = 6371.0
_POINTS: weakref.WeakValueDictionary[Any, np.ndarray] = weakref.WeakValueDictionary()


class Offset(NamedTuple):
    """How far one site lies east of, north of and above another."""

    east: Any
    north: Any
    up: Any = 0.0

    @property
    def is_zero(self) -> np.ndarray:
        """Where the two sites are one place."""
        return np.asarray((self.east == 0) & (self.north == 0) & (self.up == 0))


@dataclass(frozen=True)
class Sites:
    """The sites of a grid or a station network, flattened in the order of `dims`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    metric: str
    #: The names of the eastward and northward coordinates.
    names: tuple[str, str]
    #: (site, 2) on the plane, or (site, 3) in km, so that Euclidean distance is the chord.
    points: np.ndarray
    #: How far rounded coordinates may have moved a distance.
    rounding: float
    units: str
    #: The elevation of each site, if the data has such a coordinate.
    height: np.ndarray | None

    @classmethod
    def of(cls, data: Labelled, metric: str | None = None) -> Self:
        """Find the site coordinates of any xarray object."""
        data = with_positions(data)
        metric, names = _choose_coordinates(data, metric)
        x, y = (in_degrees(data, name) for name in names)
        dims = tuple(str(dim) for dim in data.dims if dim in (*x.dims, *y.dims))
        if find_time(data) in dims:
            raise InputError(f"{names} change with time. Give each site one fixed position.")
        sizes = {dim: data.sizes[dim] for dim in dims}
        points = _shared_points(x, y, sizes, metric, names)
        per_unit = 1.0 if metric == "planar" else np.radians(EARTH_RADIUS_KM)
        units = "km" if metric == "sphere" else _planar_units(data, names)
        rounding = per_unit * sum(
            _rounding(data[name].values) * (np.degrees(1) if is_in_radians(data, name) else 1)
            for name in names
        )
        height = _heights(data, sizes)
        return cls(dims, tuple(sizes.values()), metric, names, points, rounding, units, height)

    def __len__(self) -> int:
        return len(self.points)

    def arrange(self, data: xr.DataArray, time: str) -> xr.DataArray:
        """Put `data` in the order (*sites, time), without further dimensions."""
        extra = [dim for dim in data.dims if dim not in (*self.dims, time)]
        for dim in extra:
            if data.sizes[dim] > 1:
                raise InputError(
                    f"'{dim}' (length {data.sizes[dim]}) is neither time nor a dimension of the "
                    f"sites {self.dims}. Select one, for example with isel({dim}=0).",
                    advises=["sel"],
                )
        return data.squeeze(extra).transpose(*self.dims, time)

    def coords_of(self, data: Labelled) -> dict[Any, xr.Variable]:
        """The coordinates that change from site to site, or not at all."""
        coords = with_positions(data).coords
        return unencoded({k: c for k, c in coords.items() if set(c.dims) <= set(self.dims)})

    def flatten(self, values: xr.DataArray) -> np.ndarray:
        """An array along some of the sites' dimensions, with one entry for each site."""
        return values.variable.set_dims(
            dict(zip(self.dims, self.shape, strict=True))
        ).values.ravel()

    def series(self, data: xr.DataArray, numbers: np.ndarray) -> np.ndarray:
        """The values at some sites, in memory, with the sites along the first axis."""
        position = np.unravel_index(numbers, self.shape)
        index = {d: xr.Variable("_site", k) for d, k in zip(self.dims, position, strict=True)}
        return data.variable.isel(index).transpose("_site", ...).values

    def reach(self, max_distance: float) -> float:
        """An inclusive limit, widened so that rounding cannot split equal distances."""
        return max_distance * (1 + 1e-6) + min(self.rounding, 2e-3 * max_distance)

    @functools.cached_property
    def coincident(self) -> float:
        """The distance under which sites count as one place, as the cells of a pole do."""
        return 1e-12 * float(max(np.nanmax(self.points), -np.nanmin(self.points)))

    def check_located(self, used: np.ndarray) -> None:
        """Refuse sites that are in use but lack coordinates."""
        self._check_present(" or ".join(self.names), used & ~np.isfinite(self.points).all(axis=1))

    def elevations(self, used: np.ndarray | bool) -> np.ndarray:
        """The heights, for a model that cannot do without them."""
        if self.height is None:
            raise InputError(
                "The elevation term needs the height of each site. Add the coordinate "
                "'elevation' with assign_coords, or use elevation=0.",
                advises=["elevation", "assign_coords"],
            )
        self._check_present("elevation", used & ~np.isfinite(self.height))
        return self.height

    def _check_present(self, what: str, lost: np.ndarray) -> None:
        if lost.any():
            position = map(int, np.unravel_index(lost.argmax(), self.shape))
            raise InputError(
                f"{lost.sum()} sites have no {what}, the first at position "
                f"{dict(zip(self.dims, position, strict=True))}. Fill in their coordinates, or "
                "drop them."
            )


def is_in_radians(data: Labelled, name: str) -> bool:
    """Whether a coordinate is a latitude or longitude whose units are radians."""
    units = str(data[name].attrs.get("units", "")).strip().lower()
    return (units == "rad" or units.startswith("radian")) and name in (
        find_coordinate(data, role) for role in ("latitude", "longitude")
    )


def in_degrees(data: Labelled, name: str) -> xr.Variable:
    """A coordinate of the sites. Latitude and longitude in radians are turned into degrees."""
    if name not in data.coords:
        data = with_positions(data)
    values = data[name].variable.to_base_variable()
    if not is_in_radians(data, name):
        return values
    degrees = np.degrees(values.values.astype(float))
    if (np.abs(degrees) > (90.001 if name == find_coordinate(data, "latitude") else 720)).any():
        raise InputError(
            f"'{name}' has the units of radians, but reaches {float(abs(values).max()):g}. "
            "If it is in degrees, correct its attribute 'units'."
        )
    return xr.Variable(values.dims, degrees, {"units": "degrees"})


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees as points in km along a new last axis, so that their distance is the chord."""
    return np.stack(_cartesian(lon, lat), axis=-1)


def offsets(origin: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north components of target - origin; on the sphere, at the pair's midpoint."""
    h = np.moveaxis(target - origin, -1, 0)
    if len(h) == 2:
        return h[0], h[1]
    m = np.moveaxis(target + origin, -1, 0)
    off_axis = np.sqrt(m[0] ** 2 + m[1] ** 2)
    # A midpoint on the axis has no east. Such a pair lies along a meridian.
    on_axis = off_axis < 1e-9 * EARTH_RADIUS_KM
    off_axis = np.where(on_axis, 1.0, off_axis)
    east = (m[0] * h[1] - m[1] * h[0]) / off_axis
    outward = (m[0] * h[0] + m[1] * h[1]) / off_axis
    north = (off_axis * h[2] - m[2] * outward) / np.sqrt(off_axis**2 + m[2] ** 2)
    if on_axis.any():
        east = np.where(on_axis, 0.0, east)
        north = np.where(on_axis, np.linalg.norm(h, axis=0), north)
    return east, north


def tangent_plane(points: np.ndarray) -> np.ndarray:
    """Project points of the sphere onto east and north at their centre."""
    x, y, z = points.mean(axis=0)
    lon = np.arctan2(y, x)
    lat = np.arctan2(z, np.hypot(x, y))
    east = [-np.sin(lon), np.cos(lon), 0.0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return points @ np.column_stack([east, north])


def _choose_coordinates(data: Labelled, metric: str | None) -> tuple[str, tuple[str, str]]:
    check_choice("metric", metric, ("sphere", "planar", None))
    lon = find_coordinate(data, "longitude")
    lat = find_coordinate(data, "latitude")
    x = find_coordinate(data, "X")
    y = find_coordinate(data, "Y")
    if lon and lat and metric != "planar":
        return "sphere", (lon, lat)
    if metric == "sphere" and x and y:
        raise InputError(
            f"metric='sphere' needs latitude and longitude, but the sites have {x} and {y}. "
            "Use metric='planar', or add lat and lon with assign_coords.",
            advises=["metric", "assign_coords"],
        )
    if x and y:
        return "planar", (x, y)
    if lon and lat:
        return "planar", (lon, lat)
    raise InputError(
        f"The sites have no coordinates; the data has {[str(name) for name in data.coords]}. "
        f"{missing_positions(data)}Add 'lat' and 'lon', or 'x' and 'y', with assign_coords.",
        advises=["assign_coords"],
    )


def _heights(data: Labelled, sizes: dict[str, int]) -> np.ndarray | None:
    name = find_coordinate(data, "surface_altitude")
    if name is None or data[name].dtype.kind not in "fiu":
        return None
    height = data[name].variable
    placed = height.ndim and set(height.dims) <= set(sizes)
    if placed:
        return height.set_dims(sizes).values.ravel().astype(float)
    return None


def _shared_points(
    x: xr.Variable, y: xr.Variable, sizes: dict[str, int], metric: str, names: tuple[str, str]
) -> np.ndarray:
    """The positions of the sites as points, cached so that equal grids share one array."""
    x = xr.Variable(x.dims, x.values.astype(float))
    y = xr.Variable(y.dims, y.values.astype(float))
    key = metric, tuple(sizes.items()), x.dims, y.dims, digest(x.values, y.values)
    if (points := _POINTS.get(key)) is None:
        columns = [x, y] if metric == "planar" else _checked_cartesian(x, y, names)
        points = np.empty((*sizes.values(), len(columns)))
        for k, column in enumerate(columns):
            points[..., k] = column.set_dims(sizes).values
        points = points.reshape(-1, len(columns))
        _POINTS[key] = points
    return points


def _checked_cartesian(lon: Any, lat: Any, names: tuple[str, str]) -> list[xr.Variable]:
    if (np.abs(lat) > 90 + 1e-4).any() or (np.abs(lon) > 720).any():
        raise InputError(
            f"{names} are not longitude and latitude in degrees: they reach "
            f"{np.nanmax(np.abs(lon.values)):g} and {np.nanmax(np.abs(lat.values)):g}. "
            "Check that they are not swapped, or use metric='planar'.",
            advises=["metric"],
        )
    return _cartesian(lon, lat)


def _cartesian(lon: Any, lat: Any) -> list[Any]:
    lon = np.radians(lon)
    lat = np.radians(lat)
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return [EARTH_RADIUS_KM * column for column in unit]


def _planar_units(data: Labelled, names: tuple[str, str]) -> str:
    units = str(in_degrees(data, names[0]).attrs.get("units", ""))
    return "degrees" if units.startswith("degree") else units


def _rounding(values: np.ndarray) -> float:
    """The spacing of float32 at these coordinates, if they may have been stored as such."""
    finite = values[np.isfinite(values)]
    if values.dtype.kind != "f" or finite.size == 0 or (finite.astype("f4") != finite).any():
        return 0.0
    return float(np.spacing(np.abs(finite).max().astype("f4")))
