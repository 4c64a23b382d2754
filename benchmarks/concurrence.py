"""Kendall concurrence of all USHCN pairs beside its peers, and cell areas on a simulated grid.

On the machine of docs/performance.md, SciPy takes 12 s for the pairs. The cell areas, within 1,000
km, need 0.7 GB.
"""

import itertools

import numpy as np
from common import DATA, has_spatialextremes, once, report, run_r, seconds
from larger_than_memory import peak_gb
from scipy import stats
from stores import maxima_store, region

import dxtreme as dx

R_PAIRS = """
z[is.nan(z)] <- NA
took <- system.time(concprob(z, coord, which = "kendall", plot = FALSE, compute.std.err = TRUE))
cat("\n", took[["elapsed"]], "\n")
"""


def all_pairs():
    heat = dx.read_stations(DATA / "ushcn_summer_maxima.csv", DATA / "ushcn_stations.csv")
    report(
        "89,676 pairs with standard errors, s",
        ours := seconds(lambda: dx.concurrence_probability(heat)),
    )
    some = list(itertools.combinations(heat.values.T[::7], 2))
    loop = (
        once(lambda: [stats.kendalltau(*pair, nan_policy="omit") for pair in some])
        * 89_676
        / len(some)
    )
    report(f"a loop over SciPy, scaled up from {len(some):,} pairs, s", loop)
    report("  times faster", loop / ours, at_least=50)
    if has_spatialextremes():
        (peer,) = run_r(R_PAIRS, z=heat.values, coord=np.c_[heat.lon, heat.lat])
        report("SpatialExtremes concprob, s", peer)
        report("  times faster", peer / ours, at_least=100)


def areas():
    maxima = dx.open_dataset(maxima_store(region(125, 200), 85, monthly=False))["simulated"]
    took = once(lambda: dx.concurrence_area(maxima, max_distance=1000))
    report("cell areas of 25,000 sites x 85 years within 1,000 km, s", took, at_most=60)
    report("peak memory, GB", peak_gb(), at_most=2)


if __name__ == "__main__":
    all_pairs()
    areas()
