"""The censored pairwise likelihood of one site's days (Reich, Shaby and Cooley, 2.3)."""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import exp, log
from dxtreme.kernels.heatwaves.margins import (
    ALPHA,
    BELOW,
    JACOBIAN,
    KERNEL_LIMITS,
    LEVEL,
    ROWS,
    Seasons,
    dependence,
    fill_margins,
)
from dxtreme.kernels.options import LANES, Array, helper, inline, stage

# Knots further than this many bandwidths from both days weigh under 1e-7.
_REACH = 5.5
_NO_WEIGHT = -400.0


class Pairs(NamedTuple):
    """A site's pairs up to `max_lag`, and the scratch space for their sum."""

    seasons: Seasons
    max_lag: int
    #: Rows of the first day and of the multiplicity, and where each season and lag begins in them.
    listed: Array
    begins: Array
    #: Of each season.
    weight: Array
    #: (season, coefficient).
    scores: Array
    margins: Array
    #: By day: the slope in its level, and the pairs that it is in.
    days: Array
    #: By knot: log K of the two days and their slopes in gamma's predictor, the ratio of their
    #: K ** (1 / alpha), K itself, and then four results.
    knots: Array


@stage
def new_pairs(seasons: Seasons, max_lag: int, weight: Array) -> Pairs:
    """With room for the widest kernel."""
    n, most = len(seasons.excess), 2 * int(_REACH * KERNEL_LIMITS[1]) + max_lag + 2 * LANES
    scores = np.zeros((len(weight), len(seasons.owner)))
    work = np.zeros((ROWS, n)), np.zeros((2, n)), np.zeros((11, most))
    listed, begins = _list_pairs(seasons, max_lag)
    return Pairs(seasons, max_lag, listed, begins, weight, scores, work[0], work[1], work[2])


@stage
def _list_pairs(seasons: Seasons, max_lag: int) -> tuple[Array, Array]:
    """Most pairs are censored twice. Without a seasonal cycle, one stands for all in its season."""
    excess, length, design = seasons.excess, seasons.length, seasons.design
    listed, size = np.zeros((2, len(excess) * max_lag), np.int64), 0
    begins = np.zeros(len(excess) // length * max_lag + 1, np.int64)
    for k in range(len(begins) - 1):
        first, lag, quiet = k // max_lag * length, k % max_lag + 1, -1
        for t in range(first, first + length - lag):
            if math.isnan(excess[t] + excess[t + lag]):
                continue
            censored = max(excess[t], excess[t + lag]) <= 0.0
            alike, s = censored and quiet >= 0, listed[0, quiet]
            for j in range(len(design) if alike else 0):
                change = abs(design[j, t] - design[j, s]) + abs(
                    design[j, t + lag] - design[j, s + lag]
                )
                alike &= seasons.owner[j] != BELOW or change < 1e-11
            if alike:
                listed[1, quiet] += 1
            else:
                listed[0, size], listed[1, size] = t, 1
                quiet, size = size if censored else quiet, size + 1
        begins[k + 1] = size
    return listed, begins


@helper
def pair_loglik(pairs: Pairs, coef: Array, gradient: Array) -> float:
    """Also fills the gradient, and its share from each season."""
    seasons, total = pairs.seasons, 0.0
    if not fill_margins(seasons, coef, pairs.weight, pairs.margins):
        return -np.inf
    for k in range(len(coef)):
        gradient[k] = 0.0
    for season in range(len(pairs.weight)):
        alpha, gamma = dependence(seasons, coef, season)
        if math.isnan(alpha):
            return -np.inf
        if pairs.weight[season] > 0.0:
            total += pairs.weight[season] * _season_loglik(pairs, season, alpha, gamma)
            for k in range(len(coef)):
                gradient[k] += pairs.weight[season] * pairs.scores[season, k]
    return total


@helper
def _season_loglik(pairs: Pairs, season: int, alpha: float, gamma: float) -> float:
    seasons, level, (slope, count) = (
        pairs.seasons,
        pairs.margins[LEVEL],
        (pairs.days[0], pairs.days[1]),
    )
    first, end = season * seasons.length, (season + 1) * seasons.length
    for t in range(first, end):
        slope[t] = count[t] = 0.0
    total = by_alpha = by_gamma = 0.0
    for lag in range(1, pairs.max_lag + 1):
        size, run = (
            _fill_knots(seasons.markov, alpha, gamma, lag, pairs.knots),
            season * pairs.max_lag + lag,
        )
        for k in range(pairs.begins[run - 1], pairs.begins[run]):
            t, times = pairs.listed[0, k], pairs.listed[1, k]
            hot, hot_later = seasons.excess[t] > 0.0, seasons.excess[t + lag] > 0.0
            term = _pair((level[t], level[t + lag]), hot, hot_later, alpha, pairs.knots, size)
            total += times * term[0]
            by_alpha, by_gamma = by_alpha + times * term[3], by_gamma + times * term[4]
            slope[t], count[t] = slope[t] + times * term[1], count[t] + times
            slope[t + lag], count[t + lag] = (
                slope[t + lag] + times * term[2],
                count[t + lag] + times,
            )
    return total + _fill_scores(pairs, season, by_alpha * alpha * (1.0 - alpha), by_gamma)


@inline
def _fill_scores(pairs: Pairs, season: int, by_alpha: float, by_gamma: float) -> float:
    """Returns the sum of the Jacobians, which an exceedance has once in each of its pairs."""
    seasons, work, slope, count = pairs.seasons, pairs.margins, pairs.days[0], pairs.days[1]
    first, scores, total = season * seasons.length, pairs.scores[season], 0.0
    for k in range(len(scores)):
        by_own = by_alpha if seasons.owner[k] == ALPHA else by_gamma
        scores[k] = by_own * seasons.design[k, first] if seasons.owner[k] >= ALPHA else 0.0
    for t in range(first, first + seasons.length):
        if count[t] == 0.0:
            continue
        hot = seasons.excess[t] > 0.0
        total += count[t] * work[JACOBIAN, t] if hot else 0.0
        for k in range(len(scores)):
            j = seasons.owner[k]
            if j >= ALPHA or (j != BELOW and not hot):
                break
            own = count[t] * work[JACOBIAN + 1 + j, t] if hot else 0.0
            scores[k] += (slope[t] * work[LEVEL + 1 + j, t] + own) * seasons.design[k, t]
    return total


@helper
def _fill_knots(markov: bool, alpha: float, gamma: float, lag: int, knots: Array) -> int:
    """Returns their number."""
    size = _fill_log_weights(markov, gamma, lag, knots)
    for k in range(size):
        knots[4, k] = exp(min(max((knots[0, k] - knots[1, k]) / alpha, -300.0), 300.0))
        knots[5, k], knots[6, k] = exp(max(knots[0, k], -200.0)), exp(max(knots[1, k], -200.0))
    return size


@inline
def _fill_log_weights(markov: bool, gamma: float, lag: int, knots: Array) -> int:
    """The weights of two days by (2.4) or (2.6)."""
    if markov:  # All knots up to the first day act as one, and so do those after it.
        carried = gamma**lag
        knots[0, 0], knots[1, 0] = 0.0, lag * math.log(gamma)
        knots[0, 1], knots[1, 1] = _NO_WEIGHT, math.log1p(-carried)
        knots[3, 0] = lag * (1.0 - gamma)
        knots[3, 1] = -knots[3, 0] * carried / (1.0 - carried)
        return 2
    reach, total, moment = int(_REACH * gamma + 0.8), 0.0, 0.0
    size = (2 * reach + lag + LANES) // LANES * LANES
    for k in range(size):
        square = ((k - reach) / gamma) ** 2
        height = exp(-0.5 * square)
        total, moment = total + height, moment + height * square
    log_total = math.log(total)
    for day in range(2):
        for k in range(size):
            square = ((k - reach - day * lag) / gamma) ** 2
            knots[day, k], knots[2 + day, k] = -0.5 * square - log_total, square - moment / total
    return size


@helper
def _pair(
    levels: tuple[float, float], hot: bool, hot_later: bool, alpha: float, knots: Array, size: int
) -> tuple[float, float, float, float, float]:
    """The log density in the levels, and its slopes in them, in alpha and in gamma's predictor.

    V of (2.3) is a sum of terms T. With p the first day's share of T ** (1 / alpha) and
    q = 1 - p, its slopes in the levels are v1 = sum T p and v2 = sum T q, and its mixed one is
    -(1 / alpha - 1) sum T p q.
    """
    inverse, v1, v2, mixed = 1.0 / alpha, 0.0, 0.0, 0.0
    apart, rates = (levels[0] - levels[1]) * inverse, (exp(levels[0]), exp(levels[1]))
    tilt = exp(min(max(apart, -280.0), 280.0))
    for k in range(size):
        ratio = knots[4, k] * tilt
        q = 1.0 / (1.0 + ratio)
        p, leads = ratio * q, ratio > 1.0
        log_sum = -log(p if leads else q)
        term = (knots[5, k] * rates[0] if leads else knots[6, k] * rates[1]) * exp(alpha * log_sum)
        knots[7, k], knots[8, k], knots[9, k], knots[10, k] = term, p, q, log_sum
        v1, v2, mixed = v1 + term * p, v2 + term * q, mixed + term * p * q
    both, one, other = hot and hot_later, v1 if hot else 1.0, v2 if hot_later else 1.0
    density = one * other + both * (inverse - 1.0) * mixed
    by_v1, by_v2 = hot * other / density - 1.0, hot_later * one / density - 1.0
    by_mixed, by_alpha = both * (inverse - 1.0) / density, -(both * mixed) * inverse**2 / density
    by_first = by_second = by_gamma = 0.0
    for k in range(size):
        term, p, q = knots[7, k], knots[8, k], knots[9, k]
        by_log_term = term * (by_v1 * p + by_v2 * q + by_mixed * p * q)
        by_gap = term * p * q * (by_v1 - by_v2 + by_mixed * (q - p)) * inverse
        by_a, by_b = by_log_term * p + by_gap, by_log_term * q - by_gap
        gap = (knots[0, k] - knots[1, k]) * inverse + apart
        by_alpha += by_log_term * (knots[10, k] + gap * (q if p > q else -p)) - by_gap * gap
        by_first, by_second = by_first + by_a, by_second + by_b
        by_gamma += by_a * knots[2, k] + by_b * knots[3, k]
    return math.log(density) - v1 - v2, by_first, by_second, by_alpha, by_gamma
