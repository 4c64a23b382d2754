"""The censored pairwise likelihood of one site's days, and its maximum.

The pair's law is (2.3) of Reich, Shaby and Cooley. The first half of this file sums the likelihood
and its gradient, and the second half maximises it. A name that begins with `by_` is a derivative
of the log-likelihood.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.heatwave_model import (
    ALPHA,
    BELOW,
    JACOBIAN,
    KERNEL_LIMITS,
    LEVEL,
    MARGIN_ROWS,
    Seasons,
    dependence,
    fill_margins,
)
from dxtreme.kernels.linear import add_multiple, copy, factorise
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import LANES, Array, gufunc, helper, inline, stage

# Knots further than this many bandwidths from both days weigh under 1e-7.
_REACH = 5.5
# A logarithm that stands for a weight of 0.
_NO_WEIGHT = -400.0

# Rows of `Pairs.listed`.
_FIRST_DAY, _MULTIPLICITY = range(2)
# Rows of `Pairs.knots`. Those that come in twos are for the first and the second day of a pair.
_LOG_K = 0  # Two rows: the logarithm of the knot's weight K.
_LOG_K_SLOPE = 2  # Two rows: its slope in gamma's predictor.
_K_RATIO = 4  # The ratio of the two days' K ** (1 / alpha).
_K = 5  # Two rows: K itself.
_TERM, _P, _Q, _LOG_SUM = range(7, 11)  # What `_pair` keeps between its two passes.
_KNOT_ROWS = 11


class Pairs(NamedTuple):
    """A site's pairs of days up to `max_lag` apart, and the scratch space for their sum."""

    seasons: Seasons
    max_lag: int
    #: A column for each pair: its first day, and how many equal pairs it stands for.
    listed: Array
    #: The column at which the pairs of each season and lag begin.
    begins: Array
    #: How many times each season counts.
    weight: Array
    #: (season, coefficient): each season's part of the gradient.
    scores: Array
    #: What `fill_margins` fills.
    margins: Array
    #: Two rows along days: the derivative in the day's level, and the number of its pairs.
    days: Array
    #: The rows named above, along the knots of one lag.
    knots: Array


@stage
def _new_pairs(seasons: Seasons, max_lag: int, weight: Array) -> Pairs:
    """List the pairs, and allocate room for the widest kernel."""
    n_days = len(seasons.excess)
    most_knots = 2 * int(_REACH * KERNEL_LIMITS[1]) + max_lag + 2 * LANES
    scores = np.zeros((len(weight), len(seasons.owner)))
    margins = np.zeros((MARGIN_ROWS, n_days))
    days = np.zeros((2, n_days))
    knots = np.zeros((_KNOT_ROWS, most_knots))
    listed, begins = _list_pairs(seasons, max_lag)
    return Pairs(seasons, max_lag, listed, begins, weight, scores, margins, days, knots)


@stage
def _list_pairs(seasons: Seasons, max_lag: int) -> tuple[Array, Array]:
    """The arrays `listed` and `begins` of `Pairs`.

    In most pairs both days are censored. Unless the chance of an exceedance has a seasonal cycle,
    all such pairs of a season and lag have the same likelihood, so one is listed for all.
    """
    excess = seasons.excess
    length = seasons.length
    listed = np.zeros((2, len(excess) * max_lag), np.int64)
    begins = np.zeros(len(excess) // length * max_lag + 1, np.int64)
    n_listed = 0
    for run in range(len(begins) - 1):
        first = run // max_lag * length
        lag = run % max_lag + 1
        last_censored = -1
        for t in range(first, first + length - lag):
            if math.isnan(excess[t] + excess[t + lag]):
                continue
            censored = max(excess[t], excess[t + lag]) <= 0.0
            if (
                censored
                and last_censored >= 0
                and _same_chances(seasons, t, listed[_FIRST_DAY, last_censored], lag)
            ):
                listed[_MULTIPLICITY, last_censored] += 1
                continue
            listed[_FIRST_DAY, n_listed] = t
            listed[_MULTIPLICITY, n_listed] = 1
            if censored:
                last_censored = n_listed
            n_listed += 1
        begins[run + 1] = n_listed
    return listed, begins


@inline
def _same_chances(seasons: Seasons, day: int, other: int, lag: int) -> bool:
    """Whether the pairs that begin on two days have the same chances of exceeding."""
    for k in range(len(seasons.design)):
        row = seasons.design[k]
        change = abs(row[day] - row[other]) + abs(row[day + lag] - row[other + lag])
        if seasons.owner[k] == BELOW and not change < 1e-11:
            return False
    return True


@helper
def _pair_loglik(pairs: Pairs, coef: Array, gradient: Array) -> float:
    """The log-likelihood of all pairs. It also fills `gradient` and `pairs.scores`."""
    seasons = pairs.seasons
    if not fill_margins(seasons, coef, pairs.weight, pairs.margins):
        return -np.inf
    for k in range(len(coef)):
        gradient[k] = 0.0
    total = 0.0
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
    """The log-likelihood of one season's pairs. It also fills that season's scores."""
    seasons = pairs.seasons
    level = pairs.margins[LEVEL]
    by_level = pairs.days[0]
    n_pairs = pairs.days[1]
    for t in range(season * seasons.length, (season + 1) * seasons.length):
        by_level[t] = 0.0
        n_pairs[t] = 0.0
    total = 0.0
    by_alpha = 0.0
    by_gamma = 0.0
    for lag in range(1, pairs.max_lag + 1):
        n_knots = _fill_knots(seasons.markov, alpha, gamma, lag, pairs.knots)
        run = season * pairs.max_lag + lag
        for k in range(pairs.begins[run - 1], pairs.begins[run]):
            t = pairs.listed[_FIRST_DAY, k]
            times = pairs.listed[_MULTIPLICITY, k]
            hot = seasons.excess[t] > 0.0
            hot_later = seasons.excess[t + lag] > 0.0
            value, by_first, by_second, pair_by_alpha, pair_by_gamma = _pair(
                (level[t], level[t + lag]), hot, hot_later, alpha, pairs.knots, n_knots
            )
            total += times * value
            by_alpha += times * pair_by_alpha
            by_gamma += times * pair_by_gamma
            by_level[t] += times * by_first
            n_pairs[t] += times
            by_level[t + lag] += times * by_second
            n_pairs[t + lag] += times
    by_logit_alpha = by_alpha * alpha * (1.0 - alpha)
    return total + _fill_scores(pairs, season, by_logit_alpha, by_gamma)


@inline
def _fill_scores(pairs: Pairs, season: int, by_alpha: float, by_gamma: float) -> float:
    """Carry a season's derivatives on to the coefficients, and return the sum of its Jacobians.

    An exceedance has its Jacobian once in each of its pairs.
    """
    seasons = pairs.seasons
    margins = pairs.margins
    by_level = pairs.days[0]
    n_pairs = pairs.days[1]
    first = season * seasons.length
    scores = pairs.scores[season]
    for k in range(len(scores)):
        by_predictor = by_alpha if seasons.owner[k] == ALPHA else by_gamma
        scores[k] = by_predictor * seasons.design[k, first] if seasons.owner[k] >= ALPHA else 0.0
    jacobians = 0.0
    for t in range(first, first + seasons.length):
        if n_pairs[t] == 0.0:
            continue
        hot = seasons.excess[t] > 0.0
        jacobians += n_pairs[t] * margins[JACOBIAN, t] if hot else 0.0
        for k in range(len(scores)):
            parameter = seasons.owner[k]
            # The coefficients are in the parameters' order, and a censored day bears on the first.
            if parameter >= ALPHA or (parameter != BELOW and not hot):
                break
            of_jacobian = n_pairs[t] * margins[JACOBIAN + 1 + parameter, t] if hot else 0.0
            by_predictor = by_level[t] * margins[LEVEL + 1 + parameter, t] + of_jacobian
            scores[k] += by_predictor * seasons.design[k, t]
    return jacobians


@helper
def _fill_knots(markov: bool, alpha: float, gamma: float, lag: int, knots: Array) -> int:
    """Fill the weights of the knots on two days `lag` apart, and return the number of knots."""
    n_knots = _fill_log_weights(markov, gamma, lag, knots)
    for k in range(n_knots):
        log_first = knots[_LOG_K, k]
        log_second = knots[_LOG_K + 1, k]
        knots[_K_RATIO, k] = exp(min(max((log_first - log_second) / alpha, -300.0), 300.0))
        knots[_K, k] = exp(max(log_first, -200.0))
        knots[_K + 1, k] = exp(max(log_second, -200.0))
    return n_knots


@inline
def _fill_log_weights(markov: bool, gamma: float, lag: int, knots: Array) -> int:
    """Fill log K and its slope by (2.4) or (2.6), and return the number of knots."""
    if markov:  # All knots up to the first day act as one, and so do those after it.
        carried = gamma**lag
        knots[_LOG_K, 0] = 0.0
        knots[_LOG_K + 1, 0] = lag * math.log(gamma)
        knots[_LOG_K, 1] = _NO_WEIGHT
        knots[_LOG_K + 1, 1] = math.log1p(-carried)
        knots[_LOG_K_SLOPE + 1, 0] = lag * (1.0 - gamma)
        knots[_LOG_K_SLOPE + 1, 1] = -knots[_LOG_K_SLOPE + 1, 0] * carried / (1.0 - carried)
        return 2
    reach = int(_REACH * gamma + 0.8)
    n_knots = (2 * reach + lag + LANES) // LANES * LANES
    total = 0.0
    moment = 0.0
    for k in range(n_knots):
        square = ((k - reach) / gamma) ** 2
        height = exp(-0.5 * square)
        total += height
        moment += height * square
    log_total = math.log(total)
    for day in range(2):
        for k in range(n_knots):
            square = ((k - reach - day * lag) / gamma) ** 2
            knots[_LOG_K + day, k] = -0.5 * square - log_total
            knots[_LOG_K_SLOPE + day, k] = square - moment / total
    return n_knots


@helper
def _pair(
    levels: tuple[float, float], hot: bool, hot_later: bool, alpha: float, knots: Array, size: int
) -> tuple[float, float, float, float, float]:
    """The log density of the two levels, and its slopes in them, in alpha and in gamma's predictor.

    V of (2.3) is a sum of terms T, one for each of `size` knots. With p the first day's share of
    T ** (1 / alpha) and q = 1 - p, the slopes of V in the levels are v1 = sum T p and
    v2 = sum T q, and its mixed derivative is -(1 / alpha - 1) sum T p q. Also V = v1 + v2.
    """
    inverse = 1.0 / alpha
    apart = (levels[0] - levels[1]) * inverse
    first_rate = exp(levels[0])
    second_rate = exp(levels[1])
    tilt = exp(min(max(apart, -280.0), 280.0))
    v1 = 0.0
    v2 = 0.0
    mixed = 0.0
    for k in range(size):
        ratio = knots[_K_RATIO, k] * tilt
        q = 1.0 / (1.0 + ratio)
        p = ratio * q
        # T is written as the larger day's part times a factor near 1, so nothing overflows.
        first_leads = ratio > 1.0
        log_sum = -log(p if first_leads else q)
        larger = knots[_K, k] * first_rate if first_leads else knots[_K + 1, k] * second_rate
        term = larger * exp(alpha * log_sum)
        knots[_TERM, k] = term
        knots[_P, k] = p
        knots[_Q, k] = q
        knots[_LOG_SUM, k] = log_sum
        v1 += term * p
        v2 += term * q
        mixed += term * p * q

    # The density is exp(-V) times `density`. The flags multiply as 0 or 1, so nothing branches.
    both = hot and hot_later
    first_factor = v1 if hot else 1.0
    second_factor = v2 if hot_later else 1.0
    density = first_factor * second_factor + both * (inverse - 1.0) * mixed
    by_v1 = hot * second_factor / density - 1.0
    by_v2 = hot_later * first_factor / density - 1.0
    by_mixed = both * (inverse - 1.0) / density
    by_alpha = -(both * mixed) * inverse**2 / density

    by_first = 0.0
    by_second = 0.0
    by_gamma = 0.0
    for k in range(size):
        term = knots[_TERM, k]
        p = knots[_P, k]
        q = knots[_Q, k]
        by_log_term = term * (by_v1 * p + by_v2 * q + by_mixed * p * q)
        by_gap = term * p * q * (by_v1 - by_v2 + by_mixed * (q - p)) * inverse
        knot_by_first = by_log_term * p + by_gap
        knot_by_second = by_log_term * q - by_gap
        gap = (knots[_LOG_K, k] - knots[_LOG_K + 1, k]) * inverse + apart  # log(p / q).
        by_alpha += by_log_term * (knots[_LOG_SUM, k] + gap * (q if p > q else -p)) - by_gap * gap
        by_first += knot_by_first
        by_second += knot_by_second
        first_slope = knots[_LOG_K_SLOPE, k]
        second_slope = knots[_LOG_K_SLOPE + 1, k]
        by_gamma += knot_by_first * first_slope + knot_by_second * second_slope
    return math.log(density) - v1 - v2, by_first, by_second, by_alpha, by_gamma


_DIFFERENCE_STEP = 1e-6
# From this many seasons on, half of them give a good enough first information matrix.
_MANY_SEASONS = 20
# A search that has left the limits so often is pressing against them, and has no maximum inside.
_MAX_FAULTS = 6
# An information matrix that needs such a ridge to be definite is of no use.
_HOPELESS_RIDGE = 1e4
# Entries of `SiteLikelihood.tally`.
_BEST_VALUE, _FAULTS = range(2)


class SiteLikelihood(NamedTuple):
    """The state of a search. There is no exact Hessian, so BFGS updates the information."""

    pairs: Pairs
    owner: Array
    #: The mean and the precision of the normal penalty on each coefficient.
    centre: Array
    precision: Array
    information: Array
    #: Three rows: the best coefficients so far, their gradient, and scratch space.
    best: Array
    #: The best value so far, and the number of steps that fell outside the limits.
    tally: Array


@helper
def _penalised(problem: SiteLikelihood, coef: Array, prior_weight: float, gradient: Array) -> float:
    """The log-likelihood less `prior_weight` times the penalty. It also fills `gradient`."""
    value = _pair_loglik(problem.pairs, coef, gradient)
    for k in range(len(coef)):
        offset = coef[k] - problem.centre[k]
        pull = prior_weight * problem.precision[k] * offset
        value -= 0.5 * pull * offset
        gradient[k] -= pull
    return value


@helper
def _objective(
    problem: SiteLikelihood, coef: Array, prior_weight: float, gradient: Array, info: Array
) -> float:
    """What Newton's method climbs. Each step that gains also updates the information."""
    if problem.tally[_FAULTS] > _MAX_FAULTS:
        return np.nan
    value = _penalised(problem, coef, prior_weight, gradient)
    if not math.isfinite(value):
        problem.tally[_FAULTS] += 1
    if value >= problem.tally[_BEST_VALUE]:
        _update_information(problem, coef, gradient)
        problem.tally[_BEST_VALUE] = value
    for k in range(len(coef)):
        copy(info[k], problem.information[k])
    return value


@helper
def _update_information(problem: SiteLikelihood, coef: Array, gradient: Array) -> None:
    """The BFGS update for the step from the best point so far to `coef`, which becomes the best."""
    matrix = problem.information
    size = len(coef)
    last = problem.best[0]
    change = problem.best[1]  # It comes in as the last gradient, and leaves as the new one.
    expected_change = problem.best[2]
    curvature = 0.0
    expected_curvature = 0.0
    for i in range(size):
        expected_change[i] = 0.0
        for j in range(size):
            expected_change[i] += matrix[i, j] * (coef[j] - last[j])
        change[i] -= gradient[i]
        curvature += (coef[i] - last[i]) * change[i]
        expected_curvature += (coef[i] - last[i]) * expected_change[i]
    # Without clear curvature along the step, the update would not keep the matrix definite.
    if curvature > 1e-3 * expected_curvature > 0.0:
        for i in range(size):
            for j in range(size):
                matrix[i, j] += change[i] * change[j] / curvature
                matrix[i, j] -= expected_change[i] * expected_change[j] / expected_curvature
    copy(last, coef)
    copy(change, gradient)


@helper
def _measure_information(problem: SiteLikelihood, prior_weight: float, search: Search) -> float:
    """The information from differences of gradients. Returns the ridge that made it definite."""
    coef = search.coef
    matrix = problem.information
    gradient_here = problem.best[1]
    copy(problem.best[0], coef)
    total = _penalised(problem, coef, prior_weight, gradient_here)
    problem.tally[_BEST_VALUE] = total
    for i in range(len(coef)):
        coef[i] += _DIFFERENCE_STEP
        total += _penalised(problem, coef, prior_weight, search.gradient)
        coef[i] = problem.best[0, i]
        for j in range(i + 1):
            entry = (gradient_here[j] - search.gradient[j]) / _DIFFERENCE_STEP
            matrix[i, j] = entry
            matrix[j, i] = entry
    # The total is finite only if every one of those points lay inside the limits.
    ridge = 0.0 if math.isfinite(total) else np.inf
    while ridge < _HOPELESS_RIDGE and not factorise(matrix, ridge, search.factor):
        ridge = 4.0 * ridge + 0.05
    for i in range(len(coef)):
        matrix[i, i] += 2.0 * ridge * abs(matrix[i, i])
    return ridge


@helper
def _measure_roughly(problem: SiteLikelihood, prior_weight: float, search: Search) -> float:
    """As `_measure_information`, but twice that of every second season."""
    # A season with a negative weight is passed over, and a second change of sign restores it.
    weight = problem.pairs.weight
    for season in range(0, len(weight), 2):
        weight[season] = -weight[season]
    ridge = _measure_information(problem, 0.5 * prior_weight, search)
    for season in range(0, len(weight), 2):
        weight[season] = -weight[season]
    for i in range(len(search.coef)):
        add_multiple(problem.information[i], 1.0, problem.information[i])
    problem.tally[_BEST_VALUE] = -np.inf
    return ridge


# The search ends at a step of a thousandth of a standard error, since BFGS is slow to polish.
_climb = climber(_objective, 1e-6)


@helper
def _maximise(problem: SiteLikelihood, start: Array, prior_weight: float, search: Search) -> bool:
    """Climb, and measure the information afresh after each climb. True if it ends at a maximum."""
    copy(search.coef, start)
    # The penalised search is the last resort, so it is allowed four times as many faults.
    problem.tally[_FAULTS] = -3 * _MAX_FAULTS * prior_weight
    settled = False
    for attempt in range(4):
        ridge = np.inf
        if attempt == 0 and len(problem.pairs.weight) >= _MANY_SEASONS:
            ridge = _measure_roughly(problem, prior_weight, search)
        if ridge >= _HOPELESS_RIDGE:
            ridge = _measure_information(problem, prior_weight, search)
        if ridge >= _HOPELESS_RIDGE or settled:
            return ridge == 0.0
        settled = not math.isnan(_climb(problem, prior_weight, search))
        if problem.tally[_FAULTS] > _MAX_FAULTS:
            return False
        if not settled:
            copy(search.coef, problem.best[0])
    return False


def _fit_site(
    excess: Array,
    start: Array,
    centre: Array,
    precision: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    markov: bool,
    max_lag: int,
    coef_out: Array,
    information_out: Array,
    scores_out: Array,
    loglik_out: Array,
    status_out: Array,
) -> None:
    size = len(owner)
    length = len(excess) // len(weight)
    # The copies are contiguous, which lets the loops over them vectorise.
    own_excess = excess.copy()
    hot = np.flatnonzero(own_excess > 0.0)
    seasons = Seasons(own_excess, hot, length, design.copy(), owner.copy(), fixed.copy(), markov)
    pairs = _new_pairs(seasons, max_lag, weight.copy())
    search = new_search(size)
    information = np.zeros((size, size))
    best = np.zeros((3, size))
    problem = SiteLikelihood(
        pairs, seasons.owner, centre.copy(), precision.copy(), information, best, np.zeros(2)
    )
    # The first attempt has no penalty, and the second has it in full.
    status_out[0] = status.NOT_CONVERGED
    for attempt in range(2):
        if _maximise(problem, start.copy(), float(attempt), search):
            status_out[0] = status.PENALISED if attempt else status.OK
            break
    for season in range(len(weight)):
        pairs.weight[season] = 1.0
    loglik_out[0] = _pair_loglik(pairs, search.coef, search.gradient)
    for k in range(size):
        coef_out[k] = search.coef[k]
        for m in range(size):
            information_out[k, m] = problem.information[k, m]
        for season in range(len(weight)):
            scores_out[season, k] = pairs.scores[season, k]


@functools.cache
def _gufunc() -> Any:
    return gufunc(
        _fit_site,
        "void(f8[:], f8[:], f8[:], f8[:], f8[:], f8[:, :], i8[:], f8[:], b1, i8, "
        "f8[:], f8[:, :], f8[:, :], f8[:], i1[:])",
        "(n),(p),(p),(p),(s),(p,n),(p),(j),(),()->(p),(p,p),(s,p),(),()",
    )


def fit_pairs(*arguments: Any) -> tuple[Array, ...]:
    """From the inputs of `_fit_site`: coefficients, information, scores, loglik and status.

    Seasons count `weight` times in the fit, but once in the scores and the log-likelihood.
    """
    with np.errstate(all="ignore"):
        return _gufunc()(*arguments)
