"""Regions, given as masks or polygons, and the weight that each site has in one."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.climate.regridding import has_places, places_of, sites_at
from dxtreme.data.axes import find_time
from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.cells import NOWHERE, Places
from dxtreme.data.space.sites import Sites
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, require
from dxtreme.io.grids import open_dataset
from dxtreme.io.paths import public

REGION = "region"
_MASK_SUFFIXES = (".nc", ".nc4", ".zarr", ".grib", ".grb", ".grib2", ".grb2")
# A polygon is measured by so many points along each side of its box.
_SIDE = 200
# With so many cells in a polygon, those that its edge cuts hardly matter.
_MANY_CELLS = 1000
# More than this share of a region must not lie outside the data.
_MOST_OUTSIDE = 0.1


class Region(NamedTuple):
    """One region, in a form that can be laid over any grid."""

    name: Any
    #: For some sites, how far the centre of each belongs to it, from 0 to 1.
    share_at: Callable[[Places], np.ndarray]
    #: Points that fill it, and the area of each.
    parts: Places
    areas: np.ndarray
    #: So many sites inside it are enough to weigh them by their centres.
    enough: int
    doubts: tuple[Doubt, ...] = ()


def regions_of(region: Any) -> list[Region]:
    """The regions of a mask, of some polygons, or of the file that holds either."""
    if isinstance(region, list) and region and all(isinstance(each, Region) for each in region):
        return region
    if isinstance(region, str | os.PathLike):
        region = _read(os.fspath(region))
    if isinstance(region, xr.DataArray):
        return [_of_mask(name, mask) for name, mask in _masks(region).items()]
    return [_of_polygon(name, polygon) for name, polygon in _polygons(region).items()]


def _read(path: str) -> Any:
    if path.lower().rstrip("/").endswith(_MASK_SUFFIXES):
        with open_dataset(path) as file:
            maps = [each for each in file.data_vars.values() if has_places(each) and each.ndim]
            maps = [each for each in maps if not str(each.name).endswith(("bnds", "bounds"))]
            if len(maps) != 1:
                raise InputError(
                    f"A file of a mask has one map, and {public(path)} has {len(maps)}."
                )
            return maps[0].compute()
    require("regionmask", "regions", "A file of polygons")
    import geopandas

    try:
        return geopandas.read_file(path)
    except Exception as error:
        raise InputError(
            f"Cannot read {public(path)} as polygons: {error} A region is a GeoJSON file, a "
            "shapefile, a GeoPackage, or a mask in NetCDF."
        ) from None


# Masks.


def _masks(mask: xr.DataArray) -> dict[Any, xr.DataArray]:
    """A map of shares from 0 to 1 for each region that an array holds."""
    mask = mask.compute()
    if (time := find_time(mask)) and mask.sizes[time] == 1:  # As ERA5's mask of the land has.
        mask = mask.squeeze(time, drop=True)
    sites = places_of(mask).sizes
    others = [dim for dim in mask.dims if dim not in sites]
    if len(others) > 1 or mask.dtype.kind not in "fiub" or find_time(mask):
        raise InputError(
            f"A mask has numbers along the sites, and along at most one dimension of regions. This "
            f"one is {mask.dtype} along {mask.dims}."
        )
    if others:
        labels = mask.coords.get("names", mask[others[0]]).values.tolist()
        return {label: _shares(mask.isel({others[0]: k})) for k, label in enumerate(labels)}
    if mask.attrs.get("standard_name") == REGION and "flag_values" in mask.attrs:
        numbers = np.atleast_1d(mask.attrs["flag_values"])
        names = str(mask.attrs.get("flag_meanings", "")).split() or numbers.tolist()
        return {name: _shares(mask == k) for name, k in zip(names, numbers, strict=True)}
    return {None: _shares(mask)}


def _shares(mask: xr.DataArray) -> xr.DataArray:
    shares = mask.astype(float).fillna(0) / (100 if mask.attrs.get("units") == "%" else 1)
    if shares.min() < 0 or shares.max() > 1 + 1e-6:
        raise InputError(
            "A mask is true or false, or a share from 0 to 1. If its values number several "
            "regions, pass one of them, as in mask == 3."
        )
    if not shares.any():
        raise InputError("The mask is empty: it is 0 or missing everywhere.")
    return shares


def _of_mask(name: Any, mask: xr.DataArray) -> Region:
    own = places_of(mask)
    shares = mask.transpose(*own.sizes).values.ravel()

    def share_at(places: Places) -> np.ndarray:
        _check_same_kind(own, places)
        site = sites_at(own, places.points)
        if len(own.sizes) == 1 and np.array_equal(own.points, places.points):
            return shares  # Two stations may stand in one place.
        return np.where(site == NOWHERE, 0.0, shares[site])

    return Region(name, share_at, own, shares * _areas(mask, own), int((shares > 0).sum()))


def _check_same_kind(region: Places, sites: Places) -> None:
    if region.in_degrees != sites.in_degrees:
        raise InputError(
            "Of the region and the data, only one has longitudes and latitudes. Give both the same "
            "kind of coordinates."
        )


# Polygons.


def _polygons(region: Any) -> dict[Any, Any]:
    """Shapely's polygons by name, in degrees."""
    packages = {type(each).__module__.partition(".")[0] for each in _as_list(region)}
    if not packages or not packages <= {"regionmask", "geopandas", "shapely"}:
        raise InputError(
            "region is a mask as a DataArray, polygons of shapely, geopandas or regionmask, or the "
            f"path of a file with either, and not this {type(region).__name__}."
        )
    if hasattr(region, "polygons"):
        names, polygons = region.names, region.polygons
    elif hasattr(region, "to_crs"):
        titles = [c for c in getattr(region, "columns", ()) if str(c).lower() == "name"]
        names = list(region[titles[0]] if titles else region.index)
        polygons = list((region.to_crs(4326) if region.crs else region).geometry)
    else:
        polygons = [getattr(each, "polygon", each) for each in _as_list(region)]
        names = list(range(len(polygons)))
    if not polygons or not all(getattr(each, "area", 0) > 0 for each in polygons):
        raise InputError("A region needs polygons with an area, and not points, lines or nothing.")
    if len(set(names)) < len(names):
        names = list(range(len(polygons)))
    return dict(zip(names, polygons, strict=True))


def _as_list(region: Any) -> list[Any]:
    return list(region) if isinstance(region, list | tuple) else [region]


def _of_polygon(name: Any, polygon: Any) -> Region:
    import shapely

    west, south, east, north = polygon.bounds
    if max(abs(south), abs(north)) > 90.001 or east - west > 360.001:
        raise InputError(
            "The polygons are not in degrees of longitude and latitude. State their projection "
            "with set_crs, or swap their axes."
        )

    def holds(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        # As in regionmask, a point on a border belongs to the region west or south of it.
        return shapely.contains_xy(polygon, (lon - 1e-8 - west) % 360 + west, lat - 1e-10)

    def share_at(places: Places) -> np.ndarray:
        _check_same_kind(parts, places)
        lon, lat = (
            each.set_dims(places.sizes).values.ravel() for each in (places.east, places.north)
        )
        return holds(lon.astype(float), lat.astype(float)).astype(float)

    middles = (np.arange(_SIDE) + 0.5) / _SIDE
    lon, lat = np.meshgrid(west + (east - west) * middles, south + (north - south) * middles)
    inside = holds(lon.ravel(), lat.ravel())
    lon = np.r_[lon.ravel()[inside], polygon.representative_point().x]
    lat = np.r_[lat.ravel()[inside], polygon.representative_point().y]
    parts = Places(xr.Variable("k", lon), xr.Variable("k", lat), {"k": len(lon)}, True)
    areas = np.cos(np.radians(lat))
    areas[-1] *= 1e-9  # It counts only for a polygon that is too thin to hold any other point.
    return Region(name, share_at, parts, areas, _MANY_CELLS, _date_line_doubts(polygon))


def _date_line_doubts(polygon: Any) -> tuple[Doubt, ...]:
    """A doubt if an edge runs most of the way round the Earth, from far east to far west."""
    import shapely

    for ring in shapely.get_rings(shapely.get_parts(polygon)):
        lon = shapely.get_coordinates(ring)[:, 0]
        length = np.abs(np.diff(lon))
        is_far_out = (np.abs(lon[1:]) > 90) & (np.abs(lon[:-1]) > 90) & (lon[1:] * lon[:-1] < 0)
        if (is_far_out & (length < 359.9)).any():
            finding = (
                "An edge of the region was taken to run the long way round, through Greenwich."
            )
            advice = "For a region across the date line, count on past 180, as from 170 to 190."
            return (Doubt("date_line", finding, advice),)
    return ()


# Weights.


def weights_of(data: xr.DataArray, region: Region | None) -> tuple[xr.Variable, list[Doubt]]:
    """The area of each site that lies in a region, in any unit. Stations count alike."""
    places = places_of(data)
    areas = _areas(data, places)
    doubts: list[Doubt] = []
    if region is not None:
        shares = region.share_at(places)
        if len(places.sizes) == 1:
            areas = shares
        else:
            areas, doubts = _on_cells(places, areas, shares, region)
        doubts += region.doubts
        if not areas.any():
            raise InputError(
                f"No site of the data lies in {_title(region)}. Check the coordinates of both."
            )
    return xr.Variable(tuple(places.sizes), areas.reshape(tuple(places.sizes.values()))), doubts


def _on_cells(
    places: Places, areas: np.ndarray, shares: np.ndarray, region: Region
) -> tuple[np.ndarray, list[Doubt]]:
    """Small cells count by their centres, and large ones by the parts of the region in them."""
    inside = region.areas > 0
    site = sites_at(places, region.parts.points[inside], margin=0.0 if places.is_grid else 0.5)
    parts = region.areas[inside]
    met = site != NOWHERE
    outside = parts[~met].sum() / parts.sum()
    doubts = []
    if outside > _MOST_OUTSIDE:
        finding = (
            f"{outside:.0%} of {_title(region)} lies outside the grid, and is not in its mean."
        )
        doubts.append(Doubt("region_beyond_data", finding, "Use data that covers all of it."))
    if np.count_nonzero(shares) >= region.enough * (1 - outside) - 0.5 and places.is_grid:
        return areas * shares, doubts
    return np.bincount(site[met], parts[met], len(areas)), doubts


def _title(region: Region) -> str:
    return "the region" if region.name in (None, 0) else f"the region {region.name}"


def _areas(data: xr.DataArray, places: Places) -> np.ndarray:
    if places.is_grid:
        sites = Sites.of(data)
        areas = xr.Variable(sites.dims, cell_areas(data, sites).reshape(sites.shape))
        return np.nan_to_num(areas.transpose(*places.sizes).values.ravel())
    if len(places.sizes) == 2 and places.in_degrees:  # A single row or column of a grid.
        return np.cos(np.radians(places.north.set_dims(places.sizes).values.ravel()))
    return np.ones(math.prod(places.sizes.values()))
