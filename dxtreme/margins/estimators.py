"""How each kind of margin is fitted to the plain arrays of some sites."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dxtreme.data.exceedances import joined_records
from dxtreme.kernels import status
from dxtreme.kernels.margins.gev_lanes import fit_gev_sites
from dxtreme.kernels.margins.thresholds import excess_moments, fit_rows, likelihood_rows
from dxtreme.margins.distributions import gev as distribution
from dxtreme.margins.distributions import zeros
from dxtreme.margins.model import Group, MarginModel, Rows
from dxtreme.margins.ranks import MIN_N
from dxtreme.margins.sitewise import Arrays


class SiteFits(NamedTuple):
    """Results along (*sites, group), followed by coefficients where they have them."""

    coef: np.ndarray
    #: The inverse of the information.
    bread: np.ndarray
    loglik: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class Estimator(abc.ABC):
    """A model, and how to fit it. Each time of a resample counts `weight` times."""

    model: MarginModel
    #: For each group, the orthonormal design and the map from its coefficients to the user's.
    bases: list[tuple[np.ndarray, np.ndarray]]
    min_n: int
    #: Which zeros among the maxima get a probability of their own, and are left out of the GEV.
    zero_rule: zeros.Rule = field(default=None, kw_only=True)
    #: The parameters, by position, that its likelihood holds.
    in_likelihood: ClassVar[tuple[int, ...]] = (0, 1, 2, 3)

    @abc.abstractmethod
    def rows(self, data: Arrays) -> Rows:
        """The terms of the likelihood."""

    @abc.abstractmethod
    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        """Fit every site."""

    def design(self, group: int) -> np.ndarray:
        """A group's orthonormal design along (coefficient, time), and 0 at other times."""
        design = np.zeros(self.model.matrix.shape[::-1])
        design[:, self.model.groups[group].times] = self.bases[group][0].T
        return design

    def to_working(self, group: int, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients as those of a group's orthonormal `design`; and the Jacobian."""
        back = np.linalg.inv(self.bases[group][1])
        centred, jacobian = self.model.recentred(group, coef, 1)
        return np.einsum("ij,...j->...i", back, centred), back @ jacobian

    def from_working(self, group: int, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_working`, and its Jacobian."""
        to_user = self.bases[group][1]
        coef, jacobian = self.model.recentred(group, np.einsum("ij,...j->...i", to_user, coef), -1)
        return coef, jacobian @ to_user

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """log z of the maxima under margins refitted to a resample, at the times drawn."""
        coef, p = self.fit_data(data, weight).coef, self.zero_shares(data, weight)
        return zeros.standardise(self.model, data["maxima"], coef, p, weight)[0]

    def sample(self, data: Arrays) -> np.ndarray:
        """The maxima that the GEV describes, with NaN for the zeros that are set apart."""
        return zeros.without_zeros(data["maxima"], self.model, self.zero_rule)

    def zero_shares(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The probability of a zero along (site, group), which is 0 where none is set apart."""
        if (sample := self.sample(data)) is data["maxima"]:
            return np.zeros((*sample.shape[:-1], len(self.model.groups)))
        return np.nan_to_num(zeros.zero_shares(data["maxima"], sample, self.model, weight))

    def log_frechet_slopes(self, data: Arrays) -> np.ndarray:
        """d log z / d coefficient of the maxima, with the probability of a zero held fixed."""
        model, sample = self.model, self.sample(data)
        slopes = model.log_frechet_slopes(sample, data["coef"])
        if sample is data["maxima"]:
            return slopes
        gev = np.moveaxis(model.block_parameters(data["coef"]), 1, 0)
        p = self.zero_shares(data, np.ones(sample.shape[-1])) @ model.membership
        log_z = distribution.log_frechet(model.sign * sample, *gev)
        return slopes * zeros.atom_slope(log_z, p, model.sign)[..., None]

    def logliks(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        """The log-likelihood along (site, group). It is NaN where there are no coefficients."""
        known = np.isfinite(coef).all(axis=-1)
        by_block = self.model.derivatives(rows, np.where(known[..., None], coef, 0))[0]
        totals = [by_block[:, group.times].sum(axis=1) for group in self.model.groups]
        return np.where(known, np.stack(totals, axis=-1), np.nan)

    def scores(self, data: Arrays, coef: np.ndarray) -> np.ndarray:
        """The share of each block in the equations that the estimate solves, (site, time, p)."""
        return np.nan_to_num(self.model.scores(self.model.derivatives(self.rows(data), coef)[1]))

    def influence(self, data: Arrays) -> np.ndarray:
        """How far each block moves the coefficients of its group, (site, time, p)."""
        scores, bread = self.scores(data, data["coef"]), np.nan_to_num(data["bread"])
        for k, group in enumerate(self.model.groups):
            scores[:, group.times] = scores[:, group.times] @ bread[:, k]
        return scores

    def _stacked(self, results: Sequence[tuple[np.ndarray, ...]], axis: int) -> SiteFits:
        """From the kernel's results for each group to the user's terms."""
        converted = []
        for k, (coef, bread, *rest) in enumerate(results):
            if not (self.model.groups[k].matrix == 1).all():
                coef, jacobian = self.from_working(k, coef)
                bread = jacobian @ bread @ jacobian.mT
            converted.append((coef, bread, *rest))
        return SiteFits(*(np.stack(column, axis) for column in zip(*converted, strict=True)))


@dataclass(frozen=True)
class MaximaEstimator(Estimator):
    """Fits a GEV distribution to the array "maxima"."""

    use_lmoments: bool = False

    @classmethod
    def stationary(cls, n_times: int) -> Self:
        """Maximum likelihood for three constant parameters."""
        ones = np.ones((n_times, 3))
        model = MarginModel(
            [Group(np.arange(n_times), ones)], np.arange(3), np.full(3, np.nan), 1.0
        )
        return cls(model, [(ones, np.eye(3))], MIN_N)

    def rows(self, data: Arrays) -> Rows:
        return Rows.of_maxima(self.model.sign * self.sample(data))

    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        model, values, results = self.model, self.sample(data), []
        for group, (basis, _) in zip(model.groups, self.bases, strict=True):
            drawn = weight[group.times] > 0
            times, design = group.times[drawn], np.ascontiguousarray(basis[drawn].T)
            own = values if len(times) == values.shape[-1] else values[..., times]
            y = np.multiply(model.sign, own, dtype=float)
            options = model.owner, model.fixed, self.min_n, self.use_lmoments
            results.append(fit_gev_sites(y, weight[times], design, *options))
        return self._stacked(results, values.ndim - 1)


class PointProcessEstimator(Estimator):
    """Fits a point process to "records" of exceedances, with blocks' "threshold" and "share".

    Data that serves several steps may bring its "rows" ready made.
    """

    def rows(self, data: Arrays) -> Rows:
        if "rows" in data:
            return data["rows"]  # type: ignore[return-value]
        by_block = (np.array(data[name], float, order="C") for name in ("threshold", "share"))
        return Rows(*likelihood_rows(*joined_records(data["records"]), *by_block))

    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        return self.fit_rows(self.rows(data), weight)

    def fit_rows(self, rows: Rows, weight: np.ndarray) -> SiteFits:
        """Fit every site to its likelihood terms, whose first rows are the blocks' thresholds."""
        model, results = self.model, []
        for k, member in enumerate(model.membership):
            hint, own = moments(rows, weight * member), weight * member
            options = self.design(k), model.owner, model.fixed, self.min_n
            results.append(_watched(fit_rows(*rows, hint, own, *options), rows, own))
        return self._stacked(results, 1)


class ParetoEstimator(PointProcessEstimator):
    """Fits a generalised Pareto distribution to the data that `PointProcessEstimator` takes.

    The coefficients are the log of the rate, those of scale and shape, and the threshold.
    """

    in_likelihood = (1, 2)

    def logliks(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        return super().logliks(rows._replace(exposure=0 * rows.exposure), coef)

    def fit_rows(self, rows: Rows, weight: np.ndarray) -> SiteFits:
        model, hint = self.model, moments(rows, weight)
        threshold, rate, fixed = hint[:, :1].copy(), hint[:, 3:].copy(), np.r_[0, model.fixed[1:3]]
        hint[:, 0], hint[:, 3] = 0.0, 1.0
        excesses = rows.y - threshold, rows.block, rows.density, 0 * rows.exposure
        options = self.design(0)[1:-1], model.owner[1:-1], fixed, self.min_n
        coef, inner, *rest = _watched(fit_rows(*excesses, hint, weight, *options), rows, weight)
        bread = np.pad(inner, ((0, 0), (1, 1), (1, 1))) + 0 * inner[:, :1, :1]
        with np.errstate(divide="ignore"):
            bread[:, 0, 0] += 1 / (rows.density * weight[rows.block]).sum(axis=1)
            coef = np.hstack([np.log(rate + 0 * coef[:, :1]), coef, threshold + 0 * coef[:, :1]])
        return self._stacked([(coef, bread, *rest)], 1)

    def scores(self, data: Arrays, coef: np.ndarray) -> np.ndarray:
        rows, (n_sites, n_times) = self.rows(data), data["share"].shape
        d = self.model.derivatives(rows._replace(exposure=0 * rows.exposure), coef)[1]
        scores, cell = self.model.scores(d), rows.block + n_times * np.arange(n_sites)[:, None]
        surplus = rows.density - np.exp(coef[:, :, 0]) * rows.exposure
        scores[..., 0] = np.bincount(cell.ravel(), surplus.ravel()).reshape(n_sites, n_times)
        return np.nan_to_num(scores)


def moments(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """Mean threshold, mean and variance of the excess, and exceedances per block: (site, 4)."""
    return excess_moments(*rows, np.array(weight, float))


def _watched(results: tuple[np.ndarray, ...], rows: Rows, weight: np.ndarray) -> tuple:
    """Change the status from no_data to too_few at sites that were observed but never exceeded."""
    observed = rows.exposure[:, : len(weight)] @ weight > 0
    results[3][observed & (results[3] == status.NO_DATA)] = status.TOO_FEW
    return results
