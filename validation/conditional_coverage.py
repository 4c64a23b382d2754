"""Whether replicates of a conditional fit centre on it, and how often their 95% limits cover.

The data is a simulated Gaussian field of 3 x 3 sites and 30 summers. No process follows the model
exactly, so the truth is the fit to 3,000 summers.

Usage: conditional_coverage.py [records]

Results
-------
There are 250 records, with 100 replicates each. Of the replicates, 54% give a longer period for a
5-day spell than their fit, so they are centred. The limits cover in 94.8 ± 1.4% of the records, and
miss on both sides.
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


def period(fit, n, seed):
    return fit.spell_return_period(5, quantile=0.96, n=n, seed=seed)


def record(seed, truth):
    """The share of replicates with a longer period than the fit's, and the side of a miss."""
    boot, values = dx.bootstrap(fitted(seed), 100, seed=seed), []

    def statistic(fit):
        # The estimate needs many spells. The noise of the replicates averages out.
        is_estimate = fit is boot.fit
        values.append(period(fit, 40_000 if is_estimate else 2000, 1000 * seed + len(values)))
        return values[-1]

    lower, upper = boot.intervals(0.95, statistic=statistic).values
    estimate, *drawn = map(float, values)
    return np.mean(np.greater(drawn, estimate)), upper < truth, truth < lower


if __name__ == "__main__":
    truth = quietly(lambda seed: float(period(fitted(seed, 3000), 10**6, 0)), 10**6)
    records = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    above, low, high = repeat(record, records, truth=truth).T
    row("true period", "replicates above the fit", "covers", "too low", "too high")
    row(f"{truth:.1f}", f"{100 * above.mean():.0f}", *map(percent, (1 - low - high, low, high)))
