"""The term of the likelihood for a value that is known only within an interval."""

import math

import numpy as np

from dxtreme.kernels.margins.laws import Law, in_predictors, shape_at, tied
from dxtreme.kernels.options import Array, helper

#: The rows of an array of intervals. An open end is infinite, and without an interval all are 0.
LOWER, UPPER, COUNT = range(3)

# For each second derivative, the two first derivatives that it is made of.
_PAIRS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


@helper
def interval_terms(
    law: Law,
    lower: float,
    upper: float,
    location: float,
    log_scale: float,
    shape: float,
    out: Array,
) -> float:
    """log(F(upper) - F(lower)). Its nine derivatives, as in `Law.terms`, are written into `out`.

    With F = exp(-rate) and rate = exp(-h), for h = log z, the derivatives of each end are
    dF = F rate dh and d2F = F rate ((rate - 1) dh dh + d2h).
    """
    inv_scale = math.exp(-log_scale)
    shape = shape_at(law, log_scale, shape)
    r_lower = (lower - location) * inv_scale
    r_upper = (upper - location) * inv_scale
    at_lower = law.log_frechet(r_lower, shape)
    at_upper = law.log_frechet(r_upper, shape)
    rate_lower = math.exp(-at_lower[0])
    rate_upper = math.exp(-at_upper[0])
    value = math.log(-math.expm1(rate_upper - rate_lower)) - rate_upper
    for j in range(9):
        out[j] = 0.0
    if not (value > -np.inf and law.min_shape < shape < law.max_shape):
        return -np.inf

    for sign, r, curve in ((-1.0, r_lower, at_lower), (1.0, r_upper, at_upper)):
        rate = math.exp(-curve[0])
        if not 0.0 < rate < np.inf:  # This end is open, or lies beyond the support.
            continue
        share = sign * math.exp(-rate - curve[0] - value)
        h = tied(law, in_predictors(curve, r, inv_scale), shape)
        for j in range(3):
            out[j] += share * h[j]
        for k, (i, j) in enumerate(_PAIRS):
            out[3 + k] += share * ((rate - 1.0) * h[i] * h[j] + h[3 + k])
    for k, (i, j) in enumerate(_PAIRS):
        out[3 + k] -= out[i] * out[j]
    return value


@helper
def stand_in(lower: float, upper: float) -> float:
    """A finite value of an interval. A support that holds it gives the interval a probability."""
    if math.isinf(lower):
        return upper if math.isfinite(upper) else 0.0
    return lower if math.isinf(upper) else 0.5 * (lower + upper)
