"""The area that each station stands for in an integral over a domain."""

import numpy as np
import scipy  # It loads a subpackage on first use, and `interpolate` is slow to load.
import xarray as xr
from scipy.spatial import Delaunay, KDTree, QhullError

from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.sites import Sites, in_degrees, tangent_plane
from dxtreme.errors import InputError

_SIDE, _NEIGHBOURS, _BATCH = 120, 24, 500


def station_areas(
    data: xr.DataArray, sites: Sites, used: np.ndarray, domain: xr.DataArray | None, spline: bool
) -> np.ndarray:
    """The area that each station stands for.

    The sum of these areas times the stations' values is the integral of their interpolation.
    """
    domain = _convex_hull(data, sites, used) if domain is None else domain
    if not (isinstance(domain, xr.DataArray) and domain.dtype == bool and domain.any()):
        raise InputError("domain must be a DataArray on a grid, true for the cells inside it.")
    cells = Sites.of(domain, sites.metric)
    inside = cells.flatten(domain)
    area, targets, weights = (
        cell_areas(domain, cells)[inside],
        cells.points[inside],
        np.zeros(len(sites)),
    )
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
    x, y = (v.min() + np.ptp(v) * (np.arange(_SIDE) + 0.5) / _SIDE for v in (east, north))
    inside = hull.find_simplex(np.stack(np.meshgrid(x, y), axis=-1)) >= 0
    names = ("lat", "lon") if sites.metric == "sphere" else ("y", "x")
    return xr.DataArray(inside, dict(zip(names, (y, x), strict=True)), names)
