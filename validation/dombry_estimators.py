"""Table 1 of Dombry, Ribatet and Stoev: three estimators on simulated extremal-t pairs.

The field has 5 degrees of freedom and is exact, or cut to its first n0 spectral functions (35).
Means and standard deviations of 2,000 repetitions, with blocks of 10.
"""

import numpy as np
import xarray as xr
from common import row
from scipy.optimize import brentq

import dxtreme as dx
from dxtreme.concurrence.estimators import Estimator

MODEL, REPETITIONS = dx.ExtremalT(dof=5, range=10, smooth=1), 2000
#: The paper's means of the permutation, unbiased and Kendall estimators, for p = 0.25, 0.5, 0.75.
PAPER = {
    (20, 1): "41 35 47 64 60 71 83 81 87",
    (20, 10): "34 27 31 57 52 58 79 77 80",
    (20, 15): "33 27 30 56 52 56 78 76 78",
    (20, None): "33 27 25 55 50 50 77 75 75",
    (50, 1): "41 35 47 65 61 71 84 82 87",
    (50, 10): "34 26 31 57 52 57 79 76 80",
    (50, 15): "33 25 29 56 51 56 78 76 79",
    (50, None): "32 25 24 54 49 50 77 74 75",
    (100, 1): "41 35 46 65 61 71 83 82 87",
    (100, 10): "34 26 31 57 52 57 78 76 80",
    (100, 15): "33 26 29 56 51 55 78 76 78",
    (100, None): "33 25 25 55 50 50 78 75 75",
}


def pairs(distance, count, n0, seed):
    """Along (2, count)."""
    if n0 is None:
        sites = xr.Dataset(coords={"x": ("site", [0, distance]), "y": 0})
        return dx.simulate(MODEL, sites, count, seed=seed).values.T
    rng, rho = np.random.default_rng(seed), np.exp(-distance / 10)
    one, other = rng.normal(size=(2, count, n0))
    gaussian = np.array([one, rho * one + (1 - rho**2) ** 0.5 * other])
    return (np.maximum(gaussian, 0) ** 5 / rng.random((count, n0))).max(axis=-1)


def estimates(p, n, n0, repetitions=REPETITIONS):
    """Along (estimator, repetition)."""
    distance = brentq(lambda h: MODEL.concurrence(h) - p, 1e-3, 100)
    values = pairs(distance, n * repetitions, n0, seed=n).reshape(2 * repetitions, n)
    first, kinds = (
        np.arange(repetitions),
        (("permutation", 10), ("unbiased", 10), ("kendall", None)),
    )
    return [
        Estimator(*kind, "b", True, 10).of_sets(values, first, first + repetitions)[:, 0]
        for kind in kinds
    ]


if __name__ == "__main__":
    row("n", "n0", "p = 0.25", "paper", "p = 0.5", "paper", "p = 0.75", "paper")
    for (n, n0), known in PAPER.items():
        cells = []
        for p, paper in zip((0.25, 0.5, 0.75), np.reshape(known.split(), (3, 3)), strict=True):
            ours = (
                f"{100 * np.nanmean(x):.0f} ({100 * np.nanstd(x):.0f})" for x in estimates(p, n, n0)
            )
            cells += [" ".join(ours), " ".join(paper)]
        row(n, n0 or "exact", *cells)
