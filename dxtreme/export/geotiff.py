"""GeoTIFF with one band for each variable and case, placed so that GDAL finds it."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import pyproj
import xarray as xr

from dxtreme.data.space.areas import without_seam
from dxtreme.data.space.grid_mappings import (
    WGS84,
    Degrees,
    Projection,
    broadcast,
    is_plain,
    mapping_names,
    own_degrees,
    plane_axes,
    transformed,
)
from dxtreme.doubts import carried_by
from dxtreme.errors import InputError, require, warn
from dxtreme.export.layout import Placed, as_one_table, has_degree_axes, lies_right, placed

#: GDAL reads such a file beside a GeoTIFF in preference to the GeoTIFF's own projection.
SIDECAR = ".aux.xml"
# A cell may lie this share of its width from its place on an even grid, as in a Gaussian one.
_TOLERANCE = 0.05
_MAX_BANDS = 2000
_OTHER_FORMATS = "Export to .nc or .csv instead."


class _Grid(NamedTuple):
    """The eastward and the northward axis, in the units of their coordinate system."""

    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write the maps of a group as 32-bit floats, north up. Missing values are NaN."""
    require("rasterio", "geotiff", "Writing GeoTIFF")
    place = placed(dataset)
    table = as_one_table(place.dataset)
    grid = _grid(table, place)
    x = str(grid.x.dims[0])
    y = str(grid.y.dims[0])
    east = grid.x.values
    if grid.crs is not None and grid.crs.is_geographic:
        east = _even_longitudes(east)
    transform = _transform(east, grid.y.values, (x, y))
    table = table.isel({x: np.argsort(east), y: np.argsort(-grid.y.values)})
    bands = dict(itertools.islice(_bands(table, x, y), _MAX_BANDS + 1))
    if len(bands) > _MAX_BANDS:
        raise InputError(f"This group has more than {_MAX_BANDS:,} maps. {_OTHER_FORMATS}")
    path.write_bytes(_encoded(bands, transform, grid.crs, _tags(table)))
    if grid.crs is not None:
        _secure_place(path, grid.crs, (x, y), own_degrees(table))


def _grid(table: xr.Dataset, place: Placed) -> _Grid:
    """The axes of the raster, from the first source that has them."""
    own = own_degrees(table)
    projection = place.projection
    if own is not None and has_degree_axes(table):
        return _Grid(_as_floats(own.lon), _as_floats(own.lat), _system_of_degrees(projection))
    axes = None if projection is None else projection.axes(table)
    if projection is not None and axes is not None and _is_grid(*axes):
        return _Grid(*axes, projection.crs)
    if own is not None:
        return _grid_from_degrees(own, projection or place.contradicted)
    for name in mapping_names(table):
        if projection is None:
            raise InputError(f"Cannot read the grid mapping '{name}'. {_OTHER_FORMATS}")
    names = plane_axes(table)
    if names is None or not _is_grid(table[names[0]].variable, table[names[1]].variable):
        raise _no_grid()
    x, y = names
    warn(f"The data has no grid mapping, so the file has '{x}' and '{y}' but no projection.")
    return _Grid(_as_floats(table[x].variable), _as_floats(table[y].variable), None)


def _system_of_degrees(projection: Projection | None) -> pyproj.CRS:
    # The datum of a mapping that names none would be unknown to GDAL.
    datum_names = {"crs_wkt", "spatial_ref", "horizontal_datum_name"}
    if projection is not None and is_plain(projection.crs) and datum_names & set(projection.attrs):
        return projection.crs
    return pyproj.CRS(WGS84)


def _grid_from_degrees(own: Degrees, projection: Projection | None) -> _Grid:
    """The even axes that latitudes and longitudes form, under the mapping or as they are.

    This places a grid whose x and y are missing, or in error by an offset or a factor.
    """
    lon, lat = broadcast(*own)
    if lon.ndim != 2 or min(lon.shape) < 2:
        raise _no_grid()
    systems = [] if projection is None else [projection.crs]
    for crs in [*systems, pyproj.CRS(WGS84)]:
        east, north = transformed(WGS84, crs, lon.values, lat.values)
        if np.isnan(east).any():
            continue
        for along in (1, 0):
            line = np.unwrap(east, period=360, axis=along) if crs.is_geographic else east
            x = xr.Variable(lon.dims[along], _straightened(np.median(line, axis=1 - along)))
            y = xr.Variable(lon.dims[1 - along], _straightened(np.median(north, axis=along)))
            if np.ptp(x.values) and np.ptp(y.values) and lies_right(crs, x, y, own):
                return _Grid(x, y, crs)
    if projection is None:
        raise _no_grid()
    raise InputError(
        f"The latitudes and longitudes form no regular grid under the grid mapping "
        f"'{projection.name}', so a GeoTIFF would be misplaced. {_OTHER_FORMATS}"
    )


def _straightened(positions: np.ndarray) -> np.ndarray:
    """The evenly spaced positions that are nearest to these."""
    index = np.arange(len(positions))
    return np.polyval(np.polyfit(index, positions, 1), index)


def _no_grid() -> InputError:
    return InputError(
        "A GeoTIFF needs a regular grid, in latitude and longitude or with a grid mapping, "
        f"and this group has none. {_OTHER_FORMATS}"
    )


def _is_grid(x: xr.Variable, y: xr.Variable) -> bool:
    return x.ndim == y.ndim == 1 and x.dims != y.dims


def _as_floats(axis: xr.Variable) -> xr.Variable:
    return xr.Variable(axis.dims, axis.values.astype(float))


def _even_longitudes(degrees: np.ndarray) -> np.ndarray:
    """Longitudes run from -180 where the grid allows."""
    ways = [(degrees + 180) % 360 - 180, degrees % 360]
    return next(filter(_is_even, ways), without_seam(degrees))


def _is_even(positions: np.ndarray) -> bool:
    even = np.linspace(positions.min(), positions.max(), len(positions))
    return len(even) > 1 and abs(np.sort(positions) - even).max() < _TOLERANCE * (even[1] - even[0])


def _transform(east: np.ndarray, north: np.ndarray, dims: tuple[str, str]) -> Any:
    """The map from columns and rows to positions, with the first row in the north."""
    from affine import Affine

    west, width = _spacing(east, dims[0])
    south, height = _spacing(north, dims[1])
    return Affine(width, 0, west, 0, -height, south + height * len(north))


def _spacing(positions: np.ndarray, dim: str) -> tuple[float, float]:
    """The lower edge of the first cell, and the width of a cell."""
    if not _is_even(positions):
        raise InputError(
            f"A GeoTIFF needs two or more evenly spaced values of '{dim}'. {_OTHER_FORMATS}"
        )
    step = np.ptp(positions) / (len(positions) - 1)
    return positions.min() - step / 2, step


def _encoded(
    bands: dict[str, np.ndarray], transform: Any, crs: pyproj.CRS | None, tags: dict[str, Any]
) -> bytes:
    """The bytes of the file. On a full disk GDAL prints lines of its own, and may not raise."""
    import rasterio

    values = np.stack(list(bands.values()))
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": "float32"}
    place = {"transform": transform, "crs": None if crs is None else crs.to_wkt()}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open("GTiff", compress="deflate", nodata=np.nan, **layout, **place) as raster:
            raster.write(values)
            raster.descriptions = tuple(bands)
            raster.update_tags(**tags)
        return memory.read()


def _secure_place(path: Path, crs: pyproj.CRS, dims: tuple[str, str], own: Degrees | None) -> None:
    """Read the file back, and add a sidecar if GeoTIFF's own tags cannot hold the projection."""
    if _reads_right(path, crs, dims, own):
        return
    sidecar = f"<PAMDataset>\n  <SRS>{escape(crs.to_wkt())}</SRS>\n</PAMDataset>\n"
    Path(f"{path}{SIDECAR}").write_text(sidecar, encoding="utf-8")
    if not _reads_right(path, crs, dims, own):
        raise InputError(f"GDAL would misplace a GeoTIFF with this grid mapping. {_OTHER_FORMATS}")


def _reads_right(path: Path, crs: pyproj.CRS, dims: tuple[str, str], own: Degrees | None) -> bool:
    """Whether GDAL finds the cells at their own degrees, or without those where `crs` puts them."""
    import rasterio

    with rasterio.Env(GDAL_PAM_ENABLED="YES"), rasterio.open(path) as raster:
        if not raster.crs:
            return False
        found = pyproj.CRS(raster.crs.to_wkt(version="WKT2_2019"))
        corner = raster.transform
        x = xr.Variable(dims[0], corner.c + corner.a * (np.arange(raster.width) + 0.5))
        y = xr.Variable(dims[1], corner.f + corner.e * (np.arange(raster.height) + 0.5))
    if own is None:
        east, north = broadcast(x, y)
        lon, lat = transformed(crs, WGS84, east.values, north.values)
        own = Degrees(xr.Variable(dims, lon), xr.Variable(dims, lat))
    if found.is_engineering:
        return False
    return lies_right(found, x, y, own)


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
