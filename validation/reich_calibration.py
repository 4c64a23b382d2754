"""Calibration of the heat-wave sampler, and the coverage of its limits. Simulated data.

Usage: reich_calibration.py [ranks | coverage | deviance]

Results
-------
The study "ranks" draws 400 truths from a prior, simulates 8 seasons from each, and ranks the truth
among the sampler's draws. Its chains grow until they converge, as they do by default. The ranks
pass for uniform.

    p-value of uniform ranks  below  scale  shape  alpha  gamma
    kernel                    0.26   0.50   0.99   0.59   0.52
    markov                    0.22   0.48   0.35   0.50   0.40

The study "coverage" fits simulated records of 32 seasons with one truth, by two such chains of 400
draws. There are 500 records with kernel weights, and 520 with Markov weights. In 200 records, the
deviance prefers the true weights in 98.5% of those with a kernel, and in all with Markov weights.
Shares are in percent, with one Monte Carlo standard error after the ± sign.

    90% coverage  below       scale       shape       alpha       gamma       4-day run
    kernel, MCMC  89.8 ± 1.4  87.0 ± 1.5  88.4 ± 1.4  89.6 ± 1.4  87.2 ± 1.5  87.8 ± 1.5
    markov, MCMC  87.9 ± 1.4  89.6 ± 1.3  86.7 ± 1.5  90.0 ± 1.3  89.6 ± 1.3  90.0 ± 1.3
"""

import sys

import numpy as np
import xarray as xr
from common import percent, repeat, row
from scipy import stats
from scipy.special import expit

import dxtreme as dx

NAMES = ("below", "scale", "shape", "alpha", "gamma")
#: Narrow enough that every draw gives a record that can be fitted.
PRIOR = {
    "below": (2.5, 0.2),
    "scale": (0.5, 0.3),
    "shape": (-0.1, 0.1),
    "alpha": (0, 0.5),
    "gamma": (0.3, 0.3),
}
TRUTH = {"below": 0.95, "scale": 2.0, "shape": -0.2, "alpha": 0.4}
GAMMA = {"kernel": 1.5, "markov": 0.5}
#: The fewest draws with which chains grow until they converge, as they do by default.
CHAINS = {"chains": 2, "draws": 400, "warmup": 100}


def record(weights, p, years, seed):
    """Excesses over 0."""
    frechet = dx.HeatwaveModel(weights=weights, **p).simulate(years, seed=seed).values.ravel()
    tail = np.minimum(-np.expm1(-1 / frechet) / (1 - p["below"]), 1)
    days = xr.date_range("1981", periods=365 * years, calendar="noleap", use_cftime=True)
    values = stats.genpareto.isf(tail, p["shape"], scale=p["scale"])
    return xr.DataArray(values, {"time": days[np.isin(days.month, (6, 7, 8))]})


def ranks(seed, weights, years=8):
    """Of a truth drawn from the prior, among 99 draws of the posterior (Talts et al. 2018)."""
    eta = np.random.default_rng([seed, 1]).normal(*np.transpose(list(PRIOR.values())))
    links = expit, np.exp, float, expit, expit if weights == "markov" else np.exp
    truth = {name: link(x) for name, link, x in zip(NAMES, links, eta, strict=True)}
    options = CHAINS | {"min_n": 3, "prior": PRIOR}
    data, model = record(weights, truth, years, seed), dx.HeatwaveModel(weights=weights)
    draws = dx.fit_heatwaves(data, model, threshold=0, seed=seed, **options).posterior
    return [int((draws[name].values.ravel()[::8][:99] < truth[name]).sum()) for name in NAMES]


def uniformity(found, bins=10):
    return [stats.chisquare(np.bincount(r * bins // 100, minlength=bins)).pvalue for r in found.T]


def covers(seed, weights):
    """Whether 90% intervals hold the truth: the parameters, then a run of four days."""
    truth = TRUTH | {"gamma": GAMMA[weights]}
    data, model = record(weights, truth, 32, seed), dx.HeatwaveModel(weights=weights)
    tau = 1 - 0.05 * stats.genpareto.sf(1, -0.2, scale=2)
    known = [*truth.values(), dx.HeatwaveModel(weights=weights, **truth).probability(tau, 4)]

    def run(fit):
        return fit.probability(4, level=1)

    bayes = dx.fit_heatwaves(data, model, threshold=0, seed=seed, **CHAINS)
    limits = [*bayes.intervals().values(), bayes.intervals(statistic=run)]
    return [bool(x[0] < value < x[1]) for x, value in zip(limits, known, strict=True)]


def deviance_prefers_truth(seed, weights):
    data = record(weights, TRUTH | {"gamma": GAMMA[weights]}, 32, seed)
    other = dx.HeatwaveModel(weights="markov" if weights == "kernel" else "kernel")
    options = {"threshold": 0, "seed": seed, "chains": 1}
    own = dx.fit_heatwaves(
        data, dx.HeatwaveModel(weights=weights), draws=400, warmup=150, **options
    )
    rival = dx.fit_heatwaves(data, other, draws=100, warmup=100, **options)
    return bool(own.deviance < rival.deviance)


if __name__ == "__main__":
    studies = sys.argv[1:] or ["ranks", "coverage", "deviance"]
    if "ranks" in studies:
        row("p-value of uniform ranks", *NAMES)
        for weights in GAMMA:
            row(weights, *(f"{p:.2f}" for p in uniformity(repeat(ranks, 400, weights=weights))))
    if "coverage" in studies:
        row("90% coverage", *NAMES, "4-day run")
        for weights, records in (("kernel", 500), ("markov", 520)):
            row(f"{weights}, MCMC", *map(percent, repeat(covers, records, weights=weights).T))
    if "deviance" in studies:
        for weights in GAMMA:
            hits = repeat(deviance_prefers_truth, 200, weights=weights)
            row(f"the deviance prefers the true {weights} weights", percent(hits))
