"""GeoTIFF with one band for each variable and case, placed so that GDAL finds it."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import find_coordinate
from dxtreme.data.space.sites import in_degrees
from dxtreme.doubts import carried_by
from dxtreme.errors import InputError, require, warn
from dxtreme.export.layout import as_one_table, grid_mapping

# A cell may lie this share of its width from its place on an even grid, as in a Gaussian one.
_TOLERANCE = 0.05
_MAX_BANDS = 2000
_METRES = {
    "km": 1000.0,
    "kilometer": 1000.0,
    "kilometre": 1000.0,
    "m": 1.0,
    "meter": 1.0,
    "metre": 1.0,
}
_OTHER_FORMATS = "Export to .nc or .csv instead."


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write the maps of a group as 32-bit floats, north up. Missing values are NaN."""
    require("rioxarray", "geotiff", "Writing GeoTIFF")
    import rioxarray  # noqa: F401  (registers the `rio` accessor)
    from affine import Affine

    table = as_one_table(dataset)
    x, y, crs = _axes(table)
    east, north = _positions(table, x, crs, turning=True), _positions(table, y, crs, turning=False)
    table = table.isel({x: np.argsort(east), y: np.argsort(-north)})
    (west, width), (south, height) = _spacing(east, x), _spacing(north, y)
    transform = Affine(width, 0, west, 0, -height, south + height * len(north))
    bands = dict(itertools.islice(_bands(table, x, y), _MAX_BANDS + 1))
    if len(bands) > _MAX_BANDS:
        raise InputError(f"This group has more than {_MAX_BANDS:,} maps. {_OTHER_FORMATS}")
    raster = xr.DataArray(np.stack(list(bands.values())), dims=("band", "y", "x"))
    raster = raster.assign_attrs(_tags(table), long_name=tuple(bands))
    raster = raster.rio.write_transform(transform).rio.write_nodata(np.nan)
    raster = raster if crs is None else raster.rio.write_crs(crs)
    raster.rio.to_raster(path, driver="GTiff", compress="deflate", recalc_transform=False)


def _axes(table: xr.Dataset) -> tuple[str, str, Any]:
    """The eastward and northward dimensions, and their coordinate system if it is known."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    def dimension(*roles: str) -> str | None:
        marked = [k for k, c in table.coords.items() if c.attrs.get("standard_name") in roles]
        names = [find_coordinate(table, roles[0]), *marked]
        return next((str(name) for name in names if name in table.dims), None)

    crs = None
    if mapping := grid_mapping(table):
        try:
            crs = CRS.from_cf(table[mapping].attrs)
        except (CRSError, KeyError) as error:
            raise InputError(f"Cannot use the grid mapping: {error}. {_OTHER_FORMATS}") from None
    x, y = dimension("longitude"), dimension("latitude")
    if x and y and (crs is None or (crs.is_geographic and not crs.is_derived)):
        # The datum of a mapping that names none would be unknown to GDAL.
        named = mapping and {"crs_wkt", "horizontal_datum_name"} & set(table[mapping].attrs)
        return x, y, crs if named else CRS.from_epsg(4326)
    x = dimension("X", "projection_x_coordinate", "grid_longitude")
    y = dimension("Y", "projection_y_coordinate", "grid_latitude")
    if not (x and y) or (crs is None and find_coordinate(table, "latitude")):
        raise InputError(
            "A GeoTIFF needs a regular grid, in latitude and longitude or with a grid mapping, "
            f"and this group has none. {_OTHER_FORMATS}"
        )
    if crs is None:
        warn(f"The data has no grid mapping, so the file has '{x}' and '{y}' but no projection.")
    return x, y, crs


def _positions(table: xr.Dataset, dim: str, crs: Any, turning: bool) -> np.ndarray:
    """The positions along one axis, in the units of the coordinate system.

    Longitudes run from -180 where the grid allows.
    """
    if crs is None or not crs.is_geographic:
        units = str(table[dim].attrs.get("units", "")).lower().removesuffix("s")
        known = crs is not None and units in _METRES
        factor = _METRES[units] / crs.axis_info[0].unit_conversion_factor if known else 1
        return factor * table[dim].values.astype(float)
    degrees = in_degrees(table, dim).values.astype(float)
    ways = [(degrees + 180) % 360 - 180, degrees % 360] if turning else []
    return next(filter(_is_even, ways), degrees)


def _is_even(positions: np.ndarray) -> bool:
    even = np.linspace(positions.min(), positions.max(), len(positions))
    return len(even) > 1 and abs(np.sort(positions) - even).max() < _TOLERANCE * (even[1] - even[0])


def _spacing(positions: np.ndarray, dim: str) -> tuple[float, float]:
    """The lower edge of the first cell, and the width of a cell."""
    if not _is_even(positions):
        raise InputError(
            f"A GeoTIFF needs two or more evenly spaced values of '{dim}'. {_OTHER_FORMATS}"
        )
    step = np.ptp(positions) / (len(positions) - 1)
    return positions.min() - step / 2, step


def _bands(table: xr.Dataset, x: str, y: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each map with a name such as "return_level period=100 year=2016"."""
    for name, values in table.items():
        if not {x, y} <= set(values.dims):
            continue
        dims = [dim for dim in values.dims if dim not in (x, y)]
        for index in itertools.product(*(range(values.sizes[dim]) for dim in dims)):
            case = dict(zip(dims, index, strict=True))
            labels = (
                f"{dim}={values[dim].values[k]}".removesuffix(".0") for dim, k in case.items()
            )
            yield (
                " ".join([str(name), *labels]),
                values.isel(case).transpose(y, x).values.astype("f4"),
            )


def _tags(table: xr.Dataset) -> dict[str, Any]:
    tags = {key: table.attrs[key] for key in ("title", "source")}
    for name, values in table.items():
        keys = ("units", "confidence", "method", "span")
        tags |= {f"{name}_{key}": values.attrs[key] for key in keys if key in values.attrs}
    doubts = " ".join(map(str, carried_by(table)))
    return tags | ({"doubts": doubts} if doubts else {})
