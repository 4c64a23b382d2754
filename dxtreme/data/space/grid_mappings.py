"""Where a CF grid mapping puts a grid on the Earth, and whether its latitudes and longitudes agree.

Files state a mapping in several ways, often more than one at a time, and not always as CF says. So
a mapping has several readings, and the data's own latitudes and longitudes choose among them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr
from pyproj.exceptions import ProjError
from scipy.spatial import KDTree

from dxtreme.data.axes import Labelled, find_coordinate
from dxtreme.data.space.sites import EARTH_RADIUS_KM, in_degrees, on_sphere

WGS84 = "EPSG:4326"
# Two positions agree within this share of a cell.
_TOLERANCE = 0.1
_WKT = ("crs_wkt", "spatial_ref")
#: The attributes in which makers put a whole coordinate system as text.
_TEXTS = (
    *_WKT,
    *("proj4", "proj4_params", "proj4text", "proj4string", "proj4_string", "proj_string"),
    *("proj", "esri_pe_string", "epsg_code", "EPSG_code"),
)
_FALSE_ORIGIN = ("false_easting", "false_northing")
# No false origin is this many metres away, so such a value was not in the unit of x and y.
_FARTHEST_ORIGIN = 1e8
_FIGURE = ("earth_radius", "semi_major_axis", "reference_ellipsoid_name", "horizontal_datum_name")
# The spheres of GRIB 2, WRF and GRIB 1, which many files use without saying so.
_MODEL_RADII = (6_371_229.0, 6_370_000.0, 6_367_470.0)
_STANDARD_NAMES = {
    "X": ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
    "Y": ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
}
_USUAL_NAMES = {"X": ("x", "rlon", "grid_longitude"), "Y": ("y", "rlat", "grid_latitude")}
_METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet", "international_foot", "international_feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet", "foot_us", "ftus", "us-ft"), 1200 / 3937),
}
_RADIANS = {"rad": 1.0, "radian": 1.0, "urad": 1e-6, "microrad": 1e-6, "microradian": 1e-6}
_SAMPLE = 10_000
# A few cells may miss, such as those on the rim of a satellite's disc.
_SHARE_THAT_MAY_MISS = 0.01


class Degrees(NamedTuple):
    """The longitudes and latitudes of some sites."""

    lon: xr.Variable
    lat: xr.Variable


@dataclass(frozen=True)
class Projection:
    """One reading of a grid mapping."""

    name: str
    crs: pyproj.CRS
    #: The attributes of a mapping that says this, and nothing else.
    attrs: dict[str, Any]

    def axes(self, data: Labelled) -> tuple[xr.Variable, xr.Variable] | None:
        """The data's x and y in the units of the coordinate system, if it has them."""
        names = plane_axes(data)
        if names is None:
            return None
        x, y = (self._in_own_units(data[name].variable) for name in names)
        return x, y

    def degrees(self, data: Labelled) -> Degrees | None:
        """Where this reading puts the sites. They are NaN off the Earth."""
        axes = self.axes(data)
        if axes is None:
            return None
        x, y = broadcast(*axes)
        lon, lat = transformed(self.crs, WGS84, x.values, y.values)
        return Degrees(xr.Variable(x.dims, lon), xr.Variable(x.dims, lat))

    def restated(self, data: xr.Dataset) -> xr.Dataset:
        """The data with x, y and the false origin in the unit of the coordinate system.

        GDAL and pyproj take a false origin to be in metres, and x and y to be in the unit of a WKT.
        Axes in other units stay as they are where neither matters.
        """
        names = plane_axes(data)
        has_origin = any(_number(self.attrs.get(key, 0)) for key in _FALSE_ORIGIN)
        if names is None or self.crs.is_geographic:
            return data
        if not (has_origin or set(_WKT) & set(self.attrs)):
            return data
        unit = self.crs.axis_info[0].unit_conversion_factor
        metres = metres_per_unit(data[names[0]].variable, _satellite_height(self.crs))
        if metres is None or math.isclose(metres, unit):
            return data

        coords = {}
        for name, role in zip(names, "xy", strict=True):
            attrs = {
                "standard_name": f"projection_{role}_coordinate",
                "units": "m" if unit == 1 else f"{unit!r} m",
            }
            axis = self._in_own_units(data[name].variable)
            coords[name] = xr.Variable(axis.dims, axis.values, attrs)
        parameters = self.crs.to_cf()
        origin = {key: parameters[key] for key in _FALSE_ORIGIN if key in parameters}
        coords[self.name] = xr.Variable((), np.int32(0), self.attrs | origin)
        return data.assign_coords(coords)

    def _in_own_units(self, axis: xr.Variable) -> xr.Variable:
        values = axis.values.astype(float)
        unit = _unit_name(axis)
        if self.crs.is_geographic:
            if unit in _RADIANS:
                values = np.degrees(values * _RADIANS[unit])
            return xr.Variable(axis.dims, values)
        metres = metres_per_unit(axis, _satellite_height(self.crs))
        if metres is not None:
            values = values * metres / self.crs.axis_info[0].unit_conversion_factor
        return xr.Variable(axis.dims, values)


def mapping_names(data: Labelled) -> list[str]:
    """The variables that only hold, in their attributes, the description of a projection."""
    holder = data if isinstance(data, xr.Dataset) else data.coords
    marks = {"grid_mapping_name", *_TEXTS}
    return [
        str(name)
        for name, variable in holder.variables.items()
        if variable.ndim == 0 and marks & set(variable.attrs)
    ]


def projections(data: Labelled) -> Iterator[Projection]:
    """Every reading of the data's grid mappings that PROJ understands, the most literal first."""
    axes = plane_axes(data)
    x = None if axes is None else data[axes[0]].variable
    for name in mapping_names(data):
        for description, attrs in _readings(dict(data[name].attrs), x):
            try:
                crs = _coordinate_system(description)
            except (ProjError, KeyError, TypeError, ValueError):
                continue
            if not {"grid_mapping_name", *_WKT} & set(attrs):
                attrs = attrs | {"crs_wkt": crs.to_wkt()}
            if "grid_mapping_name" not in attrs:
                attrs = attrs | _cf_parameters(crs, x)
            yield Projection(name, crs, attrs)


def is_plain(crs: pyproj.CRS) -> bool:
    """Whether a coordinate system is true latitude and longitude, without a rotated pole."""
    return crs.is_geographic and not _unbound(crs).is_derived


def plane_axes(data: Labelled) -> tuple[str, str] | None:
    """The names of the coordinates x and y, which may be those of a rotated pole."""
    x = _plane_axis(data, "X")
    y = _plane_axis(data, "Y")
    if x is None or y is None:
        return None
    return x, y


def degree_axes(data: Labelled) -> tuple[str, str] | None:
    """The names of the true longitude and latitude."""
    lon = true_axis(data, "longitude")
    lat = true_axis(data, "latitude")
    if lon is None or lat is None:
        return None
    return lon, lat


def true_axis(data: Labelled, role: str) -> str | None:
    """The name of the true "longitude" or "latitude".

    Some rotated grids name their own axes lat and lon, or give them the units of those.
    """
    rotated = [
        name
        for name, values in data.coords.items()
        if values.attrs.get("standard_name") in ("grid_longitude", "grid_latitude")
    ]
    return find_coordinate(data.drop_vars(rotated), role)


def own_degrees(data: Labelled) -> Degrees | None:
    """The longitudes and latitudes that the data itself has."""
    names = degree_axes(data)
    if names is None:
        return None
    return Degrees(in_degrees(data, names[0]), in_degrees(data, names[1]))


def degrees_of(data: Labelled) -> Degrees | None:
    """The data's own longitudes and latitudes, or else those that its grid mapping gives."""
    own = own_degrees(data)
    if own is not None:
        return own
    for projection in projections(data):
        if not is_plain(projection.crs):
            return projection.degrees(data)
    plain = next(projections(data), None)
    axes = None if plain is None else plain.axes(data)
    return None if axes is None else Degrees(*axes)


def distance_off(crs: pyproj.CRS, x: xr.Variable, y: xr.Variable, own: Degrees) -> float:
    """How many km the sites at x and y typically lie from their own positions. 0 if they agree."""
    step_x, step_y = _steps(x, y)
    east, north, lon, lat = _sample(x, y, *own)
    located = np.isfinite(east + north + lon) & (np.abs(lat) <= 90.001)
    if not located.any():
        return 0.0
    east, north, lon, lat = (column[located] for column in (east, north, lon, lat))
    wanted = on_sphere(lon, lat)
    # Some makers give latitudes on the datum of the projection, and others on that of GPS.
    for datum in (WGS84, _own_datum(crs)):
        found = on_sphere(*transformed(crs, datum, east, north))
        diagonal = on_sphere(*transformed(crs, datum, east + step_x, north + step_y))
        cell = np.nan_to_num(np.linalg.norm(diagonal - found, axis=-1)) / math.sqrt(2)
        distance = np.linalg.norm(found - wanted, axis=-1)
        missed = ~(distance <= _TOLERANCE * cell + _rounding_km(lon, lat))
        if missed.mean() <= _SHARE_THAT_MAY_MISS:
            return 0.0
    return float(np.median(np.nan_to_num(distance[missed], nan=np.inf)))


def transformed(source: Any, target: Any, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions in another coordinate system, eastward first, with NaN where it has none."""
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    shape = np.shape(x)
    # As lists, since pyproj takes an array of one value for a scalar, which NumPy deprecates.
    columns = (np.ravel(values).tolist() if np.size(x) == 1 else values for values in (x, y))
    east, north = (np.reshape(values, shape) for values in transformer.transform(*columns))
    found = np.isfinite(east) & np.isfinite(north)
    return np.where(found, east, np.nan), np.where(found, north, np.nan)


def broadcast(*variables: xr.Variable) -> list[xr.Variable]:
    """The variables, each along the dimensions of all."""
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    return [variable.to_base_variable().set_dims(sizes) for variable in variables]


def metres_per_unit(axis: xr.Variable, satellite_height: float | None = None) -> float | None:
    """The length of one unit of x or y, if it is known. A satellite's axes are angles of view."""
    unit = _unit_name(axis)
    if unit in _RADIANS and satellite_height is not None:
        return _RADIANS[unit] * satellite_height
    multiple, _, rest = unit.partition("_")
    try:  # As in "100 km", or in "0.3048 metre", which rioxarray writes for feet.
        return float(multiple) * _METRES[rest]
    except (ValueError, KeyError):
        return _METRES.get(unit)


def _unit_name(axis: xr.Variable) -> str:
    unit = "_".join(str(axis.attrs.get("units", "")).lower().split())
    return unit if unit in _METRES else unit.removesuffix("s")


def _plane_axis(data: Labelled, role: str) -> str | None:
    marked = [
        str(name)
        for name, values in data.coords.items()
        if values.attrs.get("standard_name") in _STANDARD_NAMES[role]
    ]
    usual = [str(name) for name in data.coords if str(name).lower() in _USUAL_NAMES[role]]
    true_axes = degree_axes(data) or ()
    for name in (*marked, find_coordinate(data, role), *usual):
        if name is not None and name not in true_axes and data[name].dtype.kind in "fiu":
            return name
    return None


def _readings(
    attrs: dict[str, Any], x: xr.Variable | None
) -> Iterator[tuple[str | dict[str, Any], dict[str, Any]]]:
    """Each description that the attributes hold, and attributes that do not contradict it."""
    # GDAL's note of the first corner is wrong for a part of the grid.
    attrs = {key: value for key, value in attrs.items() if key != "GeoTransform"}
    parameters = {key: value for key, value in attrs.items() if key not in _TEXTS}
    first_wkt = next((key for key in _WKT if key in attrs), None)
    if first_wkt is not None:
        yield str(attrs[first_wkt]), attrs
    if "grid_mapping_name" in attrs:
        for variant in _variants(_respelled(parameters), x):
            yield _in_metres(variant, x), variant
    for key in _TEXTS:
        if key in attrs and key != first_wkt:
            yield str(attrs[key]), {}


def _variants(parameters: dict[str, Any], x: xr.Variable | None) -> Iterator[dict[str, Any]]:
    """The CF parameters as they stand, and with the common slips of makers undone."""
    origins = [parameters]
    metres = _metres_of(parameters, x)
    offsets = {key: _number(parameters[key]) for key in _FALSE_ORIGIN if key in parameters}
    if metres != 1 and any(offsets.values()):
        # CF wants the false origin in the unit of x and y, but many give metres regardless.
        converted = parameters | {key: value / metres for key, value in offsets.items()}
        is_absurd = max(map(abs, offsets.values())) * metres > _FARTHEST_ORIGIN
        origins = [converted] if is_absurd else [parameters, converted]
    yield from origins
    if not set(_FIGURE) & set(parameters):
        for radius in _MODEL_RADII:
            yield from (origin | {"earth_radius": radius} for origin in origins)


def _in_metres(parameters: dict[str, Any], x: xr.Variable | None) -> dict[str, Any]:
    metres = _metres_of(parameters, x)
    given = [key for key in _FALSE_ORIGIN if key in parameters]
    return parameters | {key: metres * _number(parameters[key]) for key in given}


def _metres_of(parameters: dict[str, Any], x: xr.Variable | None) -> float:
    if x is None:
        return 1.0
    return metres_per_unit(x, _number(parameters.get("perspective_point_height", np.nan))) or 1.0


def _number(value: Any) -> float:
    """An attribute that may be a list of one number, or a number as text. Otherwise NaN."""
    try:
        return float(np.ravel(value)[0])
    except (IndexError, TypeError, ValueError):
        return math.nan


def _coordinate_system(description: str | dict[str, Any]) -> pyproj.CRS:
    if isinstance(description, dict):
        if set(_FIGURE) & set(description) and "prime_meridian_name" not in description:
            # Otherwise pyproj searches its database for Greenwich, which is slow.
            description = {"longitude_of_prime_meridian": 0.0} | description
        crs = pyproj.CRS.from_cf(description)
    else:
        crs = pyproj.CRS.from_user_input(description)
    if crs.is_compound:
        crs = crs.sub_crs_list[0]
    pyproj.Transformer.from_crs(crs, WGS84)  # It raises for a system that is not on the Earth.
    return crs


def _respelled(parameters: dict[str, Any]) -> dict[str, Any]:
    """CF parameters with the same meaning, in a form that pyproj and GDAL do not misread."""
    plain = {
        key: np.ravel(value)[0].item() if np.shape(value) == (1,) else value
        for key, value in parameters.items()
    }
    kind = plain["grid_mapping_name"]
    parallel = plain.get("standard_parallel")
    origin = _number(plain.get("latitude_of_projection_origin", parallel))
    if isinstance(parallel, int | float | np.number):
        # Given one parallel, pyproj ignores the origin of a Lambert cone, and adds the equator to
        # an Albers cone.
        shifted = kind == "lambert_conformal_conic" and origin != parallel
        if shifted or kind == "albers_conical_equal_area":
            plain["standard_parallel"] = [parallel, parallel]
        if kind == "polar_stereographic":  # They take the hemisphere from the parallel alone.
            plain["standard_parallel"] = math.copysign(parallel, origin)
    if kind == "polar_stereographic" and "longitude_of_projection_origin" in plain:
        meridian = plain["longitude_of_projection_origin"]
        plain.setdefault("straight_vertical_longitude_from_pole", meridian)
    return plain


def _cf_parameters(crs: pyproj.CRS, x: xr.Variable | None) -> dict[str, Any]:
    """A coordinate system in the attributes of CF, for a file that gave it only as text."""
    parameters: dict[str, Any] = crs.to_cf()
    del parameters["crs_wkt"]
    metres = None if x is None else metres_per_unit(x, _satellite_height(crs))
    if metres is not None:
        for key in set(_FALSE_ORIGIN) & set(parameters):
            parameters[key] *= crs.axis_info[0].unit_conversion_factor / metres
    return parameters


def _unbound(crs: pyproj.CRS) -> pyproj.CRS:
    """A coordinate system without the shift to WGS 84 that may be bound to it."""
    if crs.is_bound and crs.source_crs is not None:
        return crs.source_crs
    return crs


def _own_datum(crs: pyproj.CRS) -> Any:
    if crs.is_projected:
        return crs.geodetic_crs
    return WGS84


def _satellite_height(crs: pyproj.CRS) -> float | None:
    operation = _unbound(crs).coordinate_operation
    for parameter in operation.params if operation else ():
        if parameter.name.lower() == "satellite height":
            return float(parameter.value) * parameter.unit_conversion_factor
    return None


def _steps(x: xr.Variable, y: xr.Variable) -> tuple[float, float]:
    """The size of a cell along x and y, or for stations the usual distance between them."""
    if x.ndim == y.ndim == 1 and x.dims != y.dims and min(x.size, y.size) > 1:
        step_x = np.median(np.diff(np.sort(x.values)))
        step_y = np.median(np.diff(np.sort(y.values)))
        return float(step_x), float(step_y)
    points = np.column_stack([axis.values.ravel() for axis in broadcast(x, y)])
    points = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
    if len(points) < 2:
        return 0.0, 0.0
    step = float(np.median(KDTree(points).query(points[:_SAMPLE], 2)[0][:, 1]))
    return step, step


def _sample(*variables: xr.Variable) -> list[np.ndarray]:
    """The values of each variable at sites that are spread over the whole grid."""
    arrays = [np.atleast_1d(variable.values) for variable in broadcast(*variables)]
    size = arrays[0].size
    chosen = np.linspace(0, size - 1, min(size, _SAMPLE)).astype(int)
    return [array[np.unravel_index(chosen, array.shape)].astype(float) for array in arrays]


def _rounding_km(lon: np.ndarray, lat: np.ndarray) -> float:
    """How far the rounding of these degrees may have moved a site."""
    degrees = np.concatenate([lon, lat])
    precision = 1e-4  # That of single precision, with a margin.
    for step in (1e-3, 1e-2):
        if np.abs(degrees - step * np.round(degrees / step)).max() < 2e-5:
            precision = step
    return math.radians(precision) * EARTH_RADIUS_KM
