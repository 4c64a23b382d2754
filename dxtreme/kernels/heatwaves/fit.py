"""Maximise the censored pairwise likelihood at one site."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.elementary.linear import add_multiple, copy, factorise
from dxtreme.kernels.heatwaves.margins import Seasons
from dxtreme.kernels.heatwaves.pairs import Pairs, new_pairs, pair_loglik
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import Array, gufunc, helper

_STEP, _MANY_SEASONS = 1e-6, 20
# A search that has left the limits so often is pressing against them, and has no maximum inside.
_MAX_FAULTS = 6
_VALUE, _FAULTS = 0, 1


class SiteLikelihood(NamedTuple):
    """The likelihood has no Hessian, so the information learns from each step (BFGS)."""

    pairs: Pairs
    owner: Array
    #: Of the normal penalty.
    centre: Array
    precision: Array
    information: Array
    #: The best coefficients so far, their gradient, and a spare row.
    best: Array
    #: Their value, and the faults.
    tally: Array


@helper
def _penalised(problem: SiteLikelihood, coef: Array, prior_weight: float, gradient: Array) -> float:
    value = pair_loglik(problem.pairs, coef, gradient)
    for k in range(len(coef)):
        pull = prior_weight * problem.precision[k] * (coef[k] - problem.centre[k])
        value, gradient[k] = value - 0.5 * pull * (coef[k] - problem.centre[k]), gradient[k] - pull
    return value


@helper
def _objective(
    problem: SiteLikelihood, coef: Array, prior_weight: float, gradient: Array, info: Array
) -> float:
    if problem.tally[_FAULTS] > _MAX_FAULTS:
        return np.nan
    value = _penalised(problem, coef, prior_weight, gradient)
    problem.tally[_FAULTS] += not math.isfinite(value)
    if value >= problem.tally[_VALUE]:
        _learn(problem, coef, gradient)
        problem.tally[_VALUE] = value
    for k in range(len(coef)):
        copy(info[k], problem.information[k])
    return value


@helper
def _learn(problem: SiteLikelihood, coef: Array, gradient: Array) -> None:
    matrix, size = problem.information, len(coef)
    last, last_gradient, expected = problem.best[0], problem.best[1], problem.best[2]
    seen = foreseen = 0.0
    for i in range(size):
        expected[i] = 0.0
        for j in range(size):
            expected[i] += matrix[i, j] * (coef[j] - last[j])
        last_gradient[i] -= gradient[i]
        seen += (coef[i] - last[i]) * last_gradient[i]
        foreseen += (coef[i] - last[i]) * expected[i]
    if seen > 1e-3 * foreseen > 0.0:
        for i in range(size):
            for j in range(size):
                matrix[i, j] += last_gradient[i] * last_gradient[j] / seen
                matrix[i, j] -= expected[i] * expected[j] / foreseen
    copy(last, coef)
    copy(last_gradient, gradient)


@helper
def _measure(problem: SiteLikelihood, prior_weight: float, search: Search) -> float:
    """The information from differences of gradients. Returns the ridge that made it definite."""
    coef, matrix, here = search.coef, problem.information, problem.best[1]
    copy(problem.best[0], coef)
    total = problem.tally[_VALUE] = _penalised(problem, coef, prior_weight, here)
    for i in range(len(coef)):
        coef[i] += _STEP
        total += _penalised(problem, coef, prior_weight, search.gradient)
        coef[i] = problem.best[0, i]
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = (here[j] - search.gradient[j]) / _STEP
    ridge = 0.0 if math.isfinite(total) else np.inf
    while ridge < 1e4 and not factorise(matrix, ridge, search.factor):
        ridge = 4.0 * ridge + 0.05
    for i in range(len(coef)):
        matrix[i, i] += 2.0 * ridge * abs(matrix[i, i])
    return ridge


@helper
def _measure_roughly(problem: SiteLikelihood, prior_weight: float, search: Search) -> float:
    """On every second season, which is enough to begin with. Negative weights count as none."""
    weight = problem.pairs.weight
    for season in range(0, len(weight), 2):
        weight[season] = -weight[season]
    ridge = _measure(problem, 0.5 * prior_weight, search)
    for season in range(0, len(weight), 2):
        weight[season] = -weight[season]
    for i in range(len(search.coef)):
        add_multiple(problem.information[i], 1.0, problem.information[i])
    problem.tally[_VALUE] = -np.inf
    return ridge


# A last step of a thousandth of a standard error, since BFGS is slow to polish.
_climb = climber(_objective, 1e-6)


@helper
def _maximise(problem: SiteLikelihood, start: Array, prior_weight: float, search: Search) -> bool:
    copy(search.coef, start)
    problem.tally[_FAULTS], settled = -3 * _MAX_FAULTS * prior_weight, False
    for attempt in range(4):
        rough = attempt == 0 and len(problem.pairs.weight) >= _MANY_SEASONS
        ridge = _measure_roughly(problem, prior_weight, search) if rough else np.inf
        ridge = _measure(problem, prior_weight, search) if ridge >= 1e4 else ridge
        if ridge >= 1e4 or settled:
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
    size, length, own = len(owner), len(excess) // len(weight), excess.copy()
    seasons = Seasons(
        own, np.flatnonzero(own > 0.0), length, design.copy(), owner.copy(), fixed.copy(), markov
    )
    pairs, search = new_pairs(seasons, max_lag, weight.copy()), new_search(size)
    work = np.zeros((size + 3, size))
    problem = SiteLikelihood(
        pairs, seasons.owner, centre.copy(), precision.copy(), work[3:], work[:3], np.zeros(2)
    )
    status_out[0] = status.NOT_CONVERGED
    for attempt in range(2):
        if _maximise(problem, start.copy(), float(attempt), search):
            status_out[0] = status.PENALISED if attempt else status.OK
            break
    for season in range(len(weight)):
        pairs.weight[season] = 1.0
    loglik_out[0] = pair_loglik(pairs, search.coef, search.gradient)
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
