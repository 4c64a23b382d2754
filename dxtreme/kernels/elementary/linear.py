"""Linear algebra on a handful of unknowns, where calling LAPACK would cost more than the work."""

import math

from dxtreme.kernels.options import Array, helper


@helper
def factorise(matrix: Array, ridge: float, factor: Array) -> bool:
    """Factorise matrix + ridge |diagonal| from its lower triangle; False if not positive definite.

    The ridge follows the diagonal so that it means the same in any units. `factor` gets the
    reciprocals of the pivots on its diagonal.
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
    """The sum of a b c."""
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
