"""How often the tests of a term find an effect on simulated maps that have none, and their power.

Usage: significance.py [maps]

Results
-------
Each kind of fit has 100 maps of 576 cells and 30 years. Fits to thresholds have 100 sites, and the
Pareto fit has 500 maps. Both tests are made at 5%. The shares are in percent, with errors of about
2.

    fit                                maps with a significant site  `field_pvalue` is at most 0.05
    a bounded tail, a heavy tail       5, 4                          2, 6
    cells that share their storms      2                             7
    a skewed covariate                 6                             6
    a term of the scale, of `scaling`  1, 3                          2, 4
    a normal law, an ensemble          3, 3                          3, 6
    a point process, Pareto excesses   2, 5                          3, 6
    smoothed, a trend surface          4, 2                          5, 2
    a fit without its data             0                             0
    USHCN heat, in 45 shuffled years   0                             2

If every location rises by a third of a scale, next to no site is significant, but the test of the
whole map finds it every time. A rise by three scales is found at 96% of the sites. A test from the
standard error would seem to have more power than this score test, but it passes a level of 0.001
over ten times too often in such records.
"""

import functools
import sys

import numpy as np
import xarray as xr
from common import DATA, percent, quietly, repeat, row, square

import dxtreme as dx
from dxtreme.inference.results import estimate_of, result_of

SIDE, YEARS = 24, 30
YEAR = 1991 + np.arange(YEARS)
WARMING = xr.DataArray(np.linspace(0, 1, YEARS) ** 3, {"time": YEAR}, name="gmst")
TREND = {"location": "1 + year"}


def maxima(seed, shape=0.1, members=(), shared=0.0):
    """Maps without a trend. Cells or members have the share `shared` of each year in common."""
    rng = np.random.default_rng(seed)
    z = rng.gumbel(size=(YEARS, *members, SIDE, SIDE))
    common = rng.gumbel(size=(YEARS, 1, SIDE, SIDE) if members else (YEARS, 1, 1))
    if shared:
        z = np.maximum(z + np.log1p(-shared), common + np.log(shared))
    dims = ("time", *["member"] * len(members), "y", "x")
    values = 30 + 5 * np.expm1(shape * z) / shape
    return xr.DataArray(values, {"time": YEAR, **square(SIDE).coords}, dims)


def days(seed):
    time = xr.date_range("1991", periods=YEARS * 365, calendar="noleap")
    values = np.random.default_rng(seed).standard_exponential((len(time), 100), np.float32)
    return xr.DataArray(values**1.2, {"time": time}, ("time", "site"))


@functools.cache
def heat():
    return dx.read_stations(DATA / "ushcn_summer_maxima.csv", DATA / "ushcn_stations.csv")


def shuffled_heat(seed):
    chosen = np.random.default_rng(seed).permutation(heat().sizes["time"])[:45]
    return heat().isel(time=chosen).assign_coords(time=heat()["time"][:45])


def without_data(fit):
    return result_of(estimate_of(fit).moved(data=None))


LOCATION = "location", "year"
CASES = {
    "bounded tail": (lambda s: dx.fit_gev(maxima(s, -0.2), **TREND), LOCATION),
    "heavy tail": (lambda s: dx.fit_gev(maxima(s, 0.2), **TREND), LOCATION),
    "cells that share their storms": (
        lambda s: dx.fit_gev(maxima(s, shared=0.5), **TREND),
        LOCATION,
    ),
    "a skewed covariate": (
        lambda s: dx.fit_gev(maxima(s), location="1 + gmst", covariates=WARMING),
        ("location", "gmst"),
    ),
    "the scale": (lambda s: dx.fit_gev(maxima(s), scale="1 + year"), ("scale", "year")),
    "scaling": (lambda s: dx.fit_gev(maxima(s), scaling="year"), ("scaling", "year")),
    "a normal law": (lambda s: dx.fit_distribution(maxima(s), "normal", **TREND), LOCATION),
    "an ensemble": (
        lambda s: dx.fit_gev(maxima(s, members=[4], shared=0.3), members="member", **TREND),
        LOCATION,
    ),
    "a point process": (lambda s: dx.fit_point_process(days(s), quantile=0.99, **TREND), LOCATION),
    "Pareto excesses": (
        lambda s: dx.fit_gpd(days(s), quantile=0.99, scale="1 + year"),
        ("scale", "year"),
    ),
    "smoothed": (lambda s: dx.fit_gev(maxima(s), smoothing=3, **TREND), LOCATION),
    "a trend surface": (
        lambda s: dx.fit_gev(maxima(s, shared=0.5)[:, :6, :6], pooled=True, **TREND),
        LOCATION,
    ),
    "without its data": (lambda s: without_data(dx.fit_gev(maxima(s, -0.2), **TREND)), LOCATION),
    "USHCN heat, 45 shuffled years": (lambda s: dx.fit_gev(shuffled_heat(s), **TREND), LOCATION),
    "a true rise by a third of a scale": (
        lambda s: dx.fit_gev(maxima(s) + (WARMING.time - 1991) / 18, **TREND),
        LOCATION,
    ),
    "a true rise by three scales": (
        lambda s: dx.fit_gev(maxima(s) + (WARMING.time - 1991) / 2, **TREND),
        LOCATION,
    ),
}


def outcome(seed, name):
    """Whether any site is significant, the share of those, that of p < 0.05, and the map's test."""
    fit, term = CASES[name]
    test = fit(seed).significance(*term)
    found = test["significant"]
    return [float(x) for x in (found.any(), found.mean(), (test["pvalue"] < 0.05).mean())] + [
        float(test["field_pvalue"] <= 0.05)
    ]


if __name__ == "__main__":
    maps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    row("fit", "maps with a significant site", "significant sites", "p < 0.05", "the whole map")
    for name in sys.argv[2:] or CASES:
        quietly(functools.partial(outcome, name=name), 0)  # It compiles the kernels only once.
        any_site, share, small, field = repeat(outcome, maps, name=name).T
        shares = (f"{100 * each.mean():.1f}" for each in (share, small))
        row(name, percent(any_site), *shares, percent(field))
