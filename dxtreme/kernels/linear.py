"""Linear algebra on a handful of unknowns, where calling LAPACK would cost more than the work.

The first half works in place on arrays of any size. The second holds symmetric 3 x 3 systems as
tuples, which stay in registers, so that a loop over sites can vectorise.
"""

import math

import numpy as np

from dxtreme.kernels.options import Array, helper, inline

Vector = tuple[float, float, float]
#: A symmetric 3 x 3 matrix: its lower triangle, row by row.
Triangle = tuple[float, float, float, float, float, float]


@helper
def factorise(matrix: Array, ridge: float, factor: Array) -> bool:
    """The Cholesky factor of matrix + ridge |diagonal|; False if that is not positive definite.

    Only the lower triangle is read. The ridge is a multiple of the diagonal so that it means the
    same in any units. `factor` gets the reciprocals of the pivots on its diagonal.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] + (ridge * abs(matrix[i, i]) if i == j else 0.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest * factor[j, j]
            elif rest > 1e-12 * abs(matrix[i, i]):
                factor[i, i] = 1.0 / math.sqrt(rest)
            else:
                return False
    return True


@helper
def solve(factor: Array, vector: Array) -> None:
    """Replace `vector` by the solution of the system that `factorise` prepared."""
    size = len(factor)
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] *= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] *= factor[i, i]


@helper
def dot(a: Array, b: Array, c: Array) -> float:
    """The sum of the products a[t] * b[t] * c[t]."""
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t] * c[t]
    return total


@helper
def add_multiple(target: Array, multiple: float, source: Array) -> None:
    """target += multiple * source, without a temporary."""
    for t in range(len(target)):
        target[t] += multiple * source[t]


@helper
def copy(target: Array, source: Array) -> None:
    """target[:] = source, without the shape check that takes numba a second to compile."""
    for t in range(len(target)):
        target[t] = source[t]


@inline
def inverse(m: Triangle) -> Triangle:
    """The inverse, by cofactors. It is NaN unless the matrix is clearly positive definite."""
    a, b, c, d, e, f = m
    cofactor_a = c * f - e * e
    cofactor_b = d * e - b * f
    cofactor_d = b * e - c * d
    cofactor_f = a * c - b * b
    determinant = a * cofactor_a + b * cofactor_b + d * cofactor_d
    # Sylvester's criterion, with a margin for rounding. `&` does not branch, as `and` would.
    definite = (a > 0.0) & (cofactor_f > 1e-6 * a * c) & (determinant > 1e-6 * cofactor_f * f)
    scale = 1.0 / determinant if definite else np.nan
    return (
        scale * cofactor_a,
        scale * cofactor_b,
        scale * (a * f - d * d),
        scale * cofactor_d,
        scale * (b * d - a * e),
        scale * cofactor_f,
    )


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
