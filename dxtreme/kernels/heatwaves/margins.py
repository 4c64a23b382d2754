"""Censored Pareto margins of one site's seasons (Reich, Shaby and Cooley, 2.1).

Each day is described by `level`, the logarithm of -log F, which is -log X of the paper.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import exp, log
from dxtreme.kernels.elementary.linear import add_multiple
from dxtreme.kernels.options import Array, helper, inline

BELOW, SCALE, SHAPE, ALPHA, GAMMA = range(5)
#: Rows of the scratch space: the level and its slopes in the three marginal predictors, and for
#: exceedances log |d level / d y| and its slopes.
LEVEL, JACOBIAN, ROWS = 0, 4, 8

#: Outside these limits the likelihood counts as 0. Smaller alpha would underflow, a wider kernel
#: spans the season, and the rest is independence to all intents.
ALPHA_LIMITS, SHAPE_LIMITS = (0.05, 0.995), (-0.95, 2.0)
KERNEL_LIMITS, MARKOV_LIMITS = (0.2, 15.0), (0.005, 0.995)


class Seasons(NamedTuple):
    """Days run season by season, each of the same `length`."""

    #: Over the threshold. Up to 0 is censored, and NaN is missing.
    excess: Array
    #: The days that exceed.
    hot: Array
    length: int
    #: As in `likelihood.Site`, for five parameters. Alpha and gamma are constant in a season.
    design: Array
    owner: Array
    fixed: Array
    markov: bool


@inline
def predictor(seasons: Seasons, coef: Array, parameter: int, day: int) -> float:
    """On the link scale."""
    total = 0.0 if np.isnan(seasons.fixed[parameter]) else seasons.fixed[parameter]
    for k in range(len(coef)):
        if seasons.owner[k] == parameter:
            total += coef[k] * seasons.design[k, day]
    return total


@helper
def dependence(seasons: Seasons, coef: Array, season: int) -> tuple[float, float]:
    """Alpha and gamma. Alpha is NaN if either is outside its limits."""
    alpha = 1.0 / (1.0 + math.exp(-predictor(seasons, coef, ALPHA, season * seasons.length)))
    gamma = math.exp(predictor(seasons, coef, GAMMA, season * seasons.length))
    low, high = MARKOV_LIMITS if seasons.markov else KERNEL_LIMITS
    gamma = gamma / (1.0 + gamma) if seasons.markov else gamma
    inside = ALPHA_LIMITS[0] <= alpha <= ALPHA_LIMITS[1] and low <= gamma <= high
    return alpha if inside else np.nan, gamma


@helper
def fill_margins(seasons: Seasons, coef: Array, weight: Array, work: Array) -> bool:
    """False if an exceedance of a season with any `weight` lies outside the support."""
    level, slope = work[LEVEL], work[LEVEL + 1 + BELOW]
    base = 0.0 if np.isnan(seasons.fixed[BELOW]) else seasons.fixed[BELOW]
    for t in range(len(level)):
        level[t] = base
    for k in range(len(coef)):
        if seasons.owner[k] == BELOW:
            add_multiple(level, coef[k], seasons.design[k])
    for t in range(len(level)):
        odds = exp(-level[t])
        rate = odds * (1.0 - 0.5 * odds) if odds < 1e-6 else log(1.0 + odds)
        level[t], slope[t] = log(rate), -odds / ((1.0 + odds) * rate)
    for t in seasons.hot:
        if weight[t // seasons.length] > 0.0 and not _fill_exceedance(seasons, coef, t, work):
            return False
    return True


@helper
def _fill_exceedance(seasons: Seasons, coef: Array, t: int, work: Array) -> bool:
    """From (4.2), with h = log1p(shape r) / shape, so that P(Y > y) = (1 - below) exp(-h)."""
    below = 1.0 / (1.0 + math.exp(-predictor(seasons, coef, BELOW, t)))
    log_scale, shape = predictor(seasons, coef, SCALE, t), predictor(seasons, coef, SHAPE, t)
    r = seasons.excess[t] * math.exp(-log_scale)
    x = shape * r
    if not (x > -1.0 and SHAPE_LIMITS[0] <= shape <= SHAPE_LIMITS[1]):
        return False
    h, by_shape = r * (1.0 - x * (0.5 - x / 3.0)), r * r * (x * (2.0 / 3.0 - 0.75 * x) - 0.5)
    if abs(x) > 1e-4:
        h = math.log1p(x) / shape
        by_shape = (r / (1.0 + x) - h) / shape
    by_scale, tail = -r / (1.0 + x), (1.0 - below) * math.exp(-h)
    rate = -math.log1p(-tail)
    stretch = tail / ((1.0 - tail) * rate)  # d level / d log(tail).
    bend = 1.0 / (1.0 - tail) - stretch
    work[LEVEL, t], work[JACOBIAN, t] = math.log(rate), math.log(stretch) - log_scale - shape * h
    for j, tail_slope in enumerate((-below, -by_scale, -by_shape)):
        work[LEVEL + 1 + j, t], work[JACOBIAN + 1 + j, t] = stretch * tail_slope, bend * tail_slope
    work[JACOBIAN + 1 + SCALE, t] -= 1.0 + shape * by_scale
    work[JACOBIAN + 1 + SHAPE, t] -= h + shape * by_shape
    return tail > 1e-12
