"""How often the checks of a whole map raise their doubts, on sound and on faulty simulated maps.

Usage: doubts_maps.py [maps] [sound|faulty|limits]

Results
-------
Each case has 50 maps of 400 cells and 45 years. On ten kinds of sound map, one of which has three
climates, `trend` was raised in at most 3 of 50 runs, and in 9 of 300 when that case was run
further. `changing_spread` was raised once in all 500, and `outlier` and the other pooled checks
never.

    planted fault                               doubt
    the scale grows by half                     `changing_spread`
    years carry 0.3 over                        `persistent_years`
    two kinds of storm, smoothed                `heavy_tail`
    a shape of 0.1, or of -0.15, is fixed at 0  `heavy_tail`, `light_tail`
    all cells rise by half a scale              `trend`
    all cells jump by one scale                 `step`
    one cell jumps by four scales               `step`

    planted fault                               found in 50 maps
    the scale grows by half                     48
    years carry 0.3 over                        50
    two kinds of storm, smoothed                50
    a shape of 0.1, or of -0.15, is fixed at 0  50, 44
    all cells rise by half a scale              46
    all cells jump by one scale                 50
    one cell jumps by four scales               41; the others are called a `trend`

The study "limits" has years that carry 0.3 of the last one over. Shares are in percent.

    persistence  100-year level covered  trend covered  a significant site  field_pvalue < 0.05
    0            86                      76             54                  84
    0.3          96                      88             6                   2
"""

import collections
import sys

import numpy as np
import xarray as xr
from common import percent, repeat, row, square
from scipy.ndimage import gaussian_filter
from scipy.special import log_ndtr

import dxtreme as dx

SIDE, YEARS = 20, 45
TIME = np.linspace(0, 1, YEARS)[:, None, None]
WARMING = xr.DataArray(
    np.linspace(0, 1, YEARS) ** 2, {"time": 1980 + np.arange(YEARS)}, name="gmst"
)
X = np.arange(SIDE)


def gumbel(seed, width=1, persistence=0.0):
    """Standard Gumbel maps, with storms of a width in cells, and years that carry some over."""
    normal = np.random.default_rng(seed).normal(size=(YEARS, SIDE, SIDE))
    for year in range(1, YEARS):
        normal[year] = persistence * normal[year - 1] + (1 - persistence**2) ** 0.5 * normal[year]
    impulse = np.zeros((SIDE, SIDE))
    impulse[0, 0] = 1
    normal = gaussian_filter(normal, (0, width, width), mode="wrap")
    normal /= np.linalg.norm(gaussian_filter(impulse, width, mode="wrap"))
    return -np.log(-log_ndtr(normal))


def gev(z, shape=0.1):
    return np.expm1(shape * z) / shape


def labelled(values):
    return xr.DataArray(values, {"time": WARMING.time, **square(SIDE).coords}, ("time", "y", "x"))


def with_gaps(seed):
    rng = np.random.default_rng([seed, 1])
    late = rng.uniform(-0.5, 0.5, (SIDE, SIDE)) > TIME
    return np.where(late | (rng.random(late.shape) < 0.1), np.nan, 30 + 9 * gev(gumbel(seed)))


def two_kinds(seed):
    return np.maximum(25 + 2.5 * gumbel([seed, 0]), 30 + 10 * (gumbel([seed, 1]) + np.log(0.06)))


def one_gauge(seed, change):
    values = 30 + 9 * gev(gumbel(seed))
    values[:, 3, 4] += change[:, 0, 0]
    return values


SMOOTHED = {"smoothing": "auto"}
ON_WARMING = {"location": "1 + gmst", "covariates": WARMING}
SOUND = {
    "independent cells": (lambda s: 30 + 9 * gev(gumbel(s, 0)), {}),
    "storms 4 cells wide": (lambda s: 30 + 9 * gev(gumbel(s, 4)), {}),
    "three climates": (
        lambda s: 30 + 9 * gev(gumbel(s), np.select([X < 12, X < 18], [-0.2, 0.05], 0.3)),
        {},
    ),
    "late starts and gaps": (with_gaps, {}),
    "whole degrees, by L-moments": (
        lambda s: np.round(30 + 2 * gev(gumbel(s), -0.2)),
        {"method": "lmoments"},
    ),
    "warming that is in the model": (
        lambda s: 30 + 3 * TIME**2 + 1.5 * gev(gumbel(s), -0.2),
        ON_WARMING,
    ),
    "smoothed, independent cells": (lambda s: 30 + 9 * gev(gumbel(s, 0)), SMOOTHED),
    "smoothed, wide storms, warming": (
        lambda s: 30 + 3 * TIME**2 + 1.5 * gev(gumbel(s, 4), -0.2),
        ON_WARMING | SMOOTHED,
    ),
    "a trend surface": (
        lambda s: 30 + X / 4 + 9 * gev(gumbel(s, 2)),
        {"location": "1 + x", "pooled": True},
    ),
    "persistent years, and said so": (
        lambda s: 30 + 9 * gev(gumbel(s, 1, 0.3)),
        {"persistence": 0.3},
    ),
}
FAULTY = {
    "the scale grows by half": (
        lambda s: 30 + 5 * TIME + 9 * 1.5**TIME * gev(gumbel(s)),
        {"location": "1 + year"},
    ),
    "years carry 0.3 over": (lambda s: 30 + 9 * gev(gumbel(s, 1, 0.3)), {"location": "1 + year"}),
    "two kinds of storm, smoothed": (two_kinds, SMOOTHED),
    "shape 0.1, fixed at 0": (lambda s: 30 + 9 * gev(gumbel(s)), {"shape": 0}),
    "shape -0.15, fixed at 0": (lambda s: 30 + 9 * gev(gumbel(s), -0.15), {"shape": 0}),
    "all rise by half a scale": (lambda s: 30 + 4.5 * TIME + 9 * gev(gumbel(s)), {}),
    "all warm, by two scales": (lambda s: 30 + 3 * TIME**2 + 1.5 * gev(gumbel(s), -0.2), {}),
    "all jump by one scale": (lambda s: 30 + 9 * (TIME > 0.6) + 9 * gev(gumbel(s)), {}),
    "one cell jumps by four scales": (lambda s: one_gauge(s, 36 * (TIME > 0.6)), {}),
    "one cell rises by five scales": (lambda s: one_gauge(s, 45 * TIME), {}),
}


def fitted(seed, name):
    values, options = (SOUND | FAULTY)[name]
    return dx.fit_gev(labelled(values(seed)), **options)


def codes(seed, name):
    return " ".join(doubt.code for doubt in fitted(seed, name).doubts)


def persistent_limits(seed, persistence):
    """The share of sites whose 90% limits hold a level of 100 years, and no trend."""
    maxima = labelled(30 + 9 * gev(gumbel(seed, 1, 0.3)))
    right = 30 + 9 * gev(-np.log(-np.log(0.99)))
    limits = dx.fit_gev(maxima, persistence=persistence).return_level_interval(100).values
    trend = dx.fit_gev(maxima, location="1 + year", persistence=persistence)
    test = trend.significance("location", "year")
    covered = (limits[..., 0] <= right) & (right <= limits[..., 1])
    found = bool(test["significant"].any())
    return (
        covered.mean(),
        float((abs(test["z"]) < 1.645).mean()),
        found,
        test["field_pvalue"] < 0.05,
    )


if __name__ == "__main__":
    maps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    chosen = sys.argv[2:] or ["sound", "faulty", "limits"]
    for kind, cases in (("sound", SOUND), ("faulty", FAULTY)):
        for name in cases if kind in chosen else ():
            counts = collections.Counter(" ".join(repeat(codes, maps, name=name)).split())
            row(name, ", ".join(f"`{code}` {n}" for code, n in counts.most_common()) or "none")
    for persistence in (0.0, 0.3) if "limits" in chosen else ():
        level, trend, any_site, field = repeat(persistent_limits, maps, persistence=persistence).T
        shares = (f"{100 * each.mean():.0f}" for each in (level, trend))
        row(persistence, *shares, percent(any_site), percent(field))
