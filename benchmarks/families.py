"""Extremal-t, spline ranges and exact simulation, beside Brown-Resnick and SpatialExtremes.

Exact simulation spends much of its time on drawing normal numbers. Drawing fewer would change the
fields that a seed gives.

On the machine of docs/performance.md, an extremal-t term takes 4.2 ns, or as long as 2.7
Brown-Resnick terms. A pass with 10 coefficients in the range takes as long as 1.18 passes with one.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import DATA, has_spatialextremes, koh_field, report, run_r, seconds

import dxtreme as dx
from dxtreme.inference.results import estimate_of
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood

R_FIT = """
took <- system.time(fit <- fitmaxstab(z, coord, "tpowexp", nugget = 0))
cat("\n", took[["elapsed"]], fit$logLik, "\n")
"""
R_SIMULATE = """
took <- system.time(z <- rmaxstab(444, coord, "brown", range = 2, smooth = 1,
                                  control = list(method = "exact")))
cat("\n", took[["elapsed"]], "\n")
"""


def one_pass(field, model, **options):
    """Seconds for the likelihood with two derivatives, at the estimate."""
    fit = dx.fit_maxstable(field, model, margins="frechet", **options)
    parts = estimate_of(fit).field.tiles(estimate_of(fit).field.plan(fit.max_distance), model)
    likelihood, points = (
        PairLikelihood.of(model, estimate_of(fit).parameters),
        {FitKey(0): estimate_of(fit).centres()[0]},
    )
    return seconds(lambda: likelihood.total(parts, points), 21), int(
        estimate_of(fit).variables["n_terms"]
    )


def passes():
    months = xr.date_range("1979", periods=444, freq="MS")
    field = koh_field().assign_coords(time=months)
    enso = pd.Series(np.random.default_rng(0).normal(size=444), months, name="enso")
    plain, terms = one_pass(field, dx.BrownResnick())
    student, _ = one_pass(field, dx.ExtremalT(dof=5))
    surface = dx.BrownResnick(range="1 + radial(enso, 3):cyclic(month, 4)")
    spline, _ = one_pass(field, surface, covariates=enso)
    report("Brown-Resnick, ns per term of a pass", 1e9 * plain / terms)
    report("extremal-t, with its derivatives in dof, ns per term", 1e9 * student / terms)
    report("  times Brown-Resnick", student / plain, at_most=3)
    report("a pass with a 10-coefficient range, times a constant one", spline / plain, at_most=2)


def swiss(peer):
    rain = dx.read_stations(DATA / "swiss_rain_maxima.csv", DATA / "swiss_stations.csv")
    z = dx.fit_gev(rain).to_frechet()

    def fit():
        return dx.fit_maxstable(z, dx.ExtremalT(), margins="frechet", max_distance=np.inf)

    report("extremal-t on Swiss rain, all pairs, s", ours := seconds(fit))
    if peer:
        took, loglik = run_r(R_FIT, z=z.values, coord=np.c_[z.x, z.y])
        report("SpatialExtremes fitmaxstab, s", took)
        report("  times faster", took / ours, at_least=50)
        print(f"log-likelihood: ours {fit().loglik:.1f}, peer's {loglik}")


def simulation(peer):
    report("exact Brown-Resnick, 625 sites x 444 times, s", ours := seconds(koh_field, 3))
    if peer:
        (took,) = run_r(R_SIMULATE, coord=np.argwhere(np.ones((25, 25))) + 1.0)
        report("SpatialExtremes rmaxstab, s", took)
        report("  times faster", took / ours, at_least=100)


if __name__ == "__main__":
    if not (peer := has_spatialextremes()):
        print("R cannot load SpatialExtremes here, so there is no peer.")
    passes()
    swiss(peer)
    simulation(peer)
