"""How a max-stable estimate is refitted to resamples, or perturbed in their place."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import parse_bytes

from dxtreme.errors import InputError
from dxtreme.inference.estimate import (
    check_converged,
)
from dxtreme.inference.optimisation.optimiser import Bounds, Optimum, maximise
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
    is_worth_thinning,
)
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import thread_count

# Leaves an error near 1e-6, far below the spread of the replicates, and saves one pass in four.
_TOLERANCE = 1e-3


# A task of whole replicates takes about a second, so that workers which come late find some left.
_BATCH_TERMS = 2e8


_MAX_BATCH = 25


# Replicates that share their passes take about half a minute, and end in a checkpoint.
_TERMS_PER_THREAD = 5e9


_MAX_TOGETHER = 100


@dataclass(frozen=True)
class Candidate:
    """One model to refit."""

    likelihood: PairLikelihood
    #: The full-data estimate of each region, where the search starts.
    estimates: dict[int, np.ndarray]
    bounds: Bounds
    #: For a very large fit: brings each search close, and stands in for the original data.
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

        def climb(objective: Any, tolerance: float) -> dict[FitKey, Optimum]:
            return maximise(partial(objective.total, resampled), starts, self.bounds, tolerance)

        if self.thinned:
            starts |= {
                k: o.point for k, o in climb(self.thinned, THINNED_TOLERANCE).items() if o.converged
            }
        optima = climb(self.likelihood, THINNED_TOLERANCE if self.thinned else _TOLERANCE)
        found = {
            FitKey(k.region, None, k.sample or 0): o.point for k, o in optima.items() if o.converged
        }
        column = {region: k for k, region in enumerate(self.estimates)}
        results = np.full((count, len(column), len(self.bounds.lower) + 1), np.nan)
        for key, original in (self.thinned or self.likelihood).total(parts, found).items():
            results[key.tag, column[key.region]] = [*found[key], original.value]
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
        return 1.5 * self._sample_bytes + 8 * self.pairs <= _budget()

    def together(self, threads: int) -> float:
        """How many replicates share their passes, if so many threads have tiles."""
        each = min(_budget() / self._sample_bytes, _TERMS_PER_THREAD / self.terms)
        return min(each * threads, _MAX_TOGETHER)

    @property
    def _sample_bytes(self) -> float:
        return 16.0 * self.times * self.sites


def _budget() -> int:
    return parse_bytes(dask.config.get("dxtreme.worker-budget", "1GiB"))


def _resample(
    tile: PairTile, standardiser: Standardiser | None, weights: np.ndarray
) -> list[Sample]:
    return [tile.resample(standardiser, weight) for weight in weights]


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
    large = is_worth_thinning(estimate.variables["n_terms"].values.ravel()[good].min())
    stand_in = ThinnedLikelihood.at(likelihood, parts, estimates) if large else None
    return Candidate(likelihood, estimates, search_bounds(estimate.parameters, plan), stand_in)


def _with_failed_regions(estimate: PairwiseEstimate, found: np.ndarray) -> xr.Dataset:
    good = np.ravel(converged(estimate))
    results = np.full((len(found), len(good), found.shape[-1]), np.nan)
    results[:, good] = found
    return label_replicates(estimate, results)
