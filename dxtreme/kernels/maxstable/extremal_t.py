"""The extremal-t density of a pair of unit Frechet values, with two derivatives.

Student's distribution with dof + 1 degrees of freedom is written in the angle phi whose tangent
is t / sqrt(dof + 1). Its distribution function F then has the density C cos(phi) ** dof, and its
tail is F'(phi) cos(phi) H(|sin phi|). H is smooth and bounded, so one polynomial holds it.
"""

import functools
import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.polynomial import chebyshev
from scipy.special import betaln, polygamma

from dxtreme.kernels.elementary import exp, log, polynomial
from dxtreme.kernels.maxstable.husler_reiss import drain
from dxtreme.kernels.options import Array, inline, kernel

# Terms of H and of its two derivatives in dof, whose relative errors are 1e-12, 1e-9 and 1e-6.
_TERMS = (18, 14, 10)
# A table has five constants before the coefficients of those three polynomials.
_TABLE_SIZE = 5 + sum(_TERMS)
_NODES = chebyshev.chebpts1(_TERMS[0] + 2)
# The trapezoid rule in log x is exact to rounding for the integral in `_tabulate`.
_STEP = 0.25
_X = np.exp(np.arange(-44, 4, _STEP))


def student_table(dof: Array) -> Array:
    """The constants of `pair_term` for each `dof`, along a new last axis."""
    distinct, position = np.unique(dof, return_inverse=True)
    return np.array([_tabulate(float(value)) for value in distinct])[position.reshape(dof.shape)]


@functools.lru_cache(maxsize=4096)
def _tabulate(dof: float) -> Array:
    """The table for one `dof`.

    It holds dof, the stretch that maps s to the polynomials' variable, log C and its two
    derivatives in dof, and then the polynomials of H and of its two derivatives.
    With m = dof + 1, H(s) is the integral over x > 0 of exp(-x) / m divided by
    sqrt(1 - (1 - s ** 2) exp(-2 x / m)). Each derivative in dof multiplies it by -x / m.
    """
    m = dof + 1
    stretch = 0.45 + 0.25 * math.sqrt(m)
    s = (1 + _NODES[:, None]) / (2 + stretch * (1 - _NODES[:, None]))
    root = np.sqrt(s * s * np.exp(-2 * _X / m) - np.expm1(-2 * _X / m))
    weights = _STEP * _X * np.exp(-_X) / m
    polynomials = [
        _to_powers(terms) @ ((weights * (-_X / m) ** order) / root).sum(axis=1)
        for order, terms in enumerate(_TERMS)
    ]
    slopes = (polygamma([0, 1], (m + 1) / 2) - polygamma([0, 1], m / 2)) * [0.5, 0.25]
    return np.concatenate([[dof, stretch, -betaln(0.5, m / 2)], slopes, *polynomials])


@functools.cache
def _to_powers(terms: int) -> Array:
    """The matrix that fits a polynomial to values at the nodes. Its highest power comes first."""
    series = np.linalg.pinv(chebyshev.chebvander(_NODES, terms - 1))
    powers = np.zeros((terms, terms))
    for k, unit in enumerate(np.eye(terms)):
        powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return (powers @ series)[::-1]


@inline
def _tail(table: tuple[float, ...], s: float, growth: float) -> tuple[float, float, float]:
    """The tail beyond |sin phi| = s and its two derivatives in dof, over F'(phi) cos(phi).

    `growth` is the derivative of log F' in dof.
    """
    y = ((2.0 + table[1]) * s - 1.0) / (1.0 + table[1] * s)
    H = polynomial(table[5:23], y)
    dH = polynomial(table[23:37], y)
    first = growth * H + dH
    return H, first, growth * (first + dH) + table[4] * H + polynomial(table[37:47], y)


@inline
def pair_term(
    log_z1: float, log_z2: float, inv_z1: float, inv_z2: float, half: float, table: tuple
) -> tuple[float, ...]:
    """The log density (Opitz 2013), its gradient in (alpha, dof), and its Hessian's lower rows.

    The correlation is cos(alpha), and `half` is sin(alpha / 2). For z1 <= z2, with
    e = (z1 / z2) ** (1 / dof), tan(v) = (e - cos alpha) / sin(alpha) and w = alpha - v,

        log f = log D - V - log z1 - 2 log z2
        V = F(w) / z1 + F(v) / z2
        D = F(w) F(v) / z1 + F'(v) B / dof

    where A + iB = 1 / (1 - e exp(i alpha)) holds the derivatives of v in alpha and in log e.
    """
    dof = table[0]
    inv_dof = 1.0 / table[0]
    lack = 2.0 * half * half  # 1 - cos(alpha)
    sin = math.sqrt(lack * (2.0 - lack))
    inv_sin = 1.0 / sin
    ordered = log_z1 <= log_z2
    u1, u2 = (inv_z1, inv_z2) if ordered else (inv_z2, inv_z1)
    gap = abs(log_z2 - log_z1)
    log_e = -gap * inv_dof
    e = exp(log_e)
    rise_v = e - 1.0 + lack
    rise_w = 1.0 - e + e * lack
    inv_q = 1.0 / (sin * sin + rise_v * rise_v)
    inv_root = math.sqrt(inv_q)
    A = rise_w * inv_q
    B = e * sin * inv_q
    cos_v = sin * inv_root
    tan_v = rise_v * inv_sin

    log_cos = 0.5 * log(sin * sin * inv_q)
    log_P = table[2] + dof * log_cos
    P = exp(log_P)  # F'(v)
    K = u2 * P  # Also F'(w) / z1.
    growth = table[3] + log_cos
    H_v, dH_v, ddH_v = _tail(table, abs(rise_v) * inv_root, growth)
    H_w, dH_w, ddH_w = _tail(table, rise_w * inv_root, growth + log_e)
    in_tail = rise_v < 0.0
    side_v = cos_v if in_tail else -cos_v
    side_w = -e * cos_v
    F_v = P * side_v * H_v + (0.0 if in_tail else 1.0)
    V1 = u1 + K * side_w * H_w

    # In the tail F'(v) underflows, so it is divided out of D and returned as a logarithm.
    M = B * inv_dof
    D = V1 * cos_v * H_v + M if in_tail else V1 * F_v + P * M
    value = log(D) + (log_P if in_tail else 0.0) - V1 - u2 * F_v
    value -= 1.5 * (log_z1 + log_z2) + 0.5 * gap

    # Derivatives in alpha (a) and dof (n): of F(v) over P, F(w) / z1 over K, and log(P M).
    rate = -log_e * inv_dof  # d log e / d dof
    A1 = 1.0 - A
    bend = dof * tan_v
    R, S = -A * A1 - B * B, B * (A - A1)  # dA and dB in log e.
    g = B * rate
    curve = rate * (S * rate - 2.0 * M)
    v_n = g + side_v * dH_v
    w_n = side_w * dH_w - g
    v_aa = -bend * A * A - S
    w_aa = S - bend * A * A1
    v_an = A * (growth - bend * g) + R * rate
    w_an = A1 * (growth + log_e * A1) - R * rate
    v_nn = g * (2.0 * growth - bend * g) + curve + side_v * ddH_v
    w_nn = g * (log_e * A - 2.0 * (growth + log_e)) - curve + side_w * ddH_w
    cot = (1.0 - lack) * inv_sin
    power = dof + 2.0
    pull = 1.0 - power * A1
    m_a = (dof + 1.0) * cot - power * B
    m_n = growth - inv_dof + rate * pull
    m_aa = -(dof + 1.0) * inv_sin * inv_sin - power * R
    m_an = cot - B - power * S * rate
    m_nn = table[4] + inv_dof * inv_dof + rate * (power * R * rate - 2.0 * (A1 + pull * inv_dof))

    share = (1.0 if in_tail else P) / D
    by_v = share * V1
    by_w = share * u2 * F_v
    by_m = share * M
    by_both = share * K
    d_a = by_v * A + by_w * A1 + by_m * m_a
    d_n = by_v * v_n + by_w * w_n + by_m * m_n
    by_v, by_w = by_v - K, by_w - K  # Now with the share of -V.
    aa = by_v * v_aa + by_w * w_aa + by_m * (m_aa + m_a * m_a) + 2.0 * by_both * A * A1
    an = by_v * v_an + by_w * w_an + by_m * (m_an + m_a * m_n) + by_both * (A * w_n + A1 * v_n)
    nn = by_v * v_nn + by_w * w_nn + by_m * (m_nn + m_n * m_n) + 2.0 * by_both * v_n * w_n
    return value, d_a - K, d_n - K * (v_n + w_n), aa - d_a * d_a, an - d_a * d_n, nn - d_n * d_n


@kernel
def sum_pair_terms(
    log_z: Array,
    inv_z: Array,
    first: Array,
    second: Array,
    class_start: Array,
    site_weight: Array,
    half: Array,
    table: Array,
    time_weight: Array,
    by_time: bool,
) -> Array:
    """Like its Husler-Reiss namesake, with the six results of `pair_term` along the first axis.

    `half` is (class,) or (class, time), and `table` is one row or one for each time.
    """
    n_times = log_z.shape[1]
    sums = np.zeros((6, len(half), n_times if by_time else 1))
    value = np.zeros(n_times)
    a = np.zeros(n_times)
    n = np.zeros(n_times)
    aa = np.zeros(n_times)
    an = np.zeros(n_times)
    nn = np.zeros(n_times)
    shared = to_fixed_tuple(table if table.ndim == 1 else table[0], _TABLE_SIZE)
    for c in range(len(half)):
        half_c = half[c]
        for pair in range(class_start[c], class_start[c + 1]):
            i = first[pair]
            j = second[pair]
            weight = site_weight[i] * site_weight[j]
            for t in range(n_times):
                x = log_z[i, t]
                y = log_z[j, t]
                half_t = half_c if half.ndim == 1 else half_c[t]
                row = shared if table.ndim == 1 else to_fixed_tuple(table[t], _TABLE_SIZE)
                term = pair_term(x, y, inv_z[i, t], inv_z[j, t], half_t, row)
                observed = x == x and y == y
                value[t] += weight * (term[0] if observed else 0.0)
                a[t] += weight * (term[1] if observed else 0.0)
                n[t] += weight * (term[2] if observed else 0.0)
                aa[t] += weight * (term[3] if observed else 0.0)
                an[t] += weight * (term[4] if observed else 0.0)
                nn[t] += weight * (term[5] if observed else 0.0)
        for k, totals in enumerate((value, a, n, aa, an, nn)):
            drain(totals, time_weight, sums[k, c])
    return sums
