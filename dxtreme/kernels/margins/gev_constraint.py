"""The likelihood of one site while one of its quantiles is held at a level."""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.linear import add_multiple, copy
from dxtreme.kernels.margins.gev import growth
from dxtreme.kernels.margins.likelihood import (
    LOCATION,
    LOG_SCALE,
    SHAPE,
    Site,
    add_constant,
    loglik,
    set_shape,
)
from dxtreme.kernels.newton import Search, climber
from dxtreme.kernels.options import Array, helper

LEVEL, SLOPE, HOLD = 0, 1, 2
# The distance from shape -1 at which the likelihood is within about 1e-4 of its limit there.
_EDGE = 1e-6
# Toward shape -1 the profile may dip and rise again, but not from this far under its best.
_DIP = 2.5


class Constraint(NamedTuple):
    """A site whose quantile at `log_z` is held at a level, by moving its `pivot` parameter."""

    site: Site
    owner: Array
    #: The design at the covariates of the level.
    x: Array
    log_z: float
    pivot: int
    #: The level, the slope of the profile there, and 1 while the shape is held where it is.
    state: Array
    #: Rows: the move that raises the pivot by 1, the quantile's gradient, and scratch space.
    work: Array


@helper
def predictor(c: Constraint, coef: Array, parameter: int) -> float:
    total = 0.0 if math.isnan(c.site.fixed[parameter]) else c.site.fixed[parameter]
    for k in range(len(coef)):
        total += c.x[k] * coef[k] if c.owner[k] == parameter else 0.0
    return total


@helper
def constrained(c: Constraint, coef: Array, prior: float, gradient: Array, info: Array) -> float:
    """`loglik` after moving `coef` onto the constraint, with derivatives along the constraint."""
    move, normal, pull, size = c.work[0], c.work[1], c.work[2], len(coef)
    rise, log_scale = (
        c.state[LEVEL] - predictor(c, coef, LOCATION),
        predictor(c, coef, LOG_SCALE),
    )
    g0, g1, g2 = growth(predictor(c, coef, SHAPE), c.log_z)
    if c.pivot == LOCATION:
        scale = math.exp(log_scale)
        add_multiple(coef, rise - scale * g0, move)
    elif rise * g0 > 0.0:
        scale = rise / g0
        add_multiple(coef, math.log(scale) - log_scale, move)
    else:
        return -np.inf
    value = loglik(c.site, coef, prior, gradient, info)
    slopes, bends = (1.0, scale * g0, scale * g1), (scale * g0, scale * g1, scale * g2)
    multiplier = length = stiffness = 0.0
    for k in range(size):
        normal[k], pull[k] = c.x[k] * slopes[c.owner[k]] / slopes[c.pivot], 0.0
        multiplier, length = multiplier + gradient[k] * move[k], length + move[k] * move[k]
    c.state[SLOPE] = multiplier / slopes[c.pivot]
    for k in range(size):
        for m in range(k + 1):
            if c.owner[m] != LOCATION:
                info[k, m] += c.state[SLOPE] * c.x[k] * c.x[m] * bends[c.owner[k] + c.owner[m] - 2]
            pull[k] += info[k, m] * move[m]
            pull[m] += info[k, m] * move[k] if m < k else 0.0
    for k in range(size):
        stiffness += pull[k] * move[k]
    for k in range(size):
        gradient[k] -= multiplier * normal[k]
        for m in range(k + 1):
            info[k, m] += (
                stiffness * normal[k] * normal[m] - normal[k] * pull[m] - pull[k] * normal[m]
            )
            info[k, m] += abs(stiffness) * move[k] * move[m] / length**2  # Keeps it regular.
    if c.state[HOLD]:
        for k in range(size):
            if c.owner[k] == SHAPE:
                gradient[k] = 0.0
                for m in range(k + 1):
                    info[k, m] = 1.0 * (k == m)
    return value


climb = climber(constrained)


@helper
def _value(c: Constraint, prior: float, search: Search) -> float:
    value = constrained(c, search.coef, prior, search.gradient, search.info)
    return value if math.isfinite(value) else -np.inf


@helper
def _widen(c: Constraint, prior: float, search: Search, step: float) -> bool:
    """Enlarge the scale in growing steps until all values are inside the support, if it can."""
    coef, site = search.coef, c.site
    if math.isnan(site.fixed[LOCATION]) and math.isnan(site.fixed[LOG_SCALE]):
        while step < 4.0:
            rise = growth(predictor(c, coef, SHAPE), c.log_z)[0]
            rise *= math.exp(predictor(c, coef, LOG_SCALE))
            add_constant(site, LOCATION, c.state[LEVEL] - rise - predictor(c, coef, LOCATION), coef)
            if _value(c, prior, search) > -np.inf:
                return True
            add_constant(site, LOG_SCALE, step, coef)
            step *= 2.0
    return _value(c, prior, search) > -np.inf


@helper
def _climb_far(c: Constraint, prior: float, search: Search) -> float:
    """The value where a climb ends, which may take several rounds along a narrow ridge."""
    value = -np.inf
    for _ in range(8):
        converged = not math.isnan(climb(c, prior, search))
        before, value = value, _value(c, prior, search)
        if converged or not value > before + 1e-6:
            break
    return value


@helper
def highest(c: Constraint, prior: float, search: Search, best: Array) -> float:
    """The profile at the level, over shapes from -1 up, from the coefficients in the search.

    A free climb sticks where it meets shape -1, and can miss a higher value there. So the shape
    is also stepped down to -1 and held at each step. `best` gets the best coefficients.
    """
    coef, site, top = search.coef, c.site, -np.inf
    free_shape = math.isnan(site.fixed[SHAPE])
    copy(best, coef)
    room = min(1.0 + predictor(c, coef, SHAPE), 1.0)
    for _ in range(12):
        if _widen(c, prior, search, 0.02) or not free_shape:
            break
        set_shape(site, 0.5 * predictor(c, coef, SHAPE), coef)  # At 0 the support has no end.
    if _value(c, prior, search) > -np.inf:
        copy(best, coef)
        room = min(1.0 + predictor(c, coef, SHAPE), 1.0)
        top = _climb_far(c, prior, search)
        if top > -np.inf and predictor(c, coef, SHAPE) > -0.95:
            copy(best, coef)
            room = min(1.0 + predictor(c, coef, SHAPE), 1.0)
    if not free_shape or prior != 0.0:
        return top
    return _step_down(c, search, best, top, max(room, 0.3))


@helper
def _step_down(c: Constraint, search: Search, best: Array, top: float, room: float) -> float:
    """Improve on `top` with shapes ever nearer to -1, from `room` above it."""
    coef, improved = search.coef, False
    copy(coef, best)
    c.state[HOLD] = 1.0
    while room > _EDGE:
        room *= 0.6 if room > 0.05 else 0.2
        set_shape(c.site, room - 1.0, coef)
        if not _widen(c, 0.0, search, 0.1 * room):
            break
        value = _climb_far(c, 0.0, search)
        if value > top:
            top, improved = value, room > 0.01
            if improved:
                copy(best, coef)
        if value < top - _DIP:
            break
    c.state[HOLD] = 0.0
    if improved:  # The maximum lies between two steps.
        copy(coef, best)
        top = max(top, _climb_far(c, 0.0, search))
    return top
