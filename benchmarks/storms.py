"""An event set of 1,000 years, for storms about 5 cells wide, on grids of growing size.

On the machine of docs/performance.md, 250 years at 400,000 sites take 135 s and 1.4 GB.
"""

import resource
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from common import once, report

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "tests" / "storms"))
from known_fits import known_fit

if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    # Two sites 5 cells apart then share about a quarter of their exceedances.
    model = dx.BrownResnick(range=2, smooth=1)
    for ny, nx, years in ((30, 30, 5), (125, 200, 1000), (250, 400, 1000), (500, 800, 250)):
        fit = known_fit(model, xr.Dataset(coords={"y": np.arange(ny), "x": np.arange(nx)}))
        took = once(lambda fit=fit, years=years: fit.storms(years).catalogue)
        if years > 5:
            target = 300 if ny * nx == 100_000 else None
            report(f"{ny * nx:,} sites x {years:,} years, s", took, at_most=target)
    report("peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
