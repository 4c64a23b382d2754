"""Coverage of 95% intervals for the range, when GEV margins are estimated first.

The second experiment of Koh et al. (3.4.3): 40 simulated Brown-Resnick fields with range 2 and
smooth 1 on square grids, 200 repetitions, 200 bootstrap replicates.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import xarray as xr

import dxtreme as dx

TRUTH, REPETITIONS, REPLICATES = {"range": 2.0, "smooth": 1.0}, 200, 200
#: The paper's sandwich and bootstrap coverage of the range, in percent.
PAPER = {25: (61, 90), 225: (39, 85)}


def covers(seed, side):
    """Whether each interval holds the truth: sandwich and bootstrap for range, then for smooth."""
    grid = xr.Dataset(coords={"y": range(side), "x": range(side)})
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        maxima = dx.simulate(dx.BrownResnick(**TRUTH), grid, 40, seed=seed)
        fit = dx.fit_maxstable(maxima, dx.BrownResnick(), max_distance=8**0.5)
        limits = dx.bootstrap(fit, REPLICATES, seed=seed).intervals(0.95)
    hits = []
    for name, truth in TRUTH.items():
        estimate, (lower, upper) = float(fit.params[name]), limits[name].values
        hits.append(abs(np.log(estimate / truth)) < 1.96 * float(fit.stderr[name]) / estimate)
        hits.append(lower < truth < upper)
    return hits


if __name__ == "__main__":
    print("sites: range by sandwich, by bootstrap; smooth by sandwich, by bootstrap; the paper")
    with ProcessPoolExecutor() as pool:
        for side in (5, 10, 15):
            share = np.mean(
                list(pool.map(covers, range(REPETITIONS), [side] * REPETITIONS)), axis=0
            )
            error = np.sqrt(share * (1 - share) / REPETITIONS)
            cells = [f"{100 * s:.0f} +- {100 * e:.1f}" for s, e in zip(share, error, strict=True)]
            print(f"{side**2}: {', '.join(cells)}; {PAPER.get(side**2, '')}", flush=True)
