"""fit_maxstable beside R's SpatialExtremes: 625 sites x 444 times x 24 neighbours, simulated."""

import numba
import numpy as np
from common import has_spatialextremes, koh_field, report, run_r, seconds
from llvmlite.binding import get_host_cpu_features

import dxtreme as dx

R_FIT = """
near <- as.numeric(distance(coord) <= sqrt(8) + 1e-6)
took <- system.time(fit <- fitmaxstab(z, coord, "brown", weights = near,
                                      start = list(range = 1.5, smooth = 0.9)))
cat("\n", took[["elapsed"]], fit$fitted.values, "\n")
"""
ORACLE_PASSES_OF_PEER = 55


def against_oracle(z, x, y, ours):
    import oracles

    pairs = oracles.pairs_within(x, y, 8**0.5 + 1e-6)
    one_pass = seconds(lambda: oracles.loglik_by_time(z, pairs, {"range": 2, "smooth": 1}), 3)
    report("one pass of the NumPy oracle, s", one_pass)
    report(
        f"times faster than {ORACLE_PASSES_OF_PEER} of those",
        ORACLE_PASSES_OF_PEER * one_pass / ours,
    )


if __name__ == "__main__":
    field = koh_field()
    z, (x, y) = field.values.reshape(444, -1), (c.ravel() for c in np.meshgrid(field.x, field.y))
    fit = dx.fit_maxstable(field, dx.BrownResnick(), margins="frechet")
    ours = seconds(lambda: dx.fit_maxstable(field, dx.BrownResnick(), margins="frechet"), 25)
    report("fit_maxstable, whole call, s", ours)
    report(
        "the same with GEV margins fitted too, s",
        seconds(lambda: dx.fit_maxstable(field, dx.BrownResnick())),
    )
    against_oracle(z, x, y, ours)
    if has_spatialextremes():
        peer, *estimates = run_r(R_FIT, z=z, coord=np.c_[x, y])
        report("SpatialExtremes fitmaxstab, given start values, s", peer)
        has_avx512 = "+avx512f" in (numba.config.CPU_FEATURES or get_host_cpu_features().flatten())
        target = 550 if has_avx512 else 280
        report("times faster than SpatialExtremes", peer / ours, at_least=target)
        print(f"estimates: ours {fit.model.range:.5f} {fit.model.smooth:.5f}, peer's {estimates}")
    else:
        print("R cannot load SpatialExtremes here, so the NumPy oracle is the only comparison.")
