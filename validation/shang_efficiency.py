"""Shang, Yan and Zhang (section 5): the one-step fit's efficiency against the two-step fit's.

25 random sites, 50 simulated seasons of 122 days. Also the coverage of the Godambe intervals.

Usage: shang_efficiency.py REPETITIONS [coverage]

The paper has 1,000 repetitions. `coverage` leaves out the one-step fits, which are slow.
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
