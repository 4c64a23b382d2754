"""The quantities that get profile limits, as functions of one site's coefficients.

They are a return level, and what an attribution reports (Philip et al. 2020). A level y has the
reduced value r = (y exp(-scaling) - location) / scale, and the law turns r into log z, the
logarithm of the unit Frechet scale. The search for a limit needs the gradient and the Hessian of a
quantity, so each step of a calculation carries them along by the chain rule.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.margins.laws import Curve, Law
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.kernels.options import Array, helper, stage

#: The event's level, its log z in the factual climate, the logarithm of the probability ratio, and
#: the change in intensity.
LEVEL, LOG_Z, LOG_RATIO, CHANGE = range(4)
#: These two are positive while the event lies inside the support of that climate's law.
FACTUAL_SUPPORT, COUNTERFACTUAL_SUPPORT = 4, 5
#: Minus the change.
DECREASE = 6
#: The event's level over the equally rare counterfactual one.
FACTOR = 7

_TAPE_LENGTH = 32

#: The entries of the tape that hold location, log scale, shape and scaling in one climate.
Climate = tuple[int, int, int, int]


class Tape(NamedTuple):
    """The intermediate results of one calculation, each with its derivatives in the coefficients.

    Helpers cannot allocate, so each result is an entry of these arrays, and is passed by its
    position. Hessians hold only their lower triangle.
    """

    value: Array
    gradient: Array
    hessian: Array
    #: How many entries are in use, as an array of one number.
    used: Array


class Event(NamedTuple):
    """An event at one site, in two climates. A return level is an event in the factual one."""

    #: One of these two is NaN, and follows from the other in the factual climate.
    level: float
    log_z: float
    #: The rows of the design at the covariates of each climate.
    factual: Array
    counterfactual: Array
    #: The logarithm of the number of blocks, or of Pareto excesses, in a year.
    log_count: float
    #: The chances that a block's value is not from the law, but lies below or above all of it.
    below: float
    above: float
    #: The value from which levels are measured, which is the threshold of a Pareto fit.
    origin: float
    #: If this is not 0, the law is that of logarithms, and its level y stands for the value
    #: sign(exponent) exp(exponent y). A change is the difference of two such values.
    exponent: float
    #: These three are those of the `Site`.
    owner: Array
    fixed: Array
    law: Law
    tape: Tape


@helper
def evaluate(event: Event, quantity: int, coef: Array) -> int:
    """Work out one quantity, and return its entry in the event's tape."""
    tape = event.tape
    tape.used[0] = 0
    now = _climate(event, event.factual, coef)
    if math.isnan(event.level):
        log_z = _constant(tape, event.log_z)
        reduced = _reduced_from_log_z(event, log_z, now[SHAPE])
        level = _level_from_reduced(event, reduced, now)
    else:
        level = _constant(tape, event.level)
        reduced = _reduced_from_level(event, level, now)
        log_z = _log_z_from_reduced(event, reduced, now[SHAPE])
    if quantity == LEVEL:
        return level
    if quantity == LOG_Z:
        return log_z
    if quantity == FACTUAL_SUPPORT:
        return _support(event, reduced, now[SHAPE])

    then = _climate(event, event.counterfactual, coef)
    if quantity in (CHANGE, DECREASE, FACTOR):
        # With one shape, equally rare levels have the same reduced value, also beyond the support.
        if _shapes_differ(event):
            reduced = _reduced_from_log_z(event, log_z, then[SHAPE])
        equally_rare = _level_from_reduced(event, reduced, then)
        if event.exponent != 0.0:
            level = _value_of(event, level)
            equally_rare = _value_of(event, equally_rare)
        if quantity == FACTOR:
            return _factor(event, level, equally_rare)
        if quantity == DECREASE:
            return _add(tape, equally_rare, -1.0, level)
        return _add(tape, level, -1.0, equally_rare)
    reduced = _reduced_from_level(event, level, then)
    if quantity == COUNTERFACTUAL_SUPPORT:
        return _support(event, reduced, then[SHAPE])
    log_chance_now = _log_probability(event, log_z)
    log_chance_then = _log_probability(event, _log_z_from_reduced(event, reduced, then[SHAPE]))
    return _add(tape, log_chance_now, -1.0, log_chance_then)


@helper
def _climate(event: Event, design: Array, coef: Array) -> Climate:
    """The parameters at one row of the design."""
    tape = event.tape
    first = tape.used[0]
    for parameter in range(4):
        is_fixed = parameter != SCALING and not math.isnan(event.fixed[parameter])
        _constant(tape, event.fixed[parameter] if is_fixed else 0.0)
    for k in range(len(coef)):
        tape.value[first + event.owner[k]] += design[k] * coef[k]
        tape.gradient[first + event.owner[k], k] = design[k]
    shape = first + SHAPE
    if event.law.shape_per_scale != 0.0:
        shape = _times_exp(tape, _constant(tape, event.law.shape_per_scale), 1.0, first + LOG_SCALE)
    return first + LOCATION, first + LOG_SCALE, shape, first + SCALING


@helper
def _value_of(event: Event, level: int) -> int:
    exponent = event.exponent
    value = math.copysign(math.exp(exponent * event.tape.value[level]), exponent)
    return _chain_one(event.tape, level, value, exponent * value, exponent**2 * value)


@helper
def _factor(event: Event, level: int, base: int) -> int:
    a = event.tape.value[level] + event.origin
    b = event.tape.value[base] + event.origin
    curve = (a / b, 1.0 / b, -a / b**2, 0.0, -1.0 / b**2, 2.0 * a / b**3)
    return _chain(event.tape, level, base, curve)


@helper
def _shapes_differ(event: Event) -> bool:
    differ = False
    deciding = SHAPE if event.law.shape_per_scale == 0.0 else LOG_SCALE
    for k in range(len(event.owner)):
        differ |= event.owner[k] == deciding and event.factual[k] != event.counterfactual[k]
    return differ


@helper
def _reduced_from_level(event: Event, level: int, climate: Climate) -> int:
    tape = event.tape
    if event.owner[-1] == SCALING:
        level = _times_exp(tape, level, -1.0, climate[SCALING])
    excess = _add(tape, level, -1.0, climate[LOCATION])
    return _times_exp(tape, excess, -1.0, climate[LOG_SCALE])


@helper
def _level_from_reduced(event: Event, reduced: int, climate: Climate) -> int:
    tape = event.tape
    excess = _times_exp(tape, reduced, 1.0, climate[LOG_SCALE])
    level = _add(tape, climate[LOCATION], 1.0, excess)
    if event.owner[-1] == SCALING:
        return _times_exp(tape, level, 1.0, climate[SCALING])
    return level


@helper
def _reduced_from_log_z(event: Event, log_z: int, shape: int) -> int:
    tape = event.tape
    return _chain(tape, log_z, shape, event.law.quantile(tape.value[log_z], tape.value[shape]))


@helper
def _log_z_from_reduced(event: Event, reduced: int, shape: int) -> int:
    tape = event.tape
    curve = event.law.log_frechet(tape.value[reduced], tape.value[shape])
    return _chain(tape, reduced, shape, curve)


@helper
def _support(event: Event, reduced: int, shape: int) -> int:
    tape = event.tape
    slope = event.law.support_slope
    by_reduced = slope * tape.value[shape]
    by_shape = slope * tape.value[reduced]
    value = 1.0 + by_reduced * tape.value[reduced]
    return _chain(tape, reduced, shape, (value, by_reduced, by_shape, 0.0, slope, 0.0))


@helper
def _log_probability(event: Event, log_z: int) -> int:
    """log(1 - exp(-count / z)), for the chance of exceeding the level in a year."""
    tape = event.tape
    if event.below + event.above > 0.0:
        log_z = _with_atom(event, log_z)
    log_rate = event.log_count - tape.value[log_z]
    if log_rate < -40.0:  # The chance equals the rate.
        return _chain_one(tape, log_z, log_rate, -1.0, 0.0)
    rate = math.exp(min(log_rate, 6.0))
    value = math.log(-math.expm1(-rate))
    slope = -rate / math.expm1(rate)
    return _chain_one(tape, log_z, value, slope, -slope * (1.0 + slope - rate))


@helper
def _with_atom(event: Event, log_z: int) -> int:
    """log z under the distribution function below + (1 - below - above) exp(-1 / z)."""
    tape = event.tape
    share = 1.0 - event.below - event.above
    own = tape.value[log_z]
    if own > 40.0 and event.above == 0.0:
        return _chain_one(tape, log_z, own - math.log(share), 1.0, 0.0)
    own_rate = math.exp(min(-own, 3.0))
    exceedance = event.above - share * math.expm1(-own_rate)
    rate = -math.log1p(-exceedance)
    slope = share * own_rate * math.exp(-own_rate) / ((1.0 - exceedance) * rate)
    curvature = slope * (own_rate - 1.0 + slope * (1.0 - rate))
    return _chain_one(tape, log_z, -math.log(rate), slope, curvature)


# Arithmetic on the entries of a tape.


@stage
def new_tape(size: int) -> Tape:
    """An empty tape for so many coefficients."""
    gradient = np.zeros((_TAPE_LENGTH, size))
    hessian = np.zeros((_TAPE_LENGTH, size, size))
    return Tape(np.zeros(_TAPE_LENGTH), gradient, hessian, np.zeros(1, np.int64))


@helper
def _constant(tape: Tape, value: float) -> int:
    """A new entry whose derivatives are 0."""
    new = tape.used[0]
    tape.used[0] = new + 1
    tape.value[new] = value
    for k in range(tape.gradient.shape[1]):
        tape.gradient[new, k] = 0.0
        for m in range(k + 1):
            tape.hessian[new, k, m] = 0.0
    return new


@helper
def _chain(tape: Tape, a: int, b: int, curve: Curve) -> int:
    """A new entry for a function f of the entries a and b, from its value and derivatives."""
    value, f_a, f_b, f_aa, f_ab, f_bb = curve
    gradient = tape.gradient
    hessian = tape.hessian
    new = tape.used[0]
    tape.used[0] = new + 1
    tape.value[new] = value
    for k in range(gradient.shape[1]):
        gradient[new, k] = f_a * gradient[a, k] + f_b * gradient[b, k]
        with_a = f_aa * gradient[a, k] + f_ab * gradient[b, k]
        with_b = f_ab * gradient[a, k] + f_bb * gradient[b, k]
        for m in range(k + 1):
            carried = f_a * hessian[a, k, m] + f_b * hessian[b, k, m]
            hessian[new, k, m] = carried + with_a * gradient[a, m] + with_b * gradient[b, m]
    return new


@helper
def _chain_one(tape: Tape, a: int, value: float, slope: float, curvature: float) -> int:
    """`_chain` for a function of one entry."""
    return _chain(tape, a, a, (value, slope, 0.0, curvature, 0.0, 0.0))


@helper
def _add(tape: Tape, a: int, sign: float, b: int) -> int:
    """a + sign b."""
    value = tape.value[a] + sign * tape.value[b]
    return _chain(tape, a, b, (value, 1.0, sign, 0.0, 0.0, 0.0))


@helper
def _times_exp(tape: Tape, a: int, sign: float, b: int) -> int:
    """a exp(sign b), for a sign of 1 or -1."""
    factor = math.exp(sign * tape.value[b])
    value = tape.value[a] * factor
    return _chain(tape, a, b, (value, factor, sign * value, 0.0, sign * factor, value))
