"""Large simulated stores for the benchmarks of scale.

Exact max-stable simulation stops at 10,000 sites, so these are Gaussian copula fields with GEV
margins. They have realistic dependence and serve for timing, not for recovering parameters.
"""

import os
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import log_ndtr

from dxtreme.data.space.sites import Sites

FOLDER = Path(os.environ.get("DXTREME_BENCHMARK_DIR", tempfile.gettempdir()), "dxtreme-benchmarks")
WAVES, CORRELATION_KM = 600, 400


def region(ny, nx):
    return xr.Dataset(coords={"lat": 55 - 0.25 * np.arange(ny), "lon": -125 + 0.25 * np.arange(nx)})


def era5_grid():
    return xr.Dataset(coords={"lat": 90 - 0.25 * np.arange(721), "lon": 0.25 * np.arange(1440)})


def maxima_store(grid, years, monthly):
    """The path of a store of maxima on this grid, written if it is not there yet."""
    times = xr.date_range(
        "1979", periods=years * (12 if monthly else 1), freq="MS" if monthly else "YS"
    )
    path = FOLDER / f"maxima-{grid.sizes['lat']}x{grid.sizes['lon']}x{len(times)}.zarr"
    if not (path / ".zmetadata").exists():
        rng = np.random.default_rng(0)
        # Random waves with Cauchy frequencies have an exponential correlation, also on the sphere.
        waves = rng.normal(size=(3, WAVES)) / np.abs(rng.normal(size=WAVES)) / CORRELATION_KM
        heights = rng.normal(size=(2 * WAVES, len(times))).astype("f4") / WAVES**0.5
        points = da.from_array(Sites.of(grid).points.reshape(*grid.sizes.values(), 3), (64, 240, 3))
        values = points.map_blocks(
            _gev_field, waves, heights, chunks=(*points.chunks[:2], len(times)), meta=heights[None]
        )
        field = xr.DataArray(
            values, {**grid.coords, "time": times}, ("lat", "lon", "time"), "simulated"
        )
        field.transpose("time", ...).to_zarr(path, mode="w", zarr_format=2)
    return path


def _gev_field(points, waves, heights):
    phase = (points @ waves).astype("f4")
    gaussian = np.concatenate([np.cos(phase), np.sin(phase)], axis=-1) @ heights
    return (30 + 5 * ((-log_ndtr(gaussian)) ** -0.05 - 1) / 0.05).astype("f4")


def daily_store(days, chunks, rows=721):
    """The path of a daily store of noise on the ERA5 grid, with a band of missing cells."""
    path = FOLDER / f"daily-{days}-{rows}-{'x'.join(map(str, chunks))}.zarr"
    if not (path / ".zmetadata").exists():
        grid, tasks = era5_grid().isel(lat=slice(rows)), (max(chunks[0], 8), *chunks[1:])
        values = 280 + 5 * da.random.default_rng(0).standard_exponential(
            (days, rows, 1440), chunks=tasks
        )
        values = values.astype("f4")
        coords = {"time": xr.date_range("2000", periods=days), **grid.coords}
        field = xr.DataArray(values, coords, ("time", "lat", "lon"), "simulated")
        field = field.where(field.lon % 30 > 3)
        field.to_zarr(path, mode="w", zarr_format=2, encoding={"simulated": {"chunks": chunks}})
    return path
