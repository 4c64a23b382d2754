"""Maximising the conditional likelihood: start values, the search, and bootstrap replicates."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.conditional.data import ConditionalTile, EventSelection, Sample
from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.likelihood import ConditionalLikelihood
from dxtreme.conditional.model import length_powers
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.optimiser import (
    Bounds,
    Evaluation,
    Optimum,
    climb,
    finish_nearby,
    maximise_by_gradients,
    with_hessian,
)
from dxtreme.inference.resampling.schemes import MovingBlocks, Refits, Scheme
from dxtreme.parallel.parts import Partitions

_TOLERANCE = 1e-6
_REPLICATE_TOLERANCE = 1e-4
_NEAR = 1e-3
# How far a positive parameter may move from its start, as a logarithm.
_WIDTHS = {"lambda_s": 35, "lambda_t": 15, "phi_s": 15, "phi_t": 15, "sigma": 8, "ratio": 7}
# The search for an anisotropy starts at this ratio, and at the best of these angles.
_FIRST_RATIO = 0.85
_FIRST_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 6, endpoint=False)
_MAX_BATCH = 10
# Up to this many tiles, every worker holds them all and whole replicates are the tasks.
_FEW_TILES = 4


@dataclass(frozen=True)
class EmpiricalDependence:
    """How far an extreme carries over to its neighbours, and to the next day."""

    n_events: int
    #: The mean distance to the neighbours.
    distance: float
    #: The mean value at the neighbours, and on an adjacent day, as shares of the extreme.
    in_space: float
    in_time: float

    @classmethod
    def of(cls, parts: Partitions, days: int) -> Self:
        """Estimate the dependence from one pass over the events."""
        sums = np.sum(parts.collect(_event_sums, days=days), axis=0)
        n_events, n_pairs, distance, neighbours, their_peaks, adjacent, adjacent_peaks = sums
        return cls(
            n_events=int(n_events),
            distance=distance / n_pairs if n_pairs else 1.0,
            in_space=_share(neighbours, their_peaks),
            in_time=_share(adjacent, adjacent_peaks),
        )

    def start_values(self, separable: bool, fixed: dict[str, float]) -> dict[str, float]:
        """A value for each parameter that matches this dependence."""
        kappa = 1.0 if separable else 0.5
        guess = {"kappa_s": kappa, "kappa_t": kappa, "p_s": 1.0, "p_t": 1.0, "eta": 0.5} | fixed
        space_decay, time_decay = -np.log([self.in_space, self.in_time])
        guess["phi_s"] = self.distance / space_decay
        guess["phi_t"] = 1 / time_decay
        if separable:
            guess["lambda_s"] = self.distance / space_decay ** (1 / guess["kappa_s"])
            guess["lambda_t"] = time_decay ** (-1 / guess["kappa_t"])
        else:
            guess["lambda_s"] = space_decay / self.distance ** (2 * guess["kappa_s"])
            guess["lambda_t"] = np.expm1(time_decay)
        return guess | {
            "beta": 0.5,
            "mu": 0.0,
            "sigma": 1.0,
            "residual_shape": 1.8,
            "angle": 0.0,
            "ratio": _FIRST_RATIO,
            "delta_s": 0.01 * self.distance,
            "delta_t": 0.01,
        }


def _share(total: float, peaks: float) -> float:
    """A sum of values over that of their extremes, kept away from 0 and 1."""
    return np.clip(total / peaks, 0.05, 0.98) if peaks else 0.5


def _event_sums(tile: ConditionalTile, sample: Sample, days: int) -> np.ndarray:
    """The sums over a tile's events that `EmpiricalDependence.of` names."""
    sums = np.zeros(7)
    class_distance = np.hypot(tile.east, tile.north)
    for (members, own, classes), events in zip(tile.neighbourhoods, sample.events, strict=True):
        time = events.start + events.day
        neighbours = sample.values[time[:, None], members]
        distance = class_distance[classes[own[np.searchsorted(members[own], events.site)]]]
        paired = ~np.isnan(neighbours) & (distance > 0)
        sums[:5] += (
            len(events.peak),
            paired.sum(),
            distance[paired].sum(),
            neighbours[paired].sum(),
            events.peak @ paired.sum(axis=1),
        )
        if days > 1:
            # The day before, unless the extreme is on the first day of its block.
            adjacent = sample.values[time + np.where(events.day > 0, -1, 1), events.site]
            sums[5:] += np.nansum(adjacent), events.peak[~np.isnan(adjacent)].sum()
    return sums


@dataclass(frozen=True)
class Maximiser:
    """A likelihood with its start values and bounds.

    The optimiser sees the coefficients divided by `unit`, so that a step of 1 is a long one.
    """

    likelihood: ConditionalLikelihood
    start: np.ndarray
    bounds: Bounds
    unit: np.ndarray

    @classmethod
    def of(
        cls,
        likelihood: ConditionalLikelihood,
        parameters: Parameters,
        empirical: EmpiricalDependence,
    ) -> Self:
        """Start with each parameter constant, at the value that the data suggests."""
        fixed = {p.name: p.fixed for p in parameters if p.fixed is not None}
        guess = empirical.start_values(likelihood.model.separable, fixed)
        start = np.zeros(parameters.size)
        unit = np.ones(parameters.size)
        for p in parameters.free:
            start[p.span] = p.working(guess[p.name]) * likelihood.layout.constant(p.name)
            if p.name == "delta_s" and not p.linked:  # The one coefficient that is a distance.
                unit[p.span] = empirical.distance
        limits = {name: (np.log(guess[name]), width) for name, width in _WIDTHS.items()}
        return cls(likelihood, start, parameters.bounds(limits), unit)

    def maximum(
        self, parts: Partitions, few: tuple[Partitions, float] | None, advance: Any
    ) -> tuple[Optimum, np.ndarray]:
        """The maximum, with the anisotropy in the form that is reported, and the Hessian there.

        With the tiles of a `few` sites and their factor, most of the search is done on those.
        """
        evaluate = self._objective(parts, advance)
        start = self.start / self.unit
        found = None
        if few is None:
            start = self._with_first_angle(evaluate, start)
        else:
            of_few = self._objective(few[0], factor=few[1])
            rough, hessian = self._search(of_few, self._with_first_angle(of_few, start), _NEAR)
            start = rough.point
            if rough.converged:
                found = finish_nearby(evaluate, start, hessian, self._scaled_bounds(), _TOLERANCE)
        if found is None or not np.allclose(self._usual(found[0].point), found[0].point):
            found = self._search(evaluate, start, _TOLERANCE)
        end, hessian = found
        return end._replace(point=end.point * self.unit), hessian / np.outer(self.unit, self.unit)

    def _search(
        self, evaluate: Any, point: np.ndarray, tolerance: float
    ) -> tuple[Optimum, np.ndarray]:
        bounds = self._scaled_bounds()
        # Several ratios and angles describe one model. If the search ends at another than the
        # usual one, it runs once more from there, since that has another Hessian.
        for _ in range(2):
            end, hessian = maximise_by_gradients(evaluate, point, bounds, tolerance)
            point = self._usual(end.point)
            if np.allclose(point, end.point):
                break
        return end._replace(point=np.where(bounds.touched(end.point), end.point, point)), hessian

    def _usual(self, scaled: np.ndarray) -> np.ndarray:
        return self._equivalent(scaled * self.unit, None) / self.unit

    def refit(self, parts: Partitions, estimate: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The maximum of a resample, or NaN. Its anisotropy takes the form nearest the fit's."""
        evaluate = self._objective(parts)
        bounds = self._scaled_bounds()
        scaled_hessian = hessian * np.outer(self.unit, self.unit)
        end, _ = climb(evaluate, estimate / self.unit, scaled_hessian, bounds, _REPLICATE_TOLERANCE)
        if not end.converged:
            end, _ = maximise_by_gradients(evaluate, end.point, bounds, _REPLICATE_TOLERANCE)
        if not end.converged:
            return np.full(len(estimate), np.nan)
        return self._equivalent(end.point * self.unit, estimate)

    def _equivalent(self, point: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        """Among the points of the same anisotropic model, the usual one or that nearest `near`."""
        layout = self.likelihood.layout
        slot = layout.slots["kappa_s"]
        kappa_s = np.nan if slot.varies else slot.fixed or point[slot.span.start]
        return equivalent(layout, point, near, length_powers(self.likelihood.model, kappa_s))

    def _scaled_bounds(self) -> Bounds:
        return Bounds(self.bounds.lower / self.unit, self.bounds.upper / self.unit)

    def _objective(
        self, parts: Partitions, advance: Callable[[int], Any] | None = None, factor: float = 1.0
    ) -> Any:
        """The likelihood at a list of scaled points. `advance` counts them for a progress bar."""

        def evaluate(points: list[np.ndarray]) -> list[Evaluation]:
            if advance:
                advance(len(points))
            found = self.likelihood.total(parts, [point * self.unit for point in points])
            return [
                each._replace(
                    value=factor * each.value, gradient=factor * each.gradient * self.unit
                )
                for each in found
            ]

        return evaluate

    def _with_first_angle(self, evaluate: Any, point: np.ndarray) -> np.ndarray:
        """Fit roughly without anisotropy, and then take the best of a few angles.

        A search for the angle would wander while the ratio is near 1.
        """
        layout = self.likelihood.layout
        ratio = layout.slots["ratio"].span
        angle = layout.slots["angle"].span
        if angle.start == angle.stop:  # The angle is fixed.
            return point
        isotropic = self._scaled_bounds()
        isotropic.lower[np.r_[ratio, angle]] = 0.0
        isotropic.upper[np.r_[ratio, angle]] = 0.0
        point[ratio] = 0.0
        hessian = with_hessian(evaluate, point, isotropic, central=False).hessian
        if np.isfinite(hessian).all():
            end, _ = climb(evaluate, point, hessian, isotropic, 1e-2)
            point = end.point
        trials = np.tile(point, (len(_FIRST_ANGLES), 1))
        trials[:, ratio] = self.start[ratio]
        trials[:, angle] = _FIRST_ANGLES[:, None] * layout.constant("angle")
        values = np.nan_to_num([each.value for each in evaluate(trials)], nan=-np.inf)
        return trials[values.argmax()]


def refits(
    estimates: Sequence[ConditionalEstimate],
    weights: np.ndarray,
    scheme: Scheme,
    rerank: bool = True,
) -> Refits:
    """How to refit the resamples that `scheme` draws, each from the estimate and its Hessian.

    With `rerank`, each resample is ranked again, as in section 4.4 of the paper. The fit's ranks
    already hold noise of each site's own, and that adds more, so the residuals of such replicates
    come out rougher than the fit's.
    """
    (estimate,) = estimates
    source = estimate.data
    parameters = estimate.parameters
    spec = estimate.spec
    parts = source.tiles(spec.model)
    _, to_user = parameters.basis()
    likelihood = ConditionalLikelihood.of(spec.model, parameters, spec.days)
    refitter = _Refitter(
        maximiser=Maximiser.of(likelihood, parameters, EmpiricalDependence.of(parts, spec.days)),
        estimate=np.linalg.solve(to_user, parameters.coefficients(estimate.params).values),
        hessian=estimate["hessian"].values,
        selection=source.selection,
        moving=scheme if isinstance(scheme, MovingBlocks) else None,
        rerank=rerank,
    )
    label = functools.partial(_labelled, parameters, to_user)
    if len(source.plan.tiles) > _FEW_TILES:
        return Refits(1, functools.partial(refitter.refit, parts), label)
    return Refits(_MAX_BATCH, refitter.refit, label, parts)


def _labelled(parameters: Parameters, to_user: np.ndarray, found: np.ndarray) -> list[xr.Dataset]:
    coef = xr.DataArray(found[:, :-1] @ to_user.T, dims=(REPLICATE, COEFFICIENT))
    loglik = xr.DataArray(found[:, -1], dims=REPLICATE)
    return [parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})]


@dataclass(frozen=True)
class _Refitter:
    """All that replicates need besides the tiles."""

    maximiser: Maximiser
    #: The fit's coefficients, in the orthonormal basis.
    estimate: np.ndarray
    hessian: np.ndarray
    selection: EventSelection
    #: None if whole years are resampled.
    moving: MovingBlocks | None
    rerank: bool

    def refit(self, parts: Partitions, weights: np.ndarray) -> np.ndarray:
        """For each row of weights, the coefficients and the original log-likelihood, or NaN."""
        results = np.full((len(weights), len(self.estimate) + 1), np.nan)
        for row, weight in zip(results, weights, strict=True):
            resampled = parts.extend(_resample, selection=self._selection_of(weight))
            point = self.maximiser.refit(resampled, self.estimate, self.hessian)
            if np.isfinite(point).all():
                (original,) = self.maximiser.likelihood.total(parts, [point], gradient=False)
                row[:-1] = point
                row[-1] = original.value
        return results

    def _selection_of(self, weight: np.ndarray) -> EventSelection:
        day_weight, block_weight = self._counts(weight)
        if self.rerank:
            return self.selection._replace(day_weight=day_weight, block_weight=block_weight)
        if self.moving:
            # Few moving blocks hold a season's first and last days. Dividing by the mean weight
            # makes those count as much as in the fit.
            _, mean = self._counts(self.moving.mean_weights())
            block_weight = np.divide(block_weight, mean, out=np.zeros(len(mean)), where=mean > 0)
        return self.selection._replace(block_weight=block_weight)

    def _counts(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often a resample holds each day, and the block that starts on it."""
        days = self.selection.days
        if self.moving is None:
            # Without seasons, a block can run into a year that was not drawn.
            last_day_drawn = np.roll(weight, 1 - days) > 0
            return weight, weight * self.selection.block_weight * last_day_drawn
        # `weight` counts the moving blocks that start on each day. Each of those covers the days
        # after it, and is cut into whole blocks of the fit.
        offset = np.arange(self.moving.length)
        covered = np.ones(len(offset), bool)
        begins = (offset % days == 0) & (offset + days <= len(offset))
        n_days = len(weight)
        return np.convolve(weight, covered)[:n_days], np.convolve(weight, begins)[:n_days]


def _resample(tile: ConditionalTile, original: Sample, selection: EventSelection) -> Sample:
    return tile.sample(selection)
