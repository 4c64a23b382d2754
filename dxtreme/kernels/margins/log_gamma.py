"""The logarithm of a gamma variable, in Prentice's (1974) form, which is smooth through q = 0.

If G is gamma with mean 1 and coefficient of variation |q|, then w = log(G) / q has the log density

    -w^2 E(q w) - S(q) - log(2 pi) / 2,  with  E(v) = (exp(v) - 1 - v) / v^2,

where S is the remainder of Stirling's formula for log Gamma(1 / q^2). At q = 0 it is normal. The
Pearson III and the gamma distribution are both made of it.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import exp, log, mills_ratio, polynomial
from dxtreme.kernels.margins.laws import Curve, from_tail, inverted
from dxtreme.kernels.margins.normal import LOG_ROOT_TWO_PI
from dxtreme.kernels.options import helper, inline


def _with_derivatives(rising: list[float]) -> list[tuple[float, ...]]:
    """A power series and its first two derivatives, each with its highest power first."""
    series = np.polynomial.Polynomial(rising)
    return [tuple(series.deriv(order).coef[::-1].tolist()) for order in range(3)]


# E(v), for |v| < 0.25.
_E0, _E1, _E2 = _with_derivatives([1 / math.factorial(k + 2) for k in range(12)])
# Stirling's series in 1 / a, which is used from a = 8 on (DLMF 5.11.1).
_SHIFT = 8
_S0, _S1, _S2 = _with_derivatives(
    [0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188, 0, -691 / 360360, 0, 1 / 156]
)
# Temme's expansion (DLMF 8.12.8) is good to 1e-10 under this |q|, where the series would be slow.
_NEARLY_NORMAL = 0.1
# Its first three coefficients, for |eta| < 0.1.
_C0 = (-571 / 261273600, 1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3)
_C1 = (-1 / 2488320, 1 / 4860, -77 / 77760, 1 / 378, -1 / 288, -1 / 540)
_C2 = (1 / 497664, 1 / 1296, -139 / 51840, 25 / 6048)
_MOST_TERMS = 1000
# The step of the differences in q.
_STEP = 1e-3


@inline
def _excess_of_exp(v: float) -> tuple[float, float, float]:
    """E(v) and its two derivatives."""
    is_small = abs(v) < 0.25
    per_v = 1.0 / v
    e0 = polynomial(_E0, v) if is_small else (exp(v) - 1.0 - v) * per_v * per_v
    e1 = polynomial(_E1, v) if is_small else (1.0 + (v - 2.0) * e0) * per_v
    e2 = polynomial(_E2, v) if is_small else (e0 + (v - 3.0) * e1) * per_v
    return e0, e1, e2


@inline
def _shifted_remainder(a: float) -> tuple[float, float, float]:
    """Stirling's remainder and its derivatives in u = 1 / a, from those at b = a + `_SHIFT`."""
    b = a + _SHIFT
    u = 1.0 / a
    v = 1.0 / b
    # Gamma(b) / Gamma(a), with its two derivatives in a.
    product = 1.0
    slope = 0.0
    bend = 0.0
    for j in range(_SHIFT):
        bend = bend * (a + j) + 2.0 * slope
        slope = slope * (a + j) + product
        product *= a + j
    slope /= product
    bend = bend / product - slope * slope
    log_a = log(a)
    log_b = log(b)
    value = polynomial(_S0, v) + (b - 0.5) * log_b - (a - 0.5) * log_a - _SHIFT - log(product)
    first = -v * v * polynomial(_S1, v) + log_b - log_a + 0.5 * (u - v) - slope
    at_b = v**3 * (2.0 * polynomial(_S1, v) + v * polynomial(_S2, v))
    second = at_b + v - u + 0.5 * (v * v - u * u) - bend
    return value, -a * a * first, a**3 * (2.0 * first + a * second)


@inline
def _remainder(q: float) -> tuple[float, float, float]:
    """S(q) and its two derivatives."""
    u = q * q
    shifted = _shifted_remainder(1.0 / max(u, 1.0 / _SHIFT))
    is_small = u <= 1.0 / _SHIFT
    value = polynomial(_S0, u) if is_small else shifted[0]
    by_u = polynomial(_S1, u) if is_small else shifted[1]
    by_u_twice = polynomial(_S2, u) if is_small else shifted[2]
    return value, 2.0 * q * by_u, 2.0 * by_u + 4.0 * u * by_u_twice


@inline
def log_density(w: float, q: float) -> Curve:
    """The log density of w."""
    v = q * w
    e0, e1, e2 = _excess_of_exp(v)
    s0, s1, s2 = _remainder(q)
    square = w * w
    growth = 1.0 + v * e0  # This is expm1(v) / v.
    return (
        -square * e0 - s0 - LOG_ROOT_TWO_PI,
        -w * growth,
        -square * w * e1 - s1,
        -1.0 - v * growth,
        -square * (e0 + v * e1),
        -square * square * e2 - s2,
    )


# Each way to the distribution function gives the nearer tail's probability over the density of w.


@helper
def _tail_by_expansion(w: float, q: float) -> float:
    """Temme's uniform expansion about the normal deviate zeta, for the tail beyond w."""
    zeta = w * math.sqrt(2.0 * _excess_of_exp(q * w)[0])
    eta = q * zeta
    if abs(eta) < 0.1:
        c0 = polynomial(_C0, eta)
        c1 = polynomial(_C1, eta)
        c2 = polynomial(_C2, eta)
    else:
        m = 1.0 / math.expm1(q * w)
        c0 = m - 1.0 / eta
        c1 = 1.0 / eta**3 - m**3 - m**2 - m / 12
        c2 = -3.0 / eta**5 + 3.0 * m**5 + 5.0 * m**4 + 25 / 12 * m**3 + m**2 / 12 + m / 288
    correction = q * (c0 + q * q * (c1 + q * q * c2))
    ratio = mills_ratio(min(abs(zeta), 1e29)) + (correction if w >= 0.0 else -correction)
    return max(ratio, 1e-300) * math.exp(polynomial(_S0, q * q))


@helper
def _lower_tail_by_series(a: float, x: float) -> float:
    """The lower tail of a gamma variable with shape a (DLMF 8.7.1), for x < a + 1."""
    term = 1.0
    total = 1.0
    for n in range(1, _MOST_TERMS):
        term *= x / (a + n)
        total += term
        if term < 1e-16 * total:
            break
    return total / math.sqrt(a)


@helper
def _upper_tail_by_fraction(a: float, x: float) -> float:
    """The upper tail by Legendre's continued fraction, which is evaluated in Steed's way."""
    denominator = x + 1.0 - a
    ratio = 1.0 / denominator
    term = ratio
    total = term
    for n in range(1, _MOST_TERMS):
        denominator += 2.0
        numerator = n * (a - n)
        following = 1.0 / (denominator + numerator * ratio)
        term *= -numerator * ratio * following
        ratio = following
        total += term
        if not abs(term) > 1e-16 * total:
            break
    return total * math.sqrt(a)


@helper
def _in_w(w: float, q: float, by_expansion: bool) -> tuple[float, float, float]:
    """log z and its two derivatives in w."""
    density = log_density(w, q)
    if by_expansion:
        return from_tail(density[0], density[1], _tail_by_expansion(w, q), w >= 0.0)
    a = 1.0 / (q * q)
    x = a * exp(q * w)
    if x < a + 1.0:
        return from_tail(density[0], density[1], _lower_tail_by_series(a, x), q < 0.0)
    return from_tail(density[0], density[1], _upper_tail_by_fraction(a, x), q > 0.0)


@helper
def log_frechet_alone(w: float, q: float) -> float:
    """log z without its derivatives."""
    if not math.isfinite(w + q):
        return w + q
    return _in_w(w, q, abs(q) < _NEARLY_NORMAL)[0]


@helper
def log_frechet(w: float, q: float) -> Curve:
    """log z. Its derivatives in q have no closed form, and are central differences."""
    if not math.isfinite(w + q):
        return w + q, 0.0, 0.0, 0.0, 0.0, 0.0
    by_expansion = abs(q) < _NEARLY_NORMAL  # One method for all three, so that its error cancels.
    step = _STEP / max(1.0, abs(w) / 3.0)
    value, slope, bend = _in_w(w, q, by_expansion)
    above = _in_w(w, q + step, by_expansion)
    below = _in_w(w, q - step, by_expansion)
    by_q = (above[0] - below[0]) / (2.0 * step)
    mixed = (above[1] - below[1]) / (2.0 * step)
    by_q_twice = ((above[0] - value) + (below[0] - value)) / (step * step)
    return value, slope, by_q, bend, mixed, by_q_twice


@helper
def _rough_quantile(log_z: float, q: float) -> float:
    """Wilson and Hilferty's cube root, of a normal deviate from Tukey's lambda distribution."""
    rate = math.exp(-log_z)
    deviate = 4.91 * (math.exp(-0.14 * rate) - (-math.expm1(-rate)) ** 0.14)
    if abs(q) < 1e-6:
        return deviate
    return 3.0 * math.log(max(1.0 - q * q / 9.0 + q * deviate / 3.0, 0.1)) / q


@helper
def quantile(log_z: float, q: float) -> Curve:
    """The inverse of `log_frechet`, by Newton's method within a bracket."""
    if not math.isfinite(log_z + q):
        return log_z + q, 0.0, 0.0, 0.0, 0.0, 0.0
    by_expansion = abs(q) < _NEARLY_NORMAL
    w = _rough_quantile(log_z, q)
    low = -np.inf
    high = np.inf
    for _ in range(200):
        value, slope, _ = _in_w(w, q, by_expansion)
        if value < log_z:
            low = w
        else:
            high = w
        reach = 1.0 + abs(w)
        step = max(-reach, min(reach, (log_z - value) / slope))
        w += step
        if not abs(step) > 1e-9 * reach:  # The error after a step is about its square.
            break
        if not low < w < high:
            w = 0.5 * (low + high)
    return inverted(w, log_frechet(w, q))
