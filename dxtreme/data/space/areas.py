"""The areas of grid cells, and longitudes across the seam of a file."""

from collections.abc import Callable

import numpy as np

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import EARTH_RADIUS_KM, Sites, in_degrees
from dxtreme.errors import InputError

# A gap between longitudes is the outside of a region if it is so many times as wide as any other.
_SEAM = 1.5


def cell_areas(data: Labelled, sites: Sites) -> np.ndarray:
    """The area around each site, in km2 on the sphere. Cell edges lie midway between sites."""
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
