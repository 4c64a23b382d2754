"""Shang, Yan and Zhang (section 5): the one-step fit's efficiency against the two-step fit's.

25 random sites, 50 simulated seasons of 122 days. Also the coverage of the Godambe intervals.

Usage: shang_efficiency.py REPETITIONS [coverage]

The paper has 1,000 repetitions. `coverage` leaves out the one-step fits, which are slow.

Results
-------
Each case has 300 records, and no fit failed. Each cell is the mean squared error of the two-step
fit in percent of the one-step fit's, with its Monte Carlo error, and the paper's figure in
brackets.

    model                      dependence    mu 0         mu 1         mu 2
    Smith 20                   85 ± 5 (80)   61 ± 4 (70)  58 ± 4 (55)  59 ± 4 (57)
    Smith 200                  83 ± 5 (86)   68 ± 5 (69)  52 ± 5 (49)  56 ± 4 (57)
    Smith 2000                 78 ± 5 (76)   56 ± 4 (59)  57 ± 6 (55)  60 ± 6 (61)
    Schlather 5.2              102 ± 5 (98)  69 ± 4 (71)  67 ± 5 (60)  61 ± 4 (61)
    Schlather 24.3             92 ± 3 (94)   69 ± 5 (59)  67 ± 6 (65)  64 ± 5 (61)
    Schlather 242.9            79 ± 5 (82)   58 ± 4 (55)  82 ± 8 (81)  70 ± 6 (63)
    geometric Gaussian 25.2    87 ± 3 (85)   76 ± 5 (82)  50 ± 4 (58)  55 ± 4 (60)
    geometric Gaussian 135.2   86 ± 3 (80)   65 ± 3 (66)  54 ± 5 (52)  46 ± 4 (51)
    geometric Gaussian 1252.0  75 ± 5 (75)   51 ± 5 (57)  52 ± 6 (53)  51 ± 6 (57)

    model                      sigma 0      sigma 1      sigma 2      xi
    Smith 20                   81 ± 6 (77)  28 ± 3 (23)  29 ± 3 (28)  30 ± 3 (33)
    Smith 200                  78 ± 4 (78)  33 ± 4 (27)  36 ± 3 (35)  47 ± 4 (45)
    Smith 2000                 59 ± 4 (69)  42 ± 4 (48)  42 ± 4 (53)  64 ± 6 (56)
    Schlather 5.2              92 ± 4 (87)  35 ± 4 (34)  47 ± 4 (49)  34 ± 3 (37)
    Schlather 24.3             75 ± 4 (80)  48 ± 6 (42)  47 ± 4 (48)  35 ± 3 (44)
    Schlather 242.9            69 ± 4 (62)  81 ± 8 (60)  70 ± 6 (62)  60 ± 5 (48)
    geometric Gaussian 25.2    84 ± 5 (89)  29 ± 3 (24)  28 ± 2 (32)  38 ± 3 (43)
    geometric Gaussian 135.2   81 ± 4 (80)  36 ± 3 (29)  36 ± 3 (38)  56 ± 3 (52)
    geometric Gaussian 1252.0  67 ± 4 (64)  48 ± 5 (43)  52 ± 5 (54)  73 ± 6 (85)

The next tables have the coverage of the limits in the two-step fit's `summary`. Limits of 1.96
standard errors would cover too seldom for the dependence and the shape, as the paper also finds.
Those errors rest mostly on a few seasons, so they vary by up to 30% between records and are low
when the estimate is. The limits allow for both. The row of Schlather 5.2, which covers least, has
900 records.

    95% coverage               dependence  mu 0        mu 1        mu 2
    Smith 20                   95.3 ± 1.2  97.3 ± 0.9  96.7 ± 1.0  96.3 ± 1.1
    Smith 200                  96.0 ± 1.1  96.3 ± 1.1  96.7 ± 1.0  94.7 ± 1.3
    Smith 2000                 98.0 ± 0.8  98.3 ± 0.7  96.0 ± 1.1  96.3 ± 1.1
    Schlather 5.2              93.4 ± 0.8  95.1 ± 0.7  96.1 ± 0.6  96.7 ± 0.6
    Schlather 24.3             95.3 ± 1.2  95.3 ± 1.2  94.7 ± 1.3  95.7 ± 1.2
    Schlather 242.9            96.3 ± 1.1  95.7 ± 1.2  94.7 ± 1.3  95.7 ± 1.2
    geometric Gaussian 25.2    96.0 ± 1.1  97.0 ± 1.0  97.3 ± 0.9  96.0 ± 1.1
    geometric Gaussian 135.2   94.7 ± 1.3  96.3 ± 1.1  96.7 ± 1.0  96.3 ± 1.1
    geometric Gaussian 1252.0  96.3 ± 1.1  98.7 ± 0.7  98.3 ± 0.7  97.3 ± 0.9

    95% coverage               sigma 0     sigma 1     sigma 2     xi
    Smith 20                   96.7 ± 1.0  95.7 ± 1.2  94.3 ± 1.3  94.0 ± 1.4
    Smith 200                  96.3 ± 1.1  96.0 ± 1.1  95.3 ± 1.2  95.0 ± 1.3
    Smith 2000                 97.3 ± 0.9  94.7 ± 1.3  97.0 ± 1.0  95.7 ± 1.2
    Schlather 5.2              96.3 ± 0.6  96.3 ± 0.6  96.0 ± 0.7  96.6 ± 0.6
    Schlather 24.3             97.7 ± 0.9  95.0 ± 1.3  96.7 ± 1.0  95.7 ± 1.2
    Schlather 242.9            94.0 ± 1.4  94.0 ± 1.4  94.0 ± 1.4  94.3 ± 1.3
    geometric Gaussian 25.2    97.3 ± 0.9  96.0 ± 1.1  96.0 ± 1.1  95.3 ± 1.2
    geometric Gaussian 135.2   96.7 ± 1.0  95.3 ± 1.2  95.0 ± 1.3  93.7 ± 1.4
    geometric Gaussian 1252.0  97.7 ± 0.9  97.0 ± 1.0  97.3 ± 0.9  95.3 ± 1.2
"""

import sys

import numpy as np
import xarray as xr
from common import percent, repeat, row

import dxtreme as dx

MARGINS = np.array([15, -0.2, 0.25, 4, -0.04, 0.08, 0.2])
FORMULAS = {"location": "1 + x + y", "scale": "1 + x + y", "pooled": True, "scale_link": "identity"}
FAMILIES = {
    "Smith": lambda tau: dx.Smith(range=tau and (2 * tau) ** 0.5),
    "Schlather": lambda alpha: dx.Schlather(range=alpha, smooth=1),
    "geometric Gaussian": lambda alpha: dx.GeometricGaussian(variance=8, range=alpha, smooth=1),
}
#: The paper's relative efficiencies, in percent: the dependence, and then the seven margins.
PAPER = {
    ("Smith", 20): (80, 70, 55, 57, 77, 23, 28, 33),
    ("Smith", 200): (86, 69, 49, 57, 78, 27, 35, 45),
    ("Smith", 2000): (76, 59, 55, 61, 69, 48, 53, 56),
    ("Schlather", 5.2): (98, 71, 60, 61, 87, 34, 49, 37),
    ("Schlather", 24.3): (94, 59, 65, 61, 80, 42, 48, 44),
    ("Schlather", 242.9): (82, 55, 81, 63, 62, 60, 62, 48),
    ("geometric Gaussian", 25.2): (85, 82, 58, 60, 89, 24, 32, 43),
    ("geometric Gaussian", 135.2): (80, 66, 52, 51, 80, 29, 38, 52),
    ("geometric Gaussian", 1252.0): (75, 57, 53, 57, 64, 43, 54, 85),
}
DAYS = xr.date_range("1951", "2000-12-31", calendar="noleap")
DAYS = DAYS[np.isin(DAYS.month, [6, 7, 8, 9])]


def repetition(seed, family, strength):
    """The errors of the one-step and the two-step fit, and which of the latter's limits hold."""
    x, y = np.random.default_rng(seed).uniform(-20, 20, (2, 25))
    sites = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    z = dx.simulate(FAMILIES[family](strength), sites, len(DAYS), seed=seed) / 122
    location, scale = (b[0] + b[1] * z.x + b[2] * z.y for b in (MARGINS[:3], MARGINS[3:6]))
    daily = ((z**0.2 - 1) / 0.2 * scale + location).assign_coords(time=DAYS)
    maxima, season = dx.block_maxima(daily, months=(6, 7, 8, 9)), {"months": (6, 7, 8, 9)}
    first = dx.fit_point_process(daily, quantile=0.95, per_block=True, **season, **FORMULAS)
    model, power = FAMILIES[family](None), 2 if family == "Smith" else 1
    one = two = dx.fit_maxstable(maxima, model, margins=first, max_distance=np.inf)
    if "coverage" not in sys.argv:
        margins = dx.fit_gev(maxima, **FORMULAS)
        one = dx.fit_maxstable(maxima, model, margins=margins, joint=True, max_distance=np.inf)
    estimates = [
        np.hstack([f.model.range**power / power, *f.margins.params.values()]) for f in (one, two)
    ]
    limits = np.vstack([f.summary(0.95)[["lower", "upper"]] for f in (two, first)])
    truth = np.r_[FAMILIES[family](strength).range, MARGINS]
    held = (limits[:, 0] < truth) & (truth < limits[:, 1])
    failed = 0 if one.converged and two.converged else np.nan
    return [*(np.array(estimates) - [strength, *MARGINS]), held + failed]


def efficiency(one, two):
    """The ratio of mean squared errors, with its Monte Carlo error by the delta method."""
    ratio = np.mean(two**2) / np.mean(one**2)
    error = np.std(two**2 - ratio * one**2) / np.mean(one**2) / len(one) ** 0.5
    return f"{100 * ratio:.0f} ± {100 * error:.0f}"


if __name__ == "__main__":
    names = "dependence", "mu 0", "mu 1", "mu 2", "sigma 0", "sigma 1", "sigma 2", "xi"
    row("model", *names, "failed")
    coverage = {}
    for (family, strength), paper in PAPER.items():
        found = repeat(repetition, int(sys.argv[1]), family=family, strength=strength)
        good = np.isfinite(found).all(axis=(1, 2))
        one, two, held = found[good].transpose(1, 2, 0)
        cells = (
            f"{efficiency(a, b)} ({known})" for a, b, known in zip(one, two, paper, strict=True)
        )
        if "coverage" not in sys.argv:
            row(f"{family} {strength}", *cells, (~good).sum())
        coverage[f"{family} {strength}"] = held
    row("95% coverage", *names)
    for name, hits in coverage.items():
        row(name, *map(percent, hits))
