"""A Cholesky factor that grows and shrinks by one row and column at a time."""

import math

from mpcsolve.kernels.linalg.dense import multiply
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector


class Cholesky(Struct):
    """M = UᵀU, for the leading `size` rows and columns."""

    U: Matrix
    inverse_pivot: Vector
    size: int = 0


@routine
def forward_substitute(factor: Cholesky, x: Vector) -> None:
    """x ← U⁻ᵀ x, four entries to a pass."""
    U, inverse, size = factor.U, factor.inverse_pivot, factor.size
    i = 0
    while i + 4 <= size:
        x[i] = x0 = x[i] * inverse[i]
        x[i + 1] = x1 = (x[i + 1] - U[i, i + 1] * x0) * inverse[i + 1]
        x[i + 2] = x2 = (x[i + 2] - U[i, i + 2] * x0 - U[i + 1, i + 2] * x1) * inverse[i + 2]
        x[i + 3] = (x[i + 3] - U[i, i + 3] * x0 - U[i + 1, i + 3] * x1 - U[i + 2, i + 3] * x2) * inverse[i + 3]
        rest = x[i + 4 : size]
        row_product(rest, -1.0, x[i : i + 4], U[i:, i + 4 :], 1.0, rest)
        i += 4
    for last in range(i, size):
        total, j = x[last], i
        while j < last:
            total -= U[j, last] * x[j]
            j += 1
        x[last] = total * inverse[last]


@routine
def back_substitute(factor: Cholesky, x: Vector) -> None:
    """x ← U⁻¹ x, four entries to a pass."""
    U, inverse, size = factor.U, factor.inverse_pivot, factor.size
    whole = size - size % 4
    for last in range(size - 1, whole - 1, -1):
        total, j = x[last], last + 1
        while j < size:
            total -= U[last, j] * x[j]
            j += 1
        x[last] = total * inverse[last]
    for i in range(whole - 4, -1, -4):
        x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
        lines, known = U[i:, i + 4 :], x[i + 4 : size]
        for j in range(len(known)):
            x0, x1 = x0 - lines[0, j] * known[j], x1 - lines[1, j] * known[j]
            x2, x3 = x2 - lines[2, j] * known[j], x3 - lines[3, j] * known[j]
        x[i + 3] = x3 = x3 * inverse[i + 3]
        x[i + 2] = x2 = (x2 - U[i + 2, i + 3] * x3) * inverse[i + 2]
        x[i + 1] = x1 = (x1 - U[i + 1, i + 3] * x3 - U[i + 1, i + 2] * x2) * inverse[i + 1]
        x[i] = (x0 - U[i, i + 3] * x3 - U[i, i + 2] * x2 - U[i, i + 1] * x1) * inverse[i]


@routine
def factorise(factor: Cholesky, size: int, least_pivot: Vector) -> None:
    """Replace the upper triangle of M, held in U, by its factor.

    A row whose pivot is not above its `least_pivot` depends on those before it. It becomes zero, as does its
    `inverse_pivot`, and must be removed with `drop_dependent`.
    """
    U, factor.size = factor.U, size
    for first in range(0, size, 4):
        panel = U[first : min(first + 4, size), first:size]
        multiply(panel, -1.0, U[:first, first:].T, U[:, first:], 1.0, panel, False)
        for i in range(len(panel)):
            pivot = panel[i, i]
            for j in range(i):
                pivot -= panel[j, i] ** 2
                panel[i, j] = 0.0
            factor.inverse_pivot[first + i] = scale = 1.0 / math.sqrt(pivot) if pivot > least_pivot[first + i] else 0.0
            # Whole rows of the panel keep the vectors aligned. What lands below the diagonal is never used.
            row_product(panel[i], -scale, panel[:i, i], panel, scale, panel[i])


@routine
def drop_dependent(factor: Cholesky) -> None:
    """Remove the rows and columns that `factorise` found dependent."""
    U, inverse, kept = factor.U, factor.inverse_pivot, 0
    for i in range(factor.size):
        if inverse[i] != 0.0:
            column = kept
            for j in range(i, factor.size):
                if inverse[j] != 0.0:
                    U[kept, column] = U[i, j]
                    column += 1
            inverse[kept] = inverse[i]
            kept += 1
    factor.size = kept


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
