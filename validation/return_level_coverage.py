"""How often 90% intervals hold the true 100-year level, from 35 simulated maxima."""

import warnings

import numpy as np
import xarray as xr
from common import percent, row
from scipy import stats

import dxtreme as dx

SITES, METHODS = 2000, ("reflected", "basic", "percentile")

if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    row("shape", "interval", "covers", "too low", "too high")
    for shape in (-0.2, 0.0, 0.2):
        law = stats.genextreme(-shape)
        values = law.rvs((35, SITES), random_state=0)
        fit = dx.fit_gev(xr.DataArray(values, {"time": np.arange(35)}, ("time", "site")))
        boot, level = (
            dx.bootstrap(fit, 200),
            {"statistic": lambda f: f.return_level(100), "batched": True},
        )
        intervals = {name: boot.intervals(method=name, **level) for name in METHODS}
        for name, limits in {"profile": fit.return_level_interval(100), **intervals}.items():
            (lower, upper), truth = limits.values.T, law.isf(0.01)
            row(
                shape,
                name,
                *map(percent, ((lower < truth) & (truth < upper), upper <= truth, lower >= truth)),
            )
