"""Bootstrap replicates of a trend surface."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from dxtreme.inference.estimate import (
    ORIGINAL_LOGLIK,
    REPLICATE,
)
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.batches import Refits, split_rows
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.margins.pooling.estimate import PooledEstimate
from dxtreme.margins.pooling.fit import objective

_BATCH = 25
#: The coefficients of some replicates, and the log-likelihoods of the original data at them.
Surfaces = tuple[np.ndarray, np.ndarray]


def surface_refits(
    estimates: Sequence[PooledEstimate], weights: np.ndarray, scheme: Scheme
) -> Refits:
    """Refit the surface under each row of weights. A batch shares its passes over the data."""
    return Refits(_BATCH, _refitter(estimates[0]), functools.partial(_label, estimates[0]))


def surface_perturbations(estimate: PooledEstimate) -> Refits:
    """Add each block's influence, times its weight, to the coefficients."""
    centre, moves = estimate.parameters.coefficients(estimate.params), estimate["influence"]

    def perturb(weights: np.ndarray) -> Surfaces:
        loglik = np.full(len(weights), float(estimate["loglik"]))
        return centre.values + weights @ moves.values, loglik

    return Refits(np.inf, perturb, functools.partial(_label, estimate))


def refitted_coefficients(estimate: PooledEstimate, weights: np.ndarray) -> dict[bytes, np.ndarray]:
    """The surface's coefficients in each resample, by the bytes of its weights."""
    refit = _refitter(estimate)
    coefs = np.concatenate([refit(weights[rows])[0] for rows in split_rows(len(weights), _BATCH)])
    return {weight.tobytes(): coef for weight, coef in zip(weights, coefs, strict=True)}


def _refitter(estimate: PooledEstimate) -> Callable[[np.ndarray], Surfaces]:
    parts, likelihood, _ = objective(estimate)
    centre = estimate.parameters.coefficients(estimate.params).values
    start = np.linalg.solve(likelihood.to_user, centre)

    def refit(weights: np.ndarray) -> Surfaces:
        ends = likelihood.maximise(parts, start, weights)
        points = {k: end.point for k, end in ends.items()}
        original = [
            e.value for e in likelihood.total(parts, points, np.ones_like(weights)).values()
        ]
        lost = np.array([0.0 if end.converged else np.nan for end in ends.values()])
        coefs = np.array(list(points.values())) @ likelihood.to_user.T + lost[:, None]
        return coefs, np.nan_to_num(original, nan=-np.inf, neginf=-np.inf) + lost

    return refit


def _label(estimate: PooledEstimate, found: Surfaces) -> list[xr.Dataset]:
    coef = xr.DataArray(found[0], dims=(REPLICATE, COEFFICIENT))
    loglik = xr.DataArray(found[1], dims=REPLICATE)
    return [
        estimate.parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})
    ]
