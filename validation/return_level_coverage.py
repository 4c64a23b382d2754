"""How often 90% intervals hold a true return level, in simulated records.

The arguments are the number of records, and any of the studies "maxima" and "annual".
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
