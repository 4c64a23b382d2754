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
# Beyond this value of |y / width| ** shape, the tail underflows and its expansion serves.
_FAR = 500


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
    sign = np.sign(y)
    node = np.maximum(np.sqrt(np.arcsinh(np.abs(y))), 1e-9)
    node_by_y = 0.5 / (node * np.hypot(1, y))
    piece = np.minimum((node / _NODES[1]).astype(np.intp), len(_NODES) - 2)
    rest = node - _NODES[piece]

    def value(table: np.ndarray) -> np.ndarray:
        a, b, c, d = (coefficient[piece] for coefficient in table)
        return ((a * rest + b) * rest + c) * rest + d

    def value_and_slope(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b, c, d = (coefficient[piece] for coefficient in table)
        slope = ((3 * a * rest + 2 * b) * rest + c) * node_by_y
        return ((a * rest + b) * rest + c) * rest + d, slope

    tables = _tables(shape)
    score, score_by_y = value_and_slope(tables[0])
    log_slope, log_slope_by_y = value_and_slope(tables[2])
    # The tables are of |y|. The score is odd in y, and the logarithm of its slope is even.
    return Scores(
        value=sign * score,
        value_by_y=score_by_y,
        value_by_shape=sign * value(tables[1]),
        log_slope=log_slope,
        log_slope_by_y=sign * log_slope_by_y,
        log_slope_by_shape=value(tables[3]),
    )


@functools.lru_cache(maxsize=8)
def _tables(shape: float) -> np.ndarray:
    """Cubic splines, along (function, coefficient, piece).

    The functions are g, its slope in the shape, log g', and its slope in the shape.
    """
    exact = _exact(shape)
    by_shape = (_exact(shape + _SHAPE_STEP) - _exact(shape - _SHAPE_STEP)) / (2 * _SHAPE_STEP)
    columns = np.column_stack([exact[0], by_shape[0], exact[1], by_shape[1]])
    spline = scipy.interpolate.CubicSpline(_NODES, columns, bc_type=("clamped", "not-a-knot"))
    return np.ascontiguousarray(spline.c.transpose(2, 0, 1))


def _exact(shape: float) -> np.ndarray:
    """Two rows along the nodes: g and log g'."""
    a = 1 / shape
    power = (np.sinh(_NODES**2) / _width(shape)) ** shape
    far = np.maximum(power, _FAR)
    series = np.log1p((a - 1) / far * (1 + (a - 2) / far * (1 + (a - 3) / far)))
    far_log_tail = (a - 1) * np.log(far) - far - gammaln(a) + series
    near_log_tail = np.log(gammaincc(a, np.minimum(power, _FAR)))
    log_tail = np.where(power < _FAR, near_log_tail, far_log_tail)
    score = -ndtri_exp(log_tail - np.log(2))
    # The slope g' is the density of y over the normal density of its score.
    log_density = np.log(shape / (2 * _width(shape))) - gammaln(a) - power
    return np.array([score, log_density + 0.5 * (score**2 + np.log(2 * np.pi))])


def _width(shape: Any) -> Any:
    """The width that gives a variance of 1."""
    return np.exp(0.5 * (gammaln(1 / shape) - gammaln(3 / shape)))
