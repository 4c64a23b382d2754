"""A cheap stand-in for a very large pairwise likelihood, near its maximum."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.inference.optimisation.optimiser import Evaluation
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
        """Takes one full pass."""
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
