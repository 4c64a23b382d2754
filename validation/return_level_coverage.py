"""How often 90% intervals hold a true return level, in simulated records.

The arguments are the number of records, and any of the studies "maxima" and "annual".

Results
-------
The study "maxima" has the 100-year level in 2,000 records of 35 maxima. Shares are in percent, with
one Monte Carlo standard error after the ± sign.

    shape  interval              covers      too low     too high
    -0.2   profile               88.7 ± 0.7  8.9 ± 0.6   2.4 ± 0.3
    -0.2   normal                82.2 ± 0.9  17.4 ± 0.8  0.4 ± 0.1
    -0.2   reflected             91.3 ± 0.6  6.2 ± 0.5   2.5 ± 0.3
    -0.2   basic                 78.5 ± 0.9  21.3 ± 0.9  0.2 ± 0.1
    -0.2   percentile            76.5 ± 0.9  22.4 ± 0.9  1.1 ± 0.2
    -0.2   L-moments, reflected  83.0 ± 0.8  2.9 ± 0.4   14.1 ± 0.8
    0.0    profile               89.5 ± 0.7  7.4 ± 0.6   3.0 ± 0.4
    0.0    normal                85.2 ± 0.8  13.9 ± 0.8  0.9 ± 0.2
    0.0    reflected             90.8 ± 0.6  7.1 ± 0.6   2.0 ± 0.3
    0.0    basic                 78.5 ± 0.9  21.4 ± 0.9  0.0 ± 0.0
    0.0    percentile            81.9 ± 0.9  16.7 ± 0.8  1.4 ± 0.3
    0.0    L-moments, reflected  81.5 ± 0.9  5.5 ± 0.5   13.0 ± 0.8
    0.2    profile               90.5 ± 0.7  6.0 ± 0.5   3.5 ± 0.4
    0.2    normal                88.2 ± 0.7  10.5 ± 0.7  1.2 ± 0.2
    0.2    reflected             91.1 ± 0.6  7.1 ± 0.6   1.8 ± 0.3
    0.2    basic                 78.0 ± 0.9  21.9 ± 0.9  0.0 ± 0.0
    0.2    percentile            84.8 ± 0.8  13.0 ± 0.8  2.3 ± 0.3
    0.2    L-moments, reflected  77.6 ± 0.9  10.2 ± 0.7  12.2 ± 0.7

The study "annual" has the 50-year level of the whole year, from 40 years of monthly maxima with a
scale of 4. The cycle is the amplitude of the location through the year. The default, normal limits
are on the wide side where many months compete for the year's maximum.

    shape, cycle  normal      basic bootstrap  L-moments, basic bootstrap
    -0.2, 15      94.5 ± 0.5  85.5 ± 0.8       84.0 ± 0.8
    0.0, 5        98.0 ± 0.3  95.5 ± 0.5       84.7 ± 0.8
    0.1, 2        97.2 ± 0.4  96.2 ± 0.4       82.2 ± 0.9
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, row
from scipy import optimize, stats

import dxtreme as dx


def show(case, name, limits, truth):
    lower, upper = limits.values.T
    covers = (lower < truth) & (truth < upper)
    row(case, name, percent(covers), percent(upper <= truth), percent(lower >= truth))


def maxima(records):
    """The 100-year level from 35 yearly maxima."""
    row("shape", "interval", "covers", "too low", "too high")
    for shape in (-0.2, 0.0, 0.2):
        law = stats.genextreme(-shape)
        truth = law.isf(0.01)
        values = law.rvs((35, records), random_state=0)
        data = xr.DataArray(values, {"time": np.arange(35)}, ("time", "site"))
        fit = dx.fit_gev(data)
        show(shape, "profile", fit.return_level_interval(100), truth)
        show(shape, "normal", fit.return_level_interval(100, method="normal"), truth)
        boot = dx.bootstrap(fit, 200)
        for name in ("reflected", "basic", "percentile"):
            limits = boot.intervals(
                method=name, statistic=lambda each: each.return_level(100), batched=True
            )
            show(shape, name, limits, truth)
        by_lmoments = dx.fit_gev(data, method="lmoments")
        show(shape, "L-moments, reflected", by_lmoments.return_level_interval(100), truth)


def annual(records):
    """The 50-year level of the whole year, from 40 years of monthly maxima."""
    row("shape, cycle", "interval", "covers", "too low", "too high")
    time = xr.date_range("1981", periods=480, freq="MS")
    for shape, amplitude in ((-0.2, 15), (0.0, 5), (0.1, 2)):
        location = 30 + amplitude * np.cos(2 * np.pi * time.month.to_numpy() / 12)
        year = stats.genextreme(-shape, location[:12], 4)
        truth = optimize.brentq(lambda level, year=year: year.cdf(level).prod() - 0.98, 30, 200)
        values = stats.genextreme.rvs(-shape, location[:, None], 4, (480, records), random_state=1)
        data = xr.DataArray(values, {"time": time}, ("time", "site"))
        for name, estimation, method in (
            ("normal", "mle", "normal"),
            ("basic", "mle", "bootstrap"),
            ("L-moments, basic", "lmoments", "bootstrap"),
        ):
            fit = dx.fit_gev(data, by="month", method=estimation)
            limits = fit.return_level_interval(50, annual=True, method=method)
            show(f"{shape}, {amplitude}", name, limits, truth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    studies = {"maxima": maxima, "annual": annual}
    for name in sys.argv[2:] or studies:
        studies[name](int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
