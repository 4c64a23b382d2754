"""The log density of the events of one neighbourhood, and its derivatives.

The density of Z given Z(w0) = 0 is the joint density over the marginal one at w0. So one
factorisation in space and one in time serve every conditioning point.
"""

from collections import defaultdict
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from dxtreme.conditional.delta_laplace import normal_scores
from dxtreme.kernels.conditional import Events, add_adjoint, normalise

_LOG_2PI = np.log(2 * np.pi)
# The values in a batch of events, so that its arrays stay in the cache.
_BATCH_VALUES = 2**15


class Correlation(NamedTuple):
    """A correlation matrix with its inverse."""

    matrix: np.ndarray
    precision: np.ndarray
    log_det: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        """Invert a correlation matrix, and raise LinAlgError if it is singular."""
        root, fault = dpotrf(matrix, lower=1)
        if fault or not root.diagonal().min() > 1e-7:
            raise np.linalg.LinAlgError
        lower = dpotri(root, lower=1)[0]
        precision = lower + lower.T - np.diag(lower.diagonal())
        return cls(matrix, precision, 2 * np.log(root.diagonal()).sum())


class Density:
    """Sums over events. Their derivatives gather in `by`, if they are wanted."""

    def __init__(
        self,
        scalars: dict[str, float],
        space: Correlation,
        time: Correlation,
        log_alpha: np.ndarray,
        gradient: bool,
    ) -> None:
        self.p, self.space, self.time, self.log_alpha = scalars, space, time, log_alpha
        self._shrinking = np.exp(log_alpha), np.exp(scalars["beta"] * log_alpha), scalars["beta"]
        self.value, self._gradient = 0.0, gradient
        self.by: dict[str, Any] = defaultdict(float, log_alpha=np.zeros(log_alpha.shape))
        self._by_beta = np.zeros((2, *log_alpha.shape))
        # Derivatives in the two precisions, until `finish` turns them into those in correlations.
        self._by_precision = [np.zeros(c.matrix.shape) for c in (space, time)]
        self._weight = 0.0
        self._whitening = np.linalg.cholesky(time.precision).T / scalars["sigma"]

    def add(self, values: np.ndarray, members: np.ndarray, events: Events, row: np.ndarray) -> None:
        """Add the log densities of some events, in batches.

        `values` is along (time, site of the tile), and `row` gives each event's row of alpha.
        """
        size = max(1, _BATCH_VALUES // (len(members) * len(self.time.matrix)))
        place = np.searchsorted(members, events.site)
        for first in range(0, len(row), size):
            part = slice(first, first + size)
            self._add(values, members, Events(*(x[part] for x in events)), place[part], row[part])

    def finish(self) -> Self:
        """Add what does not depend on the values."""
        mu, sigma, weight = self.p["mu"], self.p["sigma"], self._weight
        sides = (("space", self.space, self.time), ("time", self.time, self.space))
        self.value += 0.5 * weight * (mu / sigma) ** 2
        self.by["mu"] += weight * mu / sigma**2
        self.by["sigma"] -= weight * mu**2 / sigma**3
        for (name, own, other), by_precision in zip(sides, self._by_precision, strict=True):
            repeats = 0.5 * weight * len(other.matrix)
            self.value -= repeats * own.log_det
            if self._gradient:
                self.by[name] -= own.precision @ by_precision @ own.precision
                self.by[name] -= repeats * own.precision
        self.by["beta"] = np.vdot(self._by_beta[0], self.log_alpha) + self._by_beta[1].sum()
        return self

    def _add(
        self, values: Any, members: Any, events: Events, place: np.ndarray, row: np.ndarray
    ) -> None:
        z, inverse, log_b, missing = normalise(
            values, members, events, place, row, *self._shrinking
        )
        absent = np.isnan(z) if missing else None
        if absent is not None:
            z[absent] = 0.0
        shaped = None
        if "residual_shape" in self.p:
            shaped = _DeltaLaplace(self, z, inverse > 0, events, place)
        centred = (shaped.gaussian if shaped else z) - self.p["mu"]
        if absent is not None:
            self._marginalise(centred, absent, events)
        total = events.weight.sum()
        slope = self._add_gaussian(centred, events.weight, total * (z[:, 0].size - 1) - missing)
        self.value, self._weight = self.value - log_b, self._weight + total
        if slope is not None:
            slope = shaped.pull_back(slope) if shaped else slope
            sums = self.by["log_alpha"], self._by_beta
            add_adjoint(slope, z, inverse, events, row, *self._shrinking, *sums)

    def _add_gaussian(self, centred: np.ndarray, weight: np.ndarray, count: float) -> Any:
        """The joint density of `count` values. Returns its slope in them, if that is wanted."""
        (days, _, size), sigma = centred.shape, self.p["sigma"]
        root = None if (weight == 1).all() else np.sqrt(weight)[:, None]
        white = self._whitening @ (centred if root is None else centred * root).reshape(days, -1)
        # A matrix times its own transpose takes BLAS half the work.
        scatter = -(white.reshape(-1, size).T @ white.reshape(-1, size))
        square = -np.vdot(scatter, self.space.precision)
        self.value -= 0.5 * square + count * (np.log(sigma) + 0.5 * _LOG_2PI)
        if not self._gradient:
            return None
        in_time = (-self._whitening.T @ white).reshape(-1, size)
        slope = (in_time @ self.space.precision).reshape(centred.shape)
        slope = slope if root is None else slope * root
        over_days = slope.reshape(days, -1) @ centred.reshape(days, -1).T
        self._by_precision[0] += 0.5 * scatter
        self._by_precision[1] += 0.5 * self.time.matrix @ over_days
        self.by["mu"] -= slope.sum()
        self.by["sigma"] += (square - count) / sigma
        return slope

    def _marginalise(self, centred: np.ndarray, absent: np.ndarray, events: Events) -> None:
        """Integrate out the missing values.

        That leaves the joint density at their conditional mean, over their conditional density
        there. Events of one block share the factorisation.
        """
        centred[absent] = 0.0
        pull = np.tensordot(self.time.precision, centred @ self.space.precision, 1)
        for start in np.unique(events.start[absent.any(axis=(0, 2))]):
            own = np.flatnonzero(events.start == start)
            day, site = np.nonzero(absent[:, own[0]])
            pairs = (site[:, None], site), (day[:, None], day)
            factors = self.space.precision[pairs[0]], self.time.precision[pairs[1]]
            _, covariance, log_det = Correlation.of(factors[0] * factors[1])
            gaps, weight = (day[:, None], own, site[:, None]), events.weight[own].sum()
            centred[gaps] = -covariance @ pull[gaps]
            self.value -= 0.5 * weight * log_det
            for sums, index, other in zip(self._by_precision, pairs, factors[::-1], strict=True):
                np.add.at(sums, index, -0.5 * weight * covariance * other)


class _DeltaLaplace:
    """Residuals with delta-Laplace margins, moved to the Gaussian ones of the same copula."""

    def __init__(
        self, density: Density, z: np.ndarray, used: np.ndarray, events: Events, place: np.ndarray
    ) -> None:
        self._density, self._used, self._index, p = density, used, (place, events.day), density.p
        self._factors = density.space.matrix[place], density.time.matrix[:, events.day, None]
        self._rho = rho = self._factors[0] * self._factors[1] * used
        mean, self._spread = p["mu"] * (1 - rho), p["sigma"] * np.sqrt(1 - rho * rho)
        self._y = (z - mean) / self._spread
        self._scores = normal_scores(self._y, p["residual_shape"])
        self._weight = used * events.weight[:, None]
        self.gaussian = (mean + self._spread * self._scores.value) * used
        density.value += np.vdot(self._weight, self._scores.log_slope)

    def pull_back(self, slope: np.ndarray) -> np.ndarray:
        """From the slope in the Gaussian values to that in z, adding those in the parameters."""
        by, p, g, rho, spread = (
            self._density.by,
            self._density.p,
            self._scores,
            self._rho,
            self._spread,
        )
        slope = slope * self._used
        by_z = slope * g.value_by_y + self._weight * g.log_slope_by_y / spread
        by_mean, by_spread = slope - by_z, slope * g.value - by_z * self._y
        by["residual_shape"] += np.vdot(slope * spread, g.value_by_shape)
        by["residual_shape"] += np.vdot(self._weight, g.log_slope_by_shape)
        by["mu"] += np.vdot(by_mean, 1 - rho)
        by["sigma"] += np.vdot(by_spread, spread) / p["sigma"]
        by_rho = -p["mu"] * by_mean - by_spread * p["sigma"] ** 2 * rho / spread
        rows = (by_rho * self._factors[1]).sum(axis=0), (by_rho * self._factors[0]).sum(axis=2).T
        for name, index, each in zip(("space", "time"), self._index, rows, strict=True):
            by[name] += np.eye(each.shape[1])[index].T @ each
        return by_z
