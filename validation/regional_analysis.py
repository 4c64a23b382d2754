"""Smoothing beside regional frequency analysis, on held-out years of the Swiss rain.

It needs R with the package lmomRFA. All gauges form one region, with a GEV growth curve.
"""

import subprocess
import time

import numpy as np
from common import DATA, quietly, row

import dxtreme as dx

REGIONAL = """
library(lmomRFA)
rain <- read.table(file("stdin"))
fitted <- function() sitequant(0.98, regfit(regsamlmu(rain), "gev"))
cat(system.time(for (k in 1:20) levels <- fitted())[["elapsed"]] / 20, levels)
"""


def regional(maxima):
    table = "\n".join(" ".join(map(str, year)) for year in maxima.values)
    printed = subprocess.check_output(["Rscript", "-e", REGIONAL], input=table, text=True)
    seconds, *levels = map(float, printed.split())
    return np.array(levels), seconds


def ours(**options):
    def fit(maxima):
        start = time.perf_counter()
        levels = quietly(lambda _: dx.fit_gev(maxima, **options).return_level(50).values, 0)
        return levels, time.perf_counter() - start

    return fit


if __name__ == "__main__":
    rain = dx.read_stations(DATA / "swiss_rain_maxima.csv", DATA / "swiss_stations.csv")
    halves = [rain[first::2].drop_vars("time") for first in (0, 1)]
    methods = {
        "L-moments": ours(method="lmoments"),
        "lmomRFA": regional,
        "smoothing": ours(smoothing="auto"),
    }
    row("method", "quantile loss of the 50-year level, mm", "seconds")
    for name, fit in methods.items():
        levels, seconds = zip(*map(fit, halves), strict=True)
        excess = np.vstack([other - own for other, own in zip(halves[::-1], levels, strict=True)])
        row(name, f"{np.mean(excess * (0.98 - (excess < 0))):.3f}", f"{min(seconds):.3f}")
