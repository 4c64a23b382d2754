"""Start values for the conditional model, from the dependence that the data shows."""

import functools
from collections.abc import Sequence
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
    maximise_by_gradients,
    with_hessian,
)
from dxtreme.inference.resampling.schemes import MovingBlocks, Refits, Scheme
from dxtreme.parallel.parts import Partitions

_FIRST_RATIO = 0.85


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
        count, pairs, distance, *sums = np.sum(parts.collect(_event_sums, days=days), axis=0)
        shares = (
            np.clip(x / peak, 0.05, 0.98) if peak else 0.5 for x, peak in (sums[:2], sums[2:])
        )
        return cls(int(count), distance / pairs if pairs else 1.0, *shares)

    def start_values(self, separable: bool, fixed: dict[str, float]) -> dict[str, float]:
        """A value for each parameter that matches this dependence."""
        kappa = 1.0 if separable else 0.5
        guess = {"kappa_s": kappa, "kappa_t": kappa, "p_s": 1.0, "p_t": 1.0, "eta": 0.5} | fixed
        in_space, in_time = -np.log([self.in_space, self.in_time])
        guess |= {"phi_s": self.distance / in_space, "phi_t": 1 / in_time}
        if separable:
            guess["lambda_s"] = self.distance / in_space ** (1 / guess["kappa_s"])
            guess["lambda_t"] = in_time ** (-1 / guess["kappa_t"])
        else:
            guess["lambda_s"] = in_space / self.distance ** (2 * guess["kappa_s"])
            guess["lambda_t"] = np.expm1(in_time)
        guess |= {"beta": 0.5, "mu": 0.0, "sigma": 1.0, "residual_shape": 1.8, "angle": 0.0}
        return guess | {"ratio": _FIRST_RATIO, "delta_s": 0.01 * self.distance, "delta_t": 0.01}


def _event_sums(tile: ConditionalTile, sample: Sample, days: int) -> np.ndarray:
    sums, apart = np.zeros(7), np.hypot(tile.east, tile.north)
    for (members, _, classes), events in zip(tile.neighbourhoods, sample.events, strict=True):
        time, peak = events.start + events.day, events.peak
        around = sample.values[time[:, None], members]
        distance = apart[classes[np.searchsorted(members, events.site)]]
        pair = ~np.isnan(around) & (distance > 0)
        sums[:5] += (
            len(peak),
            pair.sum(),
            distance[pair].sum(),
            around[pair].sum(),
            peak @ pair.sum(1),
        )
        if days > 1:
            beside = sample.values[time + np.where(events.day > 0, -1, 1), events.site]
            sums[5:] += np.nansum(beside), peak[~np.isnan(beside)].sum()
    return sums


_TOLERANCE, _REPLICATE_TOLERANCE = 1e-6, 1e-4
# How far a positive parameter may move from its start, as a logarithm.
_WIDTHS = {"lambda_s": 35, "lambda_t": 15, "phi_s": 15, "phi_t": 15, "sigma": 8, "ratio": 7}
_FIRST_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 6, endpoint=False)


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
        layout, fixed = (
            likelihood.layout,
            {p.name: p.fixed for p in parameters if p.fixed is not None},
        )
        guess = empirical.start_values(likelihood.model.separable, fixed)
        start, unit = np.zeros(parameters.size), np.ones(parameters.size)
        for p in parameters.free:
            start[p.span] = p.working(guess[p.name]) * layout.constant(p.name)
            unit[p.span] = empirical.distance if p.name == "delta_s" and not p.linked else 1
        limits = {name: (np.log(guess[name]), width) for name, width in _WIDTHS.items()}
        return cls(likelihood, start, parameters.bounds(limits), unit)

    def maximum(self, parts: Partitions, advance: Any) -> tuple[Optimum, np.ndarray]:
        """The maximum, with the anisotropy in the form that is reported, and the Hessian there."""
        evaluate, bounds = self._objective(parts, advance), self._scaled_bounds
        point = self._with_first_angle(evaluate, self.start / self.unit)
        for _ in range(2):  # Again after a change of form, which alters the Hessian.
            end, hessian = maximise_by_gradients(evaluate, point, bounds, _TOLERANCE)
            point = self.equivalent(end.point * self.unit, None) / self.unit
            if np.allclose(point, end.point):
                break
        point = np.where(bounds.touched(end.point), end.point, point) * self.unit
        return end._replace(point=point), hessian / np.outer(self.unit, self.unit)

    def refit(self, parts: Partitions, estimate: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The maximum of a resample on the branch nearest to the estimate, or NaN."""
        evaluate, bounds = self._objective(parts), self._scaled_bounds
        scaled = hessian * np.outer(self.unit, self.unit)
        end, _ = climb(evaluate, estimate / self.unit, scaled, bounds, _REPLICATE_TOLERANCE)
        if not end.converged:
            end, _ = maximise_by_gradients(evaluate, end.point, bounds, _REPLICATE_TOLERANCE)
        return (
            self.equivalent(end.point * self.unit, estimate) if end.converged else np.nan * estimate
        )

    def equivalent(self, point: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        """Among the points of the same anisotropic model, the usual one or that nearest `near`."""
        layout = self.likelihood.layout
        kappa = layout.slots["kappa_s"]
        value = np.nan if kappa.varies else kappa.fixed or point[kappa.span.start]
        return equivalent(layout, point, near, length_powers(self.likelihood.model, value))

    @property
    def _scaled_bounds(self) -> Bounds:
        return Bounds(*(limit / self.unit for limit in self.bounds))

    def _objective(self, parts: Partitions, advance: Any = None) -> Any:
        def evaluate(points: list[np.ndarray]) -> list[Evaluation]:
            if advance:
                advance(len(points))
            found = self.likelihood.total(parts, [point * self.unit for point in points])
            return [each._replace(gradient=each.gradient * self.unit) for each in found]

        return evaluate

    def _with_first_angle(self, evaluate: Any, point: np.ndarray) -> np.ndarray:
        """Choose a first angle, after a rough fit of the rest. Near ratio 1 it would wander."""
        layout, (lower, upper) = self.likelihood.layout, self._scaled_bounds
        ratio, angle = (layout.slots[name].span for name in ("ratio", "angle"))
        if angle.start == angle.stop:
            return point
        point[ratio], held = 0.0, np.r_[ratio, angle]
        lower[held] = upper[held] = 0.0
        hessian = with_hessian(evaluate, point, Bounds(lower, upper), central=False).hessian
        if np.isfinite(hessian).all():
            point = climb(evaluate, point, hessian, Bounds(lower, upper), 1e-2)[0].point
        trials = np.tile(point, (len(_FIRST_ANGLES), 1))
        trials[:, ratio] = self.start[ratio]
        trials[:, angle] = _FIRST_ANGLES[:, None] * layout.constant("angle")
        return trials[np.argmax(np.nan_to_num([e.value for e in evaluate(trials)], nan=-np.inf))]


_MAX_BATCH = 10
# Up to this many tiles, every worker holds them all and whole replicates are the tasks.
_FEW_TILES = 4


def refits(
    estimates: Sequence[ConditionalEstimate],
    weights: np.ndarray,
    scheme: Scheme,
    rerank: bool = True,
) -> Refits:
    """How to refit the resamples that `scheme` draws, each from the estimate and its Hessian.

    The paper ranks each resample again. That adds noise of each site's own to values that already
    hold such noise, so the residuals come out rougher than the fit's.
    """
    (estimate,) = estimates
    source, parameters, days = estimate.data, estimate.parameters, estimate.settings["days"]
    parts, to_user = source.tiles(estimate.given), parameters.basis()[1]
    likelihood = ConditionalLikelihood.of(estimate.given, parameters, days)
    refitter = Refitter(
        Maximiser.of(likelihood, parameters, EmpiricalDependence.of(parts, days)),
        np.linalg.solve(to_user, parameters.coefficients(estimate.params).values),
        estimate["hessian"].values,
        source.selection,
        scheme if isinstance(scheme, MovingBlocks) else None,
        rerank,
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
class Refitter:
    """All that replicates need besides the tiles."""

    maximiser: Maximiser
    #: The fit's coefficients, in the orthonormal basis.
    estimate: np.ndarray
    hessian: np.ndarray
    selection: EventSelection
    #: None for whole years.
    moving: MovingBlocks | None
    rerank: bool

    def refit(self, parts: Partitions, weights: np.ndarray) -> np.ndarray:
        """For each row of weights, the coefficients and the original log-likelihood, or NaN."""
        results = np.full((len(weights), len(self.estimate) + 1), np.nan)
        for row, weight in zip(results, weights, strict=True):
            resampled = parts.extend(_resample, selection=self._selection_of(weight))
            point = self.maximiser.refit(resampled, self.estimate, self.hessian)
            if np.isfinite(point).all():
                row[:] = *point, self.maximiser.likelihood.total(parts, [point], False)[0].value
        return results

    def _selection_of(self, weight: np.ndarray) -> EventSelection:
        days, blocks = self._counts(weight)
        if self.rerank:
            return self.selection._replace(day_weight=days, block_weight=blocks)
        if self.moving:
            # Few stretches hold a season's first and last days, which must count as in the fit.
            usual = self._counts(self.moving.mean_weights())[1]
            blocks = np.divide(blocks, usual, out=np.zeros(len(usual)), where=usual > 0)
        return self.selection._replace(block_weight=blocks)

    def _counts(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often a resample holds each day, and the block that starts on it."""
        days = self.selection.days
        if self.moving is None:
            # Without seasons, a block can run into a year that was not drawn.
            return weight, weight * self.selection.block_weight * (np.roll(weight, 1 - days) > 0)
        day = np.arange(self.moving.length)
        begins = (day % days == 0) & (day + days <= len(day))
        counted, started = (np.convolve(weight, x)[: len(weight)] for x in (day >= 0, begins))
        return counted, started


def _resample(tile: ConditionalTile, original: Sample, selection: EventSelection) -> Sample:
    return tile.sample(selection)
