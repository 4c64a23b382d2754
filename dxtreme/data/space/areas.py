"""The areas of grid cells."""

from collections.abc import Callable

import numpy as np

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import EARTH_RADIUS_KM, Sites, in_degrees
from dxtreme.errors import InputError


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


def _unbroken(lon: np.ndarray) -> np.ndarray:
    """Longitudes counted from the widest gap between them, wherever the file has its seam."""
    around = np.sort(lon.astype(float) % 360)
    first = around[np.diff(around, prepend=around[-1] - 360).argmax()]
    return (lon.astype(float) % 360 - first) % 360


def _widths(centres: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    order = np.argsort(centres)
    padded = np.pad(centres[order].astype(float), 1, "reflect", reflect_type="odd")
    return np.diff(measure(0.5 * (padded[1:] + padded[:-1])))[np.argsort(order)]
