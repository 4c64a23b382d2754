"""The heat-wave model on one core: 32 simulated seasons of 92 days a site.

On the machine of docs/performance.md, the pairwise fit with trends and the seasonal parabola takes
138 ms with kernel weights, and 29 ms with Markov weights. MCMC takes 10 s with constants. With the
paper's trends it gives 75 effective draws a second of the worst coefficient, against about 0.1 for
the paper's random walk. That walk yields so few that its figure is rough.
"""

import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from common import once, report, seconds
from samples import simulated_heat

import dxtreme as dx
from dxtreme.inference.convergence import effective_size
from dxtreme.inference.results import estimate_of

sys.path.append(str(Path(__file__).parents[1] / "validation"))
import random_walk

TRUTHS = {"kernel": 1.5, "markov": 0.6}


def heat(weights, sites=None):
    return simulated_heat(
        dx.HeatwaveModel(weights=weights, alpha=0.4, gamma=TRUTHS[weights]), 32, sites
    )


def pairwise():
    for weights in TRUTHS:
        data = heat(weights, 200)
        for seasonal, sites in ((False, 200), (True, 20)):
            model = dx.HeatwaveModel.with_trends(weights, seasonal=seasonal)
            took = seconds(
                lambda d=data[:, :sites], m=model: dx.fit_heatwaves(d, m, method="pairwise"), 1
            )
            name = f"pairwise, {weights}, trends in year{' and day' * seasonal}, ms a site"
            report(name, 1e3 * took / sites, at_most=None if seasonal else 20)


def mcmc():
    data = heat("kernel")
    dx.fit_heatwaves(data, dx.HeatwaveModel(), draws=10, warmup=0, chains=1)
    report(
        "MCMC with constants and default settings, s",
        once(lambda: dx.fit_heatwaves(data, dx.HeatwaveModel())),
        at_most=60,
    )
    start = time.perf_counter()
    fit = dx.fit_heatwaves(data, dx.HeatwaveModel.with_trends(), seed=0)
    took, least = time.perf_counter() - start, float(fit.ess.min().to_array().min())
    report("with the paper's trends, s", took, at_most=300)
    report("  least effective sample size", least, at_least=400)
    report("  effective samples a second", least / took)
    return fit


def baseline(fit):
    random_walk.posterior(fit, 1, 1)
    start = time.perf_counter()
    trace = random_walk.posterior(fit, 4000, 20_000)
    took, sizes = time.perf_counter() - start, effective_size(trace.T[:, None])
    report("the paper's random walk, 24,000 sweeps, s", took)
    report("  least effective sample size", sizes[:-1].min())
    report("  effective samples a second", sizes[:-1].min() / took)
    ours = (
        estimate_of(fit)
        .parameters.coefficients(fit.posterior, True)
        .values.reshape(-1, len(sizes) - 1)
    )
    error = ours.std(axis=0) / np.sqrt(sizes[:-1])
    report(
        "  largest gap between posterior means, in its errors",
        (abs(trace[:, :-1].mean(0) - ours.mean(0)) / error).max(),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    with dask.config.set(scheduler="synchronous"):
        pairwise()
        baseline(mcmc())
