"""Newton's method on the few coefficients of one site."""

import math
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels.linear import add_multiple, copy, factorise, solve
from dxtreme.kernels.margins.likelihood import LOCATION, SHAPE
from dxtreme.kernels.options import Array, helper, stage

_MAX_ITERATIONS = 60
_MAX_HALVINGS = 25
# Longer steps can jump past a local maximum, toward a limit where the likelihood is unbounded.
MAX_SHAPE_STEP, _MAX_LOG_SCALE_STEP = 0.25, 1.0
# The squared length of a Newton step in standard errors. That last step is still taken.
TOLERANCE = 1e-10


class Search(NamedTuple):
    """The state of a climb, allocated once because helpers cannot allocate."""

    coef: Array
    gradient: Array
    step: Array
    info: Array
    factor: Array


@stage
def new_search(size: int) -> Search:
    """For so many coefficients."""
    rows = np.zeros((3 + 2 * size, size))
    return Search(rows[0], rows[1], rows[2], rows[3 : 3 + size], rows[3 + size :])


def climber(objective: Any, tolerance: float = TOLERANCE) -> Any:
    """The search for an objective like `loglik`, whose first argument has an `owner`."""

    @helper
    def climb(problem: Any, prior_weight: float, search: Search) -> float:
        """Return the local maximum, or NaN. The factor of the information stays in the search."""
        coef, gradient, step, info, factor = search
        value = objective(problem, coef, prior_weight, gradient, info)
        for _ in range(_MAX_ITERATIONS):
            ridge = 0.0
            while not factorise(info, ridge, factor):
                ridge = 4.0 * ridge + 0.01
                if ridge > 1e4:
                    return np.nan
            copy(step, gradient)
            solve(factor, step)
            decrement, length = 0.0, 1.0
            for k in range(len(coef)):
                decrement += step[k] * gradient[k]
                if problem.owner[k] != LOCATION:
                    limit = MAX_SHAPE_STEP if problem.owner[k] == SHAPE else _MAX_LOG_SCALE_STEP
                    length = min(length, limit / abs(step[k]))
            if not math.isfinite(value + decrement):
                return np.nan
            add_multiple(coef, length, step)
            if ridge == 0.0 and decrement < tolerance:
                return value + 0.5 * decrement
            floor, halvings = value - 1e-12 * (1.0 + abs(value)), 0
            while True:
                value = objective(problem, coef, prior_weight, gradient, info)
                if value >= floor:
                    break
                length, halvings = 0.5 * length, halvings + 1
                add_multiple(coef, -length, step)
                if halvings > _MAX_HALVINGS:
                    return np.nan
        return np.nan

    return climb
