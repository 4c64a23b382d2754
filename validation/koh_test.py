"""Table 4 of Koh et al.: size and power of the max-stability test.

25 sites, 40 blocks of 240 simulated values, 200 replicates, 1,000 repetitions.

Results
-------
The table says how often the test rejects. Logistic data is max-stable and normal data is not. The
last column is the Anderson-Darling p-value for the uniformity of the 1,000 p-values, with the
paper's after it. Shares are in percent, with one Monte Carlo standard error after the ± sign.

    data          at 5%       paper  at 20%      paper  uniformity
    logistic 0.1  4.9 ± 0.7   5.2    18.8 ± 1.2  20.9   0.04, 0.77
    logistic 0.5  4.2 ± 0.6   4.7    19.5 ± 1.3  20.3   0.25, 0.17
    logistic 0.9  6.5 ± 0.8   6.1    23.3 ± 1.3  22.2   0.02, 0.08
    normal 0.1    5.3 ± 0.7   5.2    25.0 ± 1.4  20.2   0.00, 0.02
    normal 0.5    3.5 ± 0.6   9.3    19.0 ± 1.2  26.3   0.00, 0.00
    normal 0.9    13.5 ± 1.1  16.2   40.7 ± 1.6  34.5   0.00, 0.00
    normal 0.99   14.0 ± 1.1  7.0    35.4 ± 1.5  24.0   0.00, 0.01
"""

import numpy as np
import xarray as xr
from common import percent, repeat, row, square
from scipy import stats

import dxtreme as dx

#: The paper's rejections at 5% and 20%.
PAPER = {
    ("logistic", 0.1): (5.2, 20.9),
    ("logistic", 0.5): (4.7, 20.3),
    ("logistic", 0.9): (6.1, 22.2),
    ("normal", 0.1): (5.2, 20.2),
    ("normal", 0.5): (9.3, 26.3),
    ("normal", 0.9): (16.2, 34.5),
    ("normal", 0.99): (7.0, 24.0),
}


def sample(kind, strength, rng, steps=9600):
    if kind == "normal":
        shared, own = rng.normal(size=(steps, 1, 1)), rng.normal(size=(steps, 5, 5))
        values = strength**0.5 * shared + (1 - strength) ** 0.5 * own
    else:  # A positive stable variable, by Kanter's formula, over exponential ones.
        u, e = np.pi * rng.random((steps, 1, 1)), rng.exponential(size=(steps, 1, 1))
        stable = np.sin(strength * u) ** strength * (np.sin((1 - strength) * u) / e) ** (
            1 - strength
        )
        values = stable / np.sin(u) / rng.exponential(size=(steps, 5, 5)) ** strength
    return xr.DataArray(values, {"time": np.arange(steps), **square(5).coords}, ("time", "y", "x"))


def repetition(seed, kind, strength, n=200):
    data = sample(kind, strength, np.random.default_rng(seed))
    return float(dx.maxstability_test(data, block=240, n=n, seed=seed).pvalue)


def uniformity(pvalues, rng):
    """p-values of Anderson-Darling and Kolmogorov-Smirnov, with the steps of 1 / 201 smoothed."""
    smooth, known = pvalues - rng.random(len(pvalues)) / 201, {"loc": 0, "scale": 1}
    anderson = stats.goodness_of_fit(
        stats.uniform, smooth, known_params=known, n_mc_samples=999, rng=rng
    )
    return f"{anderson.pvalue:.2f}", f"{stats.kstest(smooth, 'uniform').pvalue:.2f}"


if __name__ == "__main__":
    row("data", "at 5%", "at 20%", "paper", "uniform by AD", "by KS", "no p-value")
    for (kind, strength), paper in PAPER.items():
        found = repeat(repetition, 1000, kind=kind, strength=strength)
        p = found[~np.isnan(found)]
        checks = uniformity(p, np.random.default_rng(0))
        row(
            f"{kind} {strength}",
            percent(p <= 0.05),
            percent(p <= 0.2),
            paper,
            *checks,
            1000 - len(p),
        )
