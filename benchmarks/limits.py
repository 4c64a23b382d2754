"""Profile limits of return levels and of an attribution, on 20,000 simulated sites."""

import warnings

import numpy as np
import xarray as xr
from common import report, seconds
from scipy import stats

import dxtreme as dx

SITES = 20_000
CLIMATES = {"factual": {"year": 2020}, "counterfactual": {"year": 1981}}


def simulated(years, shape):
    trend = np.linspace(0, 1.5, years)[:, None]
    values = stats.genextreme.rvs(-shape, 30 + trend, 2, (years, SITES), random_state=0)
    return xr.DataArray(values, {"time": np.arange(2021 - years, 2021)}, ("time", "site"))


def measure(years, shape):
    maxima = simulated(years, shape)
    plain = dx.fit_gev(maxima)
    trend = dx.fit_gev(maxima, location="1 + year")
    tasks = {
        "level, no trend": lambda: plain.return_level_interval(100),
        "level, with a trend": lambda: trend.return_level_interval(100, year=2020),
        "attribution of a period": lambda: dx.attribute(trend, **CLIMATES, period=50),
        "attribution of a year": lambda: dx.attribute(trend, **CLIMATES, year=2020),
    }
    for name, work in tasks.items():
        report(f"{years} years, shape {shape}: {name}, s", seconds(work, repeats=3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    measure(70, 0.1)
    measure(40, -0.25)
