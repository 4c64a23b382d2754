"""The two distributions of a pair of sites that all models share, and their log-likelihood.

A law's arguments are called its *scalars*. A model computes them from its parameters and the offset
between the sites. Pairs with the same offset have the same scalars, and form a *class*.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtr, ndtri, stdtr, stdtrit

from dxtreme.inference.optimisation.jets import Jet, compose
from dxtreme.kernels.maxstable import extremal_t, husler_reiss
from dxtreme.kernels.options import LANES
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import LocalPartitions

# The step of the quadrature in `pair_concurrence`, which is then good to about 1e-9.
_STEP = 0.04
# Fewer terms take less time than starting a thread is worth.
_TERMS_PER_THREAD = 200_000


@dataclass(frozen=True)
class Sample:
    """Unit Frechet values along (site, time), padded with NaN to whole vectors."""

    log_z: np.ndarray
    inv_z: np.ndarray
    #: The multiplicity of each column, and its position in the record.
    weight: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, log_z: np.ndarray, weight: np.ndarray) -> Self:
        """Keep only the times that have weight, so that the others cost nothing."""
        drawn = np.flatnonzero(weight)
        n_padding = -len(drawn) % LANES
        times = np.concatenate([drawn, np.zeros(n_padding, int)])
        padded = log_z.take(times, axis=1)
        padded[:, len(drawn) :] = np.nan
        padded_weight = np.concatenate([weight[drawn], np.zeros(n_padding)])
        return cls(padded, np.exp(-padded), padded_weight, times)

    def in_single_precision(self) -> Self:
        """The same values, on which the Husler-Reiss kernel is over twice as fast."""
        with np.errstate(over="ignore"):
            return replace(self, log_z=self.log_z.astype("f4"), inv_z=self.inv_z.astype("f4"))

    def __sizeof__(self) -> int:
        return 2 * self.log_z.nbytes


class Cross(NamedTuple):
    """The derivatives of some parameters' scores in each log z."""

    #: The positions of the parameters.
    parameters: np.ndarray
    #: Along (those parameters, site, time).
    values: np.ndarray


class HuslerReiss:
    """The distribution of a pair under Brown-Resnick and its relatives.

    Its one argument is a, the square root of twice the semivariogram.
    """

    @staticmethod
    def share(log_ratio: Any, a: Any) -> Any:
        """The weight of 1 / z1 in the exponent measure, given log(z2 / z1)."""
        return ndtr(a / 2 + np.where(log_ratio == 0, 0, log_ratio / a))

    @staticmethod
    def spectral(u: Any, a: Any) -> tuple[Any, Any]:
        """Describe the value at the second site of a storm that is 1 at the first.

        The result is the chance that it is positive, and the quantile `u` of its logarithm if so.
        """
        return 1.0, a * ndtri(u) - a * a / 2

    @staticmethod
    def sums(
        scalars: Any,
        pairs: Any,
        weight: np.ndarray,
        sample: Sample,
        by_time: bool,
        chain: np.ndarray | None = None,
        cross: np.ndarray | None = None,
    ) -> Any:
        """The log-likelihood, its gradient and its Hessian's lower rows, by class and time.

        `pairs` has the first and the second site of each pair, and where each class starts. The
        kernel explains `chain` and `cross`, which this law alone takes.
        """
        a = _per_class(scalars[0]).astype(sample.log_z.dtype, order="C")
        return husler_reiss.sum_pair_terms(
            sample.log_z, sample.inv_z, *pairs, weight, a, sample.weight, by_time, chain, cross
        )


class Student:
    """The distribution of a pair under the extremal-t model.

    Its arguments are alpha, whose cosine is the correlation, and the degrees of freedom.
    """

    @staticmethod
    def share(log_ratio: Any, alpha: Any, dof: Any) -> Any:
        """The weight of 1 / z1 in the exponent measure, given log(z2 / z1)."""
        shift = np.where(log_ratio == 0, 0, np.expm1(log_ratio / dof) / np.sin(alpha))
        return stdtr(dof + 1, np.sqrt(dof + 1) * (np.tan(alpha / 2) + shift))

    @staticmethod
    def spectral(u: Any, alpha: Any, dof: Any) -> tuple[Any, Any]:
        """The counterpart of `HuslerReiss.spectral`. Here the storm can be 0 at the second site."""
        positive = stdtr(dof + 1, np.sqrt(dof + 1) / np.tan(alpha))
        t = -stdtrit(dof + 1, positive * (1 - u)) / np.sqrt(dof + 1)
        return positive, dof * np.log(np.maximum(np.cos(alpha) + np.sin(alpha) * t, 1e-300))

    @staticmethod
    def sums(scalars: Any, pairs: Any, weight: np.ndarray, sample: Sample, by_time: bool) -> Any:
        """The counterpart of `HuslerReiss.sums`."""
        alpha, dof = scalars
        half_sine = _per_class(np.sin(alpha / 2))
        table = extremal_t.student_table(np.asarray(dof))
        return extremal_t.sum_pair_terms(
            sample.log_z, sample.inv_z, *pairs, weight, half_sine, table, sample.weight, by_time
        )


def pair_concurrence(law: Any, *scalars: np.ndarray) -> np.ndarray:
    """The concurrence probability of a pair, by tanh-sinh quadrature.

    It is the mean of 1 / V(1, Y) (Dombry et al., Examples 6 and 7).
    """
    total: Any = 0.0
    for node in np.arange(-2.9, 2.9, _STEP):
        u = expit(np.pi * np.sinh(node))
        with np.errstate(all="ignore"):
            positive, log_y = law.spectral(u, *scalars)
            measure = law.share(log_y, *scalars) + np.exp(-log_y) * law.share(-log_y, *scalars)
        total = total + positive * _STEP * np.pi * np.cosh(node) * u * (1 - u) / measure
    return total


def pair_loglik(
    law: Any,
    scalars: tuple[Jet, ...],
    pairs: Pairs,
    weight: np.ndarray,
    sample: Sample,
    by_time: bool,
    threads: int = 1,
    cross: Cross | None = None,
) -> Jet:
    """The log-likelihood of each class, along (class, time or 1).

    `threads` share out whole classes, so their number changes no sum. A `cross` is added to.
    """
    more = {}
    if cross is not None:
        (a,) = scalars
        ones = np.ones((len(pairs.east), len(sample.times)))
        chain = np.stack([a.first.get(k, 0.0) * ones for k in cross.parameters], axis=1)
        more = {"chain": chain, "cross": cross.values}
        threads = 1  # They would add to the same sites.

    def of_classes(first: int, end: int) -> np.ndarray:
        own_pairs = pairs.first, pairs.second, pairs.class_start[first : end + 1]
        values = [scalar.value for scalar in scalars]
        values[0] = values[0][first:end]  # Only the first scalar differs between classes.
        return law.sums(values, own_pairs, weight, sample, by_time, **more)

    first_pair, end_pair = pairs.class_start[[0, -1]].tolist()
    n_terms = (end_pair - first_pair) * len(sample.weight)
    n_threads = max(1, min(threads, n_terms // _TERMS_PER_THREAD))
    # Cut between classes, so that each thread has about as many pairs.
    cuts = np.searchsorted(pairs.class_start, np.linspace(first_pair, end_pair, n_threads + 1))
    edges = np.unique([0, *cuts[1:-1], len(pairs.class_start) - 1])
    found = LocalPartitions(list(itertools.pairwise(edges)), n_threads).collect(of_classes)
    value, *derivatives = np.concatenate(found, axis=1)
    slopes = derivatives[: len(scalars)]
    curvatures = dict(zip([(0, 0), (1, 0), (1, 1)], derivatives[len(scalars) :], strict=False))
    return compose(value, scalars, slopes, curvatures)


def _per_class(values: np.ndarray) -> np.ndarray:
    """Drop a time axis of length 1, which selects the faster kernel."""
    return values.ravel() if values.shape[1] == 1 else values
