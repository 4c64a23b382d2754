"""The generalised logistic distribution, as the kernels take it (Hosking and Wallis 1997, A.7).

With r = (y - location) / scale, the value t = log1p(shape r) / shape is a standard logistic one.
That is the GEV's formula for log z, so this module takes it from there.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.margins import gev
from dxtreme.kernels.margins.laws import Curve, Law, barrier, composed, from_tail, inverted
from dxtreme.kernels.options import helper, inline


@inline
def _log_density(r: float, shape: float) -> Curve:
    """-(1 + shape) t - 2 log(1 + exp(-t)), in a form that cannot overflow."""
    inner = gev.log_frechet_inside(r, shape)
    t = inner[0]
    odds = exp(-abs(t))
    tail = odds / (1.0 + odds)
    value = -shape * t - abs(t) - 2.0 * log(1.0 + odds)
    slope = -shape - math.copysign(1.0 - 2.0 * tail, t)
    return composed((value, slope, -t, -2.0 * tail * (1.0 - tail), -1.0, 0.0), inner)


@helper
def _standard_log_frechet(t: float) -> Curve:
    if math.isinf(t):
        return t, 0.0, 0.0, 0.0, 0.0, 0.0
    odds = math.exp(-abs(t))
    log_density = -abs(t) - 2.0 * math.log1p(odds)
    log_z, slope, bend = from_tail(log_density, -math.tanh(0.5 * t), 1.0 + odds, t >= 0.0)
    return log_z, slope, 0.0, bend, 0.0, 0.0


@helper
def _log_frechet(r: float, shape: float) -> Curve:
    inner = gev.log_frechet(r, shape)
    return composed(_standard_log_frechet(inner[0]), inner)


@helper
def _quantile(log_z: float, shape: float) -> Curve:
    if math.isinf(log_z):
        return gev.quantile(log_z, shape)
    rate = math.exp(-log_z)  # This is -log F, and t is log(F / (1 - F)).
    t = log_z if log_z > 40.0 else -rate - math.log(-math.expm1(-rate))
    return composed(gev.quantile(t, shape), inverted(t, _standard_log_frechet(t)))


@helper
def _location_and_scale(mean: float, l_scale: float, shape: float) -> tuple[float, float]:
    angle = math.pi * shape
    if abs(shape) < 1e-5:
        return mean - l_scale * math.pi * angle / 6.0, l_scale
    sinc = math.sin(angle) / angle
    return mean - l_scale * (1.0 - sinc) / shape, l_scale * sinc


@inline
def _shape_of_lskewness(l_skewness: float) -> float:
    return l_skewness if abs(l_skewness) < 1.0 - 1e-9 else np.nan


@inline
def _start_shape(l_skewness: float) -> float:
    return l_skewness


@inline
def _log_prior(shape: float, ends_abruptly: bool) -> tuple[float, float, float]:
    return barrier(shape, 1.0)


LOGISTIC_LAW = Law(
    name="logistic",
    log_density=_log_density,
    log_frechet=_log_frechet,
    quantile=_quantile,
    location_and_scale=_location_and_scale,
    shape_of_lskewness=_shape_of_lskewness,
    support_slope=1.0,
    # Beyond these the density is infinite at the end of the support.
    min_shape=-1.0,
    max_shape=1.0,
    start_shape=_start_shape,
    log_prior=_log_prior,
)
