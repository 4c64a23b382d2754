"""The extremes of a quantity over the region where the log-likelihood stays above a floor.

They are its profile-likelihood limits. A logarithmic barrier keeps the search inside the region
(Boyd and Vandenberghe 2004, 11.3), so that any point at which the quantity is infinite proves an
infinite limit.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.attribution.quantities import Event, evaluate
from dxtreme.kernels.linear import factorise
from dxtreme.kernels.margins.likelihood import SHAPE, Site, loglik
from dxtreme.kernels.newton import Search, climber
from dxtreme.kernels.options import Array, helper

QUANTITY, PULL, FLOOR, VALUE, SLACK = range(5)
# A search ends this near the floor, as a share of the drop to it. The error left is its square.
_LAST_SLACK = 0.01
_GROWTH, _MAX_ROUNDS = 6.0, 40
# The weight of a second barrier at shape -1, where the likelihood may still be above the floor.
_EDGE = 0.2


class Region(NamedTuple):
    """A site, an event, and the state of one search."""

    site: Site
    event: Event
    owner: Array
    #: The quantity, its signed weight against the barrier, the floor, and at the last point the
    #: quantity's value and the height of the log-likelihood above the floor.
    state: Array
    #: Scratch space, (coefficient, coefficient).
    factor: Array


@helper
def _with_barrier(region: Region, coef: Array, prior: float, gradient: Array, info: Array) -> float:
    """pull x quantity + log(loglik - floor), with derivatives as `loglik` gives them."""
    state, tape, size = region.state, region.event.tape, len(coef)
    slack = loglik(region.site, coef, prior, gradient, info) - state[FLOOR]
    if not slack > 0.0:
        return -np.inf
    entry, pull = evaluate(region.event, int(state[QUANTITY]), coef), state[PULL]
    state[VALUE], state[SLACK] = tape.value[entry], slack
    for k in range(size):
        gradient[k] /= slack
        for m in range(k + 1):
            info[k, m] = info[k, m] / slack + gradient[k] * gradient[m]
    value = pull * state[VALUE] + math.log(slack) + _add_edge(region.site, coef, gradient, info)
    for k in range(size):
        gradient[k] += pull * tape.gradient[entry, k]
        for m in range(k + 1):
            info[k, m] -= pull * tape.hessian[entry, k, m]
    # Without the quantity's own curvature, steps are still uphill and far longer than with a ridge.
    if not factorise(info, 0.0, region.factor):
        for k in range(size):
            for m in range(k + 1):
                info[k, m] += pull * tape.hessian[entry, k, m]
    return value


@helper
def _add_edge(site: Site, coef: Array, gradient: Array, info: Array) -> float:
    """Add the barrier that keeps the mean shape above -1."""
    room, mean = 1.0, site.design_mean
    for k in range(len(coef)):
        room += mean[k] * coef[k] if site.owner[k] == SHAPE else 0.0
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            gradient[k] += _EDGE * mean[k] / room
            for m in range(k + 1):
                info[k, m] += _EDGE * mean[k] * mean[m] / room**2 if site.owner[m] == SHAPE else 0.0
    return _EDGE * math.log(room)


_climb = climber(_with_barrier, 1e-3)


@helper
def extreme(
    region: Region, prior: float, search: Search, error: float, drop: float, goal: float
) -> float:
    """The quantity's extreme from the point in the search, which ends next to it; or NaN.

    `error` is the quantity's standard error, negative for its minimum. The search stops early
    once the quantity has passed `goal`.
    """
    state, before = region.state, np.nan
    state[PULL] = 2.0 / (error * math.sqrt(drop))
    for _ in range(_MAX_ROUNDS):
        converged = not math.isnan(_climb(region, prior, search))
        if not _with_barrier(region, search.coef, prior, search.gradient, search.info) > -np.inf:
            return np.nan
        value, slack = state[VALUE], state[SLACK] / drop
        if math.isinf(value) or (value - goal) * error > 0.0:
            return value
        if converged:
            # The profile's slope is -pull x slack, so the floor is a further 1 / pull away.
            if slack < 1.5 * _LAST_SLACK:
                return value + 1.0 / state[PULL]
            if abs(value - before) < 1e-5 * abs(value):  # The extreme lies inside the region.
                return value
            state[PULL] *= min(_GROWTH, slack / _LAST_SLACK)
            before = value
    return np.nan
