"""The analysis of Reich, Shaby and Cooley (section 5), on other data.

Daily maximum temperature of NOAA's GHCN at the nine best-observed California stations, June to
August 1979 to 2010.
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
