"""Setting a trend surface against the data of each site."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.rounding import checked_rounding
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt
from dxtreme.errors import check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, site_statistics
from dxtreme.margins.doubts import after_carried, carried_doubts
from dxtreme.margins.estimate import GROUP
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.goodness import OUTPUTS, goodness_table, site_tests
from dxtreme.margins.pooling.estimate import PooledEstimate
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers
from dxtreme.margins.thresholds.estimate import implied_index


def pooled_doubts(estimate: PooledEstimate) -> list[Doubt]:
    """The doubts of a trend surface."""
    if estimate["status"] != status.OK:
        failure = "The pooled fit found no maximum, so it is NaN."
        return [
            *carried_doubts(estimate),
            Doubt("not_converged", failure, "Simplify its formulas."),
        ]
    statistics = _site_checks(estimate) if estimate.data else {}
    return after_carried(estimate, estimate.variables.assign(statistics))


def surface_goodness(
    estimate: PooledEstimate, n: int, level: float, seed: int | None, rounding: float | str | None
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site, without refitting."""
    check_draws(n, 19)
    sites = estimate.variables["checksum"]
    numbers = site_numbers(sites)
    options: dict[str, Any] = {
        "estimator": estimate.estimator(),
        "n": n,
        "seed": check_seed(seed),
        "refit": False,
        "rounding": checked_rounding(rounding),
    }
    inputs = {"maxima": estimate.data_for("This")["maxima"], "coef": estimate.site_coefficients()}
    outputs = dict.fromkeys(OUTPUTS, ((GROUP,), float))
    function = functools.partial(site_tests, **options)
    found = map_sites(function, inputs | {"number": numbers}, sites.dims, outputs, {})
    return goodness_table(xr.Dataset(found).squeeze(GROUP), level, rounding)


def _site_checks(estimate: PooledEstimate) -> dict[str, xr.DataArray]:
    """The statistics of the checks at each site, and for thresholds the implied index."""
    inputs = estimate.data_for("This") | {"coef": estimate.site_coefficients()}
    outputs: dict[str, Any] = {CHECKS: ((CHECK,), np.float32)}
    outputs |= {"maxima_ratio": ((), float)} if estimate.uses_thresholds else {}
    function = functools.partial(_checks, estimator=estimate.estimator(), blocks=estimate.blocks)
    found = map_sites(function, inputs, estimate.site_dims, outputs, {CHECK: len(STATISTICS)})
    computed = xr.Dataset(found, {CHECK: list(STATISTICS)}).compute()
    return {name: computed[name] for name in found}


def _checks(data: Arrays, estimator: Estimator, blocks: Blocks) -> dict[str, np.ndarray]:
    found = {CHECKS: site_statistics(data, estimator.model, data["coef"], blocks)[:, 0]}
    if "threshold" in data:
        found["maxima_ratio"] = implied_index(data, estimator, data["coef"])[:, 0]
    return found
