"""How often 90% bootstrap limits of the pairwise heat-wave fit hold the truth. Simulated data.

Usage: heatwave_coverage.py [records]
"""

import sys
import warnings

import xarray as xr
from common import percent, row
from reich_calibration import GAMMA, NAMES, TRUTH, record
from scipy import stats

import dxtreme as dx
from dxtreme.inference.results import estimate_of, normal_limits

# So many records are fitted as the sites of one array, and share their resamples.
BATCH = 100
# The records of lower seeds served to choose the method.
FIRST_SEED = 500


def run(fit):
    return fit.probability(4, level=1)


def fitted(weights, seeds):
    truth = TRUTH | {"gamma": GAMMA[weights]}
    data = xr.concat([record(weights, truth, 32, seed) for seed in seeds], "record")
    return dx.fit_heatwaves(data, dx.HeatwaveModel(weights=weights), threshold=0, method="pairwise")


def summary_hits(weights, seeds):
    """Whether the limits that `summary` gives for a single record hold each parameter."""
    lower, upper = normal_limits(estimate_of(fitted(weights, seeds)), 0.9)
    truth = TRUTH | {"gamma": GAMMA[weights]}
    return xr.Dataset({k: (lower[k] < v) & (v < upper[k]) for k, v in truth.items()})


def hits(weights, seeds):
    """By method and quantity, whether each record's limits hold the truth."""
    truth = TRUTH | {"gamma": GAMMA[weights]}
    tau = 1 - 0.05 * stats.genpareto.sf(1, -0.2, scale=2)
    known = truth | {"run": dx.HeatwaveModel(weights=weights, **truth).probability(tau, 4)}
    boot, found = dx.bootstrap(fitted(weights, seeds), 99, seed=seeds[0]), []
    for method in ("reflected", "basic", "percentile"):
        limits = boot.intervals(method=method)
        limits["run"] = boot.intervals(statistic=run, method=method, batched=True)
        lower, upper = (limits.isel(bound=k, drop=True) for k in (0, 1))
        held = xr.Dataset({k: (lower[k] < v) & (v < upper[k]) for k, v in known.items()})
        found.append(held.expand_dims(method=[method]))
    return xr.concat(found, "method")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dx.DxtremeWarning)
    records = int(sys.argv[1]) if len(sys.argv) > 1 else 900
    row("90% coverage", *NAMES, "4-day run")
    for weights in GAMMA:
        batches = [range(k, k + BATCH) for k in range(FIRST_SEED, FIRST_SEED + records, BATCH)]
        found = xr.concat([summary_hits(weights, seeds) for seeds in batches], "record")
        row(f"{weights}, summary", *(percent(v.values) for v in found.values()), "")
        found = xr.concat([hits(weights, seeds) for seeds in batches], "record")
        for method in found["method"].values:
            row(
                f"{weights}, {method}",
                *(percent(v.values) for v in found.sel({"method": method}).values()),
            )
