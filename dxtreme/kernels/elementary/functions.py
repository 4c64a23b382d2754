"""Branch-free exp, log and Mills' ratio.

Calls to libm stop a loop from vectorising; these polynomials do not. They are accurate to a few
units in the last place on the domains stated.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dxtreme.kernels.options import inline

_LOG_2 = math.log(2.0)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# In 2**52 + k the integer k fills the low bits. AVX2 has no other 64-bit conversion.
_TWO_52 = 2.0**_MANTISSA_BITS
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))

# Derived by validation/mills_ratio.py; the relative error is under 1e-15 for all x >= 0.
_MILLS_NUMERATOR = (
    4.834353116301643e-06,
    0.00012310129444556325,
    0.0015493302064331857,
    0.012421717172690774,
    0.06926368409883872,
    0.2772860312812175,
    0.7963535913780844,
    1.5871422642258162,
    2.008905953555014,
    1.2533141373155,
)
_MILLS_DENOMINATOR = (
    4.834353116301645e-06,
    0.000123101294445558,
    0.0015541645595516238,
    0.012544818466800927,
    0.0708033456263437,
    0.2894615445211035,
    0.8625670025792777,
    1.8408148530915245,
    2.6818853316529063,
    2.4007596052493088,
    1.0,
)


@intrinsic
def _to_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.int64(types.float64), reinterpret


@intrinsic
def _from_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.float64(types.int64), reinterpret


def reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The code of an intrinsic that reads the same bits as another type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def polynomial(context, coefficients, x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    """Evaluate a tuple of coefficients, highest power first, without a loop.

    Even and odd powers run as two Horner chains in x**2, which halves the latency.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, point = arguments
        fuse = ("contract",)
        square = builder.fmul(point, point)
        rising = [builder.extract_value(values, k) for k in reversed(range(len(coefficients)))]
        chains = []
        for terms in (rising[0::2], rising[1::2]):
            total = terms.pop()
            for term in reversed(terms):
                total = builder.fadd(builder.fmul(total, square, flags=fuse), term, flags=fuse)
            chains.append(total)
        return builder.fadd(builder.fmul(chains[1], point, flags=fuse), chains[0], flags=fuse)

    return coefficients.dtype(coefficients, coefficients.dtype), generate


@inline
def exp(x: float) -> float:
    """exp(x), held constant beyond |x| = 600 so that products with it stay normal numbers."""
    x = -600.0 if x < -600.0 else x
    x = 600.0 if x > 600.0 else x
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    power_of_two = _from_bits(_to_bits(k + (_TWO_52 + _EXPONENT_BIAS)) << _MANTISSA_BITS)
    return polynomial(_EXP_SERIES, x - k * _LOG_2) * power_of_two


@inline
def log(x: float) -> float:
    """log(x) for positive normal x, as k log 2 + 2 atanh((m - 1) / (m + 1)) with x = m 2**k."""
    bits = _to_bits(x)
    biased = (bits + (_ONE_BITS - _SQRT_HALF_BITS)) >> _MANTISSA_BITS & 0x7FF
    m = _from_bits(bits - (biased << _MANTISSA_BITS) + _ONE_BITS)
    k = float(np.int32(biased - _EXPONENT_BIAS))  # 32 bits, which AVX2 can convert.
    s = (m - 1.0) / (m + 1.0)
    return k * _LOG_2 + s * polynomial(_ATANH_SERIES, s * s)


@inline
def mills_ratio(x: float) -> float:
    """(1 - Phi(x)) / phi(x) for 0 <= x < 1e30."""
    return polynomial(_MILLS_NUMERATOR, x) / polynomial(_MILLS_DENOMINATOR, x)
