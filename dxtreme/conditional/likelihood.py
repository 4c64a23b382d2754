"""The composite likelihood of Simpson and Wadsworth (3.2), as a sum over tiles."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from dxtreme.conditional.data import ConditionalTile, Sample
from dxtreme.conditional.delta_laplace import normal_scores
from dxtreme.conditional.model import (
    ConditionalModel,
    log_alpha_of,
    model_distance,
    space_correlation,
    time_correlation,
)
from dxtreme.inference.formulas.parameters import Layout, Parameters
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.optimiser import Evaluation, add_up
from dxtreme.kernels.conditional import Events, add_adjoint, normalise
from dxtreme.parallel.parts import Partitions

_SCALARS = ("beta", "mu", "sigma", "residual_shape")


@dataclass(frozen=True)
class ConditionalLikelihood:
    """The log-likelihood and its gradient, summed over parts. It gives no Hessian.

    Each part has a tile as its first member, and a sample of that tile as its last.
    """

    model: ConditionalModel
    layout: Layout
    days: int
    #: The distinct rows of the design, and the row of a block that starts on each day.
    rows: np.ndarray
    row_of: np.ndarray

    @classmethod
    def of(cls, model: ConditionalModel, parameters: Parameters, days: int) -> Self:
        """Blocks with the same covariates share their factorisations."""
        layout = parameters.layout()
        _, first, row_of = np.unique(
            np.c_[np.ones(len(layout.basis)), parameters.matrix()], True, True, axis=0
        )
        return cls(model, layout, days, layout.basis[first], row_of.ravel())

    def total(
        self, parts: Partitions, points: Sequence[np.ndarray], gradient: bool = True
    ) -> list[Evaluation]:
        """One pass for all the points. NaN where a correlation matrix is singular."""
        return parts.reduce(self._tile_sums, _add_up_each, points=points, gradient=gradient)

    def with_scores(self, parts: Partitions, point: np.ndarray, unit: np.ndarray) -> Evaluation:
        """Evaluate the likelihood, with the gradient's share from each `unit` of time."""
        by_unit = parts.reduce(self._tile_scores, _add_up_each, point=point, unit=unit)
        return add_up(by_unit)._replace(scores=np.array([each.gradient for each in by_unit]))

    def _tile_sums(self, *part: Any, points: Any, gradient: bool) -> list[Evaluation]:
        every = np.ones(len(self.row_of), bool)
        return [self._sum(part[0], part[-1], point, every, gradient) for point in points]

    def _tile_scores(self, *part: Any, point: np.ndarray, unit: np.ndarray) -> list[Evaluation]:
        return [self._sum(part[0], part[-1], point, unit == k, True) for k in np.unique(unit)]

    def _sum(
        self, tile: ConditionalTile, sample: Sample, point: Any, chosen: np.ndarray, gradient: bool
    ) -> Evaluation:
        value, slope = 0.0, np.zeros(len(point))
        for k in np.unique(self.row_of[chosen]):
            p = self.layout.jets(self.rows[k], point, second=False)
            p = p if gradient else {name: Jet(jet.value) for name, jet in p.items()}
            try:
                with np.errstate(all="ignore"):
                    own, by_slot = self._at(tile, sample, p, chosen & (self.row_of == k), gradient)
            except np.linalg.LinAlgError:
                return Evaluation(np.nan, np.nan * slope, np.zeros(()))
            value, slope = value + own, slope + by_slot[self.layout.owner] * self.rows[k]
        return Evaluation(value, slope, np.zeros(()))

    def _at(
        self, tile: ConditionalTile, sample: Sample, p: Any, chosen: np.ndarray, gradient: bool
    ) -> tuple[float, np.ndarray]:
        """The sum over the blocks chosen, and its slope in each parameter's predictor."""
        lag, distance = np.arange(self.days, dtype=float), model_distance(p, tile.east, tile.north)
        inner = {name: p[name] for name in _SCALARS if name in p} | {
            "space": space_correlation(p, distance),
            "time": time_correlation(p, lag[:, None] - lag),
            "log_alpha": log_alpha_of(self.model, p, distance, lag[:, None]),
        }
        values = {name: jet.value for name, jet in inner.items()}
        total, by = _over_neighbourhoods(tile, sample, values, chosen, gradient)
        by_slot = np.zeros(len(p))
        for name, jet in inner.items():
            for slot, slope in jet.first.items():
                by_slot[slot] += np.sum(by[name] * slope)
        return total, by_slot


def _over_neighbourhoods(
    tile: ConditionalTile, sample: Sample, inner: dict[str, Any], chosen: np.ndarray, gradient: bool
) -> tuple[float, dict[str, Any]]:
    """The sum, and its derivatives in `inner`, whose space and log_alpha are by class."""
    scalars = {name: float(inner[name]) for name in _SCALARS if name in inner}
    time, total, every = Correlation.of(inner["time"]), 0.0, chosen.all()
    by: dict[str, Any] = defaultdict(float, log_alpha=np.zeros(inner["log_alpha"].shape))
    for (members, own, classes), events in zip(tile.neighbourhoods, sample.events, strict=True):
        events = events if every else Events(*(x[chosen[events.start]] for x in events))
        if not len(events.site):
            continue
        around = classes[np.searchsorted(members, own)]
        space, log_alpha = (
            Correlation.of(inner["space"][classes]),
            inner["log_alpha"].take(around, 1),
        )
        density = Density(scalars, space, time, log_alpha, gradient)
        density.add(sample.values, members, events, np.searchsorted(own, events.site))
        total += density.finish().value
        if gradient:
            index: Any = slice(None), around
            np.add.at(by["log_alpha"], index, density.by.pop("log_alpha"))
            by["space"] += np.bincount(
                classes.ravel(), density.by.pop("space").ravel(), len(tile.east)
            )
            for name, slope in density.by.items():
                by[name] += slope
    return total, by


def _add_up_each(shares: list[list[Evaluation]]) -> list[Evaluation]:
    return [add_up(each) for each in zip(*shares, strict=True)]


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
