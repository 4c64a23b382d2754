"""A GEV model as plain arrays, which is all that a worker needs to fit or apply it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dxtreme.inference.links import POSITIVE, REAL
from dxtreme.kernels.gev_fit import fit_sites
from dxtreme.margins import distribution
from dxtreme.margins.ranks import MIN_N

DOMAINS = {"location": REAL, "scale": POSITIVE, "shape": REAL}


class Group(NamedTuple):
    """The blocks of one month or season, or all of them."""

    times: np.ndarray
    #: (time, coefficient), in the user's terms.
    matrix: np.ndarray


class SiteFits(NamedTuple):
    """Results along (*sites, group), followed by coefficients where they have them."""

    coef: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class GevModel:
    """Applies to arrays along (*sites, time)."""

    groups: list[Group]
    owner: np.ndarray
    #: Location, log scale and shape; NaN where they are estimated.
    fixed: np.ndarray
    #: -1 for minima.
    sign: float

    def log_frechet(
        self, values: np.ndarray, coef: np.ndarray, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log z, with values outside the support pulled inside; and how many those were.

        Times without `weight` are NaN.
        """
        weight = np.ones(values.shape[-1]) if weight is None else weight
        log_z = np.full(np.broadcast_shapes(values.shape, (*coef.shape[:-2], 1)), np.nan)
        outside = np.zeros((*log_z.shape[:-1], len(self.groups)), np.int32)
        for k, whole in enumerate(self.groups):
            drawn = weight[whole.times] > 0
            if drawn.any():
                group = Group(whole.times[drawn], whole.matrix[drawn])
                y = self.sign * values.take(group.times, axis=-1)
                exact = distribution.log_frechet(y, *self._natural(group, coef[..., k, :]))
                log_z[..., group.times] = distribution.pull_inside(exact, weight[group.times])
                outside[..., k] = np.isinf(exact).sum(axis=-1)
        return log_z, outside

    def from_log_frechet(self, log_z: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Values on the scale of the data."""
        values = np.full(log_z.shape, np.nan)
        for k, group in enumerate(self.groups):
            gev = self._natural(group, coef[..., k, :])
            values[..., group.times] = distribution.from_log_frechet(log_z[..., group.times], *gev)
        return self.sign * values

    def loglik(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The log-likelihood of each group; NaN without coefficients."""
        totals = []
        for k, group in enumerate(self.groups):
            y = self.sign * values[..., group.times]
            terms = distribution.log_density(y, *self._natural(group, coef[..., k, :]))
            totals.append(np.where(np.isnan(y), 0, terms).sum(axis=-1))
        return np.where(np.isnan(coef).any(axis=-1), np.nan, np.stack(totals, axis=-1))

    def _natural(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        natural = []
        for j, domain in enumerate(DOMAINS.values()):
            columns = group.matrix[:, self.owner == j]
            rows = columns[:1] if (columns == 1).all() else columns
            eta = np.einsum("...k,tk->...t", coef[..., self.owner == j], rows)
            natural.append(domain.inverse(eta + (0 if np.isnan(self.fixed[j]) else self.fixed[j])))
        return tuple(natural)


@dataclass(frozen=True)
class GevEstimator:
    """A model, and how to fit it."""

    model: GevModel
    #: For each group, the orthonormal design and the map from its coefficients to the user's.
    bases: list[tuple[np.ndarray, np.ndarray]]
    min_n: int
    use_lmoments: bool

    @classmethod
    def stationary(cls, n_times: int) -> Self:
        """Maximum likelihood for three constant parameters."""
        ones = np.ones((n_times, 3))
        model = GevModel([Group(np.arange(n_times), ones)], np.arange(3), np.full(3, np.nan), 1.0)
        return cls(model, [(ones, np.eye(3))], MIN_N, False)

    def fit(self, values: np.ndarray, weight: np.ndarray) -> SiteFits:
        """Fit every series, with each time counted `weight` times."""
        model, results = self.model, []
        for group, (basis, to_user) in zip(model.groups, self.bases, strict=True):
            drawn = weight[group.times] > 0
            times = group.times[drawn]
            coef, covariance, loglik, status = fit_sites(
                np.multiply(model.sign, values.take(times, axis=-1), dtype=float),
                weight[times],
                np.ascontiguousarray(basis[drawn].T),
                model.owner,
                model.fixed,
                self.min_n,
                self.use_lmoments,
            )
            if not np.array_equal(to_user, np.eye(len(to_user))):
                coef = np.einsum("ij,...j->...i", to_user, coef)
                covariance = to_user @ covariance @ to_user.T
            results.append((coef, covariance, loglik, status))
        return SiteFits(*(np.stack(r, axis=values.ndim - 1) for r in zip(*results, strict=True)))

    def standardise(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """log z under margins refitted to a resample, at the times drawn."""
        return self.model.log_frechet(values, self.fit(values, weight).coef, weight)[0]
