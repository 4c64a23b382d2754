"""Return levels at places without a gauge: in simulated networks, and at real gauges left out.

Usage: ungauged.py [networks] [known|real]

Results
-------
Each case has 40 networks of 150 gauges in a square of 100 km, with up to 40 years. Each is kriged
to 100 other places, using the height, and the 90% limits of the 50-year level are checked there.
Shares are in percent, with one Monte Carlo standard error after the ± sign.

    case                           covers                             mean error of the level
    rough ground, storms of 15 km  91.7 ± 0.9                         9.6
    local storms                   90.9 ± 0.9                         8.2
    storms of 60 km                84.6 ± 2.1                         13.1
    smooth ground                  92.3 ± 1.4                         7.3
    only the height matters        94.1 ± 1.5                         6.4
    the eastern half is rugged     92.3 ± 0.7, and 89.2 in that half  11.3
    25 gauges                      89.8 ± 1.1                         12.2
    fits by L-moments              88.6 ± 1.1                         9.4

On real networks the script leaves out every fifth gauge in turn, and compares the 50-year level
with the gauge's own. That has an error too, which is part of these figures.

    network            root mean square difference  the same without the height
    USHCN summer heat  2.11 °F                      2.76 °F
    Swiss rain         10.6 mm                      11.6 mm
"""

import sys

import numpy as np
import xarray as xr
from common import DATA, quietly, repeat, row
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

import dxtreme as dx

GAUGES, PLACES, YEARS = 150, 100, 40


def random_field(rng, distance, reach, size=(), smooth=False):
    covariance = np.exp(-((distance / reach) ** (2 if smooth else 1)))
    factor = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(distance)))
    return rng.normal(size=(*size, len(distance))) @ factor.T


def network(seed, ground="rough", storms=15, n_gauges=GAUGES):
    """Simulated rain at gauges in a square of 100 km, other places, and their 50-year level."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (n_gauges + PLACES, 2))
    distance = cdist(points, points)
    elevation = 800 + 300 * random_field(rng, distance, 10)
    uneven = ground != "even"
    fields = uneven * random_field(rng, distance, 30, (3,), smooth=ground == "smooth")
    nugget = (ground == "rough") * rng.normal(size=len(points))
    if ground == "half rugged":
        nugget = (points[:, 0] > 50) * 3 * rng.normal(size=len(points))
    location = 30 * np.exp(elevation / 3000 + 0.15 * fields[0] + 0.04 * nugget)
    scale = 0.3 * location * np.exp(0.08 * fields[1])
    shape = 0.1 + 0.04 * fields[2]

    def quantile(log_z):
        return location + scale * np.expm1(shape * log_z) / shape

    values = quantile(-np.log(-log_ndtr(random_field(rng, distance, storms, (YEARS,)))))
    values[rng.uniform(-YEARS, YEARS / 2, len(points)) > np.arange(YEARS)[:, None]] = np.nan
    coords = {"x": points[:, 0], "y": points[:, 1], "elevation": elevation}
    coords = {name: ("site", column) for name, column in coords.items()}
    rain = xr.DataArray(values, {"time": 1981 + np.arange(YEARS), **coords}, ("time", "site"))
    right = quantile(-np.log(-np.log(0.98)))
    return rain[:, :n_gauges].assign_attrs(units="mm"), rain[0, n_gauges:], right[n_gauges:]


def at_places(seed, options=None, **case):
    """The coverage at all places and in the eastern half, and the mean relative error."""
    rain, places, right = network(seed, **case)
    moved = dx.fit_gev(rain, **(options or {})).at_sites(places, using=["elevation"])
    lower, upper = moved.return_level_interval(50).values.T
    covered = (lower <= right) & (right <= upper)
    error = np.abs(moved.return_level(50).values / right - 1)
    return covered.mean(), covered[places["x"].values > 50].mean(), error.mean()


CASES = {
    "rough ground, storms of 15 km": {},
    "local storms": {"storms": 1},
    "storms of 60 km": {"storms": 60},
    "smooth ground": {"ground": "smooth"},
    "only the height matters": {"ground": "even"},
    "the eastern half is rugged": {"ground": "half rugged"},
    "25 gauges": {"n_gauges": 25},
    "by L-moments": {"options": {"method": "lmoments"}},
}


def left_out_errors(maxima):
    """How far the 50-year level lies from each gauge's own, with every fifth left out in turn."""
    own = dx.fit_gev(maxima).return_level(50).values
    fold = np.arange(maxima.sizes["station"]) % 5
    errors = np.empty((2, len(own)))
    for k in range(5):
        fit = dx.fit_gev(maxima.isel(station=fold != k))
        places = maxima.isel(station=fold == k)
        for m, using in enumerate((["elevation"], None)):
            level = fit.at_sites(places, using=using).return_level(50).values
            errors[m, fold == k] = level - own[fold == k]
    return errors


if __name__ == "__main__":
    networks = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    chosen = sys.argv[2:] or ["known", "real"]
    for name, case in CASES.items() if "known" in chosen else ():
        covered, east, error = 100 * repeat(at_places, networks, **case).T
        spread = covered.std(ddof=1) / networks**0.5
        row(
            name,
            f"{covered.mean():.1f} ± {spread:.1f}",
            f"{east.mean():.1f}",
            f"{error.mean():.1f}",
        )
    for name in ("ushcn_summer", "swiss_rain") if "real" in chosen else ():
        stations = DATA / f"{name.partition('_')[0]}_stations.csv"
        errors = quietly(left_out_errors, dx.read_stations(DATA / f"{name}_maxima.csv", stations))
        sizes = (np.nanmean(np.abs(errors), axis=1), np.nanmean(errors**2, axis=1) ** 0.5)
        row(name, *(f"{with_height:.2f} ({without:.2f})" for with_height, without in sizes))
