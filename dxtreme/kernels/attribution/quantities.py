"""What an attribution reports, as functions of a site's coefficients (Philip et al. 2020).

A level y has the reduced value r = (y exp(-scaling) - location) / scale, and the value
log z = log(1 + shape r) / shape on the logarithm of the unit Frechet scale.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.attribution.tape import Tape, add, chain, constant, times_exp
from dxtreme.kernels.margins.gev_constraint import growth
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.kernels.options import Array, helper

#: The event's log z in the factual climate, the logarithm of the probability ratio, the change in
#: intensity, and the event's level. The last two quantities are 1 + shape r in each climate,
#: which is positive while the event lies inside the support.
LOG_Z, LOG_RATIO, CHANGE, LEVEL, FACTUAL_SUPPORT, COUNTERFACTUAL_SUPPORT = range(6)


class Event(NamedTuple):
    """An event in two climates. `owner` and `fixed` are those of the `Site`."""

    #: One of these two is NaN, and follows from the other in the factual climate.
    level: float
    log_z: float
    #: The designs at the covariates of each climate.
    factual: Array
    counterfactual: Array
    #: The logarithm of the number of blocks, or of Pareto excesses, in a year.
    log_count: float
    #: The chances that a block's value is not from the GEV, but lies below or above all of it.
    below: float
    above: float
    owner: Array
    fixed: Array
    tape: Tape


@helper
def evaluate(event: Event, quantity: int, coef: Array) -> int:
    """One quantity, as an entry of the event's tape."""
    tape = event.tape
    tape.used[0] = 0
    now = _climate(event, event.factual, coef)
    if math.isnan(event.level):
        log_z = constant(tape, event.log_z)
        reduced = _reduced_from_log_z(tape, log_z, now[SHAPE])
        level = _level(tape, reduced, now)
    else:
        level = constant(tape, event.level)
        reduced = _reduced(tape, level, now)
        log_z = _log_z(tape, reduced, now[SHAPE])
    if quantity == LOG_Z:
        return log_z
    if quantity == LEVEL:
        return level
    if quantity == FACTUAL_SUPPORT:
        return _support(tape, reduced, now[SHAPE])
    then = _climate(event, event.counterfactual, coef)
    if quantity == CHANGE:
        # With one shape, equally rare levels have the same reduced value, also beyond the support.
        if _shapes_differ(event):
            reduced = _reduced_from_log_z(tape, log_z, then[SHAPE])
        return add(tape, level, -1.0, _level(tape, reduced, then))
    reduced = _reduced(tape, level, then)
    if quantity == COUNTERFACTUAL_SUPPORT:
        return _support(tape, reduced, then[SHAPE])
    log_p0 = _log_probability(event, _log_z(tape, reduced, then[SHAPE]))
    return add(tape, _log_probability(event, log_z), -1.0, log_p0)


@helper
def _climate(event: Event, x: Array, coef: Array) -> tuple[int, int, int, int]:
    """Location, log scale, shape and scaling at the design `x`."""
    tape, first = event.tape, event.tape.used[0]
    for j in range(4):
        constant(tape, 0.0 if j == SCALING or math.isnan(event.fixed[j]) else event.fixed[j])
    for k in range(len(coef)):
        tape.value[first + event.owner[k]] += x[k] * coef[k]
        tape.gradient[first + event.owner[k], k] = x[k]
    return first + LOCATION, first + LOG_SCALE, first + SHAPE, first + SCALING


@helper
def _shapes_differ(event: Event) -> bool:
    differ = False
    for k in range(len(event.owner)):
        differ |= event.owner[k] == SHAPE and event.factual[k] != event.counterfactual[k]
    return differ


@helper
def _reduced(tape: Tape, level: int, climate: tuple[int, int, int, int]) -> int:
    excess = add(tape, times_exp(tape, level, -1.0, climate[SCALING]), -1.0, climate[LOCATION])
    return times_exp(tape, excess, -1.0, climate[LOG_SCALE])


@helper
def _level(tape: Tape, reduced: int, climate: tuple[int, int, int, int]) -> int:
    unscaled = add(tape, climate[LOCATION], 1.0, times_exp(tape, reduced, 1.0, climate[LOG_SCALE]))
    return times_exp(tape, unscaled, 1.0, climate[SCALING])


@helper
def _support(tape: Tape, reduced: int, shape: int) -> int:
    r, xi = tape.value[reduced], tape.value[shape]
    return chain(tape, reduced, shape, 1.0 + xi * r, (xi, r), (0.0, 1.0, 0.0))


@helper
def _reduced_from_log_z(tape: Tape, log_z: int, shape: int) -> int:
    h, xi = tape.value[log_z], tape.value[shape]
    if math.isinf(h):  # An end of the support.
        r = -1.0 / xi if h * xi < 0.0 else h
        return chain(tape, log_z, shape, r, (0.0, xi**-2), (0.0, 0.0, -2.0 * xi**-3))
    r, by_shape, bend = growth(xi, h)
    t = math.exp(xi * h)
    return chain(tape, log_z, shape, r, (t, by_shape), (xi * t, h * t, bend))


@helper
def _log_z(tape: Tape, reduced: int, shape: int) -> int:
    """The inverse of `_reduced_from_log_z`, whose derivatives give these."""
    r, xi = tape.value[reduced], tape.value[shape]
    if xi * r <= -1.0:
        return constant(tape, r * np.inf)
    h, s = math.log1p(xi * r) / xi if xi != 0.0 else r, 1.0 / (1.0 + xi * r)
    _, rise, bend = growth(xi, h)
    by_shape = -rise * s
    bends = -xi * s * s, -r * s * s, -bend * s - by_shape * (2.0 * h + xi * by_shape)
    return chain(tape, reduced, shape, h, (s, by_shape), bends)


@helper
def _log_probability(event: Event, log_z: int) -> int:
    """log(1 - exp(-count / z)), for the chance of exceeding the level in a year."""
    tape = event.tape
    if event.below + event.above > 0.0:
        log_z = _with_atom(event, log_z)
    log_rate = event.log_count - tape.value[log_z]
    if log_rate < -40.0:
        return chain(tape, log_z, log_z, log_rate, (-1.0, 0.0), (0.0, 0.0, 0.0))
    rate = math.exp(min(log_rate, 6.0))
    k, value = rate / math.expm1(rate), math.log(-math.expm1(-rate))
    return chain(tape, log_z, log_z, value, (-k, 0.0), (k * (1.0 - k - rate), 0.0, 0.0))


@helper
def _with_atom(event: Event, log_z: int) -> int:
    """log z under the distribution function below + (1 - below - above) exp(-1 / z)."""
    tape, share = event.tape, 1.0 - event.below - event.above
    h = tape.value[log_z]
    if h > 40.0 and event.above == 0.0:
        return chain(tape, log_z, log_z, h - math.log(share), (1.0, 0.0), (0.0, 0.0, 0.0))
    e = math.exp(min(-h, 3.0))
    exceedance = event.above - share * math.expm1(-e)
    rate = -math.log1p(-exceedance)
    slope = share * e * math.exp(-e) / ((1.0 - exceedance) * rate)
    bend = slope * (e - 1.0 + slope * (1.0 - rate))
    return chain(tape, log_z, log_z, -math.log(rate), (slope, 0.0), (bend, 0.0, 0.0))
