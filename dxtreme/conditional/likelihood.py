"""The composite likelihood of Simpson and Wadsworth (3.2), and its gradient.

It is a sum over tiles, within a tile over neighbourhoods, and within those over events. The density
of the residuals Z, given that Z is 0 at the extreme, is their joint density over the marginal one
at that point. So one factorisation in space and one in time serve all events of a neighbourhood.

The gradient is found backward, by the chain rule. A name that begins with `by`, and an entry of a
dict `by`, is a derivative of the log-likelihood.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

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
from dxtreme.kernels.conditional import Events, add_adjoint, day_products, mix_days, normalise
from dxtreme.parallel.parts import Partitions

_SCALARS = ("beta", "mu", "sigma", "residual_shape")
_LOG_2PI = np.log(2 * np.pi)
# The values in a batch of events, so that its arrays stay in the cache.
_BATCH_VALUES = 3 * 2**14
_NO_HESSIAN = np.zeros(())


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
        """Group the blocks by their covariates, since equal ones share their factorisations."""
        layout = parameters.layout()
        # The column of ones keeps the matrix from being empty when every parameter is fixed.
        design = np.c_[np.ones(len(layout.basis)), parameters.matrix()]
        _, first, row_of = np.unique(design, return_index=True, return_inverse=True, axis=0)
        return cls(model, layout, days, layout.basis[first], row_of.ravel())

    def total(
        self, parts: Partitions, points: Sequence[np.ndarray], gradient: bool = True
    ) -> list[Evaluation]:
        """One pass for all the points. NaN where a correlation matrix is singular."""
        return parts.reduce(self._tile_sums, _add_up_each, points=points, gradient=gradient)

    def with_scores(self, parts: Partitions, point: np.ndarray, unit: np.ndarray) -> Evaluation:
        """Evaluate the likelihood, with the gradient's share from each `unit` of time."""
        by_unit = parts.reduce(self._tile_scores, _add_up_each, point=point, unit=unit)
        scores = np.array([each.gradient for each in by_unit])
        return add_up(by_unit)._replace(scores=scores)

    def _tile_sums(self, *part: Any, points: Any, gradient: bool) -> list[Evaluation]:
        tile, *_, sample = part
        one_unit = np.zeros(len(self.row_of), int)
        return [self._sums(tile, sample, point, one_unit, gradient)[0] for point in points]

    def _tile_scores(self, *part: Any, point: np.ndarray, unit: np.ndarray) -> list[Evaluation]:
        tile, *_, sample = part
        return self._sums(tile, sample, point, np.unique(unit, return_inverse=True)[1], True)

    def _sums(
        self, tile: ConditionalTile, sample: Sample, point: Any, unit: np.ndarray, gradient: bool
    ) -> list[Evaluation]:
        """The sums over the blocks of each unit. `unit` numbers those, by the block's first day."""
        totals = np.zeros(unit.max() + 1)
        gradients = np.zeros((len(totals), len(point)))
        for k, row in enumerate(self.rows):
            p = self.layout.jets(row, point, second=False)
            if not gradient:
                p = {name: Jet(jet.value) for name, jet in p.items()}
            units = np.unique(unit[self.row_of == k])
            blocks = [(self.row_of == k) & (unit == each) for each in units]
            try:
                with np.errstate(all="ignore"):
                    values, by_predictor = self._sums_at(tile, sample, p, blocks, gradient)
            except np.linalg.LinAlgError:
                return [Evaluation(np.nan, np.full(len(point), np.nan), _NO_HESSIAN)] * len(totals)
            totals[units] += values
            gradients[units] += by_predictor[:, self.layout.owner] * row
        return [Evaluation(*sums, _NO_HESSIAN) for sums in zip(totals, gradients, strict=True)]

    def _sums_at(
        self,
        tile: ConditionalTile,
        sample: Sample,
        p: Any,
        blocks: list[np.ndarray],
        gradient: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For some sets of blocks with the parameters `p`, the sums and their slopes in those."""
        lag = np.arange(self.days, dtype=float)
        distance = model_distance(p, tile.east, tile.north)
        # All that the density takes from the model. The jets carry the chain rule from there on.
        inner = {name: p[name] for name in _SCALARS if name in p}
        inner["space"] = space_correlation(p, distance)
        inner["time"] = time_correlation(p, lag[:, None] - lag)
        inner["log_alpha"] = log_alpha_of(self.model, p, distance, lag[:, None])
        values = {name: jet.value for name, jet in inner.items()}
        totals, slopes = _over_neighbourhoods(tile, sample, values, blocks, gradient)
        by_predictor = np.zeros((len(blocks), len(p)))
        for own, by in zip(by_predictor, slopes, strict=True):
            for name, jet in inner.items():
                for slot, slope in jet.first.items():
                    own[slot] += np.sum(by[name] * slope)
        return totals, by_predictor


def _add_up_each(shares: list[list[Evaluation]]) -> list[Evaluation]:
    return [add_up(each) for each in zip(*shares, strict=True)]


def _over_neighbourhoods(
    tile: ConditionalTile,
    sample: Sample,
    inner: dict[str, Any],
    blocks: list[np.ndarray],
    gradient: bool,
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """For each set of blocks, the sum and its derivatives in `inner`.

    There, space and log_alpha run along the classes.
    """
    scalars = {name: float(inner[name]) for name in _SCALARS if name in inner}
    time = _Correlation.of(inner["time"])
    totals = np.zeros(len(blocks))
    shape = inner["log_alpha"].shape
    slopes: list[dict[str, Any]] = [defaultdict(float, log_alpha=np.zeros(shape)) for _ in blocks]
    for alike in tile.alike:
        _, own, classes = tile.neighbourhoods[alike[0]]
        # The classes of the pairs from each conditioning site to every member.
        around = classes[own]
        space = _Correlation.of(inner["space"][classes])
        log_alpha = inner["log_alpha"].take(around, axis=1)
        for k, (chosen, by) in enumerate(zip(blocks, slopes, strict=True)):
            density = _Density(scalars, space, time, log_alpha, gradient)
            for number in alike:
                events = sample.events[number]
                if not chosen.all():
                    events = _some_events(events, chosen[events.start])
                density.add(sample.values, tile.neighbourhoods[number].members, own, events)
            density.finish()
            totals[k] += density.value
            if gradient:
                _add_by_class(by, density.by, classes, around)
    return totals, slopes


def _add_by_class(
    by: dict[str, Any], of_density: dict[str, Any], classes: np.ndarray, around: np.ndarray
) -> None:
    index: Any = np.s_[:, around]
    np.add.at(by["log_alpha"], index, of_density.pop("log_alpha"))
    n_classes = by["log_alpha"].shape[1]
    by["space"] += np.bincount(classes.ravel(), of_density.pop("space").ravel(), n_classes)
    for name, slope in of_density.items():
        by[name] += slope


def _some_events(events: Events, index: slice | np.ndarray) -> Events:
    return Events(*(column[index] for column in events))


@dataclass(frozen=True)
class _Correlation:
    """A correlation matrix with its inverse."""

    matrix: np.ndarray
    precision: np.ndarray
    log_det: float

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        """A matrix that makes values with this correlation independent."""
        return np.ascontiguousarray(np.linalg.cholesky(self.precision).T)

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        """Invert a correlation matrix, and raise LinAlgError if it is singular."""
        root, fault = dpotrf(matrix, lower=1)
        if fault or not root.diagonal().min() > 1e-7:
            raise np.linalg.LinAlgError
        lower, _ = dpotri(root, lower=1)
        precision = lower + lower.T - np.diag(lower.diagonal())
        return cls(matrix, precision, 2 * np.log(root.diagonal()).sum())


class _Density:
    """The log density of the events of neighbourhoods that are alike.

    `add` sums it in `value`, and its derivatives in `by` if they are wanted. Both are complete
    after `finish`. Arrays of values are along (day, event, site).
    """

    def __init__(
        self,
        scalars: dict[str, float],
        space: _Correlation,
        time: _Correlation,
        log_alpha: np.ndarray,
        gradient: bool,
    ) -> None:
        self.p = scalars
        self.space = space
        self.time = time
        self.value = 0.0
        self.by: dict[str, Any] = defaultdict(float, log_alpha=np.zeros(log_alpha.shape))
        self._gradient = gradient
        self._log_alpha = log_alpha
        self._alpha = np.exp(log_alpha)
        self._powered = np.exp(scalars["beta"] * log_alpha)
        # This matrix makes the residuals of different days independent, with a variance of 1.
        self._whitening = time.whitening / scalars["sigma"]
        # The sums from which `finish` makes the derivatives in beta and in the correlations.
        self._by_beta = np.zeros((2, *log_alpha.shape))
        self._by_space_precision = np.zeros(space.matrix.shape)
        self._by_time_precision = np.zeros(time.matrix.shape)
        self._total_weight = 0.0

    def add(self, values: np.ndarray, members: np.ndarray, own: np.ndarray, events: Events) -> None:
        """Add the log densities of some events, in batches.

        `values` is along (time, site of the tile). The conditioning sites have the places `own`
        among the members, and a row of alpha each.
        """
        size = max(1, _BATCH_VALUES // (len(members) * len(self.time.matrix)))
        row = np.searchsorted(members[own], events.site)
        for first in range(0, len(row), size):
            batch = slice(first, first + size)
            self._add_batch(
                values, members, _some_events(events, batch), own[row[batch]], row[batch]
            )

    def finish(self) -> None:
        """Add the terms that do not depend on the values."""
        mu = self.p["mu"]
        sigma = self.p["sigma"]
        weight = self._total_weight
        # From the division by the marginal density at the extreme.
        self.value += 0.5 * weight * (mu / sigma) ** 2
        self.by["mu"] += weight * mu / sigma**2
        self.by["sigma"] -= weight * mu**2 / sigma**3
        self._add_determinant("space", self.space, self._by_space_precision, len(self.time.matrix))
        self._add_determinant("time", self.time, self._by_time_precision, len(self.space.matrix))
        self.by["beta"] = np.vdot(self._by_beta[0], self._log_alpha) + self._by_beta[1].sum()

    def _add_determinant(
        self, name: str, factor: _Correlation, by_precision: np.ndarray, size_of_other: int
    ) -> None:
        """Add one factor's part of the determinant, and complete the derivative in that factor."""
        multiple = 0.5 * self._total_weight * size_of_other
        self.value -= multiple * factor.log_det
        if self._gradient:
            self.by[name] -= factor.precision @ by_precision @ factor.precision
            self.by[name] -= multiple * factor.precision

    def _add_batch(
        self, values: Any, members: Any, events: Events, place: np.ndarray, row: np.ndarray
    ) -> None:
        beta = self.p["beta"]
        z, inverse_b, log_b, n_missing = normalise(
            values, members, events, place, row, self._alpha, self._powered, beta
        )
        absent = None
        if n_missing:
            absent = np.isnan(z)
            z[absent] = 0.0
        copula = None
        if "residual_shape" in self.p:
            copula = _DeltaLaplace(self, z, inverse_b > 0, events, place)
        centred = (copula.gaussian if copula else z) - self.p["mu"]
        if absent is not None:
            self._integrate_out(centred, absent, events)

        weight = events.weight.sum()
        n_values = weight * (z[:, 0].size - 1) - n_missing
        slope = self._add_gaussian(centred, events.weight, n_values)
        self.value -= log_b
        self._total_weight += weight
        if slope is None:
            return
        if copula:
            slope = copula.pull_back(slope)
        add_adjoint(
            slope,
            z,
            inverse_b,
            events,
            row,
            self._alpha,
            self._powered,
            beta,
            self.by["log_alpha"],
            self._by_beta,
        )

    def _add_gaussian(
        self, centred: np.ndarray, weight: np.ndarray, n_values: float
    ) -> np.ndarray | None:
        """Add the joint normal density. Returns its slope in the values, if that is wanted."""
        n_days, _, n_sites = centred.shape
        sigma = self.p["sigma"]
        is_weighted = (weight != 1).any()
        root_weight = np.sqrt(weight)[:, None]
        scaled = centred * root_weight if is_weighted else centred
        white = mix_days(self._whitening, scaled.reshape(n_days, -1))
        # A matrix times its own transpose takes BLAS half the work.
        scatter = white.reshape(-1, n_sites).T @ white.reshape(-1, n_sites)
        square = np.vdot(scatter, self.space.precision)
        self.value -= 0.5 * square + n_values * (np.log(sigma) + 0.5 * _LOG_2PI)
        if not self._gradient:
            return None

        in_time = mix_days(np.ascontiguousarray(-self._whitening.T), white).reshape(-1, n_sites)
        slope = (in_time @ self.space.precision).reshape(centred.shape)
        if is_weighted:
            slope = slope * root_weight
        over_days, total_slope = day_products(
            slope.reshape(n_days, -1), centred.reshape(n_days, -1)
        )
        self._by_space_precision -= 0.5 * scatter
        self._by_time_precision += 0.5 * self.time.matrix @ over_days
        self.by["mu"] -= total_slope
        self.by["sigma"] += (square - n_values) / sigma
        return slope

    def _integrate_out(self, centred: np.ndarray, absent: np.ndarray, events: Events) -> None:
        """Integrate out the missing values.

        The integral is the joint density at their conditional mean, over their conditional density
        there. So `centred` gets that mean. Events of one block share the factorisation.
        """
        centred[absent] = 0.0
        pull = np.tensordot(self.time.precision, centred @ self.space.precision, 1)
        for start in np.unique(events.start[absent.any(axis=(0, 2))]):
            in_block = np.flatnonzero(events.start == start)
            day, site = np.nonzero(absent[:, in_block[0]])
            site_pairs = np.ix_(site, site)
            day_pairs = np.ix_(day, day)
            in_space = self.space.precision[site_pairs]
            in_time = self.time.precision[day_pairs]
            # Their product is the conditional precision, and its inverse the covariance.
            inverted = _Correlation.of(in_space * in_time)
            covariance = inverted.precision
            gaps = (day[:, None], in_block, site[:, None])
            centred[gaps] = -covariance @ pull[gaps]
            weight = events.weight[in_block].sum()
            self.value -= 0.5 * weight * inverted.log_det
            np.add.at(self._by_space_precision, site_pairs, -0.5 * weight * covariance * in_time)
            np.add.at(self._by_time_precision, day_pairs, -0.5 * weight * covariance * in_space)


class _DeltaLaplace:
    """Residuals with delta-Laplace margins, moved to the Gaussian ones of the same copula.

    Making one adds the Jacobian of that move to the density. `used` is False at the extreme, and
    where a value is missing.
    """

    def __init__(
        self, density: _Density, z: np.ndarray, used: np.ndarray, events: Events, place: np.ndarray
    ) -> None:
        p = density.p
        self._density = density
        self._used = used
        self._place = place
        self._day = events.day
        # The correlation of each value with the extreme, and its two factors.
        self._in_space = density.space.matrix[place]
        self._in_time = density.time.matrix[:, events.day, None]
        self._rho = self._in_space * self._in_time * used
        mean = p["mu"] * (1 - self._rho)
        self._spread = p["sigma"] * np.sqrt(1 - self._rho * self._rho)
        self._standardised = (z - mean) / self._spread
        self._scores = normal_scores(self._standardised, p["residual_shape"])
        self._weight = used * events.weight[:, None]
        self.gaussian = (mean + self._spread * self._scores.value) * used
        density.value += np.vdot(self._weight, self._scores.log_slope)

    def pull_back(self, slope: np.ndarray) -> np.ndarray:
        """From the slope in the Gaussian values to that in z, adding those in the parameters."""
        by = self._density.by
        p = self._density.p
        scores = self._scores
        spread = self._spread
        slope = slope * self._used
        by_z = slope * scores.value_by_y + self._weight * scores.log_slope_by_y / spread
        by_mean = slope - by_z
        by_spread = slope * scores.value - by_z * self._standardised
        by["residual_shape"] += np.vdot(slope * spread, scores.value_by_shape)
        by["residual_shape"] += np.vdot(self._weight, scores.log_slope_by_shape)
        by["mu"] += np.vdot(by_mean, 1 - self._rho)
        by["sigma"] += np.vdot(by_spread, spread) / p["sigma"]
        by_rho = -p["mu"] * by_mean - by_spread * p["sigma"] ** 2 * self._rho / spread
        by["space"] += _sum_into_rows((by_rho * self._in_time).sum(axis=0), self._place)
        by["time"] += _sum_into_rows((by_rho * self._in_space).sum(axis=2).T, self._day)
        return by_z


def _sum_into_rows(by_event: np.ndarray, row: np.ndarray) -> np.ndarray:
    """A square matrix, into which each event's vector is added at that event's `row`."""
    return np.eye(by_event.shape[1])[row].T @ by_event
