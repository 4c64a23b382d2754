"""The posterior (4.4) of Reich, Shaby and Cooley, with the random effects integrated out.

With y = exp(level / alpha) and w = K ** (1 / alpha), the likelihood (4.2) holds each effect B as
exp(-B S), where S = sum of w y over the days that it weighs on, and holds A = sum of w B once for
each exceedance. Expanding those sums gives each exceedance a label: the knot that caused it. A
knot with n labels then contributes E[B ** n exp(-B S)], which is the n-th derivative of the Laplace
transform exp(-S ** alpha). So the chain runs on coefficients and labels alone, and needs no
positive-stable density. The effects are drawn exactly, only for the deviance.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import exp, log
from dxtreme.kernels.elementary.linear import add_multiple
from dxtreme.kernels.heatwaves.effects import (
    REACH,
    Weights,
    fill_table,
    knots_of,
    log_weight,
    stable,
    weighted,
    weights_of,
)
from dxtreme.kernels.heatwaves.margins import (
    JACOBIAN,
    KERNEL_LIMITS,
    LEVEL,
    ROWS,
    Seasons,
    dependence,
    fill_margins,
)
from dxtreme.kernels.options import Array, helper, kernel, stage

#: Arrays along knots have so many before the season's first day, and after its last.
_PAD = int(REACH * KERNEL_LIMITS[1])
_TINY = 1e-290
# Steps of the coefficients between sweeps of the labels, which cost about as much as one.
_STEPS_PER_SWEEP = 2


class State(NamedTuple):
    """What follows from the coefficients."""

    coef: Array
    #: (season, 2): alpha and gamma.
    dependence: Array
    #: (season, knot): S.
    load: Array
    #: The log posterior without the labels' part, and the sum of the Jacobians in it.
    sums: Array


class Work(NamedTuple):
    """The labels, and scratch space."""

    #: The knot of each exceedance, and the number of labels along (season, knot).
    label: Array
    counts: Array
    margins: Array
    ones: Array
    #: Four rows along knots.
    rows: Array


@kernel
def run_chain(
    seasons: Seasons,
    prior: Array,
    coef: Array,
    label: Array,
    proposal: Array,
    draws: int,
    thin: int,
    deviance: bool,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws with their deviance as a last column, and the share of steps accepted.

    `prior` has rows of means and of precisions, and `proposal` is the root of a step's covariance.
    `coef` and `label` move on in place. The share is NaN if they start outside the support.
    """
    work, here, there = _new_work(seasons, label), _new_state(seasons), _new_state(seasons)
    trace, accepted = np.zeros((draws, len(coef) + 1)), 0
    add_multiple(here.coef, 1.0, coef)
    if not math.isfinite(
        _fill_state(seasons, prior, here, work) + _label_part(seasons, here, work)
    ):
        return trace, np.nan
    value = 0.0
    for step in range(draws * thin):
        if step % _STEPS_PER_SWEEP == 0:
            _sweep_labels(seasons, here, work, rng)
            value = here.sums[0] + _label_part(seasons, here, work)
        _propose(here.coef, proposal, there.coef, rng)
        offered = _fill_state(seasons, prior, there, work)
        offered += _label_part(seasons, there, work) if math.isfinite(offered) else 0.0
        if offered - value > -rng.standard_exponential():
            here, there, value, accepted = there, here, offered, accepted + 1
        if (step + 1) % thin == 0:
            for k in range(len(coef)):
                trace[step // thin, k] = coef[k] = here.coef[k]
            trace[step // thin, -1] = _deviance(seasons, here, work, rng) if deviance else 0.0
    return trace, accepted / (draws * thin)


@stage
def _new_work(seasons: Seasons, label: Array) -> Work:
    n, width = len(seasons.excess), seasons.length + 2 * _PAD
    count = np.zeros((n // seasons.length, width), np.int64)
    for e in range(len(label)):
        count[seasons.hot[e] // seasons.length, _PAD + label[e]] += 1
    return Work(label, count, np.zeros((ROWS, n)), np.ones(len(count)), np.zeros((4, width + 2)))


@stage
def _new_state(seasons: Seasons) -> State:
    n = len(seasons.excess) // seasons.length
    load = np.zeros((n, seasons.length + 2 * _PAD))
    return State(np.zeros(len(seasons.owner)), np.zeros((n, 2)), load, np.zeros(2))


@stage
def _propose(coef: Array, root: Array, out: Array, rng: np.random.Generator) -> None:
    for k in range(len(coef)):
        out[k] = coef[k]
    for k in range(len(coef)):
        shock = rng.standard_normal()
        for m in range(k, len(coef)):
            out[m] += root[m, k] * shock


@helper
def _fill_state(seasons: Seasons, prior: Array, state: State, work: Work) -> float:
    if not fill_margins(seasons, state.coef, work.ones, work.margins):
        return -np.inf
    total = jacobians = 0.0
    for season in range(len(state.load)):
        alpha, gamma = dependence(seasons, state.coef, season)
        if math.isnan(alpha):
            return -np.inf
        state.dependence[season, 0], state.dependence[season, 1] = alpha, gamma
        total -= _fill_load(seasons, season, alpha, gamma, work, state.load[season])
    for t in seasons.hot:
        alpha = state.dependence[t // seasons.length, 0]
        jacobians += work.margins[LEVEL, t] / alpha - log(alpha) + work.margins[JACOBIAN, t]
    for k in range(len(state.coef)):
        total -= 0.5 * prior[1, k] * (state.coef[k] - prior[0, k]) ** 2
    state.sums[0], state.sums[1] = total + jacobians, jacobians
    return state.sums[0]


@helper
def _fill_load(
    seasons: Seasons, season: int, alpha: float, gamma: float, work: Work, load: Array
) -> float:
    """S of each knot. Returns the sum of S ** alpha."""
    length, first = seasons.length, season * seasons.length
    w, y, table = (
        weights_of(seasons.markov, alpha, gamma, length),
        work.rows[0, :length],
        work.rows[1],
    )
    level, excess = work.margins[LEVEL, first:], seasons.excess[first:]
    for t in range(length):
        value = exp(level[t] * (1.0 / alpha))
        y[t] = value if excess[t] == excess[t] else 0.0
    used, total = load[_PAD - w.ahead : _PAD + length + w.ahead], 0.0
    if seasons.markov:
        carry, peak, later = math.exp(w.slope), math.exp(w.peak), 0.0
        for t in range(length - 1, -1, -1):
            later = y[t] + _TINY + carry * later
            used[t] = peak * later + _TINY if t else later
    else:
        fill_table(w, table)
        for k in range(len(used)):
            used[k] = _TINY
        for k in range(2 * w.ahead + 1):
            add_multiple(used[k : k + length], table[k], y)
    for k in range(len(used)):
        total += exp(alpha * log(used[k]))
    return total


@helper
def _log_moment(n: int, load: float, alpha: float, terms: Array) -> float:
    """log E[B ** n exp(-B S)] + S ** alpha.

    That moment is exp(-S ** alpha) S ** -n times a sum over k of c(n, k) S ** (k alpha), with
    c(n + 1, k) = alpha c(n, k - 1) + (n - k alpha) c(n, k). `terms` gets its terms over n!.
    """
    log_load = log(load)
    growth, total = alpha * exp(alpha * log_load), 0.0
    terms[0] = 1.0
    for m in range(n):
        terms[m + 1], share = 0.0, 1.0 / (m + 1)
        for k in range(m + 1, 0, -1):
            terms[k] = (growth * terms[k - 1] + (m - k * alpha) * terms[k]) * share
        terms[0] = 0.0
    for k in range(n + 1):
        total += terms[k]
    return log(total) + (math.lgamma(n + 1.0) if n > 1 else 0.0) - n * log_load


@helper
def _label_part(seasons: Seasons, state: State, work: Work) -> float:
    total, e, length = 0.0, 0, seasons.length
    for season in range(len(state.load)):
        alpha, count = state.dependence[season, 0], work.counts[season]
        w = weights_of(seasons.markov, alpha, state.dependence[season, 1], length)
        while e < len(work.label) and seasons.hot[e] < (season + 1) * length:
            total += log_weight(w, work.label[e], seasons.hot[e] - season * length)
            e += 1
        for k in range(_PAD - w.ahead, _PAD + length + w.ahead):
            if count[k]:
                total += _log_moment(count[k], state.load[season, k], alpha, work.rows[0])
    return total


@helper
def _pull(n: int, load: float, alpha: float, terms: Array) -> float:
    """The mean of an effect that has n labels."""
    return exp(_log_moment(n + 1, load, alpha, terms) - _log_moment(n, load, alpha, terms))


@stage
def _sweep_labels(seasons: Seasons, state: State, work: Work, rng: np.random.Generator) -> None:
    """A Gibbs step for each label, among the knots that weigh on its day."""
    terms, table, pull, chance = work.rows[0], work.rows[1], work.rows[2], work.rows[3]
    current, w = -1, weights_of(True, 0.5, 0.5, 1)
    for e in range(len(work.label)):
        season, day = divmod(seasons.hot[e], seasons.length)
        alpha, count, load = state.dependence[season, 0], work.counts[season], state.load[season]
        if season != current:
            current, w = (
                season,
                weights_of(seasons.markov, alpha, state.dependence[season, 1], seasons.length),
            )
            _fill_pulls(w, alpha, count, load, work)
        k, (first, end), total = _PAD + work.label[e], knots_of(w, day), 0.0
        count[k] -= 1
        pull[k] = _pull(count[k], load[k], alpha, terms)
        for knot in range(first, end):
            total += weighted(w, knot, day, table) * pull[_PAD + knot]
            chance[_PAD + knot] = total
        k, drawn = _PAD + first, total * rng.random()
        while k < _PAD + end - 1 and chance[k] < drawn:
            k += 1
        work.label[e], count[k] = k - _PAD, count[k] + 1
        pull[k] = _pull(count[k], load[k], alpha, terms)


@helper
def _fill_pulls(w: Weights, alpha: float, count: Array, load: Array, work: Work) -> None:
    fill_table(w, work.rows[1])
    start, end = _PAD - w.ahead, len(load) - _PAD + w.ahead
    pull, loads = work.rows[2, start:end], load[start:end]
    for k in range(len(pull)):
        pull[k] = alpha * exp((alpha - 1.0) * log(loads[k]))
    for k in range(len(pull)):
        if count[start + k]:
            pull[k] = _pull(count[start + k], loads[k], alpha, work.rows[0])


@stage
def _deviance(seasons: Seasons, state: State, work: Work, rng: np.random.Generator) -> float:
    """-2 times the logarithm of (4.2), at effects drawn given the labels."""
    total, e, length, table, effect = state.sums[1], 0, seasons.length, work.rows[1], work.rows[2]
    for season in range(len(state.load)):
        alpha, load = state.dependence[season, 0], state.load[season]
        w = weights_of(seasons.markov, alpha, state.dependence[season, 1], length)
        fill_table(w, table)
        for k in range(_PAD - w.ahead, _PAD + length + w.ahead):
            effect[k] = _draw_effect(work.counts[season, k], load[k], alpha, work.rows[0], rng)
            total -= effect[k] * load[k]
        while e < len(work.label) and seasons.hot[e] < (season + 1) * length:
            day, combined = seasons.hot[e] - season * length, 0.0
            first, end = knots_of(w, day)
            for knot in range(first, end):
                combined += weighted(w, knot, day, table) * effect[_PAD + knot]
            total, e = total + math.log(combined), e + 1
    return -2.0 * total


@kernel
def _draw_effect(
    n: int, load: float, alpha: float, terms: Array, rng: np.random.Generator
) -> float:
    """B given n labels is a stable draw tilted by exp(-B S), plus Gamma(n - k alpha) / S."""
    # The tilt accepts exp(-S ** alpha) of draws, so a large S is shared out among several.
    pieces, effect = int(exp(alpha * log(load))) + 1, 0.0
    for _ in range(pieces):
        piece = np.inf
        while piece * load > rng.standard_exponential():
            piece = stable(alpha, rng) * (pieces ** (-1.0 / alpha) if pieces > 1 else 1.0)
        effect += piece
    if n:
        _log_moment(n, load, alpha, terms)
        k, drawn = 1, terms[: n + 1].sum() * rng.random() - terms[1]
        while k < n and drawn > 0.0:
            k, drawn = k + 1, drawn - terms[k + 1]
        effect += rng.standard_gamma(n - k * alpha) / load
    return effect
