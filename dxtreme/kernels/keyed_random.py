"""Random numbers that are functions of a key, so that any storm can be drawn on its own.

A key is a 64-bit hash. The seed's key has a child for each site, that one for each year, and so
on down to a single number. Nothing depends on the order in which they are asked for.
"""

import math

import numpy as np

from dxtreme.kernels.elementary import log
from dxtreme.kernels.options import helper, inline

Key = np.uint64

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@inline
def child(key: Key, number: int) -> Key:
    """The output with this number of the SplitMix64 stream that starts at `key`."""
    bits = key + _GOLDEN * np.uint64(number + 1)
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(key: Key) -> float:
    """A uniform number, strictly between 0 and 1."""
    return (np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(key: Key) -> float:
    """An exponential number with mean 1."""
    return -log(uniform(key))


@inline
def normal(key: Key) -> float:
    """Standard normal, by Marsaglia's polar method on the two halves of the key."""
    while True:
        x = (np.int64(key >> np.uint64(32)) + 0.5) * 2.0**-31 - 1.0
        y = (np.int64(key & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-31 - 1.0
        square = x * x + y * y
        if square < 1.0:
            return x * math.sqrt(-2.0 * log(square) / square)
        key = child(key, 0)


@inline
def poisson(key: Key, mean: float, chance_of_none: float) -> int:
    """A Poisson number with a small mean, by inversion. `chance_of_none` is exp(-mean)."""
    rest = uniform(key) - chance_of_none
    term = chance_of_none
    count = 0
    while rest > 0.0 and term > 0.0:
        count += 1
        term *= mean / count
        rest -= term
    return count


@helper
def chi_square(key: Key, dof: float) -> float:
    """A chi-square number, which is twice a gamma variable of shape dof / 2.

    The method of Marsaglia and Tsang (2000) draws one of shape dof / 2 + 1, and a power of a
    uniform number takes that down by one.
    """
    d = dof / 2 + 2 / 3
    attempt = 1
    while True:
        x = normal(child(key, attempt))
        cube = (1.0 + x / math.sqrt(9.0 * d)) ** 3
        level = -exponential(child(key, attempt + 1))
        if cube > 0.0 and level < x * x / 2 + d * (1.0 - cube + math.log(cube)):
            return 2.0 * d * cube * uniform(child(key, 0)) ** (2.0 / dof)
        attempt += 2
