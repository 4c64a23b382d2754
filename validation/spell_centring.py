"""Why the limits of a joint spell in the Tasman Sea lean, by changing one thing at a time.

Each case gives the period of seven hot days at five sites, and where its replicates lie.

Usage: spell_centring.py [CASE ...], with the names in `CASES`.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from common import percent, row
from simpson_oisst import QUANTILE, cells, five_sites

import dxtreme as dx

REPLICATES = 100


def anomalies(sst):
    """Without the seasonal cycle and a linear trend, as in the manual."""
    anomaly = sst.groupby("time.dayofyear") - sst.groupby("time.dayofyear").mean()
    return anomaly - xr.polyval(anomaly.time, anomaly.polyfit("time", 1)["polyfit_coefficients"])


#: By name, what is done to the data, and the arguments of the model.
CASES = {
    "unchanged": (lambda sst: sst, {}),
    "eta fixed": (lambda sst: sst, {"eta": 1}),
    "separable": (lambda sst: sst, {"separable": True}),
    "without 2016": (lambda sst: sst.sel(time=slice(None, "2015")), {}),
    "anomalies": (anomalies, {}),
}


def largest_share(fit):
    """The share of all exceedances that the hottest season holds."""
    counts = (fit.to_laplace() > -np.log(2 * 0.05)).groupby("time.year").sum(...)
    return float(counts.max() / counts.sum())


def show(name, sst):
    change, options = CASES[name]
    model = dx.ConditionalModel(ratio=None, angle=None, **options)
    fit = dx.fit_conditional(change(sst), model, months=(1, 2, 3))
    seeds = iter(range(REPLICATES + 1))

    def period(each, n=8000):
        sites, seed = five_sites(sst), next(seeds)
        return each.spell_return_period(7, quantile=QUANTILE, sites=sites, n=n, seed=seed)

    estimate = float(period(fit, 250_000))
    drawn = dx.bootstrap(fit, REPLICATES).apply(period).dropna("replicate").values
    ratios = (f"{x:.2f}" for x in np.quantile(drawn / estimate, [0.025, 0.5, 0.975]))
    facts = f"{100 * largest_share(fit):.0f}", f"{estimate:.0f}", percent(drawn > estimate)
    row(name, *facts, *ratios, ", ".join(fit.on_bound), ", ".join(d.code for d in fit.doubts))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    titles = "hottest season's share", "period", "replicates above", "2.5%", "median", "97.5%"
    row("case", *titles, "on a bound", "doubts")
    for name in sys.argv[1:] or CASES:
        show(name, cells())
