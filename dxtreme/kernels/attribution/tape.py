"""Numbers with their gradient and Hessian in a site's coefficients, by the chain rule.

Helpers cannot allocate, so each number is an entry of a `Tape`, and is passed by its position.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.options import Array, helper, stage

_ENTRIES = 32


class Tape(NamedTuple):
    """The steps of one calculation. Hessians hold their lower triangle."""

    value: Array
    gradient: Array
    hessian: Array
    #: How many entries are in use, as an array of one.
    used: Array


@stage
def new_tape(size: int) -> Tape:
    """For so many coefficients."""
    gradient, hessian = np.zeros((_ENTRIES, size)), np.zeros((_ENTRIES, size, size))
    return Tape(np.zeros(_ENTRIES), gradient, hessian, np.zeros(1, np.int64))


@helper
def constant(tape: Tape, value: float) -> int:
    """A new entry without derivatives."""
    new = tape.used[0]
    tape.value[new], tape.used[0] = value, new + 1
    for k in range(tape.gradient.shape[1]):
        tape.gradient[new, k] = 0.0
        for m in range(k + 1):
            tape.hessian[new, k, m] = 0.0
    return new


@helper
def chain(
    tape: Tape,
    a: int,
    b: int,
    value: float,
    slopes: tuple[float, float],
    bends: tuple[float, float, float],
) -> int:
    """A function of two entries, from its value, its slopes, and its bends in aa, ab and bb."""
    new, gradient, hessian = tape.used[0], tape.gradient, tape.hessian
    tape.value[new], tape.used[0] = value, new + 1
    for k in range(gradient.shape[1]):
        gradient[new, k] = slopes[0] * gradient[a, k] + slopes[1] * gradient[b, k]
        with_a = bends[0] * gradient[a, k] + bends[1] * gradient[b, k]
        with_b = bends[1] * gradient[a, k] + bends[2] * gradient[b, k]
        for m in range(k + 1):
            carried = slopes[0] * hessian[a, k, m] + slopes[1] * hessian[b, k, m]
            hessian[new, k, m] = carried + with_a * gradient[a, m] + with_b * gradient[b, m]
    return new


@helper
def add(tape: Tape, a: int, sign: float, b: int) -> int:
    """a + sign b."""
    return chain(tape, a, b, tape.value[a] + sign * tape.value[b], (1.0, sign), (0.0, 0.0, 0.0))


@helper
def times_exp(tape: Tape, a: int, sign: float, b: int) -> int:
    """a exp(sign b), for a sign of 1 or -1."""
    factor = math.exp(sign * tape.value[b])
    value = tape.value[a] * factor
    return chain(tape, a, b, value, (factor, sign * value), (0.0, sign * factor, value))
