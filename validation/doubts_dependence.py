"""How often each doubt about dependence is raised, on sound and on faulty simulated data.

    python validation/doubts_dependence.py [RUNS [FAMILY ...]]

The conditional model defines no process from which a whole record could be drawn, so its sound
data is a Gaussian field, which it describes only approximately.

Results
-------
The sound data has 13 kinds of dependence fit, most with 60 runs. `dependence_fades` was raised most
often for a local fit, in 3% of the runs. A conditional fit to 15 summers ended `on_bound` in 9 runs
of 15, which is a fact about the fit and no test.

`dependence_fades` found a Gaussian field of 100 sites in 8 of 12 records of 60 years, and in all 12
of 200 years.
"""

import sys

import numpy as np
import xarray as xr
from common import count_doubts, row, square
from scipy import signal

import dxtreme as dx

MARKOV = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5)


def maxima(seed, side=6, n=40, model=None, monthly=False):
    model = model or dx.BrownResnick(range=2.5, smooth=1.1)
    times = xr.date_range("1960", periods=n, freq="MS") if monthly else 1960 + np.arange(n)
    return np.log(dx.simulate(model, square(side), n, seed=seed)).assign_coords(time=times)


def gaussian(seed, side, times, persistence=0.0):
    y, x = np.indices((side, side)).reshape(2, -1)
    root = np.linalg.cholesky(np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 5))
    shocks = np.random.default_rng(seed).normal(size=(len(times), side**2)) @ root.T
    values = signal.lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks, axis=0)
    coords = {"time": times, **square(side).coords}
    return xr.DataArray(values.reshape(-1, side, side), coords, ("time", "y", "x"))


def rounded(data, step, seed):
    """Each site has a grid of readings of its own."""
    shift = np.random.default_rng(seed).uniform(size=data.shape[1:])
    return ((data / step + shift).round() - shift) * step


def summers(years):
    days = xr.date_range("1981", f"{1980 + years}-12-31")
    return days[days.month.isin([6, 7, 8])]


def heat(seed, sites=1, years=40, model=MARKOV, warming=0.0):
    frechet = model.simulate(years * sites, seed=seed).values.reshape(sites, -1).T
    rate = 0.05 * np.exp(warming * np.linspace(-0.5, 0.5, len(frechet)))[:, None]
    values = 30 + 10 * (1 - (-np.expm1(-1 / frechet) / rate) ** 0.2)
    return xr.DataArray(values, {"time": summers(years)}, ("time", "site"))


def maxstable(data, model=None, margins="ranks", **options):
    return dx.fit_maxstable(data, model or dx.BrownResnick(), margins=margins, **options)


def local(data, model=None):
    return dx.fit_local(data, model or dx.BrownResnick(), radius=3, margins="ranks")


def conditional(data, **fixed):
    return dx.fit_conditional(data, dx.ConditionalModel(**fixed), days=3)


def heatwaves(data, **given):
    model = dx.HeatwaveModel(**({"weights": "markov"} | given))
    return dx.fit_heatwaves(data, model, method="pairwise")


def repeated_months(seed):
    """Each field stands for two months in a row."""
    data = maxima(seed, 5, 360, monthly=True)
    return data.copy(data=data.values[::2].repeat(2, axis=0))


WEAK, ROUGH = dx.BrownResnick(range=0.4, smooth=1), dx.BrownResnick(range=3, smooth=0.4)
STUDENT = dx.ExtremalT(dof=3, range=5, smooth=1)
HALVES = xr.DataArray([0, 0, 0, 1, 1, 1], dims="x")

#: By family: the data and fit, the code that it should raise or None, and how to make it.
STUDIES = {
    "max-stable": [
        ("36 sites, 40 years, GEV margins", None, lambda s: maxstable(maxima(s), margins="gev")),
        ("100 sites, 20 years, ranks", None, lambda s: maxstable(maxima(s, 10, 20))),
        (
            "225 weakly dependent sites, 25 years",
            None,
            lambda s: maxstable(maxima(s, 15, 25, WEAK)),
        ),
        ("two regions", None, lambda s: maxstable(maxima(s), margins="gev", regions=HALVES)),
        ("360 months", None, lambda s: maxstable(maxima(s, 5, 360, monthly=True))),
        ("rounded to half the scale", None, lambda s: maxstable(rounded(maxima(s, n=80), 0.5, s))),
        (
            "extremal-t",
            None,
            lambda s: maxstable(maxima(s, 5, model=STUDENT), dx.ExtremalT(dof=3, smooth=1)),
        ),
        (
            "Schlather fitted to weak dependence",
            "dependence_misfit",
            lambda s: maxstable(maxima(s, model=WEAK), dx.Schlather(smooth=1)),
        ),
        (
            "Smith fitted to a rough field",
            "dependence_misfit",
            lambda s: maxstable(maxima(s, model=ROUGH), dx.Smith()),
        ),
        (
            "Gaussian field, 100 sites, 60 years",
            "dependence_fades",
            lambda s: maxstable(gaussian(s, 10, np.arange(60))),
        ),
        (
            "Gaussian field, 100 sites, 200 years",
            "dependence_fades",
            lambda s: maxstable(gaussian(s, 10, np.arange(200))),
        ),
        (
            "a rise of two scales in 40 years",
            "trend",
            lambda s: maxstable(maxima(s) + np.linspace(0, 2, 40)[:, None, None]),
        ),
        (
            "each field lasts two months",
            "persistent_blocks",
            lambda s: maxstable(repeated_months(s)),
        ),
        ("rounded to the scale", "tied_maxima", lambda s: maxstable(rounded(maxima(s), 1, s))),
    ],
    "local": [
        ("36 sites, 40 years, radius 3", None, lambda s: local(maxima(s))),
        (
            "Smith fitted to a rough field",
            "dependence_misfit",
            lambda s: local(maxima(s, model=ROUGH), dx.Smith()),
        ),
    ],
    "conditional": [
        ("9 sites, 15 summers", None, lambda s: conditional(gaussian(s, 3, summers(15), 0.75))),
        (
            "range in time fixed far too short",
            "dependence_misfit",
            lambda s: conditional(gaussian(s, 3, summers(15), 0.9), lambda_t=0.3, phi_t=0.5, mu=0),
        ),
        (
            "a rise of one deviation",
            "trend",
            lambda s: conditional(
                gaussian(s, 3, summers(15), 0.75) + np.linspace(0, 1, 15 * 92)[:, None, None]
            ),
        ),
    ],
    "heat waves": [
        ("one site, 40 summers", None, lambda s: heatwaves(heat(s))),
        ("one site, 15 summers", None, lambda s: heatwaves(heat(s, years=15))),
        ("20 sites, 30 summers", None, lambda s: heatwaves(heat(s, 20, 30))),
        (
            "a trend in data and model",
            None,
            lambda s: heatwaves(heat(s, warming=1.5), below="1 + year"),
        ),
        (
            "hot days become 4.5 times as frequent",
            "trend",
            lambda s: heatwaves(heat(s, warming=1.5)),
        ),
        (
            "decay fixed at 0.1 for 0.5",
            "dependence_misfit",
            lambda s: heatwaves(heat(s), gamma=0.1),
        ),
        ("half degrees", "rounded_exceedances", lambda s: heatwaves(rounded(heat(s), 0.5, s))),
    ],
}


#: These fits take longer, and get a smaller share of the runs.
DEARER = {"local": 2, "conditional": 4}


def main(runs=200, *families):
    """Faulty data gets a fifth of the runs, since power needs less precision."""
    row("fit", "simulated data", "should raise", "runs", "runs with each doubt")
    row(*["---"] * 5)
    for family in families or STUDIES:
        for title, code, make in STUDIES[family]:
            count = max(int(runs) // (5 if code else 1) // DEARER.get(family, 1), 1)
            row(family, title, f"`{code}`" if code else "none", count, count_doubts(make, count))


if __name__ == "__main__":
    main(*sys.argv[1:])
