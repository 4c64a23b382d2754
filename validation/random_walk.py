"""The sampler of Reich, Shaby and Cooley (section 4): a plain random walk on every unknown.

It is the baseline for speed, and a check of the posterior that shares no code with dxtreme's
kernels. Each effect B has Stephenson's auxiliary variable D in the place of the paper's 100-point
sum, which fails in the upper tail. An update of one effect touches only the days it weighs on.
"""

import math

import numba
import numpy as np

from dxtreme.inference.results import estimate_of

BUFFER, ACCEPTANCE = 10, 0.4
jit = numba.njit(cache=True, error_model="numpy")


@jit
def log_stable(log_b, d, alpha):
    """The density of log B and D, from (4.3)."""
    sine = math.sin(alpha * math.pi * d)
    log_c = math.log(sine / math.sin(math.pi * d)) / (1 - alpha)
    log_c += math.log(math.sin((1 - alpha) * math.pi * d) / sine) - alpha / (1 - alpha) * log_b
    return math.log(alpha / (1 - alpha)) + log_c - math.exp(log_c)


@jit
def predictors(coef, design, owner):
    eta = np.zeros((5, *design.shape[1:]))
    for k in range(len(coef)):
        eta[owner[k]] += coef[k] * design[k]
    return eta


@jit
def margins(eta, excess):
    """L ** (1 / alpha) of (4.2), and the sum of the rest but for A."""
    power, rest = np.zeros(excess.shape), 0.0
    for i, t in np.ndindex(excess.shape):
        tail, alpha = 1 / (1 + math.exp(eta[0, i, t])), 1 / (1 + math.exp(-eta[3, i, 0]))
        if excess[i, t] > 0:
            shape = eta[2, i, t]
            base = 1 + shape * excess[i, t] / math.exp(eta[1, i, t])
            tail *= base ** (-1 / shape)
            rest += (1 / alpha - 1) * math.log(-math.log1p(-tail)) - eta[1, i, t]
            rest += math.log(tail / (base * alpha * (1 - tail)))
        power[i, t] = 0 if np.isnan(excess[i, t]) else (-math.log1p(-tail)) ** (1 / alpha)
    return power, rest


@jit
def combine(eta, effects):
    """K ** (1 / alpha) along (season, lag), and A."""
    lag, (seasons, length) = np.arange(-BUFFER, BUFFER + 1), eta.shape[1:]
    weights, total = np.zeros((seasons, len(lag))), np.zeros((seasons, length))
    for i in range(seasons):
        height = np.exp(-0.5 * (lag / math.exp(eta[4, i, 0])) ** 2)
        weights[i] = (height / height.sum()) ** (1 + math.exp(-eta[3, i, 0]))
        for j in range(len(lag)):
            total[i] += weights[i, j] * effects[i, j : j + length]
    return weights, total


@jit
def loglik(total, power, rest, excess):
    return rest - (total * power).sum() + np.log(total.ravel()[excess.ravel() > 0]).sum()


@jit
def effects_prior(eta, log_b, d):
    value = 0.0
    for i, k in np.ndindex(log_b.shape):
        value += log_stable(log_b[i, k], d[i, k], 1 / (1 + math.exp(-eta[3, i, 0])))
    return value


@jit
def update_effects(eta, log_b, d, weights, total, power, excess, stride, gain, rng):
    for i, k in np.ndindex(log_b.shape):
        alpha, new = 1 / (1 + math.exp(-eta[3, i, 0])), log_b[i, k] + stride[i, k] * rng.normal()
        change, prior = math.exp(new) - math.exp(log_b[i, k]), log_stable(new, d[i, k], alpha)
        old, days = (
            log_stable(log_b[i, k], d[i, k], alpha),
            range(max(0, k - 2 * BUFFER), min(k + 1, total.shape[1])),
        )
        ratio = prior - old
        for t in days:
            ratio -= change * weights[i, k - t] * power[i, t]
            ratio += math.log1p(change * weights[i, k - t] / total[i, t]) if excess[i, t] > 0 else 0
        accept = ratio > -rng.exponential()
        if accept:
            log_b[i, k], old = new, prior
            for t in days:
                total[i, t] += change * weights[i, k - t]
        stride[i, k] *= math.exp(gain * (accept - ACCEPTANCE)) if gain else 1
        other = 1 / (1 + (1 / d[i, k] - 1) * math.exp(1.5 * rng.normal()))
        jacobian = math.log(other * (1 - other) / (d[i, k] * (1 - d[i, k])))
        if log_stable(log_b[i, k], other, alpha) - old + jacobian > -rng.exponential():
            d[i, k] = other


@jit
def sample(excess, design, owner, coef, warmup, draws, rng):
    """The kernel model with N(0, 10 ** 2) priors: draws of the coefficients, and the deviance."""
    shape = len(excess), excess.shape[1] + 2 * BUFFER
    log_b, d, stride, steps = np.zeros(shape), np.full(shape, 0.5), np.ones(shape), 0.05 + 0 * coef
    trace, eta = np.zeros((draws, len(coef) + 1)), predictors(coef, design, owner)
    (power, rest), (weights, total) = margins(eta, excess), combine(eta, np.exp(log_b))
    for sweep in range(-warmup, draws):
        gain = 3 / (sweep + warmup + 10) ** 0.6 if sweep < 0 else 0.0
        update_effects(eta, log_b, d, weights, total, power, excess, stride, gain, rng)
        effects, prior = np.exp(log_b), effects_prior(eta, log_b, d)
        weights, total = combine(eta, effects)
        value = loglik(total, power, rest, excess)
        for k in range(len(coef)):
            new = coef.copy()
            new[k] += steps[k] * rng.normal()
            trial = predictors(new, design, owner)
            margin = margins(trial, excess) if owner[k] < 4 else (power, rest)
            sums = combine(trial, effects) if owner[k] > 2 else (weights, total)
            offered = loglik(sums[1], *margin, excess)
            other = effects_prior(trial, log_b, d) if owner[k] == 3 else prior
            ratio = offered - value + other - prior + (coef[k] ** 2 - new[k] ** 2) / 200
            accept = ratio > -rng.exponential()
            if accept:
                coef, eta, value, prior = new, trial, offered, other
                (power, rest), (weights, total) = margin, sums
            steps[k] *= math.exp(gain * (accept - ACCEPTANCE))
        if sweep >= 0:
            trace[sweep, :-1], trace[sweep, -1] = coef, -2 * value
    return trace


def posterior(fit, warmup, draws, seed=0):
    """For the one site of a fit, from its estimate: the user's link-scale coefficients."""
    estimate = estimate_of(fit)
    model = estimate.site_model
    excess = model.excess(estimate.daily.series.values[None], fit.threshold.values[None])
    design, rng = (
        model.design.reshape(len(model.owner), -1, model.length),
        np.random.default_rng(seed),
    )
    start = np.linalg.solve(
        model.to_user, estimate.parameters.coefficients(fit.params, True).values
    )
    trace = sample(excess.reshape(-1, model.length), design, model.owner, start, warmup, draws, rng)
    trace[:, :-1] = trace[:, :-1] @ model.to_user.T
    return trace
