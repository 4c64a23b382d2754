"""False alarms and power of the checks of marginal fits, on simulated data.

Prints the two tables of docs/doubts.md. It takes about four minutes on one core.
"""

import collections
import functools
import itertools
import sys
import warnings

import numpy as np
import xarray as xr
from common import row
from scipy.signal import lfilter
from scipy.special import log_ndtr

import dxtreme as dx

CODES = [
    "trend",
    "poor_fit",
    "absurd_level",
    "exceeded_level",
    "negative_level",
    "low_shape",
    "outlier",
    "suspected_missing_code",
    "clustered_exceedances",
    "regular_clusters",
]
YEARS, SHAPES = (30, 50, 100), (-0.3, 0.0, 0.3)
TREND = {"location": "1 + year"}
rng = np.random.default_rng(0)


def gumbel(size, correlation=0.0):
    """Along (run, site, time). Neighbouring sites have this correlation on the normal scale."""
    noise, rest = rng.normal(size=size), np.sqrt(1 - correlation**2)
    noise[:, 0] /= rest
    return -np.log(-log_ndtr(lfilter([rest], [1, -correlation], noise, axis=1)))


def gev(size, shape, correlation=0.0):
    reduced = gumbel(size, correlation)
    return 50 + 10 * (np.expm1(shape * reduced) / shape if shape else reduced)


def annual(values):
    return xr.DataArray(
        values, {"time": 1925 + np.arange(values.shape[-1])}, ("run", "site", "time")
    )


def dated(values, step):
    stamps = xr.date_range("1981", periods=values.shape[-1], freq=step)
    return xr.DataArray(values, {"time": stamps}, ("run", "site", "time"))


def raised(fit):
    """The share of runs that raise each code. One fit holds them all, and each is checked alone."""
    runs = fit.n.sizes["run"]
    parts = (fit._cut_to({"run": slice(k, k + 1)}) for k in range(runs))
    counts = collections.Counter(code for part in parts for code in {d.code for d in part.doubts})
    return np.array([counts[code] / runs for code in CODES])


def false_alarms(title, runs, sites, fit, *settings):
    """One row: the mean over all combinations of the settings, and the worst of them."""
    cases = list(itertools.product(*settings))
    rates = np.array([raised(fit((runs, sites, n), shape)) for n, shape in cases])
    cells = [f"{100 * rate:.1f}" if rate else "0" for rate in rates.mean(axis=0)]
    row(title, f"{sites:,}", f"{runs * len(cases):,}", *cells, f"{100 * rates.max():.0f}")


def plain(size, true_shape, correlation=0.0, **options):
    return dx.fit_gev(annual(gev(size, true_shape, correlation)), **options)


def frechet(size, shape):
    return dx.fit_gev(annual(np.exp(gumbel(size))))


def rounded(size, shape, slope=0.0, **options):
    values = gev(size, shape) + slope * np.arange(size[-1])
    return dx.fit_gev(annual(5 * np.round(values / 5)), **options)


def lows(size, shape):
    return dx.fit_gev(annual(100 - gev(size, shape) / 2), minima=True)


def monthly(size, shape, **options):
    """The months of one year share their weather."""
    runs, sites, years = size
    values = gev((runs * sites * years, 12, 1), shape, 0.7).reshape(runs, sites, -1)
    return dx.fit_gev(dated(values, "MS"), **options)


def daily(size, shape):
    tail = rng.exponential(size=(*size[:2], round(365.25 * size[2])))
    return dated(5 * (np.expm1(shape * tail) / shape if shape else tail), "D")


def pareto(size, shape, quantile=0.98):
    return dx.fit_gpd(daily(size, shape), quantile=quantile)


def point_process(size, shape):
    return dx.fit_point_process(daily(size, shape), quantile=0.98, **TREND)


def print_false_alarms():
    row("data and fit", "sites", "runs", *(f"`{code}`" for code in CODES), "worst")
    row(*["---"] * (len(CODES) + 4))
    given, some = functools.partial, (30, 100)
    false_alarms("GEV", 200, 1, plain, YEARS, SHAPES)
    false_alarms("GEV", 100, 400, plain, YEARS, SHAPES)
    false_alarms("GEV", 25, 4000, plain, (30, 50), SHAPES)
    false_alarms(
        "strongly dependent sites", 100, 400, given(plain, correlation=0.995), some, SHAPES
    )
    false_alarms("unit Frechet", 200, 1, frechet, YEARS, [1])
    false_alarms("unit Frechet", 100, 400, frechet, YEARS, [1])
    false_alarms("L-moments", 100, 200, given(plain, method="lmoments"), some, SHAPES)
    false_alarms("Gumbel", 100, 200, given(plain, shape=0), some, [0])
    false_alarms("minima", 100, 200, lows, some, SHAPES)
    false_alarms("rounded to half the scale", 100, 200, rounded, some, SHAPES)
    false_alarms(
        "the same, with a trend", 100, 200, given(rounded, slope=0.05, **TREND), some, SHAPES
    )
    false_alarms("dependent months, each apart", 100, 20, monthly, [30], SHAPES)
    false_alarms("dependent months, together", 100, 20, given(monthly, by=None), [30], SHAPES)
    false_alarms("Pareto", 200, 1, pareto, [30], SHAPES)
    false_alarms("Pareto, one excess a year", 50, 10, given(pareto, quantile=0.997), [30], SHAPES)
    false_alarms("point process with a trend", 50, 10, point_process, [30], SHAPES)


def with_value(size, value):
    values = gev(size, 0.1)
    values[:, 0, 7] = value
    return dx.fit_gev(annual(values))


def clustered(size):
    values = daily((*size[:2], size[2] / 3), 0.0).values.repeat(3, axis=-1)
    return dx.fit_gpd(dated(values + rng.uniform(0, 0.01, values.shape), "D"), quantile=0.98)


def print_power():
    def fit(values, **options):
        return dx.fit_gev(annual(values), **options)

    rise = np.linspace(0, 10, 50)
    faults = [
        ("trend", "the location rises by 1 scale", lambda s: fit(gev(s, 0.0) + rise)),
        ("trend", "the location rises by 2 scales", lambda s: fit(gev(s, 0.0) + 2 * rise)),
        (
            "poor_fit",
            "half the years lie 6 scales higher",
            lambda s: fit(gev(s, 0.0) + 60 * (rng.random(s) < 0.5)),
        ),
        ("poor_fit", "a Gumbel fit to shape 0.4", lambda s: fit(gev(s, 0.4), shape=0)),
        ("exceeded_level", "a Gumbel fit to shape 0.4", lambda s: fit(gev(s, 0.4), shape=0)),
        ("low_shape", "the shape is -0.7", lambda s: fit(gev(s, -0.7))),
        (
            "negative_level",
            "a Gumbel fit to gamma low flows",
            lambda s: fit(rng.gamma(3, size=s), minima=True, shape=0),
        ),
        ("outlier", "one value of 1,500 among values near 55", lambda s: with_value(s, 1500)),
        ("suspected_missing_code", "one value of 999.9", lambda s: with_value(s, 999.9)),
    ]
    row("code", "fault, in 50 years", "1 site", "100 sites")
    row(*["---"] * 4)
    for code, fault, make in faults:
        rates = (raised(make((100, sites, 50)))[CODES.index(code)] for sites in (1, 100))
        row(f"`{code}`", fault, *(f"{100 * rate:.0f}" for rate in rates))
    rate = raised(clustered((100, 1, 50)))[CODES.index("clustered_exceedances")]
    row("`clustered_exceedances`", "clusters of three days", f"{100 * rate:.0f}", "not run")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    for name, table in {"alarms": print_false_alarms, "power": print_power}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            rng = np.random.default_rng(0)
            table()
            print()
