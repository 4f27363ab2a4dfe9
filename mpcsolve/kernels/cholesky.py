"""A Cholesky factor that grows and shrinks by one row and column at a time."""

import math

from mpcsolve.kernels.dense import add_multiple
from mpcsolve.kernels.jit import inline, routine
from mpcsolve.kernels.structs import Struct
from mpcsolve.kernels.views import Matrix, Vector


class Cholesky(Struct):
    """M = UᵀU, for the leading `size` rows and columns."""

    U: Matrix
    inverse_pivot: Vector
    size: int = 0


@routine
def forward_substitute(factor: Cholesky, x: Vector) -> None:
    """x ← U⁻ᵀ x."""
    size = factor.size
    for i in range(size):
        x[i] *= factor.inverse_pivot[i]
        add_multiple(x[i + 1 : size], -x[i], factor.U[i, i + 1 :])


@routine
def back_substitute(factor: Cholesky, x: Vector) -> None:
    """x ← U⁻¹ x."""
    size = factor.size
    for i in range(size - 1, -1, -1):
        line, known, total = factor.U[i, i + 1 : size], x[i + 1 :], x[i]
        for j in range(len(line)):
            total -= line[j] * known[j]
        x[i] = total * factor.inverse_pivot[i]


@inline
def append(factor: Cholesky, substituted: Vector, pivot: float) -> None:
    """Add a last column m with diagonal entry d, given `substituted` = U⁻ᵀ m and `pivot` = d − |U⁻ᵀ m|²."""
    size = factor.size
    for i in range(size):
        factor.U[i, size] = substituted[i]
    factor.U[size, size] = math.sqrt(pivot)
    factor.inverse_pivot[size] = 1.0 / factor.U[size, size]
    factor.size = size + 1


@routine
def delete(factor: Cholesky, position: int) -> None:
    """Remove a row and column of M: drop that column of U, and rotate pairs of rows back to triangular form."""
    factor.size = size = factor.size - 1
    U = factor.U
    for i in range(position + 1):
        line = U[i, position : size + 1]
        for j in range(size - position):
            line[j] = line[j + 1]
    for i in range(position, size):
        above, below = U[i, i:size], U[i + 1, i + 1 : size + 1]
        inverse = 1.0 / math.sqrt(above[0] ** 2 + below[0] ** 2)
        cosine, sine = above[0] * inverse, below[0] * inverse
        factor.inverse_pivot[i] = inverse
        shifted = U[i + 1, i:size]
        for j in range(len(above)):
            a, b = above[j], below[j]
            above[j] = cosine * a + sine * b
            shifted[j] = cosine * b - sine * a
