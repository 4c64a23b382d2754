"""Coastlines for maps in longitude and latitude, from the files that Cartopy already has."""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection


def add_coastlines(ax: Axes) -> None:
    """Draw Natural Earth's coasts if they are on this machine. Nothing is ever downloaded."""
    (west, east), (south, north) = sorted(ax.get_xlim()), sorted(ax.get_ylim())
    span = max(east - west, north - south)
    scales = ("110m", "50m", "10m") if span > 90 else ("50m", "10m", "110m")
    if not (path := _shapefile(("10m", *scales) if span < 20 else scales)):
        return
    shown = [
        points + (turn, 0)  # noqa: RUF005
        for points, low, high in _lines(path)
        for turn in (-360, 0, 360)
        if low[0] + turn < east and high[0] + turn > west and low[1] < north and high[1] > south
    ]
    ax.add_collection(LineCollection(shown, colors="0.15", linewidths=0.6), autolim=False)


def _shapefile(scales: tuple[str, ...]) -> Path | None:
    """The file of the first of these scales that one of Cartopy's folders holds."""
    if importlib.util.find_spec("cartopy") is None:
        return None
    from cartopy import config

    folders = [config[key] for key in ("pre_existing_data_dir", "data_dir") if config.get(key)]
    paths = (
        Path(folder, "shapefiles", "natural_earth", "physical", f"ne_{scale}_coastline.shp")
        for scale in scales
        for folder in folders
    )
    return next(filter(Path.is_file, paths), None)


@functools.lru_cache(maxsize=2)
def _lines(path: Path) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The points of each line, and the corners of its box."""
    import shapely
    from cartopy.io.shapereader import Reader

    try:
        parts = shapely.get_parts(list(Reader(path).geometries()))
    except Exception:  # A download that broke off is no reason to go without the map.
        return []
    lines = map(shapely.get_coordinates, parts)
    return [(points, points.min(axis=0), points.max(axis=0)) for points in lines if len(points)]
