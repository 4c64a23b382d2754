"""The cost of 200 replicates with margins refitted, in fits from scratch. Simulated data.

On the machine of docs/performance.md, they take as long as 34 fits.
"""

import warnings

import numpy as np
import xarray as xr
from common import koh_field, report, seconds

import dxtreme as dx


def compare(name, maxima):
    def from_scratch():
        return dx.fit_maxstable(maxima, dx.BrownResnick())

    one, fit = seconds(from_scratch), from_scratch()
    replicates = seconds(lambda: dx.bootstrap(fit, 200), 1)
    report(f"{name}: one fit, s", one)
    report(f"{name}: 200 replicates, s", replicates)
    report(f"{name}: that many fits", replicates / one, at_most=100)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*penalised")
    monthly = np.log(koh_field()).assign_coords(time=xr.date_range("1979", periods=444, freq="MS"))
    compare("625 sites x 444 months", monthly)
    compare("625 sites x 37 years", dx.block_maxima(monthly))
