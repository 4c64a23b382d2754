"""Profile-likelihood limits of any of the `quantities`, for any law and any design.

The limits are the quantity's extremes over one region: the coefficients whose log-likelihood is
less than half the critical deviance under that of the estimate. This module chooses where the
searches start, and finds the limits that are infinite. `region` has the search itself.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dxtreme.kernels.limits.quantities import (
    CHANGE,
    COUNTERFACTUAL_SUPPORT,
    DECREASE,
    FACTUAL_SUPPORT,
    LOG_RATIO,
    LOG_Z,
    Event,
    Tape,
    evaluate,
    new_tape,
)
from dxtreme.kernels.limits.region import NO_GUARD, Aim, Region, extreme
from dxtreme.kernels.linear import copy
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.margins.likelihood import (
    LOCATION,
    LOG_SCALE,
    SHAPE,
    Site,
    add_constant,
    loglik,
    set_shape,
    site_of_rows,
)
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import Array, allocating, helper, inline, kernel, stage

# A limit that is further away than so many half-widths of a normal interval counts as infinite.
_FAR = 1e5
# Next to an end of the support, a logarithm has a huge standard error, which is no guide.
_LONGEST_LOG_UNIT = 3.0
# An end of the support, or a point without change, is sought only within so many half-widths.
_ZERO_REACH = 2.0
# At the least shape, the support can end on an observed event but not pass it. So near counts.
_TOUCHING = 2e-4
#: The likelihood at the least shape is looked at only within so many half-widths, or within this
#: distance, where the information says little.
EDGE_REACH = 4.0
EDGE_NEAR = 0.5
# How near to the least shape it is looked at.
_EDGE_ROOM = 1e-3
# Toward the least shape the likelihood may dip and rise again, but not from this far under a floor.
_DIP = 2.5


class Likelihoods(NamedTuple):
    """The likelihoods of some sites that share a design, and their estimates."""

    #: Along (site, row): the value, its block, and its two weights in a `Site`.
    y: Array
    block: Array
    density: Array
    exposure: Array
    #: Along the sites: the coefficients, and their inverse information.
    estimate: Array
    bread: Array
    #: Along the sites: the weight of the prior in each row, which is 0 unless the fit needed one.
    prior: Array
    #: The weight of each block, and the design along (coefficient, block).
    weight: Array
    design: Array
    #: As in a `Site`.
    owner: Array
    fixed: Array
    #: None, or intervals along (site, 3, row).
    between: Array | None = None


class Cases(NamedTuple):
    """What limits are wanted of. All fields but the first are those of an `Event`."""

    #: One of the `quantities` for each case.
    quantity: Array
    #: Along (case, coefficient).
    factual: Array
    counterfactual: Array
    #: Along (site, case). A case is skipped at a site where neither of these two is finite.
    level: Array
    log_z: Array
    #: Along the sites.
    log_count: Array
    below: Array
    above: Array
    origin: Array
    exponent: float = 0.0


class Start(NamedTuple):
    """A point of the region from which searches start."""

    coef: Array
    #: The inverse information at the estimate, which sets the scale of a search.
    bread: Array
    #: Whether the shape is next to its least value.
    at_edge: bool


Arrays = TypeVar("Arrays", Likelihoods, Cases)


def profile_limits(law: Law, sites: Likelihoods, cases: Cases, drop: Array) -> Array:
    """The lower and upper limits along (site, case, 2). They are NaN where none was found.

    `drop` is how far the log-likelihood has fallen at the limits, along (site, case).
    """
    return _limits_at_sites(law, _plain(sites), _plain(cases), np.array(drop, float, order="C"))


def quantity_slopes(law: Law, sites: Likelihoods, cases: Cases) -> Array:
    """The gradient of each quantity at the estimate, along (site, case, coefficient).

    Where a quantity is infinite, it is that of the event's distance from the end of the support.
    """
    return _slopes_at_sites(law, _plain(sites), _plain(cases))


def _plain(arrays: Arrays) -> Arrays:
    """The same arrays in one dtype and layout each, so that a kernel is compiled only once."""
    converted: list[Any] = []
    for name, values in zip(arrays._fields, arrays, strict=True):
        dtype = np.int64 if name in ("block", "owner", "quantity") else np.float64
        is_array = values is not None and name != "exponent"
        converted.append(np.require(values, dtype, ["C", "W", "E"]) if is_array else values)
    return type(arrays)(*converted)


@kernel
def _slopes_at_sites(law: Law, sites: Likelihoods, cases: Cases) -> Array:
    size = len(sites.owner)
    slopes = np.zeros((len(sites.y), len(cases.quantity), size))
    tape = new_tape(size)
    for s in range(len(sites.y)):
        for c in range(len(cases.quantity)):
            event = _event(law, sites, cases, s, c, tape)
            entry = evaluate(event, cases.quantity[c], sites.estimate[s])
            if not math.isfinite(tape.value[entry]):
                support = _support_behind(cases.quantity[c], tape.value[entry])
                entry = evaluate(event, support, sites.estimate[s])
            copy(slopes[s, c], tape.gradient[entry])
    return slopes


@kernel
def _limits_at_sites(law: Law, sites: Likelihoods, cases: Cases, drop: Array) -> Array:
    size = len(sites.owner)
    limits = np.full((len(sites.y), len(cases.quantity), 2), np.nan)
    tape = new_tape(size)
    search = new_search(size)
    slopes = np.zeros(size)
    edge = np.zeros(size)
    start = np.zeros(size)
    for s in range(len(sites.y)):
        estimate = sites.estimate[s]
        bread = sites.bread[s]
        deepest = 0.0
        for c in range(len(cases.quantity)):
            if _is_wanted(cases, s, c):
                deepest = max(deepest, drop[s, c])
        if not (deepest > 0.0 and math.isfinite(estimate[0])):
            continue
        site = site_of_rows(
            law,
            sites.y[s],
            sites.block[s],
            sites.density[s],
            sites.exposure[s],
            sites.weight,
            sites.design,
            sites.owner,
            sites.fixed,
            _intervals_at(sites.between, s),
        )
        prior, top = _prior_and_top(site, estimate, sites.prior[s], search)
        edge_height = -np.inf
        if prior == 0.0 and _may_reach_edge(site, estimate, bread, deepest):
            edge_height = _move_to_edge(site, estimate, top - deepest, search)
            copy(edge, search.coef)

        for c in range(len(cases.quantity)):
            if not _is_wanted(cases, s, c):
                continue
            event = _event(law, sites, cases, s, c, tape)
            region = Region(site, event, prior, top - drop[s, c], drop[s, c], slopes)
            n_starts = 2 if edge_height > region.floor else 1
            for attempt in range(n_starts):
                copy(start, edge if attempt else estimate)
                lower, upper = _limits_from(
                    region, cases.quantity[c], Start(start, bread, attempt == 1), search
                )
                limits[s, c, 0] = np.fmin(limits[s, c, 0], lower)
                limits[s, c, 1] = np.fmax(limits[s, c, 1], upper)
    return limits


@allocating
def _intervals_at(between: Array | None, s: int) -> Array | None:
    if between is None:
        return None
    return between[s]


@inline
def _is_wanted(cases: Cases, s: int, c: int) -> bool:
    return math.isfinite(cases.level[s, c]) or math.isfinite(cases.log_z[s, c])


@stage
def _event(law: Law, sites: Likelihoods, cases: Cases, s: int, c: int, tape: Tape) -> Event:
    """The event of case c at site s."""
    return Event(
        cases.level[s, c],
        cases.log_z[s, c],
        cases.factual[c],
        cases.counterfactual[c],
        cases.log_count[s],
        cases.below[s],
        cases.above[s],
        cases.origin[s],
        cases.exponent,
        sites.owner,
        sites.fixed,
        law,
        tape,
    )


@inline
def _prior_and_top(
    site: Site, estimate: Array, prior: float, search: Search
) -> tuple[float, float]:
    """The weight that the prior has in the limits, and the log-likelihood of the estimate."""
    top = loglik(site, estimate, prior, search.gradient, search.info)
    if not math.isinf(top):
        return prior, top
    # The estimate is outside the usual prior, so its tail ends abruptly. The prior of such a tail
    # only keeps the estimate off the least shape, and has no place in the limits. The fall is
    # still measured from the estimate, so that the limits always hold it.
    return 0.0, loglik(site, estimate, 0.0, search.gradient, search.info)


@helper
def _value(event: Event, quantity: int, coef: Array) -> float:
    return event.tape.value[evaluate(event, quantity, coef)]


@helper
def _value_and_half_width(region: Region, quantity: int, start: Start) -> tuple[float, float]:
    """A quantity, and how far its limits would lie if it were linear and the likelihood normal."""
    tape = region.event.tape
    entry = evaluate(region.event, quantity, start.coef)
    variance = 0.0
    for k in range(len(start.coef)):
        for m in range(len(start.coef)):
            variance += tape.gradient[entry, k] * start.bread[k, m] * tape.gradient[entry, m]
    return tape.value[entry], math.sqrt(2.0 * region.drop * variance)


@helper
def _limits_from(
    region: Region, quantity: int, start: Start, search: Search
) -> tuple[float, float]:
    """The extremes that can be reached from `start`, which may be moved."""
    lower = np.nan
    upper = np.nan
    # At the start the event may be impossible in one climate or both. Each round seeks a point
    # where it is possible in one more.
    for attempt in range(3):
        value = _value(region.event, quantity, start.coef)
        if math.isfinite(value):
            break
        if value == -np.inf:
            lower = value
        if value == np.inf:
            upper = value
        if attempt == 2:
            return lower, upper
        support = _support_behind(quantity, value)
        guard = NO_GUARD if math.isnan(value) else _guard(quantity, support)
        reached = _seek_zero(region, support, 1.0, guard, start, search)
        if math.isnan(reached):
            return lower, upper
        if reached < np.inf:  # There is no such point, so the quantity has one value throughout.
            return value, value
        copy(start.coef, search.coef)

    no_guard = np.int64(NO_GUARD)  # A literal would have the search compiled a second time.
    if math.isnan(lower):
        lower = _limit(region, quantity, -1.0, no_guard, start, search)
    if math.isnan(upper):
        upper = _limit(region, quantity, 1.0, no_guard, start, search)
    if quantity == LOG_RATIO and not lower <= 0.0:
        lower = _limit_past_no_change(region, lower, -1.0, start, search)
    if quantity == LOG_RATIO and not upper >= 0.0:
        upper = _limit_past_no_change(region, upper, 1.0, start, search)
    return lower, upper


@helper
def _limit(
    region: Region, quantity: int, side: float, guard: int, start: Start, search: Search
) -> float:
    """The lower limit if `side` is -1 and the upper if 1, from a start where it is finite."""
    value, unit = _value_and_half_width(region, quantity, start)
    goal = value + side * unit * _FAR
    if quantity in (LOG_RATIO, LOG_Z):
        if _becomes_infinite(region, quantity, side, start, search):
            return side * np.inf
        unit = min(unit, _LONGEST_LOG_UNIT)
        goal = side * _FAR
    if unit <= 1e-12 * abs(value):  # No coefficient moves it.
        return value
    copy(search.coef, start.coef)
    aim = Aim(quantity, value, side * unit, goal, guard, _shape_weight(start))
    return extreme(region, aim, search)


@helper
def _limit_past_no_change(
    region: Region, found: float, side: float, start: Start, search: Search
) -> float:
    """A second try at a limit of the log ratio that was `found` short of 0, or NaN.

    A heavier tail also brings the ratio towards 1, and a search that goes that way can miss a
    change of the other sign. So `start` moves to such a change, and the search must keep its sign.
    """
    # A literal in place of these two would have the searches compiled a second time.
    ratio = np.int64(LOG_RATIO)
    no_guard = np.int64(NO_GUARD)
    onward = CHANGE if side > 0.0 else DECREASE
    value, half_width = _value_and_half_width(region, onward, start)
    if not value > -_ZERO_REACH * half_width:
        return found
    if _seek_zero(region, onward, 1.0, no_guard, start, search) != np.inf:
        return found
    copy(start.coef, search.coef)
    further = _value(region.event, ratio, start.coef)
    if math.isfinite(further):
        further = _limit(region, ratio, side, onward, start, search)
    return found if math.isnan(further) else further


@helper
def _becomes_infinite(
    region: Region, quantity: int, side: float, start: Start, search: Search
) -> bool:
    """Whether the region reaches an end of the support at which the quantity is infinite.

    The search for the limit itself could stop short of that end, at a local extreme.
    """
    event = region.event
    support = _support_behind(quantity, side)
    if support == FACTUAL_SUPPORT and math.isnan(event.level):
        return False  # An event that is defined by its period is always possible.
    if quantity == LOG_Z and side < 0.0:
        return False
    room, half_width = _value_and_half_width(region, support, start)
    if not (room > 0.0 and (start.at_edge or room < _ZERO_REACH * half_width)):
        return False
    reached = _seek_zero(region, support, -1.0, _guard(quantity, support), start, search)
    if reached == -np.inf:
        return side * _value(event, quantity, search.coef) == np.inf
    if math.isnan(reached):  # The search can fail as the support closes in on an observed value.
        reached = _value(event, support, search.coef)
    return start.at_edge and reached < _TOUCHING and event.above == 0.0


@helper
def _seek_zero(
    region: Region, quantity: int, direction: float, guard: int, start: Start, search: Search
) -> float:
    """Raise a quantity past 0, or with direction -1 lower it. Infinite if it got there."""
    value, half_width = _value_and_half_width(region, quantity, start)
    copy(search.coef, start.coef)
    aim = Aim(quantity, value, direction * half_width, 0.0, guard, _shape_weight(start))
    return extreme(region, aim, search)


@inline
def _shape_weight(start: Start) -> float:
    """The least shape traps any search that comes near, so only one that starts there may."""
    return 0.05 if start.at_edge else 4.0


@helper
def _support_behind(quantity: int, sign: float) -> int:
    """The support that has ended where the quantity is infinite with this sign."""
    if quantity == LOG_RATIO and sign > 0.0:
        return COUNTERFACTUAL_SUPPORT
    return FACTUAL_SUPPORT


@helper
def _guard(quantity: int, support: int) -> int:
    """While a ratio's event leaves or enters one support, it must stay inside the other."""
    if quantity != LOG_RATIO:
        return NO_GUARD
    return FACTUAL_SUPPORT if support == COUNTERFACTUAL_SUPPORT else COUNTERFACTUAL_SUPPORT


# At the least shape the support ends on the largest value, and the likelihood has a second peak.
# The region may then have a second piece, which a search from the estimate would not find.


@helper
def _room_above_edge(site: Site, coef: Array) -> float:
    """How far the mean shape lies above the law's least."""
    room = -site.law.min_shape
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            room += site.design_mean[k] * coef[k]
    return room


@helper
def _may_reach_edge(site: Site, estimate: Array, bread: Array, drop: float) -> bool:
    """Whether the least shape is near enough for the likelihood there to matter."""
    if not math.isnan(site.fixed[SHAPE]) or math.isinf(site.law.min_shape):
        return False
    variance = 0.0
    for k in range(len(estimate)):
        for m in range(len(estimate)):
            if site.owner[k] == SHAPE and site.owner[m] == SHAPE:
                variance += site.design_mean[k] * bread[k, m] * site.design_mean[m]
    half_width = math.sqrt(2.0 * drop * variance)
    return _room_above_edge(site, estimate) < max(EDGE_REACH * half_width, EDGE_NEAR)


@helper
def _loglik_at_held_shape(
    site: Site, coef: Array, prior: float, gradient: Array, info: Array
) -> float:
    """`loglik`, with derivatives that keep a climb from moving the shape."""
    value = loglik(site, coef, prior, gradient, info)
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            gradient[k] = 0.0
        for m in range(k + 1):
            if site.owner[k] == SHAPE or site.owner[m] == SHAPE:
                info[k, m] = 1.0 if k == m else 0.0
    return value


_climb_at_held_shape = climber(_loglik_at_held_shape, 1e-6)


@helper
def _move_to_edge(site: Site, estimate: Array, floor: float, search: Search) -> float:
    """Lower the shape in steps to the edge, with the best other coefficients at each.

    Returns the log-likelihood there, or -inf if it fell far under the floor on the way.
    """
    coef = search.coef
    copy(coef, estimate)
    room = min(_room_above_edge(site, estimate), 1.0)
    while True:
        room *= 0.6 if room > 0.1 else 0.2
        set_shape(site, site.law.min_shape + room, coef)
        _cover_sample(site, 0.1 * room, search)
        _climb_at_held_shape(site, 0.0, search)
        height = _cover_sample(site, 1e-9, search)
        if not height > floor - _DIP:
            return -np.inf
        if room < _EDGE_ROOM:
            return height


@helper
def _cover_sample(site: Site, step: float, search: Search) -> float:
    """Stretch the law in growing steps until it holds all values. Returns the log-likelihood."""
    height = loglik(site, search.coef, 0.0, search.gradient, search.info)
    while step < 8.0 and not height > -np.inf:
        if math.isnan(site.fixed[LOG_SCALE]):
            add_constant(site, LOG_SCALE, step, search.coef)
        else:
            add_constant(site, LOCATION, step * math.exp(site.fixed[LOG_SCALE]), search.coef)
        step *= 2.0
        height = loglik(site, search.coef, 0.0, search.gradient, search.info)
    return height
