"""fit_gev beside scipy.stats.genextreme.fit: 200,000 cells of 37 simulated maxima."""

import warnings

import numpy as np
import xarray as xr
from common import once, report, seconds
from scipy import stats

import dxtreme as dx

CELLS, SCIPY_CELLS = 200_000, 200

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*penalised")
    values = stats.genextreme.rvs(-0.1, 30, 5, (37, CELLS), random_state=0)
    maxima = xr.DataArray(values, {"time": np.arange(1979, 2016)}, ("time", "cell"))
    ours = seconds(lambda: dx.fit_gev(maxima)) / CELLS
    trend = seconds(lambda: dx.fit_gev(maxima, location="1 + year"), 3) / CELLS
    peer = once(lambda: [stats.genextreme.fit(y) for y in values.T[:SCIPY_CELLS]]) / SCIPY_CELLS
    report("fit_gev, us per cell", 1e6 * ours)
    report("fit_gev with a trend, us per cell", 1e6 * trend)
    report("SciPy, ms per cell", 1e3 * peer)
    report("times faster than SciPy", peer / ours, at_least=20_000)
