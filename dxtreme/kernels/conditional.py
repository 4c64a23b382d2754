"""Kernels of the conditional space-time model of Simpson and Wadsworth.

With x0 the value at the conditioning point, a = x0 alpha, b = 1 + a ** beta, and the residual of a
value x is z = (x - a) / b (their sections 2 and 6). The first half computes residuals and their
derivatives for the likelihood. There, fields are (day, event, site), and tables of alpha are
(lag, conditioning site, site). The second half finds clusters of exceedances in data, and draws
them from the model (their section 4.6).
"""

from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary import log
from dxtreme.kernels.linear import add_multiple
from dxtreme.kernels.options import Array, kernel, stage


class Events(NamedTuple):
    """Exceedances at conditioning sites, each in a block of consecutive days."""

    #: The conditioning site, as a column of the tile.
    site: Array
    #: The first time of the block.
    start: Array
    #: The day of the exceedance, counted from the start.
    day: Array
    #: The value that exceeds, x0.
    peak: Array
    #: How many times the event counts in the likelihood.
    weight: Array


@kernel
def normalise(
    values: Array,
    members: Array,
    events: Events,
    place: Array,
    row: Array,
    alpha: Array,
    powered: Array,
    beta: float,
) -> tuple[Array, Array, float, float]:
    """z, 1 / b, the weighted sum of log b, and the weighted number of missing values.

    `values` is (time, site of the tile), and `members` are the columns of one neighbourhood. The
    site of each event has a `place` among the members, and a `row` in `alpha`. `powered` is
    alpha ** beta. 1 / b is set to 0 at the conditioning point, and where z is missing.
    """
    n_days = len(alpha)
    n_events = len(place)
    n_sites = len(members)
    z = np.empty((n_days, n_events, n_sites))
    inverse_b = np.empty((n_days, n_events, n_sites))
    x = np.empty(n_sites)
    # The b of a site are multiplied over the days, so that one logarithm serves them all.
    product = np.empty(n_sites)
    log_b = 0.0
    missing = 0.0
    for e in range(n_events):
        peak = events.peak[e]
        peak_powered = peak**beta
        gaps = 0
        for j in range(n_sites):
            product[j] = 1.0
        for t in range(n_days):
            lag = abs(t - events.day[e])
            today = values[events.start[e] + t]
            alpha_today = alpha[lag, row[e]]
            powered_today = powered[lag, row[e]]
            z_today = z[t, e]
            inverse_today = inverse_b[t, e]
            for j in range(n_sites):
                x[j] = today[members[j]]
            for j in range(n_sites):
                b = 1.0 + peak_powered * powered_today[j]
                present = x[j] == x[j]
                inverse = 1.0 / b
                z_today[j] = (x[j] - peak * alpha_today[j]) * inverse
                inverse_today[j] = inverse if present else 0.0
                product[j] *= b if present else 1.0
                gaps += not present
        # The conditioning point is given, and has no part in the density.
        inverse_b[events.day[e], e, place[e]] = 0.0
        total = -log(1.0 + peak_powered)
        for j in range(n_sites):
            total += log(product[j])
        log_b += events.weight[e] * total
        missing += events.weight[e] * gaps
    return z, inverse_b, log_b, missing


@kernel
def mix_days(matrix: Array, field: Array) -> Array:
    """`matrix @ field` for a matrix of a few days, which is too thin a product for BLAS."""
    mixed = np.zeros(field.shape)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if matrix[i, j] != 0.0:
                add_multiple(mixed[i], matrix[i, j], field[j])
    return mixed


@kernel
def day_products(one: Array, other: Array) -> tuple[Array, float]:
    """`one @ other.T` for fields along (day, value), and `one.sum()`."""
    products = np.empty((len(one), len(one)))
    total = 0.0
    for i in range(len(one)):
        for k in range(one.shape[1]):
            total += one[i, k]
        for j in range(len(one)):
            product = 0.0
            for k in range(one.shape[1]):
                product += one[i, k] * other[j, k]
            products[i, j] = product
    return products, total


@kernel
def add_adjoint(
    slope: Array,
    z: Array,
    inverse_b: Array,
    events: Events,
    row: Array,
    alpha: Array,
    powered: Array,
    beta: float,
    by_log_alpha: Array,
    by_beta: Array,
) -> None:
    """The chain rule back through `normalise`, from the `slope` of the log-likelihood in z.

    Derivatives in log alpha are added to `by_log_alpha`. Those in log(a ** beta) are added to
    `by_beta[0]`, and the same times log x0 to `by_beta[1]`. All include the term -log b.
    """
    n_days, n_events, n_sites = z.shape
    for e in range(n_events):
        peak = events.peak[e]
        weight = events.weight[e]
        peak_powered = peak**beta
        log_peak = np.log(peak)
        for t in range(n_days):
            lag = abs(t - events.day[e])
            k = row[e]
            alpha_today = alpha[lag, k]
            powered_today = powered[lag, k]
            by_alpha_today = by_log_alpha[lag, k]
            by_log_power = by_beta[0, lag, k]
            by_log_power_times_log_peak = by_beta[1, lag, k]
            by_z = slope[t, e]
            z_today = z[t, e]
            inverse = inverse_b[t, e]
            for j in range(n_sites):
                by_b = -(by_z[j] * z_today[j] + weight) * inverse[j]
                through_b = by_b * peak_powered * powered_today[j]
                by_alpha_today[j] += beta * through_b - by_z[j] * inverse[j] * peak * alpha_today[j]
                by_log_power[j] += through_b
                by_log_power_times_log_peak[j] += through_b * log_peak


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
    #: A table from evenly spaced normal scores to residuals of unit variance. Both are empty if
    #: the residuals are Gaussian.
    scores: Array
    residuals: Array


@kernel
def longest_spells(above: Array, step: Array, run_length: int) -> Array:
    """The longest run of consecutive exceedances in each cluster, along all rows of `above`.

    `step` numbers the days. A cluster ends after `run_length` days without an exceedance, and
    days that are absent from the time axis count as such.
    """
    longest = np.zeros(above.sum(), np.int64)
    n_clusters = 0
    for series in above:
        quiet_days = run_length
        run = 0
        for t in range(len(step)):
            if t > 0 and step[t] - step[t - 1] > 1:
                quiet_days += step[t] - step[t - 1] - 1
                run = 0
            if series[t]:
                if quiet_days >= run_length:
                    n_clusters += 1
                quiet_days = 0
                run += 1
                longest[n_clusters - 1] = max(longest[n_clusters - 1], run)
            else:
                quiet_days += 1
                run = 0
    return longest[:n_clusters]


@kernel
def draw_spells(
    window: Window, level: float, run_length: int, n: int, tries: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """How many of `n` accepted clusters have each longest run, and the proposals that it took.

    A day is hot if all sites exceed `level`. A proposal is accepted if day 0 is hot, and no hot
    day of its cluster has a higher value at site 0. Days are drawn only as they are needed.
    """
    n_days, n_sites = window.alpha.shape
    counts = np.zeros(n_days + 1, np.int64)
    shocks = np.empty((n_sites, n_days))
    hot = np.zeros(n_days, np.bool_)
    normal = np.empty(n_sites)
    accepted = 0
    proposed = 0
    while accepted < n and proposed < tries:
        proposed += 1
        peak = level + rng.standard_exponential()
        powered = peak**window.beta
        # The days since the last hot one, going forward and going back from day 0.
        quiet_after = 0
        quiet_before = 0
        rejected = False
        k = 0
        while k < n_days and min(quiet_after, quiet_before) < run_length and not rejected:
            _draw_shocks(window, k, normal, shocks, rng)
            hot[k] = False
            forward = k % 2 == 1
            quiet = quiet_after if forward else quiet_before
            if quiet < run_length:
                first = _value(window, shocks, k, 0, peak, powered) if k else peak
                hot[k] = first > level
                for j in range(1, n_sites):
                    hot[k] = hot[k] and _value(window, shocks, k, j, peak, powered) > level
                rejected = first > peak if hot[k] else k == 0
                quiet = 0 if hot[k] else quiet + 1
                if forward:
                    quiet_after = quiet
                else:
                    quiet_before = quiet
            k += 1
        if not rejected:
            accepted += 1
            counts[_longest_run(hot, k)] += 1
    return counts, proposed


@stage
def _draw_shocks(
    window: Window, k: int, normal: Array, shocks: Array, rng: np.random.Generator
) -> None:
    """Draw the innovations of the window's k-th day, which are correlated in space only."""
    for j in range(len(normal)):
        if k == 0 and j == 0:
            normal[j] = -window.mu / window.sigma  # This makes the conditioning point's residual 0.
        else:
            normal[j] = rng.standard_normal()
        total = 0.0
        for i in range(j + 1):
            total += window.in_space[j, i] * normal[i]
        shocks[j, k] = total


@stage
def _value(window: Window, shocks: Array, k: int, j: int, peak: float, powered: float) -> float:
    """The value a + b z at site j on the window's k-th day. `powered` is peak ** beta."""
    total = 0.0
    for i in range(k + 1):
        total += window.in_time[k, i] * shocks[j, i]
    z = window.mu + window.sigma * total
    scores = window.scores
    if len(scores):
        # From the normal law to that of the residuals, by linear interpolation.
        score = (z - window.mean[k, j]) / window.spread[k, j]
        position = (score - scores[0]) / (scores[1] - scores[0])
        low = min(max(int(position), 0), len(scores) - 2)
        rise = (position - low) * (window.residuals[low + 1] - window.residuals[low])
        z = window.mean[k, j] + window.spread[k, j] * (window.residuals[low] + rise)
    return peak * window.alpha[k, j] + (1.0 + powered * window.powered[k, j]) * z


@stage
def _longest_run(hot: Array, drawn: int) -> int:
    """The longest run of hot days among the first `drawn` of the window, in calendar order."""
    longest = 0
    run = 0
    for day in range(-(drawn // 2), drawn // 2 + 1):
        k = 2 * day - 1 if day > 0 else -2 * day
        run = run + 1 if k < drawn and hot[k] else 0
        longest = max(longest, run)
    return longest
