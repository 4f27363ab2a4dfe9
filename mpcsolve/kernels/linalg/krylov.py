"""GMRES (Saad and Schultz): the combination of earlier corrections that leaves the least residual."""

import math

from mpcsolve.kernels.linalg.dense import add_multiple, dot
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector


class Krylov(Struct):
    scale: Vector  # residuals are measured, and kept, times this
    inverse_scale: Vector
    basis: Matrix  # orthonormal
    corrections: Matrix  # what the approximate solver made of each
    triangle: Matrix  # transposed
    cosines: Vector
    sines: Vector
    projected: Vector


@kernel
def extend(space: Krylov, j: int, vector: Vector) -> float:
    """Take the first residual for j = 0, and after that the matrix times the last correction.

    Return the least residual so far, and leave in `vector` the next one to find a correction for.
    """
    new, column = space.basis[j], space.triangle[max(j - 1, 0)]
    for i in range(len(new)):
        new[i] = space.scale[i] * vector[i]
    for i in range(j):
        column[i] = dot(new, space.basis[i])
        add_multiple(new, -column[i], space.basis[i])
    length = math.sqrt(dot(new, new))
    shrink = 1.0 / length if length else 0.0
    for i in range(len(new)):
        new[i] *= shrink
        vector[i] = new[i] * space.inverse_scale[i]
    if j == 0:
        space.projected[0] = length
        return length

    for i in range(j - 1):
        cosine, sine = space.cosines[i], space.sines[i]
        column[i], column[i + 1] = cosine * column[i] + sine * column[i + 1], cosine * column[i + 1] - sine * column[i]
    radius = math.sqrt(column[j - 1] ** 2 + length**2)
    space.cosines[j - 1], space.sines[j - 1], column[j - 1] = column[j - 1] / radius, length / radius, radius
    space.projected[j] = -space.sines[j - 1] * space.projected[j - 1]
    space.projected[j - 1] *= space.cosines[j - 1]
    return abs(space.projected[j])


@kernel
def combine(space: Krylov, count: int, step: Vector) -> None:
    """Add the best combination of the first `count` corrections to the step."""
    for j in range(count - 1, -1, -1):
        share = space.projected[j] / space.triangle[j, j]
        add_multiple(space.projected[:j], -share, space.triangle[j])
        add_multiple(step, share, space.corrections[j])
