"""Eliminate a block of variables from a symmetric matrix."""

import math

from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline
from mpcsolve.kernels.runtime.views import Matrix, Vector

# A pivot this small beside its diagonal entry is rounding error.
SMALLEST_PIVOT = 1e-15


@inline
def eliminate(lines: Matrix, floor: Vector, column: Vector) -> bool:
    """Turn the rows [C M] into [T C, T], where T is upper triangular and TᵀT = M⁻¹. False if M is not definite.

    M is given by its lower triangle. A `floor` that is not empty regularises: each pivot is raised to its entry.
    `column` is scratch.
    """
    size, left = len(lines), lines.shape[1] - len(lines)
    for i in range(size - 1, -1, -1):
        pivot = diagonal = lines[i, left + i]
        for j in range(i + 1, size):
            column[j] = lines[j, left + i]
            pivot -= column[j] * column[j]
            lines[j, left + i] = lines[i, left + j] = 0.0
        noise = SMALLEST_PIVOT * abs(diagonal)
        if len(floor) and pivot < floor[i] + 10 * noise:
            pivot = max(floor[i] + 10 * noise, -pivot)
        if not noise < pivot < math.inf:
            return False
        scale = 1.0 / math.sqrt(pivot)
        row_product(lines[i], -scale, column[i + 1 : size], lines[i + 1 :], scale, lines[i])
        lines[i, left + i] = scale
    return True


@inline
def mirror_lower(P: Matrix) -> None:
    for i in range(1, len(P)):
        j = 0
        while j < i:
            P[j, i] = P[i, j]
            j += 1
