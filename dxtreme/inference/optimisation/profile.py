"""Profile-likelihood limits of the coefficients of a composite likelihood.

Its terms are not independent, so the deviance of one coefficient is not chi-squared. It is so
once it is divided by the ratio of the true variance to the one that the Hessian implies (Rotnitzky
and Jewell 1990).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, maximise

Objective = Callable[[np.ndarray], Evaluation]

_MAX_STEPS = 40
# In standard errors.
_TOLERANCE = 1e-3
# A profile that has not fallen far enough at so many standard errors counts as never doing so.
_FURTHEST = 50.0


class Profile(NamedTuple):
    """The objective, maximised over all but one linear combination of its coefficients."""

    objective: Objective
    bounds: Bounds
    estimate: np.ndarray
    peak: Evaluation
    #: The combination.
    row: np.ndarray
    #: Its standard error, which allows for the dependence between the terms.
    stderr: float

    def limit(self, reach: float) -> float:
        """Where the signed root of the adjusted deviance is `reach`; NaN if a search fails.

        If it never gets so far, the limit is the bound, which may be infinite.
        """
        free = ~self.bounds.touched(self.estimate)
        if not self.stderr > 0 or not self.row[free].any():
            return np.nan
        ridge = np.zeros(len(free))
        ridge[free] = np.linalg.solve(-self.peak.hessian[np.ix_(free, free)], self.row[free])
        naive, centre = self.row @ ridge, self.row @ self.estimate
        side, edge = np.sign(reach), self._edge(reach)
        room = min(abs(edge - centre) / self.stderr, _FURTHEST)
        inside, outside, distance = 0.0, np.inf, min(abs(reach), room)
        for _ in range(_MAX_STEPS):
            fall = self._fall(side * distance * self.stderr, ridge / naive)
            root = np.sqrt(2 * np.maximum(fall, 0) * naive) / self.stderr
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

    def _fall(self, shift: float, ridge: np.ndarray) -> float:
        """How far the objective falls when the combination is moved by `shift`."""
        unit = self.row / np.linalg.norm(self.row)
        across = np.outer(unit, unit)
        along, values = np.eye(len(unit)) - across, []
        stiffness = np.abs(self.peak.hessian).max()

        def held(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            value, gradient, hessian, _ = self.objective(points[0])
            values.append(value)
            curvature = along @ hessian @ along - stiffness * across
            return {0: Evaluation(value, along @ gradient, curvature)}

        # Wider bounds for what is held, so that it never counts as pressing on one.
        margin = np.where(self.row != 0, 1e-9, 0)
        bounds = Bounds(self.bounds.lower - margin, self.bounds.upper + margin)
        start = np.clip(self.estimate + shift * ridge, *self.bounds)
        maximise(held, {0: start}, bounds, 1e-4)
        finite = [value for value in values if np.isfinite(value)]
        return self.peak.value - max(finite) if finite else np.inf
