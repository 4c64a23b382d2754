"""Why the limits of a joint spell in the Tasman Sea lean, by changing one thing at a time.

Each case gives the period of seven hot days at five sites, and where its replicates lie.

Usage: spell_centring.py [CASE ...], with the names in `CASES`.

Results
-------
Each case has 100 replicates. The last column has their 2.5%, 50% and 97.5% quantiles as multiples
of the fit's period.

    case                              in the hottest season, %  period
    the non-separable fit             26                        107
    with `eta` fixed at 1             26                        107
    the separable model               26                        109
    without 2016                      12                        152
    without trend and seasonal cycle  21                        232

    case                              above it, %  quantiles
    the non-separable fit             40 ± 5       0.68, 0.98, 1.19
    with `eta` fixed at 1             40 ± 5       0.67, 0.98, 1.19
    the separable model               45 ± 5       0.77, 0.99, 1.16
    without 2016                      55 ± 5       0.74, 1.03, 1.42
    without trend and seasonal cycle  43 ± 5       0.66, 0.97, 1.37

The second column is the share of all exceedances, and the fourth is a share of the replicates.

The median replicate is within 3% of the fit in every case, so the lean comes from one long tail.
That tail consists of the resamples that miss the five hottest weeks of 2016, and basic limits
mirror it upward. The bound on `eta` plays no part: fixing it changes nothing, and it is also on its
bound in the last two rows. The fit raises the doubt `trend`, and following that advice removes most
of the lean. The period without 2016 lies inside the limits.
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
