"""Residuals of the conditional model and their adjoint (Simpson and Wadsworth, 2 and 6).

With x0 the value at the conditioning point, a = x0 alpha, b = 1 + a ** beta and z = (x - a) / b.
Fields are (day, event, site), and tables of alpha are (lag, conditioning site, site).
"""

from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.functions import log
from dxtreme.kernels.options import Array, kernel


class Events(NamedTuple):
    """Exceedances, each in a block of consecutive days."""

    #: The column of the tile, and the first time of the block.
    site: Array
    start: Array
    #: Counted from the start.
    day: Array
    peak: Array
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

    `values` is (time, site of the tile). Each event has a `place` among the `members` and a
    `row` in alpha. 1 / b is 0 at the conditioning point, and where z is missing.
    """
    days, n, size = len(alpha), len(place), len(members)
    z, inverse, x = np.empty((days, n, size)), np.empty((days, n, size)), np.empty(size)
    log_b, missing, product = 0.0, 0.0, np.empty(size)
    for e in range(n):
        peak, peak_powered, gaps = events.peak[e], events.peak[e] ** beta, 0
        for j in range(size):
            product[j] = 1.0
        for t in range(days):
            lag, today = abs(t - events.day[e]), values[events.start[e] + t]
            shrink, power, out, inv = (
                alpha[lag, row[e]],
                powered[lag, row[e]],
                z[t, e],
                inverse[t, e],
            )
            for j in range(size):
                x[j] = today[members[j]]
            for j in range(size):
                b, present = 1.0 + peak_powered * power[j], x[j] == x[j]
                inv_b = 1.0 / b
                out[j], inv[j] = (x[j] - peak * shrink[j]) * inv_b, inv_b if present else 0.0
                product[j] *= b if present else 1.0
                gaps += not present
        inverse[events.day[e], e, place[e]] = 0.0
        total = -log(1.0 + peak_powered)
        for j in range(size):
            total += log(product[j])
        log_b, missing = log_b + events.weight[e] * total, missing + events.weight[e] * gaps
    return z, inverse, log_b, missing


@kernel
def add_adjoint(
    slope: Array,
    z: Array,
    inverse: Array,
    events: Events,
    row: Array,
    alpha: Array,
    powered: Array,
    beta: float,
    by_log_alpha: Array,
    by_beta: Array,
) -> None:
    """Add the derivatives of the log-likelihood, whose `slope` in z is given, -log b included.

    `by_beta` gets those in log(a ** beta), and after them the same times log x0.
    """
    days, n, size = z.shape
    for e in range(n):
        peak, weight = events.peak[e], events.weight[e]
        peak_powered, log_peak = peak**beta, np.log(peak)
        for t in range(days):
            lag, k = abs(t - events.day[e]), row[e]
            shrink, power, direct = alpha[lag, k], powered[lag, k], by_log_alpha[lag, k]
            plain, logged = by_beta[0, lag, k], by_beta[1, lag, k]
            s, own, inv = slope[t, e], z[t, e], inverse[t, e]
            for j in range(size):
                through_b = -(s[j] * own[j] + weight) * inv[j] * peak_powered * power[j]
                direct[j] += beta * through_b - s[j] * inv[j] * peak * shrink[j]
                plain[j] += through_b
                logged[j] += through_b * log_peak
