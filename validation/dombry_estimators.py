"""Table 1 of Dombry, Ribatet and Stoev: three estimators on simulated extremal-t pairs.

The field has 5 degrees of freedom and is exact, or cut to its first n0 spectral functions (35).
Means and standard deviations of 2,000 repetitions, with blocks of 10.

Results
-------
Each cell has the means of the permutation, unbiased and Kendall estimators in percent, with their
standard deviations in brackets, from n maxima. The true probability of concurrence is p.

    n    n0     p = 0.25                 paper
    20   1      42 (24) 35 (27) 47 (16)  41 35 47
    20   10     34 (23) 27 (26) 31 (15)  34 27 31
    20   15     32 (24) 25 (26) 29 (15)  33 27 30
    20   exact  32 (23) 24 (26) 24 (16)  33 27 25
    50   1      42 (13) 35 (14) 47 (9)   41 35 47
    50   10     34 (13) 26 (14) 31 (9)   34 26 31
    50   15     33 (13) 25 (14) 29 (9)   33 25 29
    50   exact  32 (13) 25 (14) 25 (10)  32 25 24
    100  1      41 (8) 35 (9) 46 (7)     41 35 46
    100  10     34 (9) 26 (10) 31 (6)    34 26 31
    100  15     33 (9) 26 (10) 29 (6)    33 26 29
    100  exact  33 (9) 26 (10) 25 (7)    33 25 25

    n    n0     p = 0.5                  paper
    20   1      65 (21) 61 (24) 71 (11)  64 60 71
    20   10     57 (23) 53 (25) 58 (11)  57 52 58
    20   15     55 (24) 50 (26) 55 (12)  56 52 56
    20   exact  55 (24) 50 (27) 50 (13)  55 50 50
    50   1      65 (10) 61 (12) 71 (7)   65 61 71
    50   10     57 (12) 52 (13) 57 (7)   57 52 57
    50   15     56 (12) 51 (13) 55 (7)   56 51 56
    50   exact  55 (12) 50 (14) 50 (8)   54 49 50
    100  1      65 (7) 61 (8) 71 (5)     65 61 71
    100  10     57 (8) 52 (9) 57 (5)     57 52 57
    100  15     56 (8) 51 (9) 55 (5)     56 51 55
    100  exact  55 (8) 50 (9) 50 (5)     55 50 50

    n    n0     p = 0.75                 paper
    20   1      84 (15) 82 (17) 87 (6)   83 81 87
    20   10     79 (16) 77 (18) 80 (7)   79 77 80
    20   15     78 (17) 76 (19) 79 (7)   78 76 78
    20   exact  77 (18) 75 (20) 75 (8)   77 75 75
    50   1      84 (6) 82 (7) 87 (4)     84 82 87
    50   10     79 (7) 76 (8) 80 (4)     79 76 80
    50   15     78 (8) 76 (9) 78 (4)     78 76 79
    50   exact  77 (8) 75 (9) 75 (5)     77 74 75
    100  1      83 (4) 82 (4) 87 (3)     83 82 87
    100  10     79 (5) 76 (6) 80 (3)     78 76 80
    100  15     78 (5) 76 (5) 79 (3)     78 76 78
    100  exact  77 (5) 75 (6) 75 (3)     78 75 75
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
