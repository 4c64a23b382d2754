"""Koh et al. (3.1.2): recovering a spline range from 625 simulated sites x 444 months.

The range follows the real Nino 3.4 index of 1979 to 2015, with the paper's coefficients.

Results
-------
In 100 records, the mean of each of the 13 estimates lies within two Monte Carlo errors of the
truth.
"""

import numpy as np
import xarray as xr
from common import nino34, percent, repeat, row, square

import dxtreme as dx
from dxtreme.inference.formulas.design import cyclic

KNOTS = [-1.06, 0.05, 1.16]
BETA = [0.52, -0.03, 0.02, 0.07, 0.11, -0.07, -0.23, -0.03, 0.02, 0.04]
CONSTANTS = {"smooth": 1.26, "ratio": 0.72, "angle": -0.08}
MODEL = dx.BrownResnick(range=f"1 + radial(enso, {KNOTS}):cyclic(month, 4)", ratio=None, angle=None)
MONTHS = xr.date_range("1979", periods=444, freq="MS")


def true_range(enso, month):
    radial = np.abs(np.subtract.outer(KNOTS, enso)) ** 3
    columns = [r * c for c in cyclic(month, 4).values() for r in radial]
    return np.exp(BETA[0] + np.array(BETA[1:]) @ columns)


def repetition(seed, enso, side=25):
    """The estimates, and their sandwich errors."""
    params = {"range": true_range(enso[MONTHS].to_numpy(), MONTHS.month)}
    z = dx.simulate(dx.BrownResnick(**CONSTANTS), square(side), 444, seed=seed, params=params)
    fit = dx.fit_maxstable(z.assign_coords(time=MONTHS), MODEL, margins="frechet", covariates=enso)
    assert fit.converged
    return [np.hstack([d[k] for k in ("range_coef", *CONSTANTS)]) for d in (fit.params, fit.stderr)]


if __name__ == "__main__":
    estimates, errors = repeat(repetition, 100, enso=nino34()).transpose(1, 2, 0)
    truths = {f"beta {k}": beta for k, beta in enumerate(BETA)} | CONSTANTS
    row("parameter", "truth", "mean estimate", "spread", "mean sandwich error", "95% coverage")
    for (name, truth), found, error in zip(truths.items(), estimates, errors, strict=True):
        spread, hits = found.std(ddof=1), np.abs(found - truth) < 1.96 * error
        mean = f"{found.mean():.4f} ± {spread / len(found) ** 0.5:.4f}"
        row(name, truth, mean, f"{spread:.4f}", f"{error.mean():.4f}", percent(hits))
