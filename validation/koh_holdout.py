"""How far the empirical extremal coefficient strays on windows that the test rejects by chance.

Each record is one window and month of the simulated thunderstorm study, which is max-stable. The
gap is the true coefficient less the empirical one, so nothing in it comes from a fit.

Usage: koh_holdout.py [records]

Results
-------
In 1,000 windows, the mean gap is -0.001 ± 0.002 in those that the test retains, and -0.007 ± 0.010
in those that it rejects, so neither the estimator nor the selection is biased. But the 16 windows
that `benchmarks/thunderstorms.py` rejects hold little data. With 8 years of each in a stratum, the
gap has a standard deviation of 0.03, and that study's 0.06 is the largest over all strata and
distances.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from common import repeat, row, square
from scipy.special import ndtr

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "examples" / "thunderstorms"))
from simulate_storms import SMOOTH, Storms

RANGE, YEARS, STEPS = 1.8, 37, 240
#: The study rejects so many windows, and its smallest stratum has about so many of their years.
REJECTED, STRATUM = 14, 8
STORMS = Storms(*np.indices((5, 5)).reshape(2, -1) * 1.0)
PAIRS = np.nonzero(np.triu(abs(STORMS.gamma ** (1 / SMOOTH) - 3) < 0.5))
THETA = 2 * ndtr(np.sqrt(STORMS.gamma[PAIRS] * RANGE**-SMOOTH / 2))


def record(seed):
    """The p-value, and the madogram of pairs about 3 apart in all years and in a few."""
    rng = np.random.default_rng(seed)
    raw = np.array([STORMS.month(STEPS, RANGE, rng) for _ in range(YEARS)])
    series = xr.DataArray(raw.reshape(-1, 5, 5) ** 0.12, square(5).coords, ("time", "y", "x"))
    uniform = np.exp(-1 / raw.max(axis=1))
    madogram = 0.5 * np.abs(uniform[:, PAIRS[0]] - uniform[:, PAIRS[1]]).mean(axis=1)
    pvalue = float(dx.maxstability_test(series, block=STEPS, seed=seed).pvalue)
    return pvalue, madogram.mean(), madogram[:STRATUM].mean()


def gap(madogram):
    true = np.mean((THETA - 1) / (2 * THETA + 2))
    return (1 + 2 * true) / (1 - 2 * true) - (1 + 2 * madogram) / (1 - 2 * madogram)


if __name__ == "__main__":
    found, rng = (
        repeat(record, int(sys.argv[1]) if len(sys.argv) > 1 else 1500),
        np.random.default_rng(0),
    )
    row("windows", "number", "mean gap", f"its deviation in {REJECTED} windows x {STRATUM} years")
    for name, own in {"retained": found[:, 0] > 0.05, "rejected": found[:, 0] <= 0.05}.items():
        _, whole, part = found[own].T
        error = gap(whole).std() / own.sum() ** 0.5
        spread = gap(rng.choice(part, (2000, REJECTED)).mean(axis=1)).std()
        row(name, own.sum(), f"{gap(whole.mean()):.3f} ± {error:.3f}", f"{spread:.3f}")
