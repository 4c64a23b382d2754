"""Profile-likelihood limits of an event's rarity, probability ratio and change at one site."""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels.attribution.quantities import (
    COUNTERFACTUAL_SUPPORT,
    FACTUAL_SUPPORT,
    LOG_RATIO,
    LOG_Z,
    Event,
    evaluate,
)
from dxtreme.kernels.attribution.region import FLOOR, QUANTITY, Region, extreme
from dxtreme.kernels.attribution.tape import new_tape
from dxtreme.kernels.linear import copy
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.likelihood import loglik, site_of_rows
from dxtreme.kernels.newton import Search, new_search
from dxtreme.kernels.options import Array, gufunc, helper

# An end of the support is sought only if its distance is under this many times the linear reach.
_NEAR = 2.0


@helper
def _value_and_error(
    event: Event, quantity: int, coef: Array, covariance: Array
) -> tuple[float, float]:
    """A quantity, and its standard error by the delta method."""
    entry, variance = evaluate(event, quantity, coef), 0.0
    gradient = event.tape.gradient[entry]
    for k in range(len(coef)):
        for m in range(len(coef)):
            variance += gradient[k] * covariance[k, m] * gradient[m]
    return event.tape.value[entry], math.sqrt(variance)


@helper
def _limit(
    region: Region,
    quantity: int,
    side: float,
    estimate: Array,
    bread: Array,
    prior: float,
    drop: float,
    search: Search,
) -> float:
    """One limit. It is infinite if the region holds a point where the quantity is."""
    event, coef = region.event, search.coef
    copy(coef, estimate)
    value, error = _value_and_error(event, quantity, coef, bread)
    if math.isnan(value) or side * value == np.inf:
        return value
    if math.isinf(value):  # Start from a point of the region where the event is possible.
        support = _support_behind(quantity, value)
        spread = _value_and_error(event, support, coef, bread)[1]
        region.state[QUANTITY] = support
        reached = extreme(region, prior, search, spread, drop, 0.0)
        value, error = _value_and_error(event, quantity, coef, bread)
        if not math.isfinite(value):
            return np.nan if math.isnan(reached) else value
    elif quantity == LOG_RATIO or (quantity == LOG_Z and side > 0.0):
        # The quantity can have a local extreme short of the points where it is infinite.
        support = _support_behind(quantity, side)
        room, spread = _value_and_error(event, support, coef, bread)
        if 0.0 < room < _NEAR * spread * math.sqrt(2.0 * drop):
            region.state[QUANTITY] = support
            crossed = extreme(region, prior, search, -spread, drop, 0.0) <= 0.0
            if crossed and side * _value_and_error(event, quantity, coef, bread)[0] == np.inf:
                return side * np.inf
            copy(coef, estimate)
    if error < 1e-12 * abs(value) or error == 0.0:
        return value
    region.state[QUANTITY] = quantity
    return extreme(region, prior, search, side * error, drop, side * np.inf)


@helper
def _support_behind(quantity: int, sign: float) -> int:
    """The climate whose support ends where the quantity is infinite with this sign."""
    return COUNTERFACTUAL_SUPPORT if quantity == LOG_RATIO and sign > 0.0 else FACTUAL_SUPPORT


@helper
def _inflation(event: Event, quantity: int, coef: Array, bread: Array, covariance: Array) -> float:
    """A composite likelihood falls too fast, by the ratio of the sandwich to the naive variance."""
    value, naive = _value_and_error(event, quantity, coef, bread)
    if math.isinf(value):
        quantity = _support_behind(quantity, value)
        naive = _value_and_error(event, quantity, coef, bread)[1]
    robust = _value_and_error(event, quantity, coef, covariance)[1]
    return (robust / naive) ** 2 if naive > 0.0 else 1.0


def _site_limits(
    y: Array,
    block: Array,
    density: Array,
    exposure: Array,
    estimate: Array,
    bread: Array,
    covariance: Array,
    prior: float,
    level: float,
    log_z: float,
    log_count: float,
    below: float,
    above: float,
    factual: Array,
    counterfactual: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    critical: float,
    quantities: Array,
    lower_out: Array,
    upper_out: Array,
) -> None:
    for q in range(len(quantities)):
        lower_out[q] = upper_out[q] = np.nan
    if not math.isfinite(estimate[0] + (log_z if math.isnan(level) else level)):
        return
    site, size = (
        site_of_rows(GEV_LAW, y, block, density, exposure, weight, design, owner, fixed),
        len(owner),
    )
    tape, search = new_tape(size), new_search(size)
    event = Event(
        level, log_z, factual, counterfactual, log_count, below, above, owner, fixed, tape
    )
    region = Region(site, event, owner, np.zeros(5), np.zeros((size, size)))
    centre = estimate.copy()
    top = loglik(site, centre, prior, search.gradient, search.info)
    if math.isinf(top):  # The prior of a tail that ends abruptly only keeps the estimate off -1.
        prior, top = 0.0, loglik(site, centre, 0.0, search.gradient, search.info)
    for q in range(len(quantities)):
        drop = 0.5 * critical * _inflation(event, quantities[q], centre, bread, covariance)
        region.state[FLOOR] = top - drop
        for side in (-1.0, 1.0):
            limit = _limit(region, quantities[q], side, centre, bread, prior, drop, search)
            (lower_out if side < 0.0 else upper_out)[q] = limit


@functools.cache
def _gufunc() -> Any:
    return gufunc(
        _site_limits,
        "void(f8[:], i8[:], f8[:], f8[:], f8[:], f8[:, :], f8[:, :], f8, f8, f8, f8, f8, f8, "
        "f8[:], f8[:], f8[:], f8[:, :], i8[:], f8[:], f8, i8[:], f8[:], f8[:])",
        "(n),(n),(n),(n),(p),(p,p),(p,p),(),(),(),(),(),(),(p),(p),(b),(p,b),(p),(j),(),(q)"
        "->(q),(q)",
    )


def event_limits(*arguments: Any) -> tuple[Array, Array]:
    """The lower and upper limits of each quantity, from the inputs of `_site_limits`."""
    with np.errstate(all="ignore"):
        return _gufunc()(*arguments)
