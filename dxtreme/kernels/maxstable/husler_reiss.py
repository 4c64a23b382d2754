"""The Husler-Reiss density of a pair of unit Frechet values, and its derivatives in `a`.

The work is in the precision of the values that come in.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import (
    HALF,
    ONE,
    TWO,
    ZERO,
    exp_same_precision,
    log_same_precision,
    mills_same_precision,
    same_precision,
)
from dxtreme.kernels.options import Array, inline, kernel

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Longer sums would lose too many digits in single precision.
_PAIRS_PER_SUM = 64


@inline
def pair_term(
    log_z1: float, log_z2: float, inv_z1: float, inv_z2: float, a: float
) -> tuple[float, float, float, float, float]:
    """One term of Koh et al. (9): the log density, and its first two derivatives in `a`.

    The last two results are the derivatives of the second in `log_z1` and `log_z2`. The compiler
    drops the work for those that a caller does not use.

    With w = a / 2 + log(z2 / z1) / a and v = a - w,

        log f = log D - V - log z1 - 2 log z2
        V = Phi(w) / z1 + Phi(v) / z2
        D = Phi(w) Phi(v) / z1 + phi(v) / a

    The pair is ordered so that z1 <= z2, which makes w positive. Since phi(w) / z1 equals
    phi(v) / z2, one exponential serves both tails.
    """
    ordered = log_z1 <= log_z2
    u1, u2 = (inv_z1, inv_z2) if ordered else (inv_z2, inv_z1)
    gap = abs(log_z2 - log_z1)
    inv_a = ONE / a
    w = HALF * a + gap * inv_a
    v = a - w

    log_phi_v = -HALF * v * v - same_precision(_LOG_SQRT_2PI, v)
    phi_v = exp_same_precision(log_phi_v)
    mills_v = mills_same_precision(abs(v))
    in_tail = v < ZERO
    cdf_v = phi_v * mills_v if in_tail else ONE - phi_v * mills_v
    dV = u2 * phi_v
    V1 = u1 - dV * mills_same_precision(w)  # Phi(w) / z1

    # In the tail phi(v) underflows, so it is divided out of D and returned as a logarithm.
    density_part = inv_a if in_tail else phi_v * inv_a
    D = V1 * (mills_v if in_tail else cdf_v) + density_part
    log_D = log_same_precision(D) + (log_phi_v if in_tail else ZERO)
    value = log_D - V1 - u2 * cdf_v - (ONE + HALF) * (log_z1 + log_z2) - HALF * gap

    # dw/da = v / a and dv/da = w / a give dD/da = G phi(v) / a.
    decay = (v * w + ONE) * inv_a
    G = u2 * v * cdf_v + V1 * w - decay
    dG = inv_a * (u2 * w * cdf_v + TWO * dV * v * w + V1 * v - (w * w + v * v) * inv_a + decay)
    share = density_part / D
    dlog_D = share * G
    curvature = share * (dG - G * decay) - dlog_D * dlog_D + dV * v * w * inv_a

    # A larger log z moves the gap, which raises w and lowers v by 1 / a, and lowers its own 1 / z.
    V2 = u2 * cdf_v
    G_gap = inv_a * (V1 - V2 + (w - v) * (dV + inv_a))
    by_gap = share * G_gap + dlog_D * (v * inv_a - share * (V2 - V1 + v * inv_a)) - v * dV * inv_a
    smaller = dlog_D * (ONE - share) - share * V1 * w - by_gap
    larger = dV - share * V2 * v + by_gap
    return (
        value,
        dlog_D - dV,
        curvature,
        smaller if ordered else larger,
        larger if ordered else smaller,
    )


@kernel
def sum_pair_terms(
    log_z: Array,
    inv_z: Array,
    first: Array,
    second: Array,
    class_start: Array,
    site_weight: Array,
    a: Array,
    time_weight: Array,
    by_time: bool,
    chain: Array | None = None,
    cross: Array | None = None,
) -> Array:
    """Sum the log density and its derivatives over the pairs of each offset class.

    `log_z` and `inv_z` are (site, time), NaN where missing. Class c owns the pairs from
    `class_start[c]` up to `class_start[c + 1]`. `a` is (class,) or (class, time). Returns
    (3, class, time) for value, slope and curvature, summed over time unless `by_time`.

    A `cross`, (parameter, site, time), gets how each value moves the score of a parameter. `chain`
    then has the derivatives of `a` along (class, parameter, time).
    """
    n_times = log_z.shape[1]
    sums = np.zeros((3, len(a), n_times if by_time else 1))
    value = np.zeros(n_times, log_z.dtype)
    slope = np.zeros(n_times, log_z.dtype)
    curvature = np.zeros(n_times, log_z.dtype)
    of_first = np.zeros(n_times, log_z.dtype)
    of_second = np.zeros(n_times, log_z.dtype)
    for c in range(len(a)):
        a_c = a[c]
        for pair in range(class_start[c], class_start[c + 1]):
            i = first[pair]
            j = second[pair]
            weight = same_precision(site_weight[i] * site_weight[j], value[0])
            for t in range(n_times):
                x = log_z[i, t]
                y = log_z[j, t]
                a_t = a_c if a.ndim == 1 else a_c[t]
                term = pair_term(x, y, inv_z[i, t], inv_z[j, t], a_t)
                observed = x == x and y == y
                value[t] += weight * (term[0] if observed else ZERO)
                slope[t] += weight * (term[1] if observed else ZERO)
                curvature[t] += weight * (term[2] if observed else ZERO)
                if cross is not None:
                    of_first[t] = weight * (term[3] if observed else ZERO)
                    of_second[t] = weight * (term[4] if observed else ZERO)
            if cross is not None and chain is not None:
                for k in range(len(cross)):
                    for t in range(n_times):
                        cross[k, i, t] += chain[c, k, t] * of_first[t]
                    for t in range(n_times):
                        cross[k, j, t] += chain[c, k, t] * of_second[t]
            if pair % _PAIRS_PER_SUM == 0 or pair + 1 == class_start[c + 1]:
                drain(value, time_weight, sums[0, c])
                drain(slope, time_weight, sums[1, c])
                drain(curvature, time_weight, sums[2, c])
    return sums


@inline
def drain(row: Array, weight: Array, out: Array) -> None:
    """Add a weighted row to `out`, summed if that has length 1, and clear the row."""
    if len(out) == 1:
        total = 0.0
        for t in range(len(row)):
            total += weight[t] * row[t]
            row[t] = 0.0
        out[0] += total
    else:
        for t in range(len(row)):
            out[t] += weight[t] * row[t]
            row[t] = 0.0
