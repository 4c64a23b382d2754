"""Newton's method within bounds, for many problems that share each pass over the data.

An objective with a gradient but no Hessian gets one from differences of gradients, and between
those from BFGS updates.
"""

from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

Key = TypeVar("Key", bound=Hashable)

_MAX_PASSES = 100
# Coefficients are logs, angles or the like, so one limit suits them all.
_MAX_STEP = 1.0
# Without a peak in sight, a search goes on until its steps are this short.
_STALLED = 1e-8
# A smaller ratio of curvatures means that some combination of parameters is not identified.
SINGULAR = 1e-11


class Evaluation(NamedTuple):
    """An objective at one point."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    #: On request, the gradient's share from each time: (time, coefficient).
    scores: np.ndarray | None = None

    def is_finite(self) -> bool:
        """Whether the value and its derivatives are."""
        return all(np.isfinite(part).all() for part in self[:3])


def add_up(evaluations: Iterable[Evaluation]) -> Evaluation:
    """The sum of partial sums, in the order given."""
    columns = zip(*evaluations, strict=True)
    return Evaluation(*(None if column[0] is None else sum(column) for column in columns))  # type: ignore[arg-type]


def add_up_by_key(shares: Iterable[Mapping[Key, Any]], add: Any = add_up) -> dict[Key, Any]:
    """For each key, `add` of the partial sums that have it."""
    found: dict[Key, list[Any]] = {}
    for share in shares:
        for key, value in share.items():
            found.setdefault(key, []).append(value)
    return {key: add(values) for key, values in found.items()}


class Bounds(NamedTuple):
    """Inclusive limits of each coefficient."""

    lower: np.ndarray
    upper: np.ndarray

    def touched(self, point: np.ndarray) -> np.ndarray:
        """Which coefficients lie on a limit."""
        return (point <= self.lower) | (point >= self.upper)


class Optimum(NamedTuple):
    """Where a search ended."""

    point: np.ndarray
    converged: bool
    passes: int


def maximise(
    evaluate: Callable[[dict[Key, np.ndarray]], Mapping[Key, Evaluation]],
    starts: Mapping[Key, np.ndarray],
    bounds: Bounds,
    tolerance: float,
    max_passes: int = _MAX_PASSES,
) -> dict[Key, Optimum]:
    """Maximise one objective per key. Each call of `evaluate` serves all that are unfinished.

    A search ends by taking a full Newton step shorter than `tolerance`, so its error is of the
    order of `tolerance` squared.
    """
    searches = {key: _search(start, bounds, tolerance, max_passes) for key, start in starts.items()}
    points = {key: next(search) for key, search in searches.items()}
    optima = {}
    while points:
        evaluations = evaluate(points)
        points = {}
        for key, evaluation in evaluations.items():
            try:
                points[key] = searches[key].send(evaluation)
            except StopIteration as end:
                optima[key] = end.value
    return {key: optima[key] for key in starts}


def _search(
    start: np.ndarray, bounds: Bounds, tolerance: float, max_passes: int
) -> Generator[np.ndarray, Evaluation, Optimum]:
    """Yield each point to evaluate, and receive the objective there."""
    point = np.clip(start, *bounds)
    here = yield point
    passes = 1
    while here.is_finite():
        step, concave = _newton_step(point, here, bounds)
        if np.abs(step).max(initial=0) < (tolerance if concave else _STALLED):
            return Optimum(np.clip(point + step, *bounds), concave, passes)
        trial = _furthest(point, step, bounds)
        while True:
            if passes >= max_passes:
                return Optimum(point, False, passes)
            there = yield trial
            passes += 1
            if there.is_finite() and there.value >= here.value - 1e-12 * abs(here.value):
                break
            trial = point + 0.3 * (trial - point)
        point = trial
        here = there
    return Optimum(point, False, passes)


def _newton_step(point: np.ndarray, here: Evaluation, bounds: Bounds) -> tuple[np.ndarray, bool]:
    """An uphill step that holds coefficients pressing on a bound, and whether it finds a peak."""

    def presses(direction: np.ndarray) -> np.ndarray:
        return np.where(
            direction < 0, point <= bounds.lower, (direction > 0) & (point >= bounds.upper)
        )

    held = presses(here.gradient)
    while not held.all():
        curvature, axes = np.linalg.eigh(-here.hessian[~held][:, ~held])
        floor = max(SINGULAR * np.abs(curvature).max(), np.finfo(float).tiny ** 0.5)
        step = np.zeros_like(point)
        step[~held] = axes @ (here.gradient[~held] @ axes / np.maximum(np.abs(curvature), floor))
        if not presses(step).any():
            # On a ridge that merely runs into a bound, nothing presses once the step is taken.
            pressure = np.abs(here.gradient + here.hessian @ step)[held]
            noise = (10 * np.abs(step).max() ** 2 + SINGULAR) * np.abs(here.hessian).max()
            return step, bool(curvature[0] > floor and (pressure > noise).all())
        held |= presses(step)
    return np.zeros_like(point), True


def _furthest(point: np.ndarray, step: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The end of the step, or the point where it meets the length limit or exactly a bound."""
    limit = np.where(step > 0, bounds.upper, bounds.lower)
    room = np.divide(limit - point, step, out=np.full_like(point, np.inf), where=step != 0)
    share = min(1.0, _MAX_STEP / np.abs(step).max(), room.min())
    return np.where(room <= share, limit, point + share * step)


#: Values and gradients at several points, in one pass over the data.
Gradients = Callable[[Sequence[np.ndarray]], Sequence[Evaluation]]

_ROUNDS = 12
_PASSES_PER_ROUND = 40
_FORWARD_STEP = 1e-6
_CENTRAL_STEP = 2e-4
# A round that starts from a fresh Hessian and gains less than this share has found the maximum.
# Unlike a short step, that also ends a search at a kink.
_NO_GAIN = 1e-9
# Over such a step, standard errors change by about as small a share.
_SAME_HESSIAN = 1e-3


def maximise_by_gradients(
    evaluate: Gradients, start: np.ndarray, bounds: Bounds, tolerance: float
) -> tuple[Optimum, np.ndarray]:
    """The maximum, and the Hessian there."""
    point = np.clip(start, *bounds)
    settled = False
    passes = 0
    for _ in range(_ROUNDS):
        here = with_hessian(evaluate, point, bounds, central=settled)
        if not np.isfinite(here.value + here.hessian.sum()):
            break
        end, value = climb(evaluate, point, here.hessian, bounds, tolerance)
        point = end.point
        passes += end.passes
        no_gain = value - here.value <= _NO_GAIN * abs(value)
        if no_gain and settled:
            return Optimum(point, True, passes), here.hessian
        settled = end.converged or no_gain
    return Optimum(point, False, passes), here.hessian


def finish_nearby(
    evaluate: Gradients, start: np.ndarray, hessian: np.ndarray, bounds: Bounds, tolerance: float
) -> tuple[Optimum, np.ndarray] | None:
    """`maximise_by_gradients` with one fresh Hessian, from a start and a Hessian that are near.

    The result is None if they were not near enough for that.
    """
    near, _ = climb(evaluate, start, hessian, bounds, _SAME_HESSIAN)
    here = with_hessian(evaluate, near.point, bounds, central=False)
    if not here.is_finite():
        return None
    end, _ = climb(evaluate, near.point, here.hessian, bounds, tolerance, here)
    has_stayed = np.abs(end.point - near.point).max() < 10 * _SAME_HESSIAN
    return (end, here.hessian) if end.converged and has_stayed else None


def with_hessian(
    evaluate: Gradients, point: np.ndarray, bounds: Bounds, central: bool
) -> Evaluation:
    """The objective with a Hessian from differences, which never step over a bound."""
    if central:
        shifts = _CENTRAL_STEP * np.eye(len(point))
        ahead = np.clip(point + shifts, *bounds)
        behind = np.clip(point - shifts, *bounds)
    else:
        signs = np.where(point + _FORWARD_STEP > bounds.upper, -1, 1)
        ahead = point + np.diag(_FORWARD_STEP * signs)
        behind = point[None][:0]
    here, *around = evaluate([point, *ahead, *behind])
    slopes = np.reshape([each.gradient for each in around], (len(around), len(point)))
    rise = slopes[: len(point)] - (slopes[len(point) :] if central else here.gradient)
    width = np.diag(ahead - (behind if central else point))[:, None]
    hessian = np.divide(rise, width, out=np.zeros_like(rise), where=width != 0)
    return here._replace(hessian=(hessian + hessian.T) / 2)


def climb(
    evaluate: Gradients,
    start: np.ndarray,
    hessian: np.ndarray,
    bounds: Bounds,
    tolerance: float,
    at_start: Evaluation | None = None,
) -> tuple[Optimum, float]:
    """One round, from a Hessian that is about right. Also returns the highest value seen."""
    known = [at_start] if at_start else []

    def unless_known(points: Sequence[np.ndarray]) -> Sequence[Evaluation]:
        return [known.pop()] if known else evaluate(points)

    objective = _Updating(unless_known, hessian, bounds.touched(start))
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
        self._evaluate = evaluate
        self._point = np.empty(0)
        self.best: Evaluation | None = None

    def __call__(self, points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
        (here,) = self._evaluate([points[0]])
        if self.best is not None and here.value >= self.best.value:
            step = points[0] - self._point
            change = self.best.gradient - here.gradient
            expected = self._information @ step
            if step @ change > 1e-3 * (step @ expected):
                self._information += np.outer(change, change) / (step @ change)
                self._information -= np.outer(expected, expected) / (step @ expected)
        if self.best is None or here.value >= self.best.value:
            self._point = points[0]
            self.best = here
        return {0: here._replace(hessian=-self._information)}
