"""The posterior (4.4) of Reich, Shaby and Cooley, with the random effects integrated out.

With y = exp(level / alpha) and w = K ** (1 / alpha), the likelihood (4.2) holds each effect B as
exp(-B S). S is the knot's load: the sum of w y over the days that it weighs on. The likelihood
also holds A = sum of w B once for each exceedance. Expanding those sums gives each exceedance a
label: the knot that caused it. A knot with n labels then contributes E[B ** n exp(-B S)], which is
the n-th derivative of the Laplace transform exp(-S ** alpha). So the chain runs on coefficients
and labels alone, and needs no positive-stable density. The effects are drawn exactly, only for the
deviance.
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.heatwave_model import (
    JACOBIAN,
    KERNEL_LIMITS,
    LEVEL,
    MARGIN_ROWS,
    REACH,
    Seasons,
    Weights,
    dependence,
    draw_stable,
    fill_margins,
    fill_weight_table,
    knots_of,
    log_weight,
    weight_on,
    weights_of,
)
from dxtreme.kernels.linear import add_multiple
from dxtreme.kernels.options import Array, helper, kernel, stage

# Arrays along knots have so many before the season's first day, and after its last.
_PAD = int(REACH * KERNEL_LIMITS[1])
# Added to every load, so that its logarithm is finite.
_TINY = 1e-290
# Steps of the coefficients between sweeps of the labels, which cost about as much as one.
_STEPS_PER_SWEEP = 2
# Entries of `State.sums`.
_LOG_POSTERIOR, _JACOBIANS = range(2)
# Rows of `Work.rows`.
_SCRATCH, _WEIGHT_TABLE, _EFFECTS, _CUMULATIVE = range(4)


class State(NamedTuple):
    """The coefficients, and what follows from them."""

    coef: Array
    #: (season, 2): alpha and gamma.
    dependence: Array
    #: (season, knot): S.
    load: Array
    #: The log posterior without the labels' part, and the sum of the Jacobians in it.
    sums: Array


class Work(NamedTuple):
    """The labels, and scratch space."""

    #: The knot of each exceedance.
    label: Array
    #: (season, knot): the number of labels.
    counts: Array
    #: What `fill_margins` fills, and the weight of 1 that it gets for each season.
    margins: Array
    ones: Array
    #: Four rows along knots, which are named above.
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
    work = _new_work(seasons, label)
    current = _new_state(seasons)
    proposed = _new_state(seasons)
    trace = np.zeros((draws, len(coef) + 1))
    add_multiple(current.coef, 1.0, coef)
    at_start = _fill_state(seasons, prior, current, work) + _label_part(seasons, current, work)
    if not math.isfinite(at_start):
        return trace, np.nan
    accepted = 0
    value = 0.0
    for step in range(draws * thin):
        if step % _STEPS_PER_SWEEP == 0:
            _sweep_labels(seasons, current, work, rng)
            value = current.sums[_LOG_POSTERIOR] + _label_part(seasons, current, work)
        _propose(current.coef, proposal, proposed.coef, rng)
        proposed_value = _fill_state(seasons, prior, proposed, work)
        if math.isfinite(proposed_value):
            proposed_value += _label_part(seasons, proposed, work)
        if proposed_value - value > -rng.standard_exponential():
            current, proposed = proposed, current
            value = proposed_value
            accepted += 1
        if (step + 1) % thin == 0:
            draw = step // thin
            for k in range(len(coef)):
                coef[k] = current.coef[k]
                trace[draw, k] = current.coef[k]
            if deviance:
                trace[draw, -1] = _deviance(seasons, current, work, rng)
    return trace, accepted / (draws * thin)


@stage
def _new_work(seasons: Seasons, label: Array) -> Work:
    n_days = len(seasons.excess)
    n_seasons = n_days // seasons.length
    n_knots = seasons.length + 2 * _PAD
    counts = np.zeros((n_seasons, n_knots), np.int64)
    for e in range(len(label)):
        counts[seasons.hot[e] // seasons.length, _PAD + label[e]] += 1
    margins = np.zeros((MARGIN_ROWS, n_days))
    return Work(label, counts, margins, np.ones(n_seasons), np.zeros((4, n_knots + 2)))


@stage
def _new_state(seasons: Seasons) -> State:
    n_seasons = len(seasons.excess) // seasons.length
    load = np.zeros((n_seasons, seasons.length + 2 * _PAD))
    return State(np.zeros(len(seasons.owner)), np.zeros((n_seasons, 2)), load, np.zeros(2))


@stage
def _propose(coef: Array, root: Array, out: Array, rng: np.random.Generator) -> None:
    """A normal step from `coef`, whose covariance has the lower triangular `root`."""
    for k in range(len(coef)):
        out[k] = coef[k]
    for k in range(len(coef)):
        shock = rng.standard_normal()
        for m in range(k, len(coef)):
            out[m] += root[m, k] * shock


@helper
def _fill_state(seasons: Seasons, prior: Array, state: State, work: Work) -> float:
    """Fill in what follows from `state.coef`. Returns the log posterior less the labels' part."""
    if not fill_margins(seasons, state.coef, work.ones, work.margins):
        return -np.inf
    total = 0.0
    for season in range(len(state.load)):
        alpha, gamma = dependence(seasons, state.coef, season)
        if math.isnan(alpha):
            return -np.inf
        state.dependence[season, 0] = alpha
        state.dependence[season, 1] = gamma
        total -= _fill_load(seasons, season, alpha, gamma, work, state.load[season])
    jacobians = 0.0
    for t in seasons.hot:
        alpha = state.dependence[t // seasons.length, 0]
        jacobians += work.margins[LEVEL, t] / alpha - log(alpha) + work.margins[JACOBIAN, t]
    for k in range(len(state.coef)):
        total -= 0.5 * prior[1, k] * (state.coef[k] - prior[0, k]) ** 2
    state.sums[_LOG_POSTERIOR] = total + jacobians
    state.sums[_JACOBIANS] = jacobians
    return state.sums[_LOG_POSTERIOR]


@helper
def _fill_load(
    seasons: Seasons, season: int, alpha: float, gamma: float, work: Work, load: Array
) -> float:
    """Fill the load S of each knot of a season, and return the sum of S ** alpha."""
    length = seasons.length
    first = season * length
    w = weights_of(seasons.markov, alpha, gamma, length)
    y = work.rows[_SCRATCH, :length]
    table = work.rows[_WEIGHT_TABLE]
    level = work.margins[LEVEL, first:]
    excess = seasons.excess[first:]
    for t in range(length):
        value = exp(level[t] * (1.0 / alpha))
        y[t] = value if excess[t] == excess[t] else 0.0  # A missing day adds nothing.
    used = load[_PAD - w.ahead : _PAD + length + w.ahead]
    if seasons.markov:
        # The weights fall geometrically, so one backward pass gives every knot's sum.
        carry = math.exp(w.slope)
        peak = math.exp(w.peak)
        later = 0.0
        for t in range(length - 1, -1, -1):
            later = y[t] + _TINY + carry * later
            used[t] = peak * later + _TINY if t else later
    else:
        fill_weight_table(w, table)
        for k in range(len(used)):
            used[k] = _TINY
        for k in range(2 * w.ahead + 1):
            add_multiple(used[k : k + length], table[k], y)
    total = 0.0
    for k in range(len(used)):
        total += exp(alpha * log(used[k]))
    return total


@helper
def _log_moment(n: int, load: float, alpha: float, terms: Array) -> float:
    """log E[B ** n exp(-B S)] + S ** alpha.

    That moment is exp(-S ** alpha) S ** -n times a sum over k of c(n, k) S ** (k alpha), with
    c(n + 1, k) = alpha c(n, k - 1) + (n - k alpha) c(n, k). `terms` gets the terms of that sum,
    divided by n! so that they do not overflow.
    """
    log_load = log(load)
    growth = alpha * exp(alpha * log_load)
    terms[0] = 1.0
    for m in range(n):
        terms[m + 1] = 0.0
        share = 1.0 / (m + 1)
        for k in range(m + 1, 0, -1):
            terms[k] = (growth * terms[k - 1] + (m - k * alpha) * terms[k]) * share
        terms[0] = 0.0
    total = 0.0
    for k in range(n + 1):
        total += terms[k]
    return log(total) + (math.lgamma(n + 1.0) if n > 1 else 0.0) - n * log_load


@helper
def _label_part(seasons: Seasons, state: State, work: Work) -> float:
    """The part of the log posterior that depends on the labels."""
    length = seasons.length
    total = 0.0
    e = 0
    for season in range(len(state.load)):
        alpha = state.dependence[season, 0]
        count = work.counts[season]
        w = weights_of(seasons.markov, alpha, state.dependence[season, 1], length)
        while e < len(work.label) and seasons.hot[e] < (season + 1) * length:
            total += log_weight(w, work.label[e], seasons.hot[e] - season * length)
            e += 1
        for k in range(_PAD - w.ahead, _PAD + length + w.ahead):
            if count[k]:
                total += _log_moment(count[k], state.load[season, k], alpha, work.rows[_SCRATCH])
    return total


@helper
def _mean_effect(n: int, load: float, alpha: float, terms: Array) -> float:
    """The conditional mean of an effect that has n labels."""
    return exp(_log_moment(n + 1, load, alpha, terms) - _log_moment(n, load, alpha, terms))


@stage
def _sweep_labels(seasons: Seasons, state: State, work: Work, rng: np.random.Generator) -> None:
    """A Gibbs step for each label.

    Given the other labels, the chance of a knot is in proportion to its weight on the day times
    the mean of its effect.
    """
    terms = work.rows[_SCRATCH]
    table = work.rows[_WEIGHT_TABLE]
    mean = work.rows[_EFFECTS]
    cumulative = work.rows[_CUMULATIVE]
    last_season = -1
    w = weights_of(True, 0.5, 0.5, 1)  # Never used: numba needs a value before the loop.
    for e in range(len(work.label)):
        season, day = divmod(seasons.hot[e], seasons.length)
        alpha = state.dependence[season, 0]
        count = work.counts[season]
        load = state.load[season]
        if season != last_season:
            last_season = season
            w = weights_of(seasons.markov, alpha, state.dependence[season, 1], seasons.length)
            _fill_mean_effects(w, alpha, count, load, work)

        old = _PAD + work.label[e]
        count[old] -= 1
        mean[old] = _mean_effect(count[old], load[old], alpha, terms)

        first, end = knots_of(w, day)
        total = 0.0
        for knot in range(first, end):
            total += weight_on(w, knot, day, table) * mean[_PAD + knot]
            cumulative[_PAD + knot] = total
        drawn = total * rng.random()
        new = _PAD + first
        while new < _PAD + end - 1 and cumulative[new] < drawn:
            new += 1

        work.label[e] = new - _PAD
        count[new] += 1
        mean[new] = _mean_effect(count[new], load[new], alpha, terms)


@helper
def _fill_mean_effects(w: Weights, alpha: float, count: Array, load: Array, work: Work) -> None:
    """Fill a season's table of weights, and the conditional mean of each of its effects."""
    fill_weight_table(w, work.rows[_WEIGHT_TABLE])
    start = _PAD - w.ahead
    end = len(load) - _PAD + w.ahead
    mean = work.rows[_EFFECTS, start:end]
    loads = load[start:end]
    # Most knots have no label, and their mean has a closed form that vectorises.
    for k in range(len(mean)):
        mean[k] = alpha * exp((alpha - 1.0) * log(loads[k]))
    for k in range(len(mean)):
        if count[start + k]:
            mean[k] = _mean_effect(count[start + k], loads[k], alpha, work.rows[_SCRATCH])


@stage
def _deviance(seasons: Seasons, state: State, work: Work, rng: np.random.Generator) -> float:
    """-2 times the logarithm of (4.2), at effects drawn given the labels."""
    length = seasons.length
    terms = work.rows[_SCRATCH]
    table = work.rows[_WEIGHT_TABLE]
    effect = work.rows[_EFFECTS]
    total = state.sums[_JACOBIANS]
    e = 0
    for season in range(len(state.load)):
        alpha = state.dependence[season, 0]
        load = state.load[season]
        w = weights_of(seasons.markov, alpha, state.dependence[season, 1], length)
        fill_weight_table(w, table)
        for k in range(_PAD - w.ahead, _PAD + length + w.ahead):
            effect[k] = _draw_effect(work.counts[season, k], load[k], alpha, terms, rng)
            total -= effect[k] * load[k]
        while e < len(work.label) and seasons.hot[e] < (season + 1) * length:
            day = seasons.hot[e] - season * length
            first, end = knots_of(w, day)
            combined = 0.0
            for knot in range(first, end):
                combined += weight_on(w, knot, day, table) * effect[_PAD + knot]
            total += math.log(combined)
            e += 1
    return -2.0 * total


@kernel
def _draw_effect(
    n: int, load: float, alpha: float, terms: Array, rng: np.random.Generator
) -> float:
    """B given n labels: a stable draw tilted by exp(-B S), plus Gamma(n - k alpha) / S.

    The chance of each k is in proportion to its term in `_log_moment`.
    """
    # Rejection accepts only exp(-S ** alpha) of the draws. So for a large S the effect is drawn as
    # a sum of smaller stable pieces, each of which is accepted often.
    pieces = int(exp(alpha * log(load))) + 1
    effect = 0.0
    for _ in range(pieces):
        piece = np.inf
        while piece * load > rng.standard_exponential():
            piece = draw_stable(alpha, rng) * (pieces ** (-1.0 / alpha) if pieces > 1 else 1.0)
        effect += piece
    if n:
        _log_moment(n, load, alpha, terms)
        k = 1
        remaining = terms[: n + 1].sum() * rng.random() - terms[1]
        while k < n and remaining > 0.0:
            k += 1
            remaining -= terms[k]
        effect += rng.standard_gamma(n - k * alpha) / load
    return effect
