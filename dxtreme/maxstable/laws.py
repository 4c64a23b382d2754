"""The two distributions of a pair that all the families share."""

from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from dxtreme.cluster.pairs import Pairs
from dxtreme.inference.jets import Jet, compose
from dxtreme.kernels import extremal_t, husler_reiss
from dxtreme.maxstable.tile import Sample


class HuslerReiss:
    """Its one scalar is a, the root of twice the semivariogram."""

    @staticmethod
    def share(log_ratio: Any, a: Any) -> Any:
        """The weight of 1 / z1 in the exponent measure, given log(z2 / z1)."""
        return ndtr(a / 2 + np.where(log_ratio == 0, 0, log_ratio / a))

    @staticmethod
    def loglik(
        scalars: tuple[Jet, ...], pairs: Pairs, weight: np.ndarray, sample: Sample, by_time: bool
    ) -> Jet:
        """The log-likelihood of each class, along (class, time or 1)."""
        value, slope, curvature = husler_reiss.sum_pair_terms(
            *_rows(pairs, weight, sample), _per_class(scalars[0].value), sample.weight, by_time
        )
        return compose(value, scalars, (slope,), {(0, 0): curvature})


class Student:
    """Extremal-t. Its scalars are alpha, whose cosine is the correlation, and dof."""

    @staticmethod
    def share(log_ratio: Any, alpha: Any, dof: Any) -> Any:
        """The weight of 1 / z1 in the exponent measure, given log(z2 / z1)."""
        shift = np.where(log_ratio == 0, 0, np.expm1(log_ratio / dof) / np.sin(alpha))
        return stdtr(dof + 1, np.sqrt(dof + 1) * (np.tan(alpha / 2) + shift))

    @staticmethod
    def loglik(
        scalars: tuple[Jet, ...], pairs: Pairs, weight: np.ndarray, sample: Sample, by_time: bool
    ) -> Jet:
        """The log-likelihood of each class, along (class, time or 1)."""
        alpha, dof = (np.asarray(scalar.value) for scalar in scalars)
        value, a, n, aa, an, nn = extremal_t.sum_pair_terms(
            *_rows(pairs, weight, sample),
            _per_class(np.sin(alpha / 2)),
            extremal_t.student_table(dof),
            sample.weight,
            by_time,
        )
        return compose(value, scalars, (a, n), {(0, 0): aa, (1, 0): an, (1, 1): nn})


def _rows(pairs: Pairs, site_weight: np.ndarray, sample: Sample) -> tuple[np.ndarray, ...]:
    return sample.log_z, sample.inv_z, pairs.first, pairs.second, pairs.class_start, site_weight


def _per_class(values: np.ndarray) -> np.ndarray:
    """Without a time axis where it is constant, which selects the faster kernel."""
    return values.ravel() if values.shape[1] == 1 else values
