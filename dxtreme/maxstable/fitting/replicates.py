"""Bootstrap replicates of a max-stable fit: refitted to resamples, or perturbed in their place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.errors import UnsupportedError
from dxtreme.inference.estimate import (
    check_converged,
)
from dxtreme.inference.optimisation.optimiser import Bounds, maximise
from dxtreme.inference.optimisation.tabulation import (
    REGION,
    converged,
)
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
    label_replicates,
)
from dxtreme.maxstable.fitting.data import Field
from dxtreme.maxstable.fitting.joint import joint_refits
from dxtreme.maxstable.fitting.likelihood import (
    THINNED_TOLERANCE,
    FitKey,
    PairLikelihood,
    PairTile,
    Standardiser,
    ThinnedLikelihood,
    converged_points,
    is_worth_thinning,
)
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import thread_count, worker_budget

# Leaves an error near 1e-6, far below the spread of the replicates, and saves one pass in four.
_TOLERANCE = 1e-3


# A task of whole replicates takes about a second, so that workers which come late find some left.
_BATCH_TERMS = 2e8


_MAX_BATCH = 25


# Replicates that share their passes take about half a minute, and end in a checkpoint.
_TERMS_PER_THREAD = 5e9


_MAX_TOGETHER = 100


def pairwise_refits(
    estimates: Sequence[PairwiseEstimate], weights: np.ndarray, scheme: Scheme
) -> Refits:
    """Refit the margins once in each resample, and then every model."""
    field = estimates[0].field
    plan = field.plan(estimates[0].max_distance)
    if estimates[0].spec.joint:
        return _one_step_refits(estimates[0], plan)
    standardiser, data = field.first_step(weights)
    parts = field.tiles(plan, *(each.model for each in estimates), data=data, spread=True)
    refitter = Refitter(standardiser, [_candidate(each, field, plan, parts) for each in estimates])

    def label(found: list[np.ndarray]) -> list[xr.Dataset]:
        return [_with_failed_regions(*pair) for pair in zip(estimates, found, strict=True)]

    return refitter.refits(parts, plan, weights.shape[1], label)


def pairwise_perturbations(estimate: PairwiseEstimate) -> Refits:
    """Add each block's influence, times its weight, to the estimate of every region."""
    if not estimate.errors_allow_for_margins:
        raise UnsupportedError(
            "method='normal' needs a fit with stderr='godambe', or one with known margins."
        )
    check_converged(estimate)
    perturb = partial(_perturbed, estimate)
    return Refits(np.inf, perturb, lambda found: [label_replicates(estimate, found)])


def _perturbed(estimate: PairwiseEstimate, weights: np.ndarray) -> np.ndarray:
    """Replicates as `label_replicates` takes them. All have the estimate's own log-likelihood."""
    parameters = estimate.parameters
    influence = estimate["influence"].values.reshape(-1, weights.shape[1], parameters.size)
    moves = (weights @ influence).transpose(1, 0, 2)  # (replicate, region, coefficient)
    to_search = np.linalg.inv(parameters.basis()[1])
    points = estimate.centres() + moves @ to_search.T
    for p in parameters.free:
        if not p.linked:
            points[..., p.span] = points[..., p.span].clip(p.domain.lower + 1e-6, p.domain.upper)
    loglik = np.where(converged(estimate), estimate["loglik"], np.nan).reshape(1, -1, 1)
    loglik = np.where(np.isfinite(points[..., :1]), loglik, np.nan)
    return np.concatenate([points, loglik], axis=-1)


def _one_step_refits(estimate: PairwiseEstimate, plan: Plan) -> Refits:
    likelihood = PairLikelihood.of(estimate.model, estimate.parameters)
    bounds = search_bounds(estimate.parameters, plan)
    label = partial(label_replicates, estimate)
    return joint_refits(estimate.field, plan, likelihood, estimate.centres()[0], bounds, label)


def region_numbers(estimate: PairwiseEstimate, field: Field) -> list[int]:
    """The number that the tiles have for each of the estimate's regions."""
    _, labels = field.request.region_numbers()
    if labels is None:
        return [0]
    return pd.Index(labels).get_indexer(estimate.variables[REGION].values.ravel()).tolist()


@dataclass(frozen=True)
class Candidate:
    """One model to refit."""

    likelihood: PairLikelihood
    #: The full-data estimate of each region, where the search starts.
    estimates: dict[int, np.ndarray]
    bounds: Bounds
    #: Only a very large fit has this. It brings each search close to its end, and it gives the
    #: log-likelihood of the original data.
    thinned: ThinnedLikelihood | None

    def refit(self, parts: Partitions, resampled: Partitions, count: int) -> np.ndarray:
        """Refit several replicates in the same passes.

        Returns (replicate, region, coefficient + 1), NaN where a refit failed. The last entry is
        the log-likelihood of the original data.
        """
        starts = {
            FitKey(region, sample): estimate
            for sample in range(count)
            for region, estimate in self.estimates.items()
        }
        tolerance = _TOLERANCE
        if self.thinned:
            tolerance = THINNED_TOLERANCE
            rough = maximise(partial(self.thinned.total, resampled), starts, self.bounds, tolerance)
            starts |= converged_points(rough)
        in_full = partial(self.likelihood.total, resampled, rough=self.thinned is not None)
        optima = maximise(in_full, starts, self.bounds, tolerance)
        # Each refit is then evaluated on the original data, tagged with its resample.
        found = {
            FitKey(key.region, sample=None, tag=key.sample or 0): point
            for key, point in converged_points(optima).items()
        }
        on_original = (self.thinned or self.likelihood).total(parts, found)
        column = {region: k for k, region in enumerate(self.estimates)}
        results = np.full((count, len(column), len(self.bounds.lower) + 1), np.nan)
        for key, point in found.items():
            results[key.tag, column[key.region]] = [*point, on_original[key].value]
        return results


@dataclass(frozen=True)
class Refitter:
    """All that replicates need besides the tiles."""

    standardiser: Standardiser | None
    candidates: list[Candidate]

    def together(self, parts: Partitions, weights: np.ndarray) -> list[np.ndarray]:
        """The results of each candidate. Margins are refitted once for all of them."""
        resampled = parts.extend(_resample, standardiser=self.standardiser, weights=weights)
        return [candidate.refit(parts, resampled, len(weights)) for candidate in self.candidates]

    def in_turn(self, parts: Partitions, weights: np.ndarray) -> list[np.ndarray]:
        """Like `together`, but one replicate at a time, so that one resample is in memory."""
        results = [self.together(parts, row[None]) for row in weights]
        return [np.concatenate(rows) for rows in zip(*results, strict=True)]

    def refits(
        self, parts: Partitions, plan: Plan, n_times: int, label: Callable[..., Any]
    ) -> Refits:
        """Whole replicates as tasks if every worker can hold all tiles, and else shared passes."""
        sites = sum(len(tile.sites) for tile in plan.tiles)
        size = RefitSize(plan.neighbours.sum() / 2, sites, n_times, len(self.candidates))
        if size.fits_each_worker:
            return Refits(min(_BATCH_TERMS / size.terms, _MAX_BATCH), self.in_turn, label, parts)
        return Refits(
            lambda: size.together(min(thread_count(), len(plan.tiles))),
            partial(self.together, parts),
            label,
        )


@dataclass(frozen=True)
class RefitSize:
    """How large one replicate is, which decides how replicates are shared out."""

    pairs: float
    #: Sites in all tiles, where a halo counts again.
    sites: int
    times: int
    models: int

    @property
    def terms(self) -> float:
        """The number of likelihood terms in one pass of every model."""
        return max(self.pairs * self.times * self.models, 1)

    @property
    def fits_each_worker(self) -> bool:
        """Whether every worker can hold all the tiles."""
        return 1.5 * self._sample_bytes + 8 * self.pairs <= worker_budget()

    def together(self, threads: int) -> float:
        """How many replicates share their passes, if so many threads have tiles."""
        each = min(worker_budget() / self._sample_bytes, _TERMS_PER_THREAD / self.terms)
        return min(each * threads, _MAX_TOGETHER)

    @property
    def _sample_bytes(self) -> float:
        """A resample holds log z and 1 / z, with 8 bytes for each."""
        return 16.0 * self.times * self.sites


def _resample(
    tile: PairTile, standardiser: Standardiser | None, weights: np.ndarray
) -> list[Sample]:
    return [tile.resample(standardiser, weight) for weight in weights]


def _candidate(
    estimate: PairwiseEstimate, field: Field, plan: Plan, parts: Partitions
) -> Candidate:
    """The model of an estimate, to be refitted in those regions where it converged."""
    regions = region_numbers(estimate, field)
    centres = estimate.centres()
    is_converged = np.ravel(converged(estimate))
    estimates = {regions[k]: centres[k] for k in np.flatnonzero(is_converged)}
    likelihood = PairLikelihood.of(estimate.model, estimate.parameters)
    n_terms = estimate.variables["n_terms"].values.ravel()
    thinned = None
    if is_worth_thinning(n_terms[is_converged].min()):
        thinned = ThinnedLikelihood.at(likelihood, parts, estimates)
    return Candidate(likelihood, estimates, search_bounds(estimate.parameters, plan), thinned)


def _with_failed_regions(estimate: PairwiseEstimate, found: np.ndarray) -> xr.Dataset:
    """Label the refits of a `_candidate`, with NaN for the regions that it left out."""
    is_converged = np.ravel(converged(estimate))
    results = np.full((len(found), len(is_converged), found.shape[-1]), np.nan)
    results[:, is_converged] = found
    return label_replicates(estimate, results)
