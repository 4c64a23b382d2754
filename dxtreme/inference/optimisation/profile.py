"""Profile-likelihood limits of the coefficients of a composite likelihood.

Its terms are not independent, so its deviance is too large, by a factor that depends on the
direction. It is scaled along each ray from the estimate, to get the curvature that the true
covariance implies (the vertical adjustment of Chandler and Bate 2007).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, maximise

Objective = Callable[[np.ndarray], Evaluation]

_MAX_STEPS = 40
# In standard errors.
_TOLERANCE = 1e-3
# A profile that has not fallen far enough at so many standard errors counts as never doing so.
_FURTHEST = 50.0


class Adjusted(NamedTuple):
    """The fall of a composite log-likelihood from its peak, scaled like that of a true one."""

    objective: Objective
    estimate: np.ndarray
    peak: Evaluation
    #: The inverse of the estimate's covariance.
    information: np.ndarray

    @classmethod
    def of(cls, objective: Objective, estimate: np.ndarray, covariance: np.ndarray) -> Self:
        """Scale an objective so that its curvature at the estimate matches the covariance.

        A coefficient without a variance, as on a bound, gets the average scaling of the others.
        """
        peak, known = objective(estimate), np.isfinite(np.diag(covariance))
        free = np.ix_(known, known)
        inverse = np.linalg.inv(covariance[free])
        factor = np.trace(-peak.hessian[free] @ covariance[free]) / known.sum()
        information = np.diag(np.abs(np.diag(peak.hessian)) / factor)
        information[free] = inverse
        return cls(objective, estimate, peak, information)

    def __call__(self, point: np.ndarray) -> Evaluation:
        value, gradient, hessian, _ = self.objective(point)
        fall, step = value - self.peak.value, point - self.estimate
        naive = -self.peak.hessian @ step
        ratio = step @ self.information @ step / (size := step @ naive)
        slope = 2 * (self.information @ step - ratio * naive) / size
        mixed = np.outer(slope, gradient - 2 * fall * naive / size)
        bend = 2 * fall * (self.information + ratio * self.peak.hessian) / size
        return Evaluation(
            ratio * fall, ratio * gradient + fall * slope, ratio * hessian + mixed + mixed.T + bend
        )


class Profile(NamedTuple):
    """The objective, maximised over all but one linear combination of its coefficients."""

    objective: Adjusted
    bounds: Bounds
    #: The combination.
    row: np.ndarray

    @property
    def stderr(self) -> float:
        """The standard error of the linear combination that is profiled."""
        return float(self.row @ np.linalg.solve(self.objective.information, self.row)) ** 0.5

    def limit(self, reach: float) -> float:
        """Where the signed root of the adjusted deviance is `reach`; NaN if a search fails.

        If it never gets so far, the limit is the bound, which may be infinite.
        """
        if np.isnan(reach) or not self.row[~self.bounds.touched(self.objective.estimate)].any():
            return np.nan
        ridge = np.linalg.solve(self.objective.information, self.row) / self.stderr
        centre = self.row @ self.objective.estimate
        side, edge = np.sign(reach), self._edge(reach)
        room = min(abs(edge - centre) / self.stderr, _FURTHEST)
        inside, outside, distance = 0.0, np.inf, min(abs(reach), room)
        for _ in range(_MAX_STEPS):
            root = np.sqrt(2 * np.maximum(self._fall(side * distance * ridge), 0))
            if np.isnan(root):
                return np.nan
            if abs(root - abs(reach)) < _TOLERANCE or outside - inside < _TOLERANCE:
                return centre + side * distance * self.stderr
            if root < abs(reach) and distance == room:
                return edge
            inside, outside = (distance, outside) if root < abs(reach) else (inside, distance)
            # The root is nearly proportional to the distance.
            distance = min(distance * min(abs(reach) / max(root, _TOLERANCE), 3) ** 1.2, room)
            distance = distance if inside < distance < outside else (inside + outside) / 2
        return np.nan

    def _edge(self, side: float) -> float:
        """The furthest that the bounds let the combination go."""
        used = self.row != 0
        ends = np.where(self.row * side > 0, self.bounds.upper, self.bounds.lower)
        return float(self.row[used] @ ends[used])

    def _fall(self, shift: np.ndarray) -> float:
        """The least fall of the objective when the combination is moved as `shift` moves it."""
        unit = self.row / np.linalg.norm(self.row)
        across = np.outer(unit, unit)
        along, values = np.eye(len(unit)) - across, []
        stiffness = np.abs(self.objective.information).max()

        def held(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            value, gradient, hessian, _ = self.objective(points[0])
            values.append(value)
            curvature = along @ hessian @ along - stiffness * across
            return {0: Evaluation(value, along @ gradient, curvature)}

        # Wider bounds for what is held, so that it never counts as pressing on one.
        margin = np.where(self.row != 0, 1e-9, 0)
        bounds = Bounds(self.bounds.lower - margin, self.bounds.upper + margin)
        start = np.clip(self.objective.estimate + shift, *self.bounds)
        maximise(held, {0: start}, bounds, 1e-4)
        finite = [value for value in values if np.isfinite(value)]
        return -max(finite) if finite else np.inf
