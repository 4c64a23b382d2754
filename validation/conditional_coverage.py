"""Whether replicates of a conditional fit centre on it, and how often their 95% limits cover.

The data is a simulated Gaussian field of 3 x 3 sites and 30 summers. No process follows the model
exactly, so the truth is the fit to 3,000 summers.

Usage: conditional_coverage.py [records]
"""

import sys
from pathlib import Path

import numpy as np
from common import percent, quietly, repeat, row

import dxtreme as dx

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from samples import simulated_summers


def fitted(seed, years=30):
    data = simulated_summers(3, 3, years, seed=seed)
    return dx.fit_conditional(data, dx.ConditionalModel(separable=True))


def period(fit, n=4000):
    return fit.spell_return_period(5, quantile=0.96, n=n, seed=0)


def record(seed, truth):
    """The share of replicates with a longer period than the fit's, and whether the limits hold."""
    boot = dx.bootstrap(fit := fitted(seed), 79, seed=seed)
    drawn, estimate = boot.apply(period).values, float(period(fit))
    percentile = np.nanquantile(drawn, [0.025, 0.975])
    basic = estimate**2 / percentile[::-1]
    return np.mean(drawn > estimate), *(low < truth < high for low, high in (basic, percentile))


if __name__ == "__main__":
    truth = quietly(lambda seed: float(period(fitted(seed, 3000), 10**6)), 10**6)
    above, *held = repeat(record, int(sys.argv[1]) if len(sys.argv) > 1 else 300, truth=truth).T
    row("true period", "replicates above the fit", "basic covers", "percentile covers")
    row(f"{truth:.1f}", f"{100 * above.mean():.0f}", *map(percent, held))
