"""How often the 90% limits of thresholds, ensembles, dependence and losses hold the truth.

All data is simulated. Usage: other_coverage.py [STUDY ...], with the names in `STUDIES`.

Results
-------
Thresholds and ensembles have 1,000 records of 30 years for each case. Days are fitted over their
0.98 quantile. Persistent days carry 0.8 of each day over to the next, and are not declustered. An
ensemble has 20 members, which are correlated within a year. The tables give the coverage, and in
brackets how often the limits lie too low and too high. Shares are in percent, with one Monte Carlo
standard error after the ± sign.

    data                          100-year level, profile  with small_sample=False
    independent days              91.6 ± 0.9 (5.2, 3.2)    83.6 ± 1.2 (10.0, 6.4)
    persistent days               87.9 ± 1.0 (9.8, 2.3)    76.4 ± 1.3 (17.2, 6.4)
    members with correlation 0.3  90.9 ± 0.9 (6.1, 3.0)    83.2 ± 1.2 (11.1, 5.7)
    members with correlation 0.6  88.7 ± 1.0 (9.5, 1.8)    79.7 ± 1.3 (15.4, 4.9)

    data                          100-year level, bootstrap  shape, `summary`
    independent days              91.7 ± 0.9 (5.8, 2.5)      88.8 ± 1.0 (8.9, 2.3)
    persistent days               89.8 ± 1.0 (8.3, 1.9)      85.6 ± 1.1 (13.6, 0.8)
    members with correlation 0.3  89.4 ± 1.0 (7.3, 3.3)      89.5 ± 1.0 (7.6, 2.9)
    members with correlation 0.6  85.4 ± 1.1 (12.6, 2.0)     85.9 ± 1.1 (12.5, 1.6)

The profile is scaled by the ratio of the sandwich variance to the likelihood's own. For independent
days that ratio should be 1, and with 1 the limits cover 90%. But its estimate rests mostly on about
five years, averages 0.84 and varies by over a third between records. The default limits allow for
that, by a rule that was chosen on other records than these.

The loss below is that of 50 years at nine sites, from 40 maxima. Its true value comes from a
million years of storms in plain NumPy.

    interval of                           records  covers      too low    too high
    the extremal coefficient of two days  1,000    91.4 ± 0.9  3.0 ± 0.5  5.6 ± 0.7
    a change in the area of concurrence   400      91.2 ± 1.4  5.5 ± 1.1  3.2 ± 0.9
    a loss                                400      92.5 ± 1.3  3.5 ± 0.9  4.0 ± 1.0
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, repeat, row, square
from scipy import signal, stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of, normal_limits

FIELD = dx.BrownResnick(range=2, smooth=1)


def show(name, limits, truth):
    """`limits` is (record, 2)."""
    lower, upper = np.asarray(limits).T
    hits = (lower <= truth) & (truth <= upper), upper < truth, lower > truth
    row(name, len(lower), *map(percent, hits))


def show_levels(name, fit, truth, shape):
    show(f"{name}, profile", fit.return_level_interval(100), truth)
    show(f"{name}, uncorrected", fit.return_level_interval(100, small_sample=False), truth)
    limits = dx.bootstrap(fit, 100).intervals(statistic=lambda f: f.return_level(100), batched=True)
    show(f"{name}, bootstrap", limits, truth)
    # `summary` has limits only for a single site, and these are the same for all sites at once.
    limits = [each["shape"] for each in normal_limits(estimate_of(fit), 0.9)]
    show(f"{name}, shape", np.transpose(limits), shape)


def thresholds():
    """Thirty years of days with a Pareto tail, fitted over their 0.98 quantile.

    Persistent days are not declustered, so the truth is the level of as many independent days.
    """
    law, days = stats.genpareto(0.1), xr.date_range("1991", periods=30 * 365, calendar="noleap")
    independent = law.rvs((len(days), 1000), random_state=0)
    noise = np.random.default_rng(1).normal(size=independent.shape)
    persistent = law.isf(stats.norm.sf(signal.lfilter([0.6], [1, -0.8], noise, axis=0)))
    for name, values in {"independent days": independent, "persistent days": persistent}.items():
        fit = dx.fit_gpd(xr.DataArray(values, {"time": days}, ("time", "site")), quantile=0.98)
        show_levels(name, fit, law.ppf(0.99 ** (1 / 365)), 0.1)


def ensembles():
    """Twenty members for 30 years, which are correlated within a year."""
    law, years = stats.genextreme(-0.1, 30, 5), {"time": range(1991, 2021)}
    for seed, shared in enumerate((0.3, 0.6)):
        rng = np.random.default_rng(seed)
        common, own = rng.normal(size=(30, 1, 1000)), rng.normal(size=(30, 20, 1000))
        values = law.ppf(stats.norm.cdf(shared**0.5 * common + (1 - shared) ** 0.5 * own))
        fit = dx.fit_gev(xr.DataArray(values, years, ("time", "member", "site")), members="member")
        show_levels(f"members with correlation {shared}", fit, law.isf(0.01), 0.1)


def serial():
    """Thirty summers of a Gaussian series whose days have a correlation of 0.7."""
    days, rng = xr.date_range("1991", periods=30 * 365, calendar="noleap"), np.random.default_rng(0)
    values = rng.normal(size=(len(days), 1000))
    for t in range(1, len(days)):
        values[t] = 0.7 * values[t - 1] + 0.51**0.5 * values[t]
    found = dx.serial_extremal_coefficient(
        xr.DataArray(values, {"time": days}, ("time", "site")), lags=[1]
    )
    both = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).cdf([stats.norm.ppf(0.95)] * 2)
    limits = np.column_stack([found["lower"].squeeze(), found["upper"].squeeze()])
    show("the extremal coefficient of two days", limits, np.log(both) / np.log(0.95))


def maxima(seed, years):
    z = dx.simulate(FIELD, square(3), years, seed=seed)
    return (30 + 100 * (z**0.1 - 1)).assign_coords(time=range(1961, 1961 + years))


def contrast_limits(seed):
    halves = {"early": "year <= 1990", "late": "year > 1990"}
    found = dx.concurrence_contrast(maxima(seed, 60), halves, n=100, seed=seed)
    return found["mean_limits"].sel(stratum="late").values


def concurrence():
    """Two periods of 30 years at nine sites, between which nothing changes."""
    show("a change in the area of concurrence", repeat(contrast_limits, 400), 0.0)


def damage(x):
    return np.clip((x - 55) / 100, 0, 1)


def loss_limits(seed):
    fit = dx.fit_maxstable(maxima(seed, 40), dx.BrownResnick(smooth=1), stderr=None)
    boot = dx.bootstrap(fit, 39, seed=seed)
    table = fit.storms(500, seed=seed).loss_curves(1.0, damage, [50], bootstrap=boot)
    return table["yearly_total_limits"].values[0]


def true_loss():
    """From a million years of storms of the true model, drawn one by one in plain NumPy."""
    rng, sites = np.random.default_rng(0), np.argwhere(np.ones((3, 3)))
    gamma = np.linalg.norm(sites[:, None] - sites, axis=-1) / 2
    floor, years = 1.25**10, 10**6  # The Frechet value from which there is damage.
    # Spectral functions that sum to 9 (Dieker and Mikosch 2015), of all storms that can reach it.
    year = np.repeat(np.arange(years), rng.poisson(9 / floor, years))
    w = rng.multivariate_normal(np.zeros(9), gamma[0] + gamma[:, :1] - gamma, len(year))
    shape = np.exp(w - gamma[rng.integers(9, size=len(year))])
    z = floor / rng.random((len(year), 1)) * shape / shape.sum(axis=1, keepdims=True)
    return np.quantile(np.bincount(year, damage(30 + 100 * (z**0.1 - 1)).sum(axis=1), years), 0.98)


def losses():
    """The yearly loss of 50 years at nine sites, from 40 maxima and 39 replicates."""
    show("a 50-year loss", repeat(loss_limits, 400), true_loss())


STUDIES = {f.__name__: f for f in (thresholds, ensembles, serial, concurrence, losses)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    row("interval of", "records", "covers", "too low", "too high")
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
