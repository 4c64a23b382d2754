"""A cheap stand-in for a very large pairwise likelihood, near its maximum."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, maximise
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood
from dxtreme.parallel.parts import Partitions

#: With fewer terms, a sample of them is too noisy to save a pass.
MIN_TERMS = 20_000_000
#: A sample ends about this close to the maximum, and one full step from there leaves under 1e-4.
TOLERANCE = 5e-3


@dataclass(frozen=True)
class ThinnedLikelihood:
    """The sum over a thin sample of the pairs, plus a quadratic for what that sample misses.

    The quadratic makes value, gradient and Hessian exact at the estimate on the original data,
    so only the sampling error of higher derivatives is left.
    """

    likelihood: PairLikelihood
    #: For each region, the estimate and what the sample misses there.
    anchors: dict[int, tuple[np.ndarray, Evaluation]]

    @classmethod
    def at(
        cls, likelihood: PairLikelihood, parts: Partitions, estimates: dict[int, np.ndarray]
    ) -> Self:
        """Measure what thinning misses at these estimates, which takes one full pass."""
        points = {FitKey(region): estimate for region, estimate in estimates.items()}
        full, thin = (likelihood.total(parts, points, thin=each) for each in (False, True))
        missed = {k: Evaluation(*map(operator.sub, full[k][:3], thin[k][:3])) for k in points}
        return cls(likelihood, {k.region: (points[k], missed[k]) for k in points})

    def total(
        self, parts: Partitions, points: Mapping[FitKey, np.ndarray]
    ) -> dict[FitKey, Evaluation]:
        """Like `PairLikelihood.total`."""
        sums = {}
        for key, thin in self.likelihood.total(parts, points, thin=True).items():
            estimate, missed = self.anchors[key.region]
            step = points[key] - estimate
            bend = missed.hessian @ step
            sums[key] = Evaluation(
                thin.value + missed.value + (missed.gradient + 0.5 * bend) @ step,
                thin.gradient + missed.gradient + bend,
                thin.hessian + missed.hessian,
            )
        return sums


def close_to_maximum(
    likelihood: PairLikelihood, parts: Partitions, starts: dict[FitKey, np.ndarray], bounds: Bounds
) -> dict[FitKey, np.ndarray]:
    """Better starts, for one full pass: the maximum of the sample, and then of the stand-in."""
    rough = maximise(
        functools.partial(likelihood.total, parts, thin=True), starts, bounds, TOLERANCE
    )
    points = {key: end.point for key, end in rough.items() if end.converged}
    stand_in = ThinnedLikelihood.at(likelihood, parts, {k.region: x for k, x in points.items()})
    closer = maximise(functools.partial(stand_in.total, parts), points, bounds, TOLERANCE / 10)
    return points | {key: end.point for key, end in closer.items() if end.converged}
