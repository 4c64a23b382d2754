"""Smoothing on the globe, and kriging and attribution on a continent, on simulated maxima.

Usage: maps.py [smoothing] [gauges] [attribution]

Kriging runs on two workers. Smoothing runs on threads, and includes the choice of reaches.
"""

import resource
import sys
import time
import warnings

import dask.array as da
import numpy as np
import xarray as xr
from common import report
from distributed import Client

import dxtreme as dx


def gumbel(years, lat, lon):
    shape = len(lat), len(lon), years
    noise = da.random.default_rng(0).gumbel(size=shape, chunks=(121, 144, -1)).astype("f4")
    coords = {"lat": lat, "lon": lon, "time": 2025 - years + np.arange(years)}
    return xr.DataArray(noise, coords, ("lat", "lon", "time"))


def smoothing():
    noise = gumbel(45, np.linspace(-90, 90, 721), np.arange(1440) / 4)
    hills = 30 + 10 * np.cos(np.radians(noise.lat)) + 3 * np.sin(noise.lon) * np.cos(noise.lat)
    maxima = (hills * (1 + 0.3 * noise)).astype("f4").transpose(*noise.dims).persist()
    dx.fit_gev(maxima[:9, :9], smoothing="auto").return_level_interval(100).compute()
    start = time.perf_counter()
    fit = dx.fit_gev(maxima, smoothing="auto")
    fit.return_level(100).compute()
    report(
        "1,038,240 cells x 45 years, with the choice of reaches, s",
        time.perf_counter() - start,
        at_most=180,
    )
    fit.return_level_interval(100).compute()
    report("the same with limits, s", time.perf_counter() - start, at_most=600)
    report("peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def gauges():
    rng = np.random.default_rng(0)

    def heights(places):
        return 800 + 400 * np.sin(3 * places.lon) * np.cos(2 * places.lat)

    coords = {"lon": rng.uniform(0, 30, 10_000), "lat": rng.uniform(35, 60, 10_000)}
    sites = xr.Dataset(coords={name: ("site", values) for name, values in coords.items()})
    sites = sites.assign_coords(elevation=heights(sites))
    noise = xr.DataArray(rng.gumbel(size=(40, 10_000)), dims=("time", "site"))
    rain = (30 + sites.elevation / 100 + 3 * np.sin(sites.lon)) * (1 + 0.3 * noise)
    fit = dx.fit_gev(rain.assign_coords(time=1985 + np.arange(40)))
    grid = xr.Dataset(coords={"lat": np.linspace(35, 60, 1000), "lon": np.linspace(0, 30, 1000)})
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        start = time.perf_counter()
        moved = fit.at_sites(grid.assign(elevation=heights(grid)).chunk(), using="elevation")
        moved.return_level_interval(100).compute()
        seconds = time.perf_counter() - start
    report("10,000 gauges onto 1,000,000 cells, with limits, s", seconds, at_most=600)
    report(
        "peak memory of the client, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    )


def attribution():
    noise = gumbel(75, np.linspace(30, 70, 250), np.arange(400) / 4)
    gmst = xr.DataArray(1.2 * np.linspace(0, 1, 75) ** 2, {"time": noise.time}, name="gmst")
    heat = (30 + 1.5 * gmst + 9 * (1 - np.exp(-0.2 * noise))).transpose(*noise.dims).persist()
    climates = {"factual": {"gmst": 1.2}, "counterfactual": {"gmst": 0.0}}

    def attributed(maxima):
        fit = dx.fit_gev(maxima, location="1 + gmst", covariates=gmst)
        return dx.attribute(fit, **climates, year=2024).compute()

    attributed(heat[:2, :2])
    start = time.perf_counter()
    found = attributed(heat)
    report("100,000 cells x 75 years, fit and limits, s", time.perf_counter() - start, at_most=60)
    report("limits not found", int(found["probability_ratio_limits"].isnull().sum()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    for job in (smoothing, gauges, attribution):
        if job.__name__ in sys.argv or len(sys.argv) == 1:
            job()
