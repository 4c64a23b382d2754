"""Bootstrap replicates of a fit at every site."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.errors import InputError
from dxtreme.inference.estimate import BLOCK, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.batches import Refits, split_rows
from dxtreme.margins.estimate import EACH, GROUP, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.gev.zeros import ZERO_PROBABILITY, perturbed_shares
from dxtreme.margins.per_site.estimation import map_data
from dxtreme.margins.sitewise import Arrays, Outputs
from dxtreme.parallel.scheduler import persist

# The replicates in one checkpoint, and in one task.
_BATCH, _TASK = 25, 5
# A draw from the normal law is so much cheaper than a refit.
_NORMAL_GAIN = 20
#: What a refit gives for each site.
OUTPUTS: Outputs = {
    "coef": ((REPLICATE, *EACH), float),
    ORIGINAL_LOGLIK: ((REPLICATE, GROUP), float),
    ZERO_PROBABILITY: ((REPLICATE, GROUP), float),
}


def site_refits(estimate: MarginEstimate) -> Refits:
    """Refit every site under each row of weights."""
    return _on_chunks(estimate, _refit, {})


def site_perturbations(estimate: MarginEstimate) -> Refits:
    """Add each block's influence, times its weight, to the estimate at every site."""
    if estimate.spec.estimation == "lmoments":
        raise InputError("A fit by L-moments has no covariance. Use method='resample'.")
    if estimate.is_smoothed:
        raise InputError("A smoothed fit takes only method='resample'.")
    more = estimate.estimates_by_group() | {"loglik": estimate.by_group(estimate["loglik"])}
    if "influence" in estimate.variables:
        more["influence"] = estimate.variables["influence"].transpose(..., BLOCK, COEFFICIENT)
    return _on_chunks(estimate, _perturb, more, _NORMAL_GAIN)


def _on_chunks(
    estimate: MarginEstimate, function: Callable[..., Any], more: Observations, factor: int = 1
) -> Refits:
    data = estimate.data_for("The bootstrap")
    maxima = data["maxima"]
    inputs = split_like(data | more, maxima, time_dim(maxima))
    # Few sites make short tasks, and then a batch can hold more replicates.
    factor *= max(1, min(10, 100_000 // maxima.size))

    def refit(weights: np.ndarray) -> list[dict[str, xr.DataArray]]:
        parts = (weights[rows] for rows in split_rows(len(weights), _TASK * factor))
        return [
            map_data(estimate, function, OUTPUTS, inputs, {REPLICATE: len(w)}, weights=w)
            for w in parts
        ]

    return Refits(_BATCH * factor, refit, functools.partial(labelled_refits, estimate))


def labelled_refits(
    estimate: MarginEstimate, found: list[dict[str, xr.DataArray]]
) -> list[xr.Dataset]:
    """Run refits that have the `OUTPUTS`, and lay them out as one batch of replicates."""
    coef, loglik, p = (
        xr.concat([f[k] for f in found], REPLICATE, coords="minimal", compat="override")
        for k in OUTPUTS
    )
    batch = estimate.parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})
    if (estimate.zero_probability > 0).any():
        batch[ZERO_PROBABILITY] = p
    batch = estimate.label_groups(batch).transpose(REPLICATE, ...)
    batch = batch.assign_coords(estimate.params.coords)
    lazy = estimate.data_for("The bootstrap")["maxima"].chunks is not None
    return [persist("Refits", batch)[0] if lazy else batch.compute()]


def _refit(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    coef = np.stack([estimator.fit_data(data, w).coef for w in weights], axis=1)
    return refit_results({**data, "refits": coef}, estimator, weights)


def refit_results(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The `OUTPUTS`, given the coefficients as "refits" along (site, replicate, group, p)."""
    rows, coef = estimator.rows(data), data["refits"]
    logliks = [estimator.logliks(rows, coef[:, b]) for b in range(len(weights))]
    shares = np.stack([estimator.zero_shares(data, w) for w in weights], axis=1)
    return {"coef": coef, ORIGINAL_LOGLIK: np.stack(logliks, axis=1), ZERO_PROBABILITY: shares}


def _perturb(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    influence = data["influence"] if "influence" in data else estimator.influence(data)
    moves = [(weights * member) @ influence for member in estimator.model.membership]
    logliks = np.repeat(data["loglik"][:, None], len(weights), axis=1)
    model, sample = estimator.model, estimator.sample(data)
    moved = [model.stepped(k, data["coef"][:, None, k], move) for k, move in enumerate(moves)]
    shares = np.zeros(logliks.shape)
    if sample is not data["maxima"]:
        shares = perturbed_shares(data["maxima"], sample, model, weights)
    return {"coef": np.stack(moved, axis=2), ORIGINAL_LOGLIK: logliks, ZERO_PROBABILITY: shares}
