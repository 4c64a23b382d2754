"""Newton's method within bounds, for many problems that share each pass over the data."""

from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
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
        evaluations, points = evaluate(points), {}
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
    here, passes = (yield point), 1
    while _is_finite(here):
        step, concave = _newton_step(point, here, bounds)
        if np.abs(step).max(initial=0) < (tolerance if concave else _STALLED):
            return Optimum(np.clip(point + step, *bounds), concave, passes)
        trial = _furthest(point, step, bounds)
        while True:
            if passes >= max_passes:
                return Optimum(point, False, passes)
            there, passes = (yield trial), passes + 1
            if _is_finite(there) and there.value >= here.value - 1e-12 * abs(here.value):
                break
            trial = point + 0.3 * (trial - point)
        point, here = trial, there
    return Optimum(point, False, passes)


def _is_finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation[:3])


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
