"""How often each kind of 95% interval holds the range and the smooth of a Brown-Resnick field.

A simulated record has 40 maxima at 25 sites, whose GEV margins are estimated.

Usage: dependence_coverage.py [records [METHOD ...]], with the names in `METHODS`.

Results
-------
Shares are in percent, with one Monte Carlo standard error after the ± sign.

    interval      records  range       smooth
    summary       2,400    92.5 ± 0.5  95.4 ± 0.4
    profile       680      90.7 ± 1.1  93.5 ± 0.9
    bootstrap     680      88.8 ± 1.2  95.7 ± 0.8
    normal draws  680      82.5 ± 1.5  91.8 ± 1.1

The limits of the range miss nearly always on one side: those of `summary` lie too low in 6.9% of
the records, and too high in 0.5%. Its standard error is a tenth too small on average, and is low
when the estimate is. The limits allow for most of that, but not for all.

Draws with `method="normal"` have no correction for a short record, and are for long ones.
"""

import sys

import numpy as np
from common import percent, repeat, row, square

import dxtreme as dx

TRUTH = {"range": 2.0, "smooth": 1.0}
METHODS = {
    "summary": lambda fit, seed: fit.summary(0.95)[["lower", "upper"]].T,
    "profile": lambda fit, seed: fit.profile_intervals(0.95),
    "bootstrap": lambda fit, seed: dx.bootstrap(fit, 200, seed=seed).intervals(0.95),
    "normal": lambda fit, seed: dx.bootstrap(fit, 200, seed=seed, method="normal").intervals(0.95),
}


def holds(seed, methods):
    maxima = np.log(dx.simulate(dx.BrownResnick(**TRUTH), square(5), 40, seed=seed))
    fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    limits = (METHODS[name](fit, seed) for name in methods)
    return [[x[k].values[0] < v < x[k].values[1] for k, v in TRUTH.items()] for x in limits]


if __name__ == "__main__":
    methods = sys.argv[2:] or list(METHODS)
    found = repeat(holds, int(sys.argv[1]) if len(sys.argv) > 1 else 680, methods=methods)
    row("interval", *TRUTH)
    for method, hits in zip(methods, found.transpose(1, 2, 0), strict=True):
        row(method, *map(percent, hits))
