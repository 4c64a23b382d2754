"""The areas that grid cells and stations stand for, and longitudes across the seam of a file."""

from collections.abc import Callable

import numpy as np
import scipy  # It loads a subpackage on first use, and `interpolate` is slow to load.
import xarray as xr
from scipy.spatial import Delaunay, KDTree, QhullError

from dxtreme.data.axes import Labelled
from dxtreme.data.space.healpix import Healpix
from dxtreme.data.space.positions import with_positions
from dxtreme.data.space.sites import EARTH_RADIUS_KM, Sites, in_degrees, tangent_plane
from dxtreme.errors import InputError

# A gap between longitudes is the outside of a region if it is so many times as wide as any other.
_SEAM = 1.5


def cell_areas(data: Labelled, sites: Sites) -> np.ndarray:
    """The area around each site, in km2 on the sphere. Cell edges lie midway between sites."""
    if (equal := _healpix_areas(data, sites)) is not None:
        return equal
    if len(sites.dims) != 2 or min(sites.shape) < 2:
        raise InputError(
            "Cell areas need a grid with two dimensions. For stations, pass a DataArray of weights."
        )
    lon, lat = (in_degrees(data, name) for name in sites.names)
    if sites.metric == "sphere" and lon.ndim == lat.ndim == 1:
        bands = _widths(lat.values, lambda edge: np.sin(np.radians(np.clip(edge, -90, 90))))
        sectors = _widths(_unbroken(lon.values), np.radians)
        area = EARTH_RADIUS_KM**2 * lat.copy(data=bands) * lon.copy(data=sectors)
        return area.transpose(*sites.dims).values.ravel()
    u, v = np.gradient(sites.points.reshape(*sites.shape, -1), axis=(0, 1))
    return np.sqrt((u * u).sum(-1) * (v * v).sum(-1) - (u * v).sum(-1) ** 2).ravel()


def _healpix_areas(data: Labelled, sites: Sites) -> np.ndarray | None:
    cells = Healpix.of(with_positions(data)) if sites.metric == "sphere" else None
    if cells is None or cells.numbers.dims != sites.dims:
        return None
    return np.full(len(sites), cells.solid_angle * EARTH_RADIUS_KM**2)


def without_seam(lon: np.ndarray) -> np.ndarray:
    """The longitudes of a region across the seam of their file, as numbers without a jump.

    They begin between -180 and 180. Any others, such as those of a whole globe, stay as they are.
    """
    gaps = np.sort(np.diff(np.sort(lon.astype(float))))
    if not len(gaps):
        return lon
    outer_gap = 360 - np.ptp(lon.astype(float))
    if not gaps[-1] > _SEAM * gaps[:-1].max(initial=outer_gap):
        return lon
    west = (_western_end(lon) + 180) % 360 - 180
    # Adding whole turns keeps the digits of each longitude.
    turns = np.round((west + _unbroken(lon) - lon) / 360)
    return lon + 360 * turns


def _unbroken(lon: np.ndarray) -> np.ndarray:
    """Longitudes counted from the widest gap between them, wherever the file has its seam."""
    return (lon.astype(float) % 360 - _western_end(lon)) % 360


def _western_end(lon: np.ndarray) -> float:
    around = np.sort(lon.astype(float) % 360)
    return around[np.diff(around, prepend=around[-1] - 360).argmax()]


def _widths(centres: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    order = np.argsort(centres)
    padded = np.pad(centres[order].astype(float), 1, "reflect", reflect_type="odd")
    return np.diff(measure(0.5 * (padded[1:] + padded[:-1])))[np.argsort(order)]


_SIDE = 120
_NEIGHBOURS = 24
_BATCH = 500


def station_areas(
    data: xr.DataArray, sites: Sites, used: np.ndarray, domain: xr.DataArray | None, spline: bool
) -> np.ndarray:
    """The area that each station stands for.

    The sum of these areas times the stations' values is the integral of their interpolation.
    HEALPix cells have their own areas, unless a `domain` is given.
    """
    if domain is None and (equal := _healpix_areas(data, sites)) is not None:
        return equal * used
    domain = _convex_hull(data, sites, used) if domain is None else domain
    if not (isinstance(domain, xr.DataArray) and domain.dtype == bool and domain.any()):
        raise InputError("domain must be a DataArray on a grid, true for the cells inside it.")
    cells = Sites.of(domain, sites.metric)
    inside = cells.flatten(domain)
    area = cell_areas(domain, cells)[inside]
    targets = cells.points[inside]
    weights = np.zeros(len(sites))
    places, which, copies = np.unique(
        sites.points[used], axis=0, return_inverse=True, return_counts=True
    )
    if spline:
        own = _spline_weights(places, targets, area)
    else:
        own = np.bincount(KDTree(places).query(targets)[1], area, len(places))
    weights[used] = (own / copies)[which.ravel()]
    return weights


def _spline_weights(places: np.ndarray, targets: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The weight of each station in the integral of a thin-plate spline.

    A spline is linear in its data, so the weight is the integral of the spline that is 1 at that
    station and 0 at all others.
    """
    flat = np.vstack([places, targets])
    places, targets = np.split(tangent_plane(flat) if flat.shape[1] == 3 else flat, [len(places)])
    weights = []
    for start in range(0, len(places), _BATCH):
        spikes = np.eye(len(places), min(_BATCH, len(places) - start), -start)
        weights.append(
            area @ scipy.interpolate.RBFInterpolator(places, spikes, neighbors=_NEIGHBOURS)(targets)
        )
    return np.concatenate(weights)


def _convex_hull(data: xr.DataArray, sites: Sites, used: np.ndarray) -> xr.DataArray:
    """A grid that is true inside the stations' convex hull.

    The hull is taken in the stations' own coordinates, with longitudes counted from their middle.
    """
    east, north = (
        sites.flatten(xr.DataArray(in_degrees(data, name)))[used].astype(float)
        for name in sites.names
    )
    if sites.metric == "sphere":
        middle = np.degrees(np.angle(np.exp(1j * np.radians(east)).mean()))
        east = middle + (east - middle + 180) % 360 - 180
    try:
        hull = Delaunay(np.column_stack([east, north]))
    except QhullError:
        raise InputError("The stations span no area. Pass domain=.") from None
    middles = np.arange(_SIDE) + 0.5
    x = east.min() + np.ptp(east) * middles / _SIDE
    y = north.min() + np.ptp(north) * middles / _SIDE
    inside = hull.find_simplex(np.stack(np.meshgrid(x, y), axis=-1)) >= 0
    names = ("lat", "lon") if sites.metric == "sphere" else ("y", "x")
    return xr.DataArray(inside, dict(zip(names, (y, x), strict=True)), names)
