"""Branch-free exp, log and Mills' ratio, in double and in single precision.

A call to the C library stops a loop from vectorising; these polynomials do not. They are accurate
to a few units in the last place on the domains stated. Single precision is for the loops that can
afford it, since a vector holds twice as many such numbers.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dxtreme.kernels.options import by_precision, inline

# numba widens a product with a plain constant to double precision. A product with one of these
# keeps the precision of its other factor.
ZERO = np.float32(0.0)
HALF = np.float32(0.5)
ONE = np.float32(1.0)
TWO = np.float32(2.0)
NAN = np.float32(np.nan)

_LOG_2 = math.log(2.0)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# In 2**52 + k the integer k fills the low bits. AVX2 has no other 64-bit conversion.
_TWO_52 = 2.0**_MANTISSA_BITS
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))

_LOG_2_SINGLE = np.float32(math.log(2.0))
_INVERSE_LOG_2_SINGLE = np.float32(1 / math.log(2.0))
_LARGEST_EXPONENT_SINGLE = np.float32(60.0)
_MANTISSA_BITS_SINGLE = 23
_EXPONENT_BIAS_SINGLE = 127
_SQRT_HALF_BITS_SINGLE = 0x3F3504F3
_EXP_SERIES_SINGLE = tuple(np.float32(1 / math.factorial(k)) for k in range(6, -1, -1))
_ATANH_SERIES_SINGLE = tuple(np.float32(2 / k) for k in range(7, 0, -2))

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
# The same for single precision, with a relative error under 4.5e-8.
_MILLS_NUMERATOR_SINGLE = tuple(
    np.array((0.0140962534, 0.125920972, 0.528353066, 1.18796903, 1.25331418), np.float32)
)
_MILLS_DENOMINATOR_SINGLE = tuple(
    np.array((0.0140962528, 0.125921256, 0.542428813, 1.31444691, 1.7457491, 1.0), np.float32)
)


@intrinsic
def to_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    """The 64 bits of a number, as an integer."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    """The inverse of `to_bits`."""
    return types.float64(types.int64), _reinterpret


@intrinsic
def _to_bits_single(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.int32(types.float32), _reinterpret


@intrinsic
def _from_bits_single(context, value):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return types.float32(types.int32), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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
        even, odd = chains
        return builder.fadd(builder.fmul(odd, point, flags=fuse), even, flags=fuse)

    return coefficients.dtype(coefficients, coefficients.dtype), generate


@inline
def exp(x: float) -> float:
    """exp(x), held constant beyond |x| = 600 so that products with it stay normal numbers."""
    x = -600.0 if x < -600.0 else x
    x = 600.0 if x > 600.0 else x
    # exp(x) = 2**k exp(x - k log 2), and 2**k is made by writing k into the exponent's bits.
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    power_of_two = from_bits(to_bits(k + (_TWO_52 + _EXPONENT_BIAS)) << _MANTISSA_BITS)
    return polynomial(_EXP_SERIES, x - k * _LOG_2) * power_of_two


@inline
def log(x: float) -> float:
    """log(x) for positive normal x, as k log 2 + 2 atanh((m - 1) / (m + 1)) with x = m 2**k."""
    bits = to_bits(x)
    # The offset puts m between sqrt(1/2) and sqrt(2), where the series is shortest.
    biased = (bits + (_ONE_BITS - _SQRT_HALF_BITS)) >> _MANTISSA_BITS & 0x7FF
    m = from_bits(bits - (biased << _MANTISSA_BITS) + _ONE_BITS)
    k = float(np.int32(biased - _EXPONENT_BIAS))  # 32 bits, which AVX2 can convert.
    s = (m - 1.0) / (m + 1.0)
    return k * _LOG_2 + s * polynomial(_ATANH_SERIES, s * s)


@inline
def mills_ratio(x: float) -> float:
    """(1 - Phi(x)) / phi(x) for 0 <= x < 1e30."""
    return polynomial(_MILLS_NUMERATOR, x) / polynomial(_MILLS_DENOMINATOR, x)


@inline
def exp32(x: np.float32) -> np.float32:
    """exp(x) to about 2e-7, held constant beyond |x| = 60."""
    x = -_LARGEST_EXPONENT_SINGLE if x < -_LARGEST_EXPONENT_SINGLE else x
    x = _LARGEST_EXPONENT_SINGLE if x > _LARGEST_EXPONENT_SINGLE else x
    k = np.floor(x * _INVERSE_LOG_2_SINGLE + HALF)
    biased = np.int32(k if k == k else ZERO) + _EXPONENT_BIAS_SINGLE  # NaN has no integer value.
    series = polynomial(_EXP_SERIES_SINGLE, x - k * _LOG_2_SINGLE)
    return series * _from_bits_single(np.int32(biased << _MANTISSA_BITS_SINGLE))


@inline
def log32(x: np.float32) -> np.float32:
    """log(x) for positive normal x, by the formula of `log`."""
    bits = _to_bits_single(x)
    k = np.int32(np.int32(bits - _SQRT_HALF_BITS_SINGLE) >> _MANTISSA_BITS_SINGLE)
    m = _from_bits_single(np.int32(bits - (k << _MANTISSA_BITS_SINGLE)))
    s = (m - ONE) / (m + ONE)
    return np.float32(k) * _LOG_2_SINGLE + s * polynomial(_ATANH_SERIES_SINGLE, s * s)


@inline
def _mills_ratio32(x: np.float32) -> np.float32:
    return polynomial(_MILLS_NUMERATOR_SINGLE, x) / polynomial(_MILLS_DENOMINATOR_SINGLE, x)


@intrinsic
def same_precision(context, value, like):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    """A number in the precision of another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], value, like)

    return like(value, like), generate


#: For code that is compiled in both precisions: the result has the precision of the argument.
exp_same_precision = by_precision(exp32, exp)
log_same_precision = by_precision(log32, log)
mills_same_precision = by_precision(_mills_ratio32, mills_ratio)
