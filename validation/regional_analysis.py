"""Smoothing beside one index-flood region, on held-out years of real records.

It needs R with the package lmomRFA. All sites form one region, with a GEV growth curve.
Usage: regional_analysis.py [splits]
"""

import subprocess
import sys

import numpy as np
from common import quietly, repeat, row
from smoothing import real_networks

import dxtreme as dx

REGIONAL = """
suppressMessages(library(lmomRFA))
values <- read.table(file("stdin"))
cat(sitequant(0.98, regfit(regsamlmu(values), "gev")))
"""


def index_flood(values):
    table = "\n".join(" ".join(map(str, year)) for year in values).replace("nan", "NA")
    printed = subprocess.check_output(["Rscript", "-e", REGIONAL], input=table, text=True)
    return np.array(printed.split(), float)


def losses(seed, maxima):
    """The quantile losses of the 50-year level on a random half of the years, fitted to the other.

    They are those of the index flood, of "auto" and of separate fits by L-moments.
    """
    years = np.random.default_rng(seed).permutation(maxima.sizes["time"])
    fitted, held_out = (maxima[np.sort(half)] for half in np.array_split(years, 2))
    fitted = fitted.drop_vars("block_end", errors="ignore")
    fitted = fitted.assign_coords(time=2000 + np.arange(len(fitted)))
    usable = (fitted.count("time") >= 10).values
    levels = [index_flood(fitted.values[:, usable])]
    for options in ({"smoothing": "auto"}, {"method": "lmoments"}):
        levels.append(dx.fit_gev(fitted, **options).return_level(50).values[usable])
    excess = held_out.values[:, None, usable] - np.array(levels)
    loss = excess * (0.98 - (excess < 0))
    return np.nanmean(np.where(np.isnan(loss).any(axis=1, keepdims=True), np.nan, loss), (0, 2))


if __name__ == "__main__":
    splits = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    row("network", "smoothing", "its spread between splits", "separate fits by L-moments")
    for name, maxima in quietly(lambda _: real_networks(), 0).items():
        found = repeat(losses, splits, maxima=maxima.transpose("time", ...))
        smoothed, separate = 100 * (found[:, 1:] / found[:, :1] - 1).T
        error = smoothed.std(ddof=1) / splits**0.5
        mean = f"{smoothed.mean():+.1f} ± {error:.1f}"
        row(name, mean, f"{smoothed.std(ddof=1):.1f}", f"{separate.mean():+.1f}")
