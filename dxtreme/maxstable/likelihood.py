"""The pairwise log-likelihood of Koh et al. (9), with its derivatives, as a sum over tiles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dxtreme.cluster.pairs import Pairs
from dxtreme.cluster.parts import Parts
from dxtreme.inference.jets import Jet, compose
from dxtreme.inference.optimiser import Evaluation
from dxtreme.inference.parameters import Parameter, Parameters
from dxtreme.kernels.husler_reiss import sum_pair_terms
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.tile import PairTile, Sample

# Elements in one array of the chain rule, so that its temporaries stay in the cache.
_BATCH_ELEMENTS = 2**15


class Problem(NamedTuple):
    """One objective among those that share a pass."""

    region: int
    #: Which resample, or None for the original data.
    sample: int | None = None
    #: Tells apart several points on one objective.
    tag: int = 0


class _Term(NamedTuple):
    """A parameter without its formula, which workers do not need."""

    parameter: Parameter
    linked: bool
    varies: bool


@dataclass(frozen=True)
class PairLikelihood:
    """Evaluates a model at coefficients in the orthonormal basis of its formulas."""

    model: MaxStableModel
    terms: list[_Term]
    #: (time, coefficient).
    basis: np.ndarray
    #: For each coefficient, the position of its parameter among `terms`.
    owner: np.ndarray

    @classmethod
    def of(cls, model: MaxStableModel, parameters: Parameters) -> Self:
        """The likelihood of a model whose formulas have been evaluated."""
        terms = [_Term(replace(p, design=None), p.linked, bool(p.design)) for p in parameters]
        return cls(model, terms, parameters.basis()[0], parameters.owner)

    def total(
        self, parts: Parts, points: Mapping[Problem, np.ndarray], scores: bool = False
    ) -> dict[Problem, Evaluation]:
        """One pass over all tiles, for all the problems at once."""
        sums = parts.collect(_tile_sums, likelihood=self, points=points, scores=scores)
        return {key: add_up(tile[key] for tile in sums if key in tile) for key in points}

    def evaluate(
        self, pairs: Pairs, site_weight: np.ndarray, sample: Sample, coef: np.ndarray, scores: bool
    ) -> Evaluation:
        """The sum over some pairs."""
        by_time = scores or any(term.varies for term in self.terms)
        basis = self.basis[sample.times if by_time else [0]]
        natural = self._natural(basis, coef)
        value, slopes = 0.0, np.zeros((len(self.terms), len(basis)))
        curvatures = np.zeros((len(self.terms), *slopes.shape))
        with np.errstate(all="ignore"):  # The optimiser steps back from a point that overflows.
            for batch in pairs.batches(max(1, _BATCH_ELEMENTS // len(basis))):
                total = self._batch_sum(batch, site_weight, sample, natural, by_time)
                value += total.value.sum()
                for k, slope in total.first.items():
                    slopes[k] += slope.sum(axis=0)
                for (k, m), curvature in total.second.items():
                    curvatures[k, m] = curvatures[m, k] = curvatures[k, m] + curvature.sum(axis=0)
        per_time = slopes[self.owner].T * basis
        hessian = np.einsum("ijt,ti,tj->ij", curvatures[self.owner][:, self.owner], basis, basis)
        return Evaluation(value, per_time.sum(axis=0), hessian, per_time if scores else None)

    def _natural(self, basis: np.ndarray, coef: np.ndarray) -> dict[str, Jet]:
        """Each parameter, as a function of its own linear predictor."""
        natural = {}
        for k, (p, linked, varies) in enumerate(self.terms):
            if p.fixed is not None:
                natural[p.name] = Jet(p.fixed)
                continue
            predictor = Jet(
                basis[:, p.span] @ coef[p.span] if varies else coef[p.span][0], {k: 1.0}
            )
            if linked:
                value = p.domain.inverse(predictor.value)
                predictor = predictor.through(value, *p.domain.slopes(value))
            natural[p.name] = predictor
        return natural

    def _batch_sum(
        self,
        pairs: Pairs,
        site_weight: np.ndarray,
        sample: Sample,
        natural: dict[str, Jet],
        by_time: bool,
    ) -> Jet:
        """The log-likelihood of each class, along (class, time or 1)."""
        (a,) = self.model._pair_scalars(natural, pairs.east[:, None], pairs.north[:, None])
        value, slope, curvature = sum_pair_terms(
            sample.log_z,
            sample.inv_z,
            pairs.first,
            pairs.second,
            pairs.class_start,
            site_weight,
            a.value.ravel() if a.value.shape[1] == 1 else a.value,
            sample.weight,
            by_time,
        )
        return compose(value, (a,), (slope,), {(0, 0): curvature})


def add_up(evaluations: Iterable[Evaluation]) -> Evaluation:
    """The sum of partial sums, in the order given."""
    columns = zip(*evaluations, strict=True)
    return Evaluation(*(None if column[0] is None else sum(column) for column in columns))  # type: ignore[arg-type]


def _tile_sums(
    tile: PairTile,
    resamples: list[Sample] | None = None,
    *,
    likelihood: PairLikelihood,
    points: Mapping[Problem, np.ndarray],
    scores: bool,
) -> dict[Problem, Evaluation]:
    samples = {None: tile.original, **dict(enumerate(resamples or []))}
    return {
        key: likelihood.evaluate(tile.pairs, tile.site_weight, samples[key.sample], coef, scores)
        for key, coef in points.items()
        if key.region == tile.region
    }
