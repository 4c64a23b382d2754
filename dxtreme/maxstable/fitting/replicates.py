"""How a max-stable estimate is refitted to resamples, or perturbed in their place."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.estimate import (
    check_converged,
)
from dxtreme.inference.optimisation.tabulation import (
    REGION,
    converged,
)
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
    label_replicates,
)
from dxtreme.maxstable.fitting import thinning
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.joint.estimates import joint_refits
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.refit import Candidate, Refitter
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan


def pairwise_refits(
    estimates: Sequence[PairwiseEstimate], weights: np.ndarray, scheme: Scheme
) -> Refits:
    """Refit the margins once in each resample, and then every model."""
    field = estimates[0].field
    plan = field.plan(estimates[0].max_distance)
    if estimates[0].settings["joint"]:
        return _one_step_refits(estimates[0], plan)
    standardiser, data = field.first_step(weights)
    parts = field.tiles(plan, *(each.model for each in estimates), data=data, spread=True)
    refitter = Refitter(standardiser, [_candidate(each, field, plan, parts) for each in estimates])

    def label(found: list[np.ndarray]) -> list[xr.Dataset]:
        return [_with_failed_regions(*pair) for pair in zip(estimates, found, strict=True)]

    return refitter.refits(parts, plan, weights.shape[1], label)


def pairwise_perturbations(estimate: PairwiseEstimate) -> Refits:
    """Add each block's influence, times its weight, to the estimate of every region."""
    settings = estimate.settings
    if (
        settings["stderr"] != "godambe"
        and settings["margins"] != "frechet"
        and not settings["joint"]
    ):
        raise InputError(
            "method='normal' needs a fit with stderr='godambe', or one with known margins."
        )
    check_converged(estimate)
    perturb = functools.partial(_perturbed, estimate)
    return Refits(np.inf, perturb, lambda found: [label_replicates(estimate, found)])


def _perturbed(estimate: PairwiseEstimate, weights: np.ndarray) -> np.ndarray:
    parameters = estimate.parameters
    moves = estimate["influence"].values.reshape(-1, weights.shape[1], parameters.size)
    to_search = np.linalg.inv(parameters.basis()[1])
    points = estimate.centres() + (weights @ moves).transpose(1, 0, 2) @ to_search.T
    for p in parameters.free:
        if not p.linked:
            points[..., p.span] = points[..., p.span].clip(p.domain.lower + 1e-6, p.domain.upper)
    loglik = np.where(converged(estimate), estimate["loglik"], np.nan).reshape(1, -1, 1)
    return np.concatenate([points, loglik + 0 * points[..., :1]], axis=-1)


def _one_step_refits(estimate: PairwiseEstimate, plan: Plan) -> Refits:
    likelihood = PairLikelihood.of(estimate.model, estimate.parameters)
    bounds, label = (
        search_bounds(estimate.parameters, plan),
        functools.partial(label_replicates, estimate),
    )
    return joint_refits(estimate.field, plan, likelihood, estimate.centres()[0], bounds, label)


def region_numbers(estimate: PairwiseEstimate, field: Field) -> list[int]:
    """The number that the tiles have for each of the estimate's regions."""
    if (labels := field.request.region_numbers()[1]) is None:
        return [0]
    return pd.Index(labels).get_indexer(estimate.variables[REGION].values.ravel()).tolist()


def _candidate(
    estimate: PairwiseEstimate, field: Field, plan: Plan, parts: Partitions
) -> Candidate:
    own, centres = region_numbers(estimate, field), estimate.centres()
    likelihood, good = (
        PairLikelihood.of(estimate.model, estimate.parameters),
        np.ravel(converged(estimate)),
    )
    estimates = {own[k]: centres[k] for k in np.flatnonzero(good)}
    large = estimate.variables["n_terms"].values.ravel()[good].min() >= thinning.MIN_TERMS
    stand_in = thinning.ThinnedLikelihood.at(likelihood, parts, estimates) if large else None
    return Candidate(likelihood, estimates, search_bounds(estimate.parameters, plan), stand_in)


def _with_failed_regions(estimate: PairwiseEstimate, found: np.ndarray) -> xr.Dataset:
    good = np.ravel(converged(estimate))
    results = np.full((len(found), len(good), found.shape[-1]), np.nan)
    results[:, good] = found
    return label_replicates(estimate, results)
