"""How often each doubt about margins is raised, on sound and on faulty simulated data.

python validation/doubts_margins.py [RUNS [alarms | power]]

Results
-------
The sound data has 16 kinds of marginal fit, on 1 to 4,000 sites, with 100 runs each. The most false
alarms were 6 of `low_shape`, for maxima that are rounded to half their scale, and 4 of `poor_fit`,
for dependent months that are fitted together. Several kinds had 2 of `trend`, and maxima with a
shape of 1 had 1 each of `absurd_level` and `outlier`.
"""

import functools
import itertools
import sys

import numpy as np
import xarray as xr
from common import count_doubts, row
from scipy.signal import lfilter
from scipy.special import log_ndtr

import dxtreme as dx

YEARS, SHAPES = (30, 50, 100), (-0.3, 0.0, 0.3)
TREND = {"location": "1 + year"}


def gumbel(rng, size, correlation=0.0):
    """Along (site, time). Neighbouring sites have this correlation on the normal scale."""
    noise, rest = rng.normal(size=size), np.sqrt(1 - correlation**2)
    noise[0] /= rest
    return -np.log(-log_ndtr(lfilter([rest], [1, -correlation], noise, axis=0)))


def gev(rng, size, shape, correlation=0.0):
    reduced = gumbel(rng, size, correlation)
    return 50 + 10 * (np.expm1(shape * reduced) / shape if shape else reduced)


def annual(values, **options):
    years = {"time": 1925 + np.arange(values.shape[1])}
    return dx.fit_gev(xr.DataArray(values, years, ("site", "time")), **options)


def dated(values, step):
    stamps = xr.date_range("1981", periods=values.shape[1], freq=step)
    return xr.DataArray(values, {"time": stamps}, ("site", "time"))


def plain(rng, size, true_shape, correlation=0.0, **options):
    return annual(gev(rng, size, true_shape, correlation), **options)


def frechet(rng, size, shape):
    return annual(np.exp(gumbel(rng, size)))


def rounded(rng, size, shape, slope=0.0, **options):
    values = gev(rng, size, shape) + slope * np.arange(size[1])
    return annual(5 * np.round(values / 5), **options)


def lows(rng, size, shape):
    return annual(100 - gev(rng, size, shape) / 2, minima=True)


def monthly(rng, size, shape, **options):
    """The months of one year share their weather."""
    sites, years = size
    values = gev(rng, (12, sites * years), shape, 0.7).T.reshape(sites, -1)
    return dx.fit_gev(dated(values, "MS"), **options)


def daily(rng, size, shape):
    tail = rng.exponential(size=(size[0], round(365.25 * size[1])))
    return dated(5 * (np.expm1(shape * tail) / shape if shape else tail), "D")


def pareto(rng, size, shape, quantile=0.98):
    return dx.fit_gpd(daily(rng, size, shape), quantile=quantile)


def point_process(rng, size, shape):
    return dx.fit_point_process(daily(rng, size, shape), quantile=0.98, **TREND)


given = functools.partial
#: The data and fit, the sites, and the lengths and shapes that take turns.
SOUND = [
    ("GEV", 1, plain, YEARS, SHAPES),
    ("GEV", 400, plain, YEARS, SHAPES),
    ("GEV", 4000, plain, (30, 50), SHAPES),
    ("strongly dependent sites", 400, given(plain, correlation=0.995), YEARS, SHAPES),
    ("unit Fréchet", 1, frechet, YEARS, [1]),
    ("unit Fréchet", 400, frechet, YEARS, [1]),
    ("L-moments", 200, given(plain, method="lmoments"), YEARS, SHAPES),
    ("Gumbel", 200, given(plain, shape=0), YEARS, [0]),
    ("minima", 200, lows, YEARS, SHAPES),
    ("rounded to half the scale", 200, rounded, YEARS, SHAPES),
    ("the same, with a fitted trend", 200, given(rounded, slope=0.05, **TREND), YEARS, SHAPES),
    ("dependent months, each apart", 20, monthly, [30], SHAPES),
    ("dependent months, together", 20, given(monthly, by=None), [30], SHAPES),
    ("Pareto", 1, pareto, [30], SHAPES),
    ("Pareto, one excess a year", 10, given(pareto, quantile=0.997), [30], SHAPES),
    ("point process with a trend", 10, point_process, [30], SHAPES),
]


def sound_fit(fit, sites, cases, seed):
    years, shape = cases[seed % len(cases)]
    return fit(np.random.default_rng(seed), (sites, years), shape)


def print_false_alarms(runs):
    row("simulated data and fit", "sites", "runs", "runs with each doubt")
    row(*["---"] * 4)
    for title, sites, fit, *settings in SOUND:
        make = given(sound_fit, fit, sites, list(itertools.product(*settings)))
        row(title, f"{sites:,}", runs, count_doubts(make, runs))


def rising(rng, size, scales):
    return annual(gev(rng, size, 0.0) + np.linspace(0, 10 * scales, size[1]))


def mixed(rng, size):
    return annual(gev(rng, size, 0.0) + 60 * (rng.random(size) < 0.5))


def low_flows(rng, size):
    return annual(rng.gamma(3, size=size), minima=True, shape=0)


def with_value(rng, size, value):
    values = gev(rng, size, 0.1)
    values[0, 7] = value
    return annual(values)


def clustered(rng, size):
    values = daily(rng, (size[0], size[1] / 3), 0.0).values.repeat(3, axis=1)
    return dx.fit_gpd(dated(values + rng.uniform(0, 0.01, values.shape), "D"), quantile=0.98)


FAULTY = [
    ("the location rises by 1 scale", given(rising, scales=1)),
    ("the location rises by 2 scales", given(rising, scales=2)),
    ("half the years lie 6 scales higher", mixed),
    ("a Gumbel fit to shape 0.4", given(plain, true_shape=0.4, shape=0)),
    ("the shape is -0.7", given(plain, true_shape=-0.7)),
    ("a Gumbel fit to gamma low flows", low_flows),
    ("one value of 1,500 among values near 55", given(with_value, value=1500)),
    ("one value of 999.9", given(with_value, value=999.9)),
    ("exceedances in clusters of three days", clustered),
]


def faulty_fit(fit, sites, seed):
    return fit(np.random.default_rng(seed), (sites, 50))


def print_power(runs):
    """It needs less precision, and takes a fifth of the runs."""
    runs = max(runs // 5, 1)
    row("fault, in 50 years", "runs", "1 site", "50 sites")
    row(*["---"] * 4)
    for title, fit in FAULTY:
        row(title, runs, *(count_doubts(given(faulty_fit, fit, n), runs) for n in (1, 50)))


def main(runs=200, *names):
    tables = {"alarms": print_false_alarms, "power": print_power}
    for name in names or tables:
        tables[name](int(runs))
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
