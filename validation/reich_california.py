"""The analysis of Reich, Shaby and Cooley (section 5), on other data.

Daily maximum temperature of NOAA's GHCN at the nine best-observed California stations, June to
August 1979 to 2010.

Results
-------
The chains are the default ones. A trend is listed if its 90% limits exclude 0. The columns of
quantiles say how many times likelier four days above each were in 2010 than in 1979, with kernel
weights and 90% limits.

    station      deviance, kernel less Markov  trends                      0.95
    USC00041614  -108                          `below` down, `alpha` down  3.2 (0.38 to 63)
    USC00042319  -153                          `below` down, `gamma` up    160 (9.4 to 5,100)
    USC00043747  -61                                                       4.6 (0.36 to 75)
    USC00044890  27                            `below` down                2.8 (0.47 to 17)
    USC00044997  -20                                                       0.34 (0.038 to 2.2)
    USC00047916  -2                            `below` up, `scale` up      0.18 (0.015 to 1.5)
    USC00048758  -50                                                       1.7 (0.19 to 22)
    USW00024213  34                                                        14 (0.67 to 1,200)
    USW00093193  -92                                                       0.34 (0.072 to 1.4)

    station      0.97                 0.99                 0.97, pairwise
    USC00041614  2.8 (0.26 to 77)     2.1 (0.11 to 130)    4.4 (0.4 to 68,000)
    USC00042319  200 (9.1 to 8,800)   360 (8.7 to 92,000)  270 (7.2 to 280,000)
    USC00043747  5.3 (0.34 to 120)    7.4 (0.29 to 370)    1.2 (0.012 to 32)
    USC00044890  3.1 (0.45 to 21)     4.3 (0.44 to 42)     4.9 (0.066 to 69)
    USC00044997  0.32 (0.028 to 2.2)  0.3 (0.019 to 2.4)   0.64 (0.014 to 1,400)
    USC00047916  0.25 (0.017 to 2.7)  0.43 (0.02 to 7)     0.053 (0.0034 to 2.7)
    USC00048758  1.5 (0.14 to 22)     1 (0.07 to 21)       1 (0.017 to 30)
    USW00024213  18 (0.63 to 3,400)   22 (0.59 to 9,800)   12,000 (1,400 to 700,000)
    USW00093193  0.34 (0.067 to 1.5)  0.35 (0.054 to 2.1)  0.49 (0.016 to 4.2)

Of 216 Bayesian p-values, 3 lie outside 0.05 to 0.95 with either kind of weights. At all nine
stations, every coefficient reaches an R-hat of at most 1.006 and an effective size of over 600.

The two methods' coefficients are within 1.9 combined standard errors of each other, and 24 of the
27 pairwise ratios lie inside the posterior's limits. At 0.97 the exception is USW00024213. The
ratio takes the trends in dependence to both ends of the record, which magnifies small differences
in them.
"""

import time
import warnings

import numpy as np
from common import DATA, row

import dxtreme as dx

QUANTILES = [0.95, 0.97, 0.99]
TRENDS = ("below", "scale", "alpha", "gamma")


def stations():
    heat = (
        dx.open_dataset(DATA / "california_daily.nc")["tmax"].sel(time=slice("1979", "2010")).load()
    )
    observed = heat.sel(time=heat.time.dt.season == "JJA").count("time")
    return heat.isel(station=np.sort(np.argsort(-observed.values, kind="stable")[:9]))


def ratio(fit):
    return fit.probability_ratio(4, years=(1979, 2010), quantile=QUANTILES, day=46)


def shown(estimate, limits):
    return f"{float(estimate):.2g} ({float(limits[0]):.2g} to {float(limits[1]):.2g})"


def signs(limits, station):
    trends = (
        limits[f"{k}_coef"].sel({"station": station, f"{k}_term": "center(year)"}) for k in TRENDS
    )
    found = [
        f"{k} {'up' if x[0] > 0 else 'down'}"
        for k, x in zip(TRENDS, trends, strict=True)
        if x.prod() > 0
    ]
    return ", ".join(found) or "none"


def report(weights, fit):
    pvalues = fit.check_posterior(seed=0)
    odd = ((pvalues < 0.05) | (pvalues > 0.95)).sum(("station", "period"))
    print(weights, f"R-hat up to {float(fit.r_hat.max().to_array().max()):.3f},", end=" ")
    least = float(fit.ess.min().to_array().min())
    print(f"least ESS {least:.0f}; extreme p-values of {pvalues.size}:")
    print(odd.to_series().to_dict(), "median ratios", ratio(fit).sel(quantile=0.97).values.round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    heat, models = stations(), {w: dx.HeatwaveModel.with_trends(w) for w in ("kernel", "markov")}
    fits = {}
    for weights, model in models.items():
        start = time.process_time()
        fits[weights] = dx.fit_heatwaves(heat, model, seed=0)
        print(f"{(time.process_time() - start) / heat.sizes['station']:.0f} CPU seconds a station")
        report(weights, fits[weights])
    bayes, pairs = fits["kernel"], dx.fit_heatwaves(heat, models["kernel"], method="pairwise")
    boot = dx.bootstrap(pairs, 100)
    limits = (
        bayes.intervals(statistic=ratio),
        boot.intervals(statistic=ratio, batched=True),
    )
    estimates, coefficients = (ratio(bayes), ratio(pairs)), bayes.intervals()
    row("station", "deviance, kernel less Markov", "trends", *QUANTILES, "0.97, pairwise")
    for station in heat.station.values:
        place = {"station": station}
        cells = [
            shown(estimates[0].sel(place).sel(quantile=q), limits[0].sel(place).sel(quantile=q))
            for q in QUANTILES
        ]
        cells.append(shown(*(x.sel(place).sel(quantile=0.97) for x in (estimates[1], limits[1]))))
        gap = float((bayes.deviance - fits["markov"].deviance).sel(place))
        row(station, f"{gap:.0f}", signs(coefficients, station), *cells)
    inside = (limits[0][..., 0] <= estimates[1]) & (estimates[1] <= limits[0][..., 1])
    print(
        "pairwise ratios inside the posterior's 90% limits:", int(inside.sum()), "of", inside.size
    )
    apart = abs(pairs.params - bayes.params) / np.hypot(pairs.stderr, bayes.stderr)
    print("pairwise status", pairs.status.values, "failed replicates", boot.failed.values)
    print(
        "largest gap in combined standard errors",
        {k: round(float(v.max()), 1) for k, v in apart.items()},
    )
