"""How each block moves a sum over the standardised maxima, by way of the fitted margins."""

import math

import numpy as np

from dxtreme.kernels.elementary import exp
from dxtreme.kernels.linear import add_multiple
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SHAPE
from dxtreme.kernels.options import Array, helper, kernel

# The rows of the scratch space: three predictors, and then the derivatives in each of those.
_SCORE = 3
_SLOPE = 6


@kernel
def moves_through_margins(
    law: Law,
    y: Array,
    coef: Array,
    bread: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    by_log_z: Array,
) -> Array:
    """The moves of some sums along (sum, time), added up over the sites (Shang et al., section 4).

    `by_log_z` has the derivatives of the sums along (sum, site, time). `y` is along (site, time),
    and may have NaN. Each site has its `coef` and its `bread`, and the rest is as in `Site`.
    """
    n_sums, n_sites, n_times = by_log_z.shape
    size = len(owner)
    moves = np.zeros((n_sums, n_times))
    work = np.zeros((9, n_times))
    by_coef = np.zeros(size)
    for s in range(n_sites):
        if not math.isfinite(coef[s, 0] + bread[s, 0, 0]):
            continue
        for j in range(3):
            base = 0.0 if math.isnan(fixed[j]) else fixed[j]
            for t in range(n_times):
                work[j, t] = base
        for k in range(size):
            add_multiple(work[owner[k]], coef[s, k], design[k])
        _fill_scores_and_slopes(law, y[s], work)
        for q in range(n_sums):
            for k in range(size):
                total = 0.0
                for t in range(n_times):
                    total += by_log_z[q, s, t] * work[_SLOPE + owner[k], t] * design[k, t]
                by_coef[k] = total
            for k in range(size):
                by_score = 0.0
                for m in range(size):
                    by_score += by_coef[m] * bread[s, m, k]
                for t in range(n_times):
                    moves[q, t] += by_score * work[_SCORE + owner[k], t] * design[k, t]
    return moves


@helper
def _fill_scores_and_slopes(law: Law, y: Array, work: Array) -> None:
    """The derivatives of each block's log-likelihood, and of its log z. They are 0 without one."""
    for t in range(len(y)):
        weight = 1.0 if y[t] == y[t] else 0.0
        d = law.terms(y[t], weight, weight, work[LOCATION, t], work[LOG_SCALE, t], work[SHAPE, t])
        is_inside = d[0] > -np.inf
        work[_SCORE + LOCATION, t] = d[1] if is_inside else 0.0
        work[_SCORE + LOG_SCALE, t] = d[2] if is_inside else 0.0
        work[_SCORE + SHAPE, t] = d[3] if is_inside else 0.0
    for t in range(len(y)):
        per_scale = exp(-work[LOG_SCALE, t])
        is_present = y[t] == y[t]
        r = (y[t] - work[LOCATION, t]) * per_scale if is_present else 0.0
        curve = law.log_frechet(r, work[SHAPE, t])
        work[_SLOPE + LOCATION, t] = -curve[1] * per_scale if is_present else 0.0
        work[_SLOPE + LOG_SCALE, t] = -curve[1] * r
        work[_SLOPE + SHAPE, t] = curve[2] if is_present else 0.0
