"""Koh et al. (3.4.3): how often each criterion selects the true model, and intervals cover.

Forty simulated fields on a square grid, 200 repetitions, 200 bootstrap replicates.

Results
-------
The table gives how often each criterion picks the true, simpler model, and the same three figures
from the paper's Table 1. Shares are in percent, with one Monte Carlo standard error after
the ± sign.

    truth          sites  CLIC, known margins  CLIC        bootstrap criterion  paper
    Smith          25     90.0 ± 2.1           78.5 ± 2.9  89.0 ± 2.2           93, 82, 89
    Smith          100    94.5 ± 1.6           50.0 ± 3.5  86.5 ± 2.4           90, 54, 90
    Smith          225    92.5 ± 1.9           22.5 ± 3.0  85.0 ± 2.5           94, 20, 81
    Brown-Resnick  25     83.5 ± 2.6           46.0 ± 3.5  84.5 ± 2.6           84, 44, 80
    Brown-Resnick  100    83.0 ± 2.7           33.0 ± 3.3  82.0 ± 2.7           84, 30, 76
    Brown-Resnick  225    77.5 ± 3.0           33.5 ± 3.3  80.0 ± 2.8           85, 28, 76

The 95% limits of the range from sandwich errors cover in 91 to 95% of these records if the margins
are known. If not, they cover in 60% with 25 sites and 45% with 225, where the paper has 61 and 39.
"""

import numpy as np
from common import percent, repeat, row, square

import dxtreme as dx

#: The truth, the true model with what it estimates, and the paper's Table 1 by number of sites.
EXPERIMENTS = {
    "Smith": (
        dx.Smith(range=2),
        dx.Smith(),
        {25: (93, 82, 89), 100: (90, 54, 90), 225: (94, 20, 81)},
    ),
    "Brown-Resnick": (
        dx.BrownResnick(range=2, smooth=1),
        dx.BrownResnick(range=2),
        {25: (84, 44, 80), 100: (84, 30, 76), 225: (85, 28, 76)},
    ),
}
PAPER_COVERAGE = {25: (61, 90), 225: (39, 85)}


def repetition(seed, experiment, side, replicates=200):
    """Three selections, then whether three 95% intervals hold the range, then failed refits."""
    truth, simple, _ = EXPERIMENTS[experiment]
    maxima, models = dx.simulate(truth, square(side), 40, seed=seed), (simple, dx.BrownResnick())
    known, fitted = (
        {
            name: dx.fit_maxstable(
                maxima, model, margins=margins, max_distance=8**0.5, stderr="sandwich"
            )
            for name, model in zip(("simple", "full"), models, strict=True)
        }
        for margins in ("frechet", "gev")
    )
    boots = dx.bootstrap(fitted, replicates, seed=seed)
    # Where smooth ends on its bound the two fits are one, and the simpler model wins the tie.
    tables = (dx.compare(each) for each in (known, fitted, boots))
    chosen = [table.loc["simple", "difference"] < 1e-4 for table in tables]
    lower, upper = boots["full"].intervals(0.95)["range"].values
    covered = [_wald_covers(known["full"]), _wald_covers(fitted["full"]), lower < 2 < upper]
    return [*chosen, *covered, sum(boot.failed for boot in boots.values())]


def _wald_covers(fit):
    return abs(np.log(fit.model.range / 2)) < 1.96 * float(fit.stderr["range"]) / fit.model.range


if __name__ == "__main__":
    row("truth", "sites", "known margins", "CLIC", "bootstrap criterion", "paper", "failed refits")
    coverage = {}
    for experiment, (_, _, paper) in EXPERIMENTS.items():
        for side in (5, 10, 15):
            found = repeat(repetition, 200, experiment=experiment, side=side).T
            row(experiment, side**2, *map(percent, found[:3]), paper[side**2], found[6].sum())
            coverage[side**2] = found[3:6]
    row("sites", "sandwich, known margins", "sandwich", "bootstrap", "paper")
    for sites, found in coverage.items():
        row(sites, *map(percent, found), PAPER_COVERAGE.get(sites, ""))
