"""Symmetric 3 x 3 systems as tuples, which stay in registers."""

import numpy as np

from dxtreme.kernels.options import inline

Vector = tuple[float, float, float]
#: The lower triangle, row by row.
Triangle = tuple[float, float, float, float, float, float]


@inline
def inverse(m: Triangle) -> Triangle:
    """By cofactors. It is NaN unless the matrix is clearly positive definite."""
    a, b, c, d, e, f = m
    first, second, third, minor = c * f - e * e, d * e - b * f, b * e - c * d, a * c - b * b
    determinant = a * first + b * second + d * third
    definite = (a > 0.0) & (minor > 1e-6 * a * c) & (determinant > 1e-6 * minor * f)
    x = 1.0 / determinant if definite else np.nan
    return x * first, x * second, x * (a * f - d * d), x * third, x * (b * d - a * e), x * minor


@inline
def times(m: Triangle, v: Vector) -> Vector:
    """The product of a matrix and a vector."""
    return (
        m[0] * v[0] + m[1] * v[1] + m[3] * v[2],
        m[1] * v[0] + m[2] * v[1] + m[4] * v[2],
        m[3] * v[0] + m[4] * v[1] + m[5] * v[2],
    )


@inline
def inner(u: Vector, v: Vector) -> float:
    """The scalar product."""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
