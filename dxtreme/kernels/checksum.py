"""A checksum of each series. Stored results hold these, so the arithmetic can never change."""

import numpy as np

from dxtreme.kernels.options import Array, inline, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_NAN = np.float64(np.nan).view(np.uint64)
_INFINITY = np.float64(np.inf).view(np.uint64)
# numba turns a mix of signed and unsigned integers into floats, so every constant is unsigned.
_ZERO = np.uint64(0)
_ONE = np.uint64(1)
_FIRST_SHIFT = np.uint64(31)
_SECOND_SHIFT = np.uint64(29)


@inline
def _mixed(bits: np.uint64, place: int) -> np.uint64:
    """A hash of one number and of its place in the series."""
    # NaN has many bit patterns, and zero has two. Each must hash as one.
    without_sign = (bits << _ONE) >> _ONE
    x = _ZERO if without_sign == _ZERO else bits
    x = _NAN if without_sign > _INFINITY else x
    x += _GOLDEN * np.uint64(place + 1)
    x = (x ^ (x >> _FIRST_SHIFT)) * _MIXER
    return (x ^ (x >> _SECOND_SHIFT)) * _MIXER


@kernel
def row_checksums(bits: Array) -> Array:
    """63 bits for each row of double-precision numbers, given as their bits."""
    found = np.empty(len(bits), np.int64)
    for s in range(len(bits)):
        total = _ZERO
        for t in range(bits.shape[1]):
            total += _mixed(bits[s, t], t)
        found[s] = total >> _ONE
    return found


@kernel
def weighted_row_sums(values: Array, weights: Array) -> Array:
    """For each row, the sum of its values' own checksums times `weights`. Overflow wraps around."""
    found = np.empty(len(values), np.uint64)
    for s in range(len(values)):
        total = _ZERO
        for t in range(len(weights)):
            bits = np.float64(values[s, t]).view(np.uint64)
            total += (_mixed(bits, 0) >> _ONE) * weights[t]
        found[s] = total
    return found
