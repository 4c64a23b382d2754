"""The normal distribution, as the kernels take it."""

import math

import numpy as np

from dxtreme.kernels.elementary import mills_ratio
from dxtreme.kernels.margins.laws import Curve, Law, from_tail
from dxtreme.kernels.options import helper, inline

LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
#: Reduced values beyond this count as infinite.
_FAR = 1e29


@inline
def _log_density(r: float, shape: float) -> Curve:
    return -0.5 * r * r - LOG_ROOT_TWO_PI, -r, 0.0, -1.0, 0.0, 0.0


@helper
def _log_frechet(r: float, shape: float) -> Curve:
    if abs(r) > _FAR:
        return r * np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    log_z, slope, bend = from_tail(_log_density(r, shape)[0], -r, mills_ratio(abs(r)), r >= 0.0)
    return log_z, slope, 0.0, bend, 0.0, 0.0


@helper
def _quantile(log_z: float, shape: float) -> Curve:
    """Newton's method, which always converges because log z is convex in r."""
    r = math.sqrt(2.0 * log_z) if log_z > 0.0 else -math.sqrt(2.0 * math.exp(-log_z))
    if abs(r) > _FAR:
        return r * np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for _ in range(30):
        value, slope, _, bend, _, _ = _log_frechet(r, shape)
        step = (log_z - value) / slope
        r += step
        if not abs(step) > 1e-12 * (1.0 + abs(r)):
            break
    return r, 1.0 / slope, 0.0, -bend / slope**3, 0.0, 0.0


@inline
def _location_and_scale(mean: float, l_scale: float, shape: float) -> tuple[float, float]:
    return mean, l_scale * math.sqrt(math.pi)


NORMAL_LAW = Law(
    name="normal",
    log_density=_log_density,
    log_frechet=_log_frechet,
    quantile=_quantile,
    location_and_scale=_location_and_scale,
)
