"""One max-stability test, and the whole study of Koh et al. for one simulated variable.

The fields follow the real Nino 3.4 index. The study's range surface is set beside the truth.

The study rejects 16 of 288 windows and months, and selects the 2 x 4 spline. docs/validation.md
says how near it comes to the truth.

On the machine of docs/performance.md, one test takes 0.067 s of one core.
"""

import shutil
import sys
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from common import DATA, koh_grid, report, seconds
from stores import FOLDER
from studies import watch

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "examples" / "thunderstorms"))
from simulate_storms import true_range, write_example


def one_test():
    window = koh_grid().isel(x=slice(5), y=slice(5))
    series = dx.simulate(dx.BrownResnick(range=2, smooth=1), window, 9600, seed=0)
    with dask.config.set(scheduler="synchronous"):
        took = seconds(lambda: dx.maxstability_test(series, block=240, seed=0), 9)
    report("one test on one core, s", took, at_most=0.15)


def whole_study():
    folder = FOLDER / "thunderstorms"
    if not (folder / "study.toml").exists():
        file = DATA / "enso" / "ersst5.nino.mth.91-20.ascii"
        write_example(folder, dx.read_index(file, column="NINO3.4 ANOM"))
    text = (folder / "study.toml").read_text().replace('["prod", "cape", "srh"]', '"prod"')
    (folder / "prod.toml").write_text(text)
    shutil.rmtree(output := folder / "simulated_result.zarr", ignore_errors=True)
    took, client_gb, workers_gb = watch("-m", "dxtreme", "run", folder / "prod.toml")
    print((FOLDER / "log.txt").read_text())
    report("the study of one variable, minutes", took / 60, at_most=5)
    report("the peaks of all its processes together, GB", client_gb + sum(workers_gb), at_most=4)
    surface = xr.open_zarr(output, group="surface")["range"].load()
    truth = true_range(surface.enso, surface.month)
    lower, upper, estimate = (surface.sel(statistic=k) for k in ("lower", "upper", "estimate"))
    print(f"the true range runs from {float(truth.min()):.2f} to {float(truth.max()):.2f}")
    report("largest relative error of the range surface", float(np.abs(estimate / truth - 1).max()))
    report("share of it inside the 90% limits", float(((lower < truth) & (truth < upper)).mean()))


if __name__ == "__main__":
    one_test()
    whole_study()
