"""Smoothed maps of the 100-year level against a known truth, and on held-out years of real data.

Usage: smoothing.py [records] [known|real]
"""

import functools
import sys

import numpy as np
import xarray as xr
from common import DATA, quietly, repeat, row, square
from scipy.ndimage import gaussian_filter
from scipy.special import log_ndtr

import dxtreme as dx

SIDE, YEARS = 40, 45
LANDSCAPES = ("flat", "rugged", "coast", "nothing smooth")


@functools.cache
def truth(landscape, side=SIDE):
    """Location, scale and shape of simulated rain."""
    rng, (y, x) = np.random.default_rng(1), np.indices((side, side)) / (side - 1)
    if landscape == "flat":
        return 30 + 0 * x, 9 + 0 * x, 0.1 + 0 * x
    if landscape == "rugged":
        hills = gaussian_filter(rng.normal(size=x.shape), 1)
        location = 30 * np.exp(0.25 * hills / hills.std())
        return location, 0.3 * location, 0.02 + 0.16 * x
    if landscape == "coast":
        land = x > 0.5 + 0.15 * np.sin(7 * y)
        return np.where(land, 40, 25.0), np.where(land, 13, 6.0), np.where(land, 0.18, 0.0)
    location, scale = 30 * np.exp(0.25 * rng.normal(size=x.shape)), rng.uniform(4, 14, x.shape)
    return location, scale, rng.uniform(-0.15, 0.3, x.shape)


def quantile(log_z, location, scale, shape):
    shape = np.where(shape == 0, 1e-9, shape)
    return location + scale * np.expm1(shape * log_z) / shape


def record(seed, landscape, width, side=SIDE):
    """Maxima whose storms are Gaussian bumps with a standard deviation of `width` cells."""
    noise = np.random.default_rng(seed).normal(size=(YEARS, side + 24, side + 24))
    impulse = np.zeros((25, 25))
    impulse[12, 12] = 1
    normal = gaussian_filter(noise, (0, width, width))[:, 12:-12, 12:-12]
    normal /= np.linalg.norm(gaussian_filter(impulse, width))
    values = quantile(-np.log(-log_ndtr(normal)), *truth(landscape, side))
    coords = {"time": 1980 + np.arange(YEARS), **square(side).coords}
    return xr.DataArray(values, coords, ("time", "y", "x"))


def known_truth(seed, landscape, width, side=SIDE):
    """Mean squared errors of the smoothed map, L-moments and likelihood; and the coverage."""
    maxima = record(seed, landscape, width, side)
    right = quantile(-np.log(-np.log1p(-0.01)), *truth(landscape, side))
    fits = [dx.fit_gev(maxima, **o) for o in ({"smoothing": "auto"}, {"method": "lmoments"}, {})]
    lower, upper = fits[0].return_level_interval(100).transpose("bound", ...).values
    errors = [np.mean((fit.return_level(100).values - right) ** 2) for fit in fits]
    return *errors, np.mean((lower <= right) & (right <= upper))


def real_networks():
    stations = dx.read_stations(DATA / "ushcn_summer_maxima.csv", DATA / "ushcn_stations.csv")
    rain = dx.open_dataset(DATA / "california_daily.nc")["prcp"].compute()
    sea = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"]
    return {
        "Swiss rain": dx.read_stations(DATA / "swiss_rain_maxima.csv", DATA / "swiss_stations.csv"),
        "Californian rain": dx.block_maxima(rain, start_month=7),
        "USHCN summer heat": stations,
        "OISST": dx.block_maxima(sea, start_month=7).compute(),
    }


def held_out_losses(maxima):
    """The quantile loss of the 50-year level on alternate years, for the three fits."""
    losses = np.zeros(3)
    for first in (0, 1):
        fitted, other = (maxima.isel(time=slice(k, None, 2)) for k in (first, 1 - first))
        fitted = fitted.drop_vars("block_end", errors="ignore")
        fitted = fitted.assign_coords(time=2000 + np.arange(fitted.sizes["time"]))
        options = {"smoothing": "auto"}, {"method": "lmoments"}, {}
        excess = xr.concat(
            [other - dx.fit_gev(fitted, **o).return_level(50) for o in options], "fit"
        )
        loss = (excess * (0.98 - (excess < 0))).where(excess.notnull().all("fit"))
        losses += loss.sum(other.dims).values
    return losses


if __name__ == "__main__":
    records = int(sys.argv[1]) if len(sys.argv) > 1 else 150
    if "real" not in sys.argv:
        row("truth", "storm width", "error over L-moments'", "over the likelihood's", "coverage")
        for landscape in LANDSCAPES:
            for width in (1, 3):
                found = repeat(known_truth, records, landscape=landscape, width=width)
                ours, moments, likelihood, covered = found.mean(axis=0)
                ratios = (f"{(ours / other) ** 0.5:.2f}" for other in (moments, likelihood))
                spread = found[:, 3].std(ddof=1) / records**0.5
                row(landscape, width, *ratios, f"{100 * covered:.1f} ± {100 * spread:.1f}")
    if "known" not in sys.argv:
        row("network", "gain over L-moments", "gain over the likelihood")
        for name, maxima in quietly(lambda _: real_networks(), 0).items():
            ours, *others = quietly(held_out_losses, maxima)
            row(name, *(f"{1 - ours / other:.1%}" for other in others))
