"""The GEV distribution, as the kernels take it. Every formula is smooth through shape 0.

With r = (y - location) / scale, its log z is h = log1p(shape r) / shape.
"""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels.elementary import NAN, ONE, TWO, ZERO, exp, exp32, log, log32, polynomial
from dxtreme.kernels.margins.laws import Curve, Law
from dxtreme.kernels.options import Array, helper, inline, kernel, ufunc

# Below -1 the likelihood is unbounded at the upper end point. Far above 0 it is unbounded at
# the lower one where the smallest values are tied.
_MIN_SHAPE = -1.0
_MAX_SHAPE = 4.0

# log1p(x) / x and its first two derivatives, for |x| < 0.01.
_G0_SERIES = tuple((-1) ** k / (k + 1) for k in range(7, -1, -1))
_G1_SERIES = tuple((-1) ** k * k / (k + 1) for k in range(7, 0, -1))
_G2_SERIES = tuple((-1) ** k * k * (k - 1) / (k + 1) for k in range(7, 1, -1))
# The same for expm1(u) / u.
_E0_SERIES = tuple(1 / math.factorial(k + 1) for k in range(6, -1, -1))
_E1_SERIES = tuple(k / math.factorial(k + 1) for k in range(6, 0, -1))
_E2_SERIES = tuple(k * (k - 1) / math.factorial(k + 1) for k in range(6, 1, -1))

_LOG_2 = math.log(2.0)
_LOG_3 = math.log(3.0)


@inline
def _log_frechet_in_shape(r: float, shape: float) -> tuple[float, float, float]:
    """h and its two derivatives in shape, inside the support.

    They come from h = r g(shape r) with g(x) = log1p(x) / x, which has a series near 0.
    """
    x = shape * r
    s = 1.0 / (1.0 + x)
    inv_x = 1.0 / x
    small = abs(x) < 0.01
    g0 = log(1.0 + x) * inv_x
    g1 = (s - g0) * inv_x
    g2 = -(s * s + 2.0 * g1) * inv_x
    h = r * (polynomial(_G0_SERIES, x) if small else g0)
    h_shape = r * r * (polynomial(_G1_SERIES, x) if small else g1)
    h_shape2 = r * r * r * (polynomial(_G2_SERIES, x) if small else g2)
    return h, h_shape, h_shape2


@inline
def _terms(
    y: float, weight: float, exposure: float, location: float, log_scale: float, shape: float
) -> tuple[float, ...]:
    """One row's term of the likelihood, its gradient, and its Hessian's lower triangle.

    The term is -weight (log(scale) + (1 + shape) h) - exposure exp(-h). See `likelihood.Site`
    for the two weights.
    """
    inv_scale = exp(-log_scale)
    r = (y - location) * inv_scale
    # Nothing exceeds a threshold that lies above the end of the support.
    used = (weight > 0.0) | ((exposure > 0.0) & ((shape >= 0.0) | (shape * r > -1.0)))
    r = r if used else 0.0
    x = shape * r
    s = 1.0 / (1.0 + x)
    h, h_shape, h_shape2 = _log_frechet_in_shape(r, shape)

    e = exposure * exp(-h) if used else 0.0
    allowed = (x > -1.0) & (shape > _MIN_SHAPE) & (shape < _MAX_SHAPE)
    d = chain_rule(weight, e, r, s, (h, h_shape, h_shape2), inv_scale, log_scale, shape)
    return (d[0] if allowed | (not used) else -np.inf,) + d[1:]  # noqa: RUF005


@inline
def chain_rule(
    weight: float,
    e: float,
    r: float,
    s: float,
    reduced: tuple[float, float, float],
    inv_scale: float,
    log_scale: float,
    shape: float,
) -> tuple[Any, ...]:
    """The results of `_terms`, given e = exposure exp(-h) and s = 1 / (1 + shape r).

    `reduced` holds h and its two derivatives in shape. Below, l_h is the derivative of the term
    in h, l_r that in r, and so on.
    """
    h, h_shape, h_shape2 = reduced
    l_h = e - weight * (ONE + shape)
    l_r = l_h * s
    l_rr = -s * s * (e + l_h * shape)
    l_r_shape = -s * (e * h_shape + weight + l_r * r)
    return (
        -weight * (log_scale + (ONE + shape) * h) - e,
        -l_r * inv_scale,
        -weight - r * l_r,
        l_h * h_shape - weight * h,
        l_rr * inv_scale * inv_scale,
        (l_r + r * l_rr) * inv_scale,
        (l_r + r * l_rr) * r,
        -l_r_shape * inv_scale,
        -l_r_shape * r,
        l_h * h_shape2 - h_shape * (TWO * weight + e * h_shape),
    )


@inline
def _log_density(r: float, shape: float) -> Curve:
    d = _terms(r, 1.0, 1.0, 0.0, 0.0, shape)
    # A derivative in r is minus that in the location.
    return d[0], -d[1], d[3], d[4], -d[7], d[9]


@inline
def log_frechet_inside(r: float, shape: float) -> Curve:
    """`log_frechet` inside the support, without a branch."""
    h, h_shape, h_shape2 = _log_frechet_in_shape(r, shape)
    s = 1.0 / (1.0 + shape * r)
    return h, s, h_shape, -shape * s * s, -r * s * s, h_shape2


@inline
def log_frechet(r: float, shape: float) -> Curve:
    """h, which is infinite outside the support."""
    if shape * r <= -1.0 or abs(r) == np.inf:
        return r * np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    return log_frechet_inside(r, shape)


@inline
def growth(shape: float, log_z: float) -> tuple[float, float, float]:
    """The reduced quantile (z ** shape - 1) / shape, and its two derivatives in shape."""
    u = shape * log_z
    power = exp(u)
    # e0 is expm1(u) / u, and e1 and e2 are its derivatives.
    is_small = abs(u) < 0.01
    e0 = polynomial(_E0_SERIES, u) if is_small else (power - 1.0) / u
    e1 = polynomial(_E1_SERIES, u) if is_small else (power - e0) / u
    e2 = polynomial(_E2_SERIES, u) if is_small else (power - 2.0 * e1) / u
    return log_z * e0, log_z**2 * e1, log_z**3 * e2


@helper
def quantile(log_z: float, shape: float) -> Curve:
    """The inverse of `log_frechet`."""
    if math.isinf(log_z):
        if log_z * shape < 0.0:  # The finite end of the support.
            return -1.0 / shape, 0.0, shape**-2, 0.0, 0.0, -2.0 * shape**-3
        return log_z, 0.0, 0.0, 0.0, 0.0, 0.0
    r, r_shape, r_shape2 = growth(shape, log_z)
    slope = math.exp(shape * log_z)
    return r, slope, r_shape, shape * slope, log_z * slope, r_shape2


@inline
def _log_prior(shape: float, ends_abruptly: bool) -> tuple[float, float, float]:
    if ends_abruptly:
        return _log_bounded_prior(shape)
    return _log_usual_prior(shape)


@inline
def _log_usual_prior(shape: float) -> tuple[float, float, float]:
    """Martins and Stedinger's (2000) Beta(9, 6) on (-0.5, 0.5), and its two derivatives."""
    below = 0.5 + shape
    above = 0.5 - shape
    return (
        8.0 * log(below) + 5.0 * log(above) if abs(shape) < 0.5 else -np.inf,
        8.0 / below - 5.0 / above,
        -8.0 / (below * below) - 5.0 / (above * above),
    )


@inline
def _log_bounded_prior(shape: float) -> tuple[float, float, float]:
    """A Beta(2, 2) on (-1, -0.5), for tails that end abruptly, and its two derivatives."""
    below = 1.0 + shape
    above = -0.5 - shape
    return (
        log(below) + log(above) if (below > 0.0) & (above > 0.0) else -np.inf,
        1.0 / below - 1.0 / above,
        -1.0 / (below * below) - 1.0 / (above * above),
    )


# The GEV with given L-moments (Hosking, Wallis and Wood 1985).


@helper
def _approximate_shape(l_skewness: float) -> float:
    """Hosking's quadratic, good to 1e-3 for |shape| < 0.5."""
    c = 2.0 / (3.0 + l_skewness) - _LOG_2 / _LOG_3
    return -7.8590 * c - 2.9554 * c * c


@helper
def _exact_shape(l_skewness: float) -> float:
    """Solve (3**shape - 1) / (2**shape - 1) = (3 + L-skewness) / 2 by secants; NaN if none."""
    if not abs(l_skewness) < 1.0 - 1e-9:
        return np.nan
    shape = _approximate_shape(l_skewness)
    previous = shape - 1e-3
    previous_gap = _skewness(previous) - l_skewness
    for _ in range(60):
        gap = _skewness(shape) - l_skewness
        if abs(gap) < 1e-13:
            return shape
        step = gap * (shape - previous) / (gap - previous_gap)
        previous = shape
        previous_gap = gap
        shape -= step
    return np.nan


@helper
def _skewness(shape: float) -> float:
    return 2.0 * _box_cox(_LOG_3, shape) / _box_cox(_LOG_2, shape) - 3.0


@helper
def _box_cox(log_x: float, power: float) -> float:
    return math.expm1(power * log_x) / power if power != 0.0 else log_x


@helper
def _location_and_scale(mean: float, l_scale: float, shape: float) -> tuple[float, float]:
    """The GEV with this mean, L-scale and shape, which must be under 1."""
    gamma = math.gamma(1.0 - shape)
    scale = l_scale / (_box_cox(_LOG_2, shape) * gamma)
    standard_mean = (gamma - 1.0) / shape if abs(shape) > 1e-8 else np.euler_gamma
    return mean - scale * standard_mean, scale


@helper
def _start_shape(l_skewness: float) -> float:
    return max(-0.5, _approximate_shape(l_skewness))


GEV_LAW = Law(
    name="gev",
    log_density=_log_density,
    log_frechet=log_frechet,
    quantile=quantile,
    location_and_scale=_location_and_scale,
    shape_of_lskewness=_exact_shape,
    support_slope=1.0,
    min_shape=_MIN_SHAPE,
    max_shape=_MAX_SHAPE,
    start_shape=_start_shape,
    terms=_terms,
    log_prior=_log_prior,
    abrupt_shape=-0.5,
)


# Faster ways to the distribution function of whole arrays, without derivatives.


@inline
def _log_frechet_only(r: float, shape: float) -> float:
    x = shape * r
    series = polynomial(_G0_SERIES, x)
    quotient = log(1.0 + x) / x
    g = series if abs(x) < 0.01 else quotient
    outside = (x <= -1.0) | (abs(r) == np.inf)
    return r * (np.inf if outside else g)


def _log_frechet_of_value(y: float, location: float, scale: float, shape: float) -> float:
    return _log_frechet_only((y - location) / scale, shape)


@functools.cache
def log_frechet_ufunc() -> Any:
    """log z from y, location, scale and shape. It is infinite outside the support."""
    return ufunc(_log_frechet_of_value, "f8(f8, f8, f8, f8)")


@kernel
def log_frechet_rows(y: Array, locations: Array, scales: Array, shapes: Array) -> Array:
    """`log_frechet_ufunc` with one set of parameters for each row, in a loop that vectorises."""
    log_z = np.empty(y.shape)
    for s in range(len(y)):
        location = locations[s]
        scale = scales[s]
        shape = shapes[s]
        for t in range(y.shape[1]):
            log_z[s, t] = _log_frechet_only((y[s, t] - location) / scale, shape)
    return log_z


@kernel
def probabilities(y: Array, location: Array, scale: Array, shape: Array) -> Array:
    """The GEV's distribution function, in single precision, which is ample for a test.

    Arrays run along (block, site). A parameter that is constant in time has one row.
    """
    found = np.empty(y.shape, np.float32)
    inv_scale = 1.0 / scale
    for t in range(len(y)):
        centre = location[t % len(location)]
        factor = inv_scale[t % len(scale)]
        tail = shape[t % len(shape)]
        values = y[t]
        out = found[t]
        for s in range(len(out)):
            r = (values[s] - centre[s]) * factor[s]
            u = np.float32(1.0 + tail[s] * r)
            size = np.float32(r)
            # As a ratio, the logarithm keeps its digits near shape 0.
            inside = size * (ONE if u == ONE else log32(u) / (u - ONE))
            beyond = size * np.float32(np.inf) if tail[s] == tail[s] else NAN
            out[s] = inside if (u > ZERO) & (u < np.inf) else beyond
        for s in range(len(out)):
            out[s] = exp32(-exp32(-out[s]))
    return found
