"""The extreme of a quantity over the region where a site's log-likelihood stays above a floor.

This is an interior-point method (Boyd and Vandenberghe 2004, section 11.3). It maximises

    pull x progress + log(log-likelihood - floor)

by Newton's method, for an ever stronger pull. The progress is the quantity's distance from its
start, on a scale that turns logarithmic far away, so that a very long limit takes only a few more
steps than a short one. The search never leaves the region. Any point at which the quantity is
infinite therefore proves an infinite limit.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.limits.quantities import Event, evaluate
from dxtreme.kernels.linear import add_multiple, copy, factorise, solve
from dxtreme.kernels.margins.likelihood import LOCATION, SHAPE, Site, loglik
from dxtreme.kernels.newton import MAX_SHAPE_STEP, Search
from dxtreme.kernels.options import Array, helper

#: In place of a quantity that must stay positive.
NO_GUARD = -1

_FIRST_PULL = 5.0
_PULL_GROWTH = 15.0
_STRONGEST_PULL = 1e7
# Squared lengths of a Newton step, under which the pull is raised, or the search may end.
_NEAR_PATH = 0.1
_ON_PATH = 1e-3
# The search ends with this much progress to go. That is extrapolated, with a far smaller error.
_LAST_GAIN = 1.5e-3
# The weight of the barrier at the guard.
_GUARD_WEIGHT = 0.1
# The distance of a bound that the shape does not have.
_UNBOUNDED = 1e30
_MAX_STEPS = 400
_MAX_HALVINGS = 30


class Region(NamedTuple):
    """The coefficients whose log-likelihood, with its prior, is above `floor`."""

    site: Site
    event: Event
    prior: float
    floor: float
    #: How far the floor lies under the log-likelihood of the estimate.
    drop: float
    #: Scratch space for the gradient of the progress.
    slopes: Array


class Aim(NamedTuple):
    """What one search looks for."""

    quantity: int
    #: Progress is measured from `origin` in multiples of `unit`, which is negative for a minimum.
    origin: float
    unit: float
    #: The search stops as soon as the quantity has passed this value.
    goal: float
    #: Another quantity that must stay positive, or `NO_GUARD`.
    guard: int
    #: The weight of the barriers at the bounds of the shape. It steers the search while the pull
    #: is weak, and so decides which of several local extremes is found.
    shape_weight: float


class _Point(NamedTuple):
    progress: float
    #: The height of the log-likelihood above the floor.
    slack: float
    #: The sum of the barriers, which is -inf outside the region.
    barriers: float


@helper
def extreme(region: Region, aim: Aim, search: Search) -> float:
    """The quantity's extreme, from the point in the search, which ends next to it.

    It is infinite if the goal was passed, and NaN if the search failed.
    """
    pull = _FIRST_PULL
    point = _assess(region, aim, pull, search)
    for _ in range(_MAX_STEPS):
        if point.progress == np.inf:
            return aim.unit * np.inf
        decrement, is_concave = _newton_step(search)
        if not math.isfinite(decrement + point.progress + point.barriers):
            return np.nan
        length = min(1.0, 1.0 / math.sqrt(decrement))

        if is_concave and decrement < _NEAR_PATH:
            # The maxima for all pulls form a path, which is nearly straight in 1 / pull.
            path = search.gradient  # The step is known, so this array is free.
            copy(path, region.slopes)
            solve(search.factor, path)
            # How much progress the rest of that path will bring.
            gain = pull * _inner(path, region.slopes)
            at_floor = point.slack < 0.01 * region.drop
            is_last = at_floor and gain < _LAST_GAIN
            if pull < _STRONGEST_PULL and not is_last:
                add_multiple(search.step, pull * (1.0 - 1.0 / _PULL_GROWTH), path)
                pull *= _PULL_GROWTH
            elif decrement < _ON_PATH:
                # What is left is the gain less the step, to first order in that step.
                progress = point.progress + gain - _inner(search.step, region.slopes)
                return aim.origin + aim.unit * math.sinh(progress)

        point = _advance(region, aim, pull, point, length, search)
    return np.nan


@helper
def _newton_step(search: Search) -> tuple[float, bool]:
    """Fill the step. Returns its squared length, and whether the objective is concave here."""
    ridge = 0.0
    while not factorise(search.info, ridge, search.factor):
        ridge = 4.0 * ridge + 1e-8
        if ridge > 1e6:
            return np.nan, False
    copy(search.step, search.gradient)
    solve(search.factor, search.step)
    return _inner(search.step, search.gradient), ridge == 0.0


@helper
def _advance(
    region: Region, aim: Aim, pull: float, start: _Point, length: float, search: Search
) -> _Point:
    """Take this share of the step, halved as often as it takes to raise the objective."""
    coef = search.coef
    step = search.step
    for k in range(len(coef)):
        if region.site.owner[k] == SHAPE:
            length = min(length, MAX_SHAPE_STEP / abs(step[k]))
        elif region.site.owner[k] != LOCATION:
            length = min(length, 1.0 / abs(step[k]))
    add_multiple(coef, length, step)
    for _ in range(_MAX_HALVINGS):
        point = _assess(region, aim, pull, search)
        rise = pull * (point.progress - start.progress) + point.barriers - start.barriers
        if rise > -1e-9:
            return point
        length *= 0.5
        add_multiple(coef, -length, step)
    return _Point(np.nan, np.nan, -np.inf)


@helper
def _assess(region: Region, aim: Aim, pull: float, search: Search) -> _Point:
    """The point in the search. Inside the region, it also fills the objective's derivatives."""
    coef = search.coef
    gradient = search.gradient
    info = search.info
    slack = loglik(region.site, coef, region.prior, gradient, info) - region.floor
    if not slack > 0.0:
        return _Point(np.nan, slack, -np.inf)
    for k in range(len(coef)):
        gradient[k] /= slack
        for m in range(k + 1):
            info[k, m] = info[k, m] / slack + gradient[k] * gradient[m]
    barriers = math.log(slack) + _add_shape_barriers(region.site, aim.shape_weight, search)
    if aim.guard != NO_GUARD:
        barriers += _add_guard_barrier(region.event, aim.guard, search)
    if not barriers > -np.inf:
        return _Point(np.nan, slack, -np.inf)
    return _Point(_add_progress(region, aim, pull, search), slack, barriers)


@helper
def _add_progress(region: Region, aim: Aim, pull: float, search: Search) -> float:
    """Return the progress, and add `pull` times its derivatives to those in the search."""
    tape = region.event.tape
    entry = evaluate(region.event, aim.quantity, search.coef)
    if (tape.value[entry] - aim.goal) * aim.unit > 0.0:
        return np.inf
    distance = (tape.value[entry] - aim.origin) / aim.unit
    root = math.sqrt(1.0 + distance * distance)
    slope = 1.0 / (aim.unit * root)
    slopes = region.slopes
    for k in range(len(slopes)):
        slopes[k] = slope * tape.gradient[entry, k]
        search.gradient[k] += pull * slopes[k]
    # Where the curvature of the progress spoils concavity, a step without it is still uphill, and
    # far longer than one with a ridge.
    for sign in (1.0, -1.0):
        for k in range(len(slopes)):
            for m in range(k + 1):
                curvature = slope * tape.hessian[entry, k, m]
                curvature -= distance / root * slopes[k] * slopes[m]
                search.info[k, m] -= sign * pull * curvature
        if sign > 0.0 and factorise(search.info, 0.0, search.factor):
            break
    return math.asinh(distance)


@helper
def _add_shape_barriers(site: Site, weight: float, search: Search) -> float:
    """Barriers at the law's bounds of the shape, where the likelihood may be above the floor."""
    coef = search.coef
    first = len(coef)
    count = 0
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            first = min(first, k)
            count += 1
    if count == 0:
        return 0.0
    # A shape that follows covariates needs them at each time. Padding has no weight.
    n_times = 1 if count == 1 and site.design_mean[first] == 1.0 else len(site.y)
    weight /= n_times
    total = 0.0
    for t in range(n_times):
        if site.weight[t] + site.exposure[t] == 0.0:
            continue
        shape = 0.0
        for k in range(first, first + count):
            shape += site.design[k, t] * coef[k]
        below = min(shape - site.law.min_shape, _UNBOUNDED)
        above = min(site.law.max_shape - shape, _UNBOUNDED)
        total += weight * (math.log(below) + math.log(above))
        slope = weight * (1.0 / below - 1.0 / above)
        stiffness = weight * (1.0 / below**2 + 1.0 / above**2)
        for k in range(first, first + count):
            search.gradient[k] += slope * site.design[k, t]
            for m in range(first, k + 1):
                search.info[k, m] += stiffness * site.design[k, t] * site.design[m, t]
    return total


@helper
def _add_guard_barrier(event: Event, guard: int, search: Search) -> float:
    """A barrier that keeps a quantity positive. Its own curvature is left out."""
    entry = evaluate(event, guard, search.coef)
    room = event.tape.value[entry]
    slopes = event.tape.gradient[entry]
    if not room > 0.0:
        return -np.inf
    for k in range(len(slopes)):
        search.gradient[k] += _GUARD_WEIGHT * slopes[k] / room
        for m in range(k + 1):
            search.info[k, m] += _GUARD_WEIGHT * slopes[k] * slopes[m] / room**2
    return _GUARD_WEIGHT * math.log(room)


@helper
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total
