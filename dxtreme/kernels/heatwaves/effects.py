"""Positive-stable random effects and their weights (Reich, Shaby and Cooley, 2.2 to 2.6)."""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import exp
from dxtreme.kernels.options import Array, helper, inline, kernel

#: A kernel is cut this many bandwidths from its centre, where it has fallen to 1.5e-8.
REACH = 6.0


class Weights(NamedTuple):
    """K ** (1 / alpha) of one season. A knot weighs on days from `ahead` before it to `behind`."""

    ahead: int
    behind: int
    #: Its logarithm is `peak + lag * (slope + lag * bend)`, and `first` more for the knot of day 0.
    peak: float
    slope: float
    bend: float
    first: float


@helper
def weights_of(markov: bool, alpha: float, gamma: float, length: int) -> Weights:
    """By (2.6), or by (2.4) with a Gaussian kernel and a knot on every day."""
    if markov:
        peak = math.log1p(-gamma) / alpha
        return Weights(0, length - 1, peak, math.log(gamma) / alpha, 0.0, -peak)
    reach, total = int(REACH * gamma), 1.0
    for lag in range(1, reach + 1):
        total += 2.0 * exp(-0.5 * (lag / gamma) ** 2)
    return Weights(reach, reach, -math.log(total) / alpha, 0.0, -0.5 / (gamma**2 * alpha), 0.0)


@inline
def log_weight(w: Weights, knot: int, day: int) -> float:
    """-inf beyond the knot's reach."""
    lag = day - knot
    value = w.peak + lag * (w.slope + lag * w.bend) + (w.first if knot == 0 else 0.0)
    return value if -w.ahead <= lag <= w.behind else -np.inf


@inline
def knots_of(w: Weights, day: int) -> tuple[int, int]:
    """The first knot that weighs on a day, and the one after the last."""
    return max(day - w.behind, -w.ahead), day + w.ahead + 1


@inline
def weighted(w: Weights, knot: int, day: int, table: Array) -> float:
    """The weight itself, from `fill_table`."""
    return table[day - knot + w.ahead] if knot else exp(log_weight(w, 0, day))


@helper
def fill_table(w: Weights, table: Array) -> None:
    """The weight at each lag."""
    for k in range(w.ahead + w.behind + 1):
        lag = k - w.ahead
        table[k] = exp(w.peak + lag * (w.slope + lag * w.bend))


@kernel
def stable(alpha: float, rng: np.random.Generator) -> float:
    """A draw with Laplace transform exp(-t ** alpha), by Kanter's formula."""
    u = math.pi * (1.0 - rng.random())
    log_rest = (1.0 - alpha) * math.log(math.sin((1.0 - alpha) * u) / rng.standard_exponential())
    return exp((log_rest - math.log(math.sin(u))) / alpha) * math.sin(alpha * u)


@kernel
def draw_seasons(
    markov: bool, alpha: Array, gamma: Array, length: int, rng: np.random.Generator
) -> Array:
    """Unit Frechet values by (2.2), for one season with each alpha and gamma."""
    values = np.empty((len(alpha), length))
    for season in range(len(alpha)):
        w = weights_of(markov, alpha[season], gamma[season], length)
        table, effects = np.empty(w.ahead + w.behind + 1), np.empty(length + 2 * w.ahead)
        fill_table(w, table)
        for k in range(len(effects)):
            effects[k] = stable(alpha[season], rng)
        for day in range(length):
            (first, end), total = knots_of(w, day), 0.0
            for knot in range(first, end):
                total += weighted(w, knot, day, table) * effects[knot + w.ahead]
            values[season, day] = (total / rng.standard_exponential()) ** alpha[season]
    return values
