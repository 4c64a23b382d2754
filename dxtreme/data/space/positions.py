"""Plain coordinates for sites whose positions are only implied: by geometries, or by HEALPix."""

from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr

from dxtreme.data.axes import Labelled, find_coordinate
from dxtreme.data.space.geometries import geometry_names, points_of, with_plain_geometries
from dxtreme.data.space.healpix import Healpix, described_by_coordinates, names_healpix

_Data = TypeVar("_Data", bound=Labelled)
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}


def with_positions(data: _Data) -> _Data:
    """The data with `lon` and `lat`, or `x` and `y`, for its points or its HEALPix cells.

    Positions that the data has already are kept, and any other data stays as it is.
    """
    plain = with_plain_geometries(described_by_coordinates(data))
    coords = _implied(plain)
    return plain.assign_coords(coords) if coords else plain


def _implied(data: Labelled) -> dict[str, xr.Variable]:
    if _has(data, "longitude", "latitude"):
        return {}
    if (cells := Healpix.of(data)) is not None:
        numbered = {} if cells.name in data.coords else {cells.name: cells.numbers}
        return numbered | _in_degrees(cells.numbers.dims, *cells.centres())
    if not _has(data, "X", "Y") and (points := points_of(data)) is not None:
        return _of_points(*points)
    return {}


def with_points_of_file(file: xr.Dataset) -> xr.Dataset:
    """A file with plain positions, if it holds points as xvec's `encode_cf` writes them."""
    for name, container in file.data_vars.items():
        attrs = container.attrs
        named = str(attrs.get("coordinates", container.encoding.get("coordinates", ""))).split()
        pair = [key for key in named if key in file.variables and "nodes" in file[key].attrs]
        if attrs.get("geometry_type") != "point" or "node_count" in attrs or len(pair) != 2:
            continue
        # The nodes repeat the positions along a dimension of their own, and would pass for them.
        nodes = [file[key].attrs["nodes"] for key in pair]
        points = file.drop_vars([name, *nodes], errors="ignore").set_coords(pair).copy()
        for variable in points.variables.values():
            variable.attrs.pop("nodes", None)
            variable.attrs.pop("geometry", None)
        if _has(points, "longitude", "latitude"):
            return points
        mapping = file.variables.get(attrs.get("grid_mapping"))
        crs = None if mapping is None else pyproj.CRS.from_cf(mapping.attrs)
        x, y = (points[key].variable.compute() for key in pair)
        return points.drop_vars(pair).assign_coords(_of_points(x, y, crs))
    return file


def missing_positions(data: Labelled) -> str:
    """Why geometries or HEALPix cells gave no positions, as the start of a message, or nothing."""
    if geometry_names(data):
        return "Geometries place the sites only if one coordinate has them, and all are points. "
    if names_healpix(data):
        return (
            "HEALPix cells need their level, the order 'nested' or 'ring', and their numbers as a "
            "coordinate unless they cover the globe. "
        )
    return ""


def _has(data: Labelled, *roles: str) -> bool:
    return all(find_coordinate(data, role) for role in roles)


def _in_degrees(dims: Any, lon: Any, lat: Any) -> dict[str, xr.Variable]:
    return {"lon": xr.Variable(dims, lon, _LONGITUDE), "lat": xr.Variable(dims, lat, _LATITUDE)}


def _of_points(x: xr.Variable, y: xr.Variable, crs: pyproj.CRS | None) -> dict[str, xr.Variable]:
    """Points lie on the Earth if they have a coordinate system, and otherwise on a plane."""
    if crs is None or crs.geodetic_crs is None:
        return {"x": x, "y": y}
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    moved = to_degrees.transform(np.ravel(x).tolist(), np.ravel(y).tolist())
    lon, lat = (np.reshape(np.where(np.isfinite(each), each, np.nan), x.shape) for each in moved)
    coords = _in_degrees(x.dims, lon, lat)
    if crs.is_projected:
        unit = crs.axis_info[0].unit_name
        for name, values in (("x", x), ("y", y)):
            attrs = {"standard_name": f"projection_{name}_coordinate"}
            attrs["units"] = "m" if unit == "metre" else unit
            coords[name] = xr.Variable(values.dims, values.values, attrs)
    return coords
