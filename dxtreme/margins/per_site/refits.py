"""Bootstrap replicates of a fit at every site."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.errors import InputError
from dxtreme.inference.estimate import BLOCK, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.batches import Refits, split_rows
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.margins.estimate import EACH, GROUP, Evidence, MarginEstimate
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.per_site.estimation import map_evidence
from dxtreme.margins.sitewise import Arrays, Outputs
from dxtreme.parallel.scheduler import persist

# The replicates in one checkpoint, and in one task.
_BATCH, _TASK = 25, 5
# A draw from the normal law is so much cheaper than a refit.
_NORMAL_GAIN = 20
_OUTPUTS: Outputs = {
    "coef": ((REPLICATE, *EACH), float),
    ORIGINAL_LOGLIK: ((REPLICATE, GROUP), float),
}


def site_refits(estimates: Sequence[MarginEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """Refit every site under each row of weights."""
    return _on_chunks(estimates[0], _refit, {})


def site_perturbations(estimate: MarginEstimate) -> Refits:
    """Add each block's influence, times its weight, to the estimate at every site."""
    if estimate.settings["method"] == "lmoments":
        raise InputError("L-moments have no covariance here. Use method='resample'.")
    more = estimate.estimates_by_group() | {"loglik": estimate.by_group(estimate["loglik"])}
    if "influence" in estimate.variables:
        more["influence"] = estimate.variables["influence"].transpose(..., BLOCK, COEFFICIENT)
    return _on_chunks(estimate, _perturb, more, _NORMAL_GAIN)


def _on_chunks(
    estimate: MarginEstimate, function: Callable[..., Any], more: Evidence, factor: int = 1
) -> Refits:
    evidence = estimate.data_for("The bootstrap")
    maxima = evidence["maxima"]
    inputs = split_like(evidence | more, maxima, time_dim(maxima))
    # Few sites make short tasks, and then a batch can hold more replicates.
    factor *= max(1, min(10, 100_000 // maxima.size))

    def refit(weights: np.ndarray) -> list[dict[str, xr.DataArray]]:
        parts = (weights[rows] for rows in split_rows(len(weights), _TASK * factor))
        return [
            map_evidence(estimate, function, _OUTPUTS, inputs, {REPLICATE: len(w)}, weights=w)
            for w in parts
        ]

    def label(found: list[dict[str, xr.DataArray]]) -> list[xr.Dataset]:
        coef, loglik = (
            xr.concat([f[k] for f in found], REPLICATE, coords="minimal", compat="override")
            for k in _OUTPUTS
        )
        batch = estimate.parameters.to_dataset(coef, loglik.notnull())
        batch = estimate.label_groups(batch.assign({ORIGINAL_LOGLIK: loglik}))
        batch = batch.transpose(REPLICATE, ...).assign_coords(estimate.params.coords)
        return [batch.compute() if maxima.chunks is None else persist("Refits", batch)[0]]

    return Refits(_BATCH * factor, refit, label)


def _refit(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    rows, coefs = estimator.rows(data), [estimator.fit_data(data, w).coef for w in weights]
    logliks = [estimator.logliks(rows, coef) for coef in coefs]
    return {"coef": np.stack(coefs, axis=1), ORIGINAL_LOGLIK: np.stack(logliks, axis=1)}


def _perturb(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    influence = data["influence"] if "influence" in data else estimator.influence(data)
    moves = [(weights * member) @ influence for member in estimator.model.membership]
    logliks = np.repeat(data["loglik"][:, None], len(weights), axis=1)
    return {"coef": data["coef"][:, None] + np.stack(moves, axis=2), ORIGINAL_LOGLIK: logliks}
