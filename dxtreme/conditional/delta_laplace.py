"""The delta-Laplace law of Wadsworth and Tawn, with mean 0 and variance 1.

Its density is proportional to exp(-|y / width| ** shape).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads a subpackage on first use, and `interpolate` is slow to load.
from scipy.special import gammaincc, gammainccinv, gammaln, ndtr, ndtri_exp

# Tables run along sqrt(asinh|y|), which smooths the cusp at 0 and reaches |y| = 1,000.
_NODES = np.linspace(0, np.arcsinh(1e3) ** 0.5, 1500)
_SHAPE_STEP = 1e-4


class Scores(NamedTuple):
    """Normal scores g(y) and log g'(y), each followed by its slopes in y and in the shape."""

    value: np.ndarray
    value_by_y: np.ndarray
    value_by_shape: np.ndarray
    log_slope: np.ndarray
    log_slope_by_y: np.ndarray
    log_slope_by_shape: np.ndarray


def upper_tail(y: Any, shape: Any) -> np.ndarray:
    """The chance that a delta-Laplace variable with this shape exceeds y."""
    beyond = 0.5 * gammaincc(1 / shape, np.abs(y / _width(shape)) ** shape)
    return np.where(y > 0, beyond, 1 - beyond)


def from_normal(score: np.ndarray, shape: float) -> np.ndarray:
    """The value that has this normal score."""
    power = gammainccinv(1 / shape, 2 * ndtr(-np.abs(score)))
    return np.sign(score) * _width(shape) * power ** (1 / shape)


def normal_scores(y: np.ndarray, shape: float) -> Scores:
    """The normal scores of delta-Laplace values, and their derivatives.

    They are interpolated from a table, since the incomplete gamma function is far too slow for a
    likelihood.
    """
    sign, node = np.sign(y), np.maximum(np.sqrt(np.arcsinh(np.abs(y))), 1e-9)
    piece = np.minimum((node / _NODES[1]).astype(np.intp), len(_NODES) - 2)
    rest, node_by_y, results = node - _NODES[piece], 0.5 / (node * np.hypot(1, y)), []
    for k, table in enumerate(_tables(shape)):
        a, b, c, d = (coefficient[piece] for coefficient in table)
        results.append(((a * rest + b) * rest + c) * rest + d)
        if k % 2 == 0:
            results.append(((3 * a * rest + 2 * b) * rest + c) * node_by_y)
    g, g_y, g_shape, h, h_y, h_shape = results
    return Scores(sign * g, g_y, sign * g_shape, h, sign * h_y, h_shape)


@functools.lru_cache(maxsize=8)
def _tables(shape: float) -> np.ndarray:
    """Cubic coefficients of g, its slope in the shape, log g' and its slope: (4, 4, piece)."""
    below, at, above = (_exact(shape + k * _SHAPE_STEP) for k in (-1, 0, 1))
    slope = (above - below) / (2 * _SHAPE_STEP)
    columns = np.column_stack([at[0], slope[0], at[1], slope[1]])
    spline = scipy.interpolate.CubicSpline(_NODES, columns, bc_type=("clamped", "not-a-knot"))
    return np.ascontiguousarray(spline.c.transpose(2, 0, 1))


def _exact(shape: float) -> np.ndarray:
    a, power = 1 / shape, (np.sinh(_NODES**2) / _width(shape)) ** shape
    far = np.maximum(power, 500)  # Beyond this the tail underflows, and its expansion serves.
    series = np.log1p((a - 1) / far * (1 + (a - 2) / far * (1 + (a - 3) / far)))
    expansion = (a - 1) * np.log(far) - far - gammaln(a) + series
    log_tail = np.where(power < 500, np.log(gammaincc(a, np.minimum(power, 500))), expansion)
    score = -ndtri_exp(log_tail - np.log(2))
    log_density = np.log(shape / (2 * _width(shape))) - gammaln(a) - power
    return np.array([score, log_density + 0.5 * (score**2 + np.log(2 * np.pi))])


def _width(shape: Any) -> Any:
    return np.exp(0.5 * (gammaln(1 / shape) - gammaln(3 / shape)))
