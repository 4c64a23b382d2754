"""Maximising the composite likelihood of the conditional model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dxtreme.conditional.fitting.likelihood import ConditionalLikelihood
from dxtreme.conditional.fitting.start import EmpiricalDependence
from dxtreme.conditional.model import length_powers
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.optimisation.optimiser import (
    Bounds,
    Evaluation,
    Optimum,
    climb,
    maximise_by_gradients,
    with_hessian,
)
from dxtreme.parallel.parts import Partitions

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
