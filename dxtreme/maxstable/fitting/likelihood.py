"""The pairwise log-likelihood of Koh et al. (9), with its derivatives, as a sum over tiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dxtreme.inference.formulas.parameters import Layout, Parameters
from dxtreme.inference.optimisation.optimiser import Evaluation, add_up_by_key
from dxtreme.maxstable.fitting.tile import PairTile, Sample
from dxtreme.maxstable.models.base import (
    MaxStableModel,
    law_of,
    pair_scalars,
)
from dxtreme.maxstable.models.laws import pair_loglik
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions

# Elements in one array of the chain rule, so that its temporaries stay in the cache.
_BATCH_ELEMENTS = 2**15

#: The last Newton step is shorter than this, so estimates are good to about its square.
TOLERANCE = 1e-5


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
    ) -> dict[FitKey, Evaluation]:
        """One pass over all tiles, for all the problems at once; over a sample if `thin`."""
        options: dict[str, Any] = {
            "likelihood": self,
            "points": points,
            "scores": scores,
            "thin": thin,
        }
        options["threads"] = parts.threads_per_part
        sums = parts.reduce(_tile_sums, add_up_by_key, **options) if points else {}
        return {key: sums[key] for key in points}  # Keys come back from workers as plain tuples.

    def evaluate(
        self,
        pairs: Pairs,
        site_weight: np.ndarray,
        sample: Sample,
        coef: np.ndarray,
        scores: bool,
        threads: int = 1,
    ) -> Evaluation:
        """The sum over some pairs."""
        slots, owner = self.layout.slots, self.layout.owner
        by_time = scores or any(slot.varies for slot in slots.values())
        basis = self.layout.basis[sample.times if by_time else [0]]
        natural = self.layout.jets(basis, coef)
        value, slopes = 0.0, np.zeros((len(slots), len(basis)))
        curvatures = np.zeros((len(slots), *slopes.shape))
        with np.errstate(all="ignore"):  # The optimiser steps back from a point that overflows.
            for batch in pairs.batches(max(1, _BATCH_ELEMENTS // len(basis))):
                scalars = pair_scalars(self.model, natural, batch.offset)
                total = pair_loglik(
                    law_of(self.model), scalars, batch, site_weight, sample, by_time, threads
                )
                value += total.value.sum()
                for k, slope in total.first.items():
                    slopes[k] += slope.sum(axis=0)
                for (k, m), curvature in total.second.items():
                    curvatures[k, m] = curvatures[m, k] = curvatures[k, m] + curvature.sum(axis=0)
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
    threads: int,
) -> dict[FitKey, Evaluation]:
    samples: dict[int | None, Sample] = dict(enumerate(resamples or []))
    samples[None] = tile.original
    pairs, weight = tile.thin if thin else (tile.pairs, tile.site_weight)
    return {
        key: likelihood.evaluate(pairs, weight, samples[key.sample], coef, scores, threads)
        for key, coef in points.items()
        if key.region == tile.region
    }
