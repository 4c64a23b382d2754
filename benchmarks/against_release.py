"""Some whole jobs beside the last release, in the same run. Name jobs to run only those.

Each job uses only the public interface, and runs in a process of its own for each of the two.

On the machine of docs/performance.md, `dxtreme demo` takes 16 s with nothing compiled.
"""

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import xarray as xr
from common import DATA, in_release, once, report, seconds
from stores import FOLDER, era5_grid, maxima_store

import dxtreme as dx

FIRST_FIT = """
import numpy as np, xarray as xr, dxtreme as dx
values = 30 + 50 * (np.random.default_rng(0).exponential(size=(40, 20, 20)) ** -0.1 - 1)
maxima = xr.DataArray(values, {"time": range(1981, 2021), "y": range(20), "x": range(20)})
dx.fit_gev(maxima).return_level_interval(100)
"""
GLOBE = """
data.path = "{store}"
output.path = "out.zarr"
cluster = {{ workers = 2, memory = "4GB" }}
dependence = {{ max_distance = 80, weights = "area" }}
"""


def python(*arguments, **environment):
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": os.environ | environment, "cwd": folder, "capture_output": True}
        return once(lambda: subprocess.run([sys.executable, *arguments], check=True, **options))


def with_nothing_compiled(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        return python(*arguments, NUMBA_CACHE_DIR=cache)


def globe():
    study = FOLDER / "globe.toml"
    study.write_text(GLOBE.format(store=maxima_store(era5_grid(), 45, monthly=False)))
    return min(python("-m", "dxtreme", "run", study, "--overwrite") for _ in range(2))


def maxima():
    values = 30 + 50 * (np.random.default_rng(0).exponential(size=(37, 200_000)) ** -0.1 - 1)
    return xr.DataArray(values, {"time": np.arange(1979, 2016)}, ("time", "cell"))


def trend_fit():
    values = maxima()
    return seconds(lambda: dx.fit_gev(values, location="1 + year"))


def trend_limits():
    fit = dx.fit_gev(maxima(), location="1 + year")
    return seconds(lambda: fit.return_level_interval(100, year=2015), 3)


def conditional():
    sst = dx.open_dataset(DATA / "oisst_tasman.zarr")["sst"]
    summers = sst.sel(time=sst.time.dt.dayofyear <= 90).load()
    dx.fit_conditional(summers[:, :2, :3], dx.ConditionalModel(separable=True, beta=0.5))
    model = dx.ConditionalModel(ratio=None, angle=None)
    return once(lambda: dx.fit_conditional(summers, model, max_distance=100))


#: Each job, and the share of the release's time that it is to take.
JOBS = {
    "globe": (globe, 1 / 2),
    "trend-fit": (trend_fit, 1 / 2),
    "trend-limits": (trend_limits, 1 / 2),
    "conditional": (conditional, 1 / 5),
    "first-fit": (lambda: with_nothing_compiled("-c", FIRST_FIT), 1 / 3),
    "first-demo": (lambda: with_nothing_compiled("-m", "dxtreme", "demo"), 1 / 2),
}

if __name__ == "__main__" and sys.argv[1:2] == ["--alone"]:
    warnings.simplefilter("ignore")
    print(JOBS[sys.argv[2]][0]())
elif __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        before = float(in_release(os.path.abspath(__file__), "--alone", name))
        now = float(subprocess.check_output([sys.executable, __file__, "--alone", name]))
        report(f"{name}: {now:.3g} s against {before:.3g}", now / before, at_most=JOBS[name][1])
