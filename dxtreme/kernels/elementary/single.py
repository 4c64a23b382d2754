"""Branch-free exp and log in single precision, of which a vector holds twice as many.

numba widens a product with a plain constant to double precision. The constants here leave either
precision as it is.
"""

import math

import numpy as np
from numba import types
from numba.extending import intrinsic

from dxtreme.kernels.elementary import functions
from dxtreme.kernels.elementary.functions import polynomial, reinterpret
from dxtreme.kernels.options import by_precision, inline

ZERO, HALF, ONE, TWO, NAN = np.array([0.0, 0.5, 1.0, 2.0, np.nan], np.float32)

_LOG_2, _INVERSE_LOG_2, _LARGEST = np.array([math.log(2.0), 1 / math.log(2.0), 60.0], np.float32)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = 0x3F3504F3
_EXP_SERIES = tuple(np.float32(1 / math.factorial(k)) for k in range(6, -1, -1))
_ATANH_SERIES = tuple(np.float32(2 / k) for k in range(7, 0, -2))


@intrinsic
def _to_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.int32(types.float32), reinterpret


@intrinsic
def _from_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.float32(types.int32), reinterpret


@inline
def exp32(x: np.float32) -> np.float32:
    """exp(x) to about 2e-7, held constant beyond |x| = 60."""
    x = -_LARGEST if x < -_LARGEST else x
    x = _LARGEST if x > _LARGEST else x
    k = np.floor(x * _INVERSE_LOG_2 + HALF)
    biased = np.int32(k if k == k else ZERO) + _EXPONENT_BIAS
    return polynomial(_EXP_SERIES, x - k * _LOG_2) * _from_bits(np.int32(biased << _MANTISSA_BITS))


@inline
def log32(x: np.float32) -> np.float32:
    """log(x) for positive normal x, in the way of `functions.log`."""
    bits = _to_bits(x)
    k = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    m = _from_bits(np.int32(bits - (k << _MANTISSA_BITS)))
    s = (m - ONE) / (m + ONE)
    return np.float32(k) * _LOG_2 + s * polynomial(_ATANH_SERIES, s * s)


exp = by_precision(exp32, functions.exp)
log = by_precision(log32, functions.log)
