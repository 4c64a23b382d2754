"""Clusters of exceedances: found in data, and drawn by rejection (Simpson and Wadsworth, 4.6)."""

from typing import NamedTuple

import numpy as np

from dxtreme.kernels.options import Array, kernel, stage


class Window(NamedTuple):
    """The model on days 0, 1, -1, 2, -2, ... around a conditioning point, which is at site 0."""

    #: Lower triangular roots of the correlations.
    in_time: Array
    in_space: Array
    #: (day, site): alpha, its power beta, and the residual's mean and standard deviation.
    alpha: Array
    powered: Array
    mean: Array
    spread: Array
    mu: float
    sigma: float
    beta: float
    #: Residuals of unit variance against their normal scores; empty if they are Gaussian.
    scores: Array
    residuals: Array


@kernel
def longest_spells(above: Array, step: Array, run_length: int) -> Array:
    """The longest run of consecutive exceedances in each cluster, along all rows of `above`.

    A cluster ends after `run_length` days without one, or at a gap in the time axis.
    """
    longest, count = np.zeros(above.sum(), np.int64), 0
    for series in above:
        quiet, run = run_length, 0
        for t in range(len(step)):
            if t and step[t] - step[t - 1] > 1:
                quiet, run = quiet + step[t] - step[t - 1] - 1, 0
            if series[t]:
                count += quiet >= run_length
                quiet, run = 0, run + 1
                longest[count - 1] = max(longest[count - 1], run)
            else:
                quiet, run = quiet + 1, 0
    return longest[:count]


@kernel
def draw_spells(
    window: Window, level: float, run_length: int, n: int, tries: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """How many of `n` accepted clusters have each longest run, and the proposals that it took.

    On a day of the cluster all sites exceed `level`. A proposal is accepted if day 0 is such a
    day, and has the highest value of site 0 among them. Days are drawn only as they are needed.
    """
    n_days, n_sites = window.alpha.shape
    counts, shocks = np.zeros(n_days + 1, np.int64), np.empty((n_sites, n_days))
    hot, normal = np.zeros(n_days, np.bool_), np.empty(n_sites)
    accepted = proposed = 0
    while accepted < n and proposed < tries:
        proposed += 1
        peak = level + rng.standard_exponential()
        powered, after, before, k, rejected = peak**window.beta, 0, 0, 0, False
        while k < n_days and min(after, before) < run_length and not rejected:
            _draw_shocks(window, k, normal, shocks, rng)
            hot[k] = False
            if (after if k % 2 else before) < run_length:
                first = _value(window, shocks, k, 0, peak, powered) if k else peak
                hot[k] = first > level
                for j in range(1, n_sites):
                    hot[k] = hot[k] and _value(window, shocks, k, j, peak, powered) > level
                rejected = first > peak if hot[k] else k == 0
                if k % 2:
                    after = 0 if hot[k] else after + 1
                else:
                    before = 0 if hot[k] else before + 1
            k += 1
        if not rejected:
            accepted += 1
            counts[_longest_run(hot, k)] += 1
    return counts, proposed


@stage
def _draw_shocks(
    window: Window, k: int, normal: Array, shocks: Array, rng: np.random.Generator
) -> None:
    """Conditioning on Z = 0 at the first point only fixes the first innovation."""
    for j in range(len(normal)):
        normal[j] = rng.standard_normal() if k + j else -window.mu / window.sigma
        total = 0.0
        for i in range(j + 1):
            total += window.in_space[j, i] * normal[i]
        shocks[j, k] = total


@stage
def _value(window: Window, shocks: Array, k: int, j: int, peak: float, powered: float) -> float:
    total = 0.0
    for i in range(k + 1):
        total += window.in_time[k, i] * shocks[j, i]
    z, table = window.mu + window.sigma * total, window.scores
    if len(table):
        score = (z - window.mean[k, j]) / window.spread[k, j]
        position = (score - table[0]) / (table[1] - table[0])
        low = min(max(int(position), 0), len(table) - 2)
        rise = (position - low) * (window.residuals[low + 1] - window.residuals[low])
        z = window.mean[k, j] + window.spread[k, j] * (window.residuals[low] + rise)
    return peak * window.alpha[k, j] + (1.0 + powered * window.powered[k, j]) * z


@stage
def _longest_run(hot: Array, drawn: int) -> int:
    longest = run = 0
    for day in range(-(drawn // 2), drawn // 2 + 1):
        k = 2 * day - 1 if day > 0 else -2 * day
        run = run + 1 if k < drawn and hot[k] else 0
        longest = max(longest, run)
    return longest
