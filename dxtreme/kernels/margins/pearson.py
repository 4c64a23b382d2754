"""The Pearson III and the gamma distribution, as the kernels take them. Both rest on `log_gamma`.

A Pearson III has its mean as location, its standard deviation as scale and its skew as shape. With
q half the skew, w = log1p(q r) / q has the law of `log_gamma`. That is the GEV's formula for log z.
"""

import math

import numpy as np
from scipy.special import betainc

from dxtreme.kernels.margins import gev, log_gamma
from dxtreme.kernels.margins.laws import Curve, Law, barrier, composed
from dxtreme.kernels.options import helper, inline

# Beyond this skew the density is infinite at the end of the support.
_MAX_SKEW = 2.0


@inline
def _in_skew(curve: Curve) -> Curve:
    """From derivatives in q to those in the skew, which is 2 q."""
    return curve[0], curve[1], 0.5 * curve[2], curve[3], 0.5 * curve[4], 0.25 * curve[5]


@inline
def _log_density(r: float, skew: float) -> Curve:
    q = 0.5 * skew
    inner = gev.log_frechet_inside(r, q)
    w = inner[0]
    f, f_w, f_q, f_ww, f_wq, f_qq = log_gamma.log_density(w, q)
    # The logarithm of the Jacobian dw / dr is -q w.
    return _in_skew(composed((f - q * w, f_w - q, f_q - w, f_ww, f_wq - 1.0, f_qq), inner))


@helper
def _log_frechet(r: float, skew: float) -> Curve:
    inner = gev.log_frechet(r, 0.5 * skew)
    return _in_skew(composed(log_gamma.log_frechet(inner[0], 0.5 * skew), inner))


@helper
def _log_frechet_alone(r: float, skew: float) -> float:
    return log_gamma.log_frechet_alone(gev.log_frechet(r, 0.5 * skew)[0], 0.5 * skew)


@helper
def _quantile(log_z: float, skew: float) -> Curve:
    inner = log_gamma.quantile(log_z, 0.5 * skew)
    return _in_skew(composed(gev.quantile(inner[0], 0.5 * skew), inner))


@inline
def _log_prior(skew: float, ends_abruptly: bool) -> tuple[float, float, float]:
    return barrier(skew, _MAX_SKEW)


# The Pearson III with given L-moments (Hosking and Wallis 1997, A.9).


def _skew_series() -> tuple[float, ...]:
    """Chebyshev's series of skew^2 (1 - t) / t^2, which is smooth in the L-skewness t.

    With a = 4 / skew^2, t is 6 I(1/3; a, 2 a) - 3, where I is the incomplete beta function.
    """
    near = 0.5 + 0.5 * np.cos(np.pi * (np.arange(96) + 0.5) / 96)
    square = near**2 / (1 - near) * (37.7 - 26.6 * near)  # Their t lie close to those nodes.
    t = 6 * betainc(4 / square, 8 / square, 1 / 3) - 3
    return tuple(np.polynomial.chebyshev.chebfit(2 * t - 1, square * (1 - t) / t**2, 24).tolist())


_SKEW_SERIES = _skew_series()


@helper
def _skew_of_lskewness(l_skewness: float) -> float:
    size = abs(l_skewness)
    if not size < 1.0 - 1e-9:
        return np.nan
    x = 2.0 * size - 1.0
    total = 0.0
    chebyshev = 1.0
    previous = x
    for coefficient in _SKEW_SERIES:
        total += coefficient * chebyshev
        following = 2.0 * x * chebyshev - previous
        previous = chebyshev
        chebyshev = following
    return l_skewness * math.sqrt(total / (1.0 - size))


@inline
def _start_skew(l_skewness: float) -> float:
    return 6.0 * l_skewness


@helper
def _mean_and_deviation(mean: float, l_scale: float, skew: float) -> tuple[float, float]:
    """The deviation is l_scale sqrt(pi a) Gamma(a) / Gamma(a + 1/2), for a = 4 / skew^2."""
    u = 0.25 * skew * skew
    if u < 1e-3:
        factor = 1.0 + u / 8.0 + u * u / 128.0
    else:
        factor = math.exp(math.lgamma(1.0 / u) - math.lgamma(1.0 / u + 0.5)) / math.sqrt(u)
    return mean, l_scale * math.sqrt(math.pi) * factor


PEARSON_LAW = Law(
    name="pearson3",
    log_density=_log_density,
    log_frechet=_log_frechet,
    log_frechet_alone=_log_frechet_alone,
    quantile=_quantile,
    location_and_scale=_mean_and_deviation,
    shape_of_lskewness=_skew_of_lskewness,
    support_slope=0.5,
    min_shape=-_MAX_SKEW,
    max_shape=_MAX_SKEW,
    start_shape=_start_skew,
    log_prior=_log_prior,
)


# The logarithm of a gamma variable has the law of `log_gamma`, with the logarithm of the mean as
# its location, and the coefficient of variation as both its scale and its q. Negation negates q.


@helper
def _rough_gamma(mean: float, l_scale: float, shape: float) -> tuple[float, float]:
    """Only a start for a fit, since the usual L-moments of a gamma are not those of its logs."""
    deviation = l_scale * math.sqrt(math.pi)
    return mean, min(deviation, math.sqrt(deviation))


def _gamma_law(name: str, sign: float) -> Law:
    return Law(
        name=name,
        log_density=log_gamma.log_density,
        log_frechet=log_gamma.log_frechet,
        log_frechet_alone=log_gamma.log_frechet_alone,
        quantile=log_gamma.quantile,
        location_and_scale=_rough_gamma,
        shape_per_scale=sign,
    )


GAMMA_LAW = _gamma_law("gamma", 1.0)
NEGATED_GAMMA_LAW = _gamma_law("negated_gamma", -1.0)
