"""The pairwise log-likelihood of Koh et al. (9), with its derivatives, as a sum over tiles.

A large one is first searched in single precision, and a very large one on a thin sample of its
pairs too; see `close_to_maximum`.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from dxtreme.inference.formulas.parameters import Layout, Parameters
from dxtreme.inference.optimisation.optimiser import (
    Bounds,
    Evaluation,
    Optimum,
    add_up_by_key,
    maximise,
)
from dxtreme.margins.sitewise import Arrays
from dxtreme.maxstable.models import (
    MaxStableModel,
    law_of,
    pair_scalars,
)
from dxtreme.maxstable.pair_laws import Cross, HuslerReiss, Sample, pair_loglik
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions

# A thin sample has one pair in so many. A prime, so that it does not follow the columns of a grid.
_THINNING = 23


# Elements in one array of the chain rule, so that its temporaries stay in the cache.
_BATCH_ELEMENTS = 2**15


#: The last Newton step is shorter than this, so estimates are good to about its square.
TOLERANCE = 1e-5


#: With fewer terms, a sample of them is too noisy to save a pass.
MIN_TERMS = 20_000_000


#: A sample ends about this close to the maximum, and one full step from there leaves under 1e-4.
THINNED_TOLERANCE = 5e-3


#: With so many terms a thin sample ends within `ROUGH_TOLERANCE` of the maximum. One rough pass
#: then gives the estimate to a few parts in 100,000, and its errors to one in 1,000.
ONE_PASS_TERMS = 500_000_000
# With fewer terms, single precision saves less time than its kernel takes to load.
_MIN_ROUGH_TERMS = 1_000_000
#: A last step of this length leaves about `TOLERANCE`, and gains far more than rounding hides.
ROUGH_TOLERANCE = 2e-3
# On a flat ridge rounding can stall a rough search, which is then given up.
_ROUGH_PASSES = 20
# A last step of this length leaves less than a thin sample's own error.
_SAMPLE_TOLERANCE = 3e-2


class Standardiser(Protocol):
    """Estimates margins from a resample, and applies them."""

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """log z along (site, time), with each time counted `weight` times."""


@dataclass(frozen=True)
class PairTile:
    """What a worker keeps of one tile: its own sites, then its halo, with their pairs and values.

    The halo is those sites of other tiles that its pairs need.
    """

    region: int
    points: np.ndarray
    n_own: int
    pairs: Pairs
    site_weight: np.ndarray
    original: Sample
    #: What the margins need, where they are refitted or their influence is wanted.
    data: Arrays

    @classmethod
    def build(
        cls,
        arrays: Arrays,
        points: np.ndarray,
        site_weight: np.ndarray | None,
        height: np.ndarray | None,
        *,
        n_own: int,
        region: int,
        reach: float,
        coincident: float,
        all_pairs: bool,
    ) -> Self:
        """Find the pairs, on the worker that will use them. `arrays` has "log_z" and the `data`."""
        log_z = arrays["log_z"]
        data = {name: values for name, values in arrays.items() if name != "log_z"}
        n_owners = len(points) if all_pairs else n_own
        pairs = Pairs.within(points, n_owners, reach, coincident, height)
        weight = np.ones(len(points)) if site_weight is None else np.array(site_weight)
        original = Sample.of(log_z, np.ones(log_z.shape[1]))
        return cls(region, points, n_own, pairs, weight, original, data)

    @functools.cached_property
    def thin(self) -> tuple[Pairs, np.ndarray]:
        """A sample of the pairs, with site weights that make it stand for all of them."""
        chosen = np.arange(0, len(self.pairs.first), _THINNING)
        factor = len(self.pairs.first) / max(len(chosen), 1)
        return self.pairs.subset(chosen), self.site_weight * factor**0.5

    def resample(self, standardiser: Standardiser | None, weight: np.ndarray) -> Sample:
        """One replicate. The halo's margins are refitted here too, so workers exchange nothing."""
        log_z = self.original.log_z[:, : len(weight)]
        if standardiser is not None:
            log_z = np.where(np.isnan(log_z), np.nan, standardiser.restandardise(self.data, weight))
        return Sample.of(log_z, weight)

    def __sizeof__(self) -> int:
        """The bytes of the tile, by which Dask decides whether moving it is worthwhile."""
        raw = sum(array.nbytes for array in self.data.values())
        return self.pairs.nbytes + self.original.__sizeof__() + raw


class FitKey(NamedTuple):
    """One objective among those that share a pass."""

    region: int
    #: Which resample, or None for the original data.
    sample: int | None = None
    #: Tells apart several points on one objective.
    tag: int = 0


@dataclass(frozen=True)
class PairLikelihood:
    """Evaluates a model at coefficients in the orthonormal basis of its formulas."""

    model: MaxStableModel
    layout: Layout

    @classmethod
    def of(cls, model: MaxStableModel, parameters: Parameters) -> Self:
        """The likelihood of a model whose formulas have been evaluated."""
        return cls(model, parameters.layout())

    def total(
        self,
        parts: Partitions,
        points: Mapping[FitKey, np.ndarray],
        *,
        scores: bool = False,
        thin: bool = False,
        rough: bool = False,
    ) -> dict[FitKey, Evaluation]:
        """One pass over all tiles, for all the problems at once; over a sample if `thin`.

        A `rough` pass may be in single precision, and is then good to about 1e-6.
        """
        if not points:
            return {}
        sums = parts.reduce(
            _tile_sums,
            add_up_by_key,
            likelihood=self,
            points=points,
            scores=scores,
            thin=thin,
            rough=rough,
            threads=parts.threads_per_part,
        )
        return {key: sums[key] for key in points}  # Keys come back from workers as plain tuples.

    def evaluate(
        self,
        pairs: Pairs,
        site_weight: np.ndarray,
        sample: Sample,
        coef: np.ndarray,
        scores: bool,
        threads: int = 1,
        cross: Cross | None = None,
        rough: bool = False,
    ) -> Evaluation:
        """The sum over some pairs. A `cross` of zeros is filled on the way."""
        if rough and law_of(self.model) is HuslerReiss:
            single = sample.in_single_precision()
            found = self.evaluate(pairs, site_weight, single, coef, scores, threads, cross)
            if found.is_finite():  # Single precision overflows sooner.
                return found
            if cross is not None:
                cross.values[:] = 0.0
        slots = self.layout.slots
        by_time = scores or any(slot.varies for slot in slots.values())
        basis = self.layout.basis[sample.times if by_time else [0]]
        parameters = self.layout.jets(basis, coef)
        law = law_of(self.model)
        # First the derivatives in each parameter's linear predictor, at each time.
        value = 0.0
        slopes = np.zeros((len(slots), len(basis)))
        curvatures = np.zeros((len(slots), len(slots), len(basis)))
        with np.errstate(all="ignore"):  # The optimiser steps back from a point that overflows.
            for batch in pairs.batches(max(1, _BATCH_ELEMENTS // len(basis))):
                scalars = pair_scalars(self.model, parameters, batch.offset)
                total = pair_loglik(
                    law, scalars, batch, site_weight, sample, by_time, threads, cross
                )
                value += total.value.sum()
                for k, slope in total.first.items():
                    slopes[k] += slope.sum(axis=0)
                for (k, m), curvature in total.second.items():
                    curvatures[k, m] += curvature.sum(axis=0)
                    curvatures[m, k] = curvatures[k, m]
        # Then those in the coefficients, each of which belongs to one parameter.
        owner = self.layout.owner
        per_time = slopes[owner].T * basis
        hessian = np.einsum("ijt,ti,tj->ij", curvatures[owner][:, owner], basis, basis)
        return Evaluation(value, per_time.sum(axis=0), hessian, per_time if scores else None)


def _tile_sums(
    tile: PairTile,
    resamples: list[Sample] | None = None,
    *,
    likelihood: PairLikelihood,
    points: Mapping[FitKey, np.ndarray],
    scores: bool,
    thin: bool,
    rough: bool,
    threads: int,
) -> dict[FitKey, Evaluation]:
    samples: dict[int | None, Sample] = dict(enumerate(resamples or []))
    samples[None] = tile.original
    pairs, weight = tile.thin if thin else (tile.pairs, tile.site_weight)
    evaluate = functools.partial(likelihood.evaluate, scores=scores, threads=threads, rough=rough)
    return {
        key: evaluate(pairs, weight, samples[key.sample], coef)
        for key, coef in points.items()
        if key.region == tile.region
    }


@dataclass(frozen=True)
class ThinnedLikelihood:
    """The sum over a thin sample of the pairs, plus a quadratic for what that sample misses.

    The quadratic makes value, gradient and Hessian exact at the estimate on the original data,
    so only the sampling error of higher derivatives is left.
    """

    likelihood: PairLikelihood
    #: For each region, the estimate and what the sample misses there.
    anchors: dict[int, tuple[np.ndarray, Evaluation]]
    #: Whether all its passes are rough.
    rough: bool

    @classmethod
    def at(
        cls,
        likelihood: PairLikelihood,
        parts: Partitions,
        estimates: dict[int, np.ndarray],
        rough: bool = False,
    ) -> Self:
        """Measure what thinning misses at these estimates, which takes one full pass."""
        points = {FitKey(region): estimate for region, estimate in estimates.items()}
        full = likelihood.total(parts, points, rough=rough)
        thin = likelihood.total(parts, points, thin=True, rough=rough)
        anchors = {}
        for key, point in points.items():
            missed = Evaluation(
                full[key].value - thin[key].value,
                full[key].gradient - thin[key].gradient,
                full[key].hessian - thin[key].hessian,
            )
            anchors[key.region] = point, missed
        return cls(likelihood, anchors, rough)

    def total(
        self, parts: Partitions, points: Mapping[FitKey, np.ndarray]
    ) -> dict[FitKey, Evaluation]:
        """Like `PairLikelihood.total`."""
        sums = {}
        for key, thin in self.likelihood.total(parts, points, thin=True, rough=self.rough).items():
            estimate, missed = self.anchors[key.region]
            step = points[key] - estimate
            bend = missed.hessian @ step
            sums[key] = Evaluation(
                thin.value + missed.value + (missed.gradient + 0.5 * bend) @ step,
                thin.gradient + missed.gradient + bend,
                thin.hessian + missed.hessian,
            )
        return sums


def is_worth_thinning(n_terms: float) -> bool:
    """Whether a likelihood of so many terms is searched on a sample of its pairs first."""
    return n_terms >= MIN_TERMS


def takes_one_pass(n_terms: Mapping[FitKey, int]) -> bool:
    """Whether likelihoods of so many terms need only one rough pass over all their pairs."""
    return min(n_terms.values()) >= ONE_PASS_TERMS


def close_to_maximum(
    likelihood: PairLikelihood,
    parts: Partitions,
    starts: dict[FitKey, np.ndarray],
    n_terms: dict[FitKey, int],
    bounds: Bounds,
) -> dict[FitKey, np.ndarray]:
    """For the large ones among some likelihoods, starts from which one exact pass is enough.

    A very large one takes a single rough pass over all its pairs. Its thin sample is maximised
    alone, and then as the `ThinnedLikelihood` that is exact there.
    """
    rough = functools.partial(likelihood.total, parts, rough=True)
    huge = {key: start for key, start in starts.items() if is_worth_thinning(n_terms[key])}
    large = {k: starts[k] for k in starts if k not in huge and n_terms[k] >= _MIN_ROUGH_TERMS}
    found = converged_points(maximise(rough, large, bounds, ROUGH_TOLERANCE, _ROUGH_PASSES))

    of_sample = functools.partial(rough, thin=True)
    points = converged_points(maximise(of_sample, huge, bounds, _SAMPLE_TOLERANCE))
    if takes_one_pass(n_terms):
        return points
    by_region = {key.region: point for key, point in points.items()}
    thinned = ThinnedLikelihood.at(likelihood, parts, by_region, rough=True)
    corrected = functools.partial(thinned.total, parts)
    ends = maximise(corrected, points, bounds, ROUGH_TOLERANCE, _ROUGH_PASSES)
    return found | points | converged_points(ends)


def converged_points(optima: dict[FitKey, Optimum]) -> dict[FitKey, np.ndarray]:
    """Where the searches ended, without those that failed."""
    return {key: end.point for key, end in optima.items() if end.converged}
