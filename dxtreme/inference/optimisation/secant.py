"""The optimiser for objectives that have a gradient but no Hessian.

Newton's method gets a Hessian from differences of gradients, and between those from BFGS updates.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, maximise

#: Values and gradients at several points, in one pass over the data.
Gradients = Callable[[Sequence[np.ndarray]], Sequence[Evaluation]]

_ROUNDS, _PASSES_PER_ROUND = 12, 40
_FORWARD_STEP, _CENTRAL_STEP = 1e-5, 2e-4
# A round that starts from a fresh Hessian and gains less than this share has found the maximum.
# Unlike a short step, that also ends a search at a kink.
_NO_GAIN = 1e-9


def maximise_by_gradients(
    evaluate: Gradients, start: np.ndarray, bounds: Bounds, tolerance: float
) -> tuple[Optimum, np.ndarray]:
    """The maximum, and the Hessian there."""
    point, settled, passes = np.clip(start, *bounds), False, 0
    for _ in range(_ROUNDS):
        here = with_hessian(evaluate, point, bounds, central=settled)
        if not np.isfinite(here.value + here.hessian.sum()):
            break
        end, value = climb(evaluate, point, here.hessian, bounds, tolerance)
        point, passes = end.point, passes + end.passes
        no_gain = value - here.value <= _NO_GAIN * abs(value)
        if no_gain and settled:
            return Optimum(point, True, passes), here.hessian
        settled = end.converged or no_gain
    return Optimum(point, False, passes), here.hessian


def with_hessian(
    evaluate: Gradients, point: np.ndarray, bounds: Bounds, central: bool
) -> Evaluation:
    """The objective with a Hessian from differences, which never step over a bound."""
    if central:
        shifts = _CENTRAL_STEP * np.eye(len(point))
        ahead, behind = np.clip(point + shifts, *bounds), np.clip(point - shifts, *bounds)
    else:
        signs = np.where(point + _FORWARD_STEP > bounds.upper, -1, 1)
        ahead, behind = point + np.diag(_FORWARD_STEP * signs), point[None][:0]
    here, *around = evaluate([point, *ahead, *behind])
    slopes = np.reshape([each.gradient for each in around], (len(around), len(point)))
    rise = slopes[: len(point)] - (slopes[len(point) :] if central else here.gradient)
    width = np.diag(ahead - (behind if central else point))[:, None]
    hessian = np.divide(rise, width, out=np.zeros_like(rise), where=width != 0)
    return here._replace(hessian=(hessian + hessian.T) / 2)


def climb(
    evaluate: Gradients, start: np.ndarray, hessian: np.ndarray, bounds: Bounds, tolerance: float
) -> tuple[Optimum, float]:
    """One round, from a Hessian that is about right. Also returns the highest value seen."""
    objective = _Updating(evaluate, hessian, bounds.touched(start))
    end = maximise(objective, {0: start}, bounds, tolerance, _PASSES_PER_ROUND)[0]
    return end, objective.best.value if objective.best else np.nan


class _Updating:
    """An objective whose Hessian learns from every step uphill."""

    def __init__(self, evaluate: Gradients, hessian: np.ndarray, held: np.ndarray) -> None:
        # Along a coefficient on its bound the curvature can have any sign, so it stands apart.
        apart = (held[:, None] | held) & ~np.eye(len(held), dtype=bool)
        curvature, axes = np.linalg.eigh(np.where(apart, 0, -hessian))
        floor = 1e-10 * np.abs(curvature).max(initial=0)
        self._information = axes * np.maximum(np.abs(curvature), floor) @ axes.T
        self._evaluate, self._point = evaluate, np.empty(0)
        self.best: Evaluation | None = None

    def __call__(self, points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
        (here,) = self._evaluate([points[0]])
        if self.best is not None and here.value >= self.best.value:
            step, change = points[0] - self._point, self.best.gradient - here.gradient
            expected = self._information @ step
            if step @ change > 1e-3 * (step @ expected):
                self._information += np.outer(change, change) / (step @ change)
                self._information -= np.outer(expected, expected) / (step @ expected)
        if self.best is None or here.value >= self.best.value:
            self._point, self.best = points[0], here
        return {0: here._replace(hessian=-self._information)}
