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
    def sums(scalars: Any, rows: Any, weight: np.ndarray, sample: Sample, by_time: bool) -> Any:
        """The log-likelihood, its gradient and its Hessian's lower rows, by class and time."""
        values = sample.log_z, sample.inv_z, *rows, weight, _per_class(scalars[0])
        return husler_reiss.sum_pair_terms(*values, sample.weight, by_time)


class Student:
    """Extremal-t. Its scalars are alpha, whose cosine is the correlation, and dof."""

    @staticmethod
    def share(log_ratio: Any, alpha: Any, dof: Any) -> Any:
        """The weight of 1 / z1 in the exponent measure, given log(z2 / z1)."""
        shift = np.where(log_ratio == 0, 0, np.expm1(log_ratio / dof) / np.sin(alpha))
        return stdtr(dof + 1, np.sqrt(dof + 1) * (np.tan(alpha / 2) + shift))

    @staticmethod
    def sums(scalars: Any, rows: Any, weight: np.ndarray, sample: Sample, by_time: bool) -> Any:
        """The log-likelihood, its gradient and its Hessian's lower rows, by class and time."""
        values = sample.log_z, sample.inv_z, *rows, weight, _per_class(np.sin(scalars[0] / 2))
        table = extremal_t.student_table(np.asarray(scalars[1]))
        return extremal_t.sum_pair_terms(*values, table, sample.weight, by_time)


def pair_loglik(
    law: Any,
    scalars: tuple[Jet, ...],
    pairs: Pairs,
    weight: np.ndarray,
    sample: Sample,
    by_time: bool,
) -> Jet:
    """The log-likelihood of each class, along (class, time or 1)."""
    rows, count = (pairs.first, pairs.second, pairs.class_start), len(scalars)
    value, *derivatives = law.sums([s.value for s in scalars], rows, weight, sample, by_time)
    curvatures = dict(zip([(0, 0), (1, 0), (1, 1)], derivatives[count:], strict=False))
    return compose(value, scalars, derivatives[:count], curvatures)


def _per_class(values: np.ndarray) -> np.ndarray:
    """Without a time axis where it is constant, which selects the faster kernel."""
    return values.ravel() if values.shape[1] == 1 else values
