"""How often 90% bootstrap limits of the pairwise heat-wave fit hold the truth. Simulated data.

Usage: heatwave_coverage.py [records]

Results
-------
There are 900 records of 32 seasons, with 99 replicates each. Shares are in percent, with one Monte
Carlo standard error after the ± sign.

    90% coverage        below       scale       shape       alpha       gamma       4-day run
    kernel, `summary`   94.3 ± 0.8  94.9 ± 0.7  84.6 ± 1.2  90.1 ± 1.0  88.8 ± 1.1
    kernel, reflected   95.3 ± 0.7  94.6 ± 0.8  92.0 ± 0.9  93.6 ± 0.8  91.6 ± 0.9  93.8 ± 0.8
    kernel, basic       88.3 ± 1.1  88.7 ± 1.1  84.3 ± 1.2  85.1 ± 1.2  84.0 ± 1.2  87.2 ± 1.1
    kernel, percentile  86.6 ± 1.1  88.9 ± 1.0  74.6 ± 1.5  82.6 ± 1.3  82.2 ± 1.3  82.9 ± 1.3
    markov, `summary`   94.3 ± 0.8  94.4 ± 0.8  88.2 ± 1.1  90.3 ± 1.0  91.3 ± 0.9
    markov, reflected   96.4 ± 0.6  94.2 ± 0.8  94.6 ± 0.8  92.1 ± 0.9  93.3 ± 0.8  94.1 ± 0.8
    markov, basic       87.3 ± 1.1  85.4 ± 1.2  85.2 ± 1.2  84.6 ± 1.2  85.1 ± 1.2  86.7 ± 1.1
    markov, percentile  87.4 ± 1.1  86.1 ± 1.2  77.6 ± 1.4  83.4 ± 1.2  80.7 ± 1.3  81.3 ± 1.3

Basic and percentile limits are too short, because the variance rests mostly on 4 to 10 seasons. The
spread of the replicates therefore varies by about a quarter from record to record. The default,
reflected limits allow for that, and err on the wide side. They were chosen on other records than
these. The limits of `summary` are widened likewise.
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
