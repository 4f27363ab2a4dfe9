"""The residual of a Newton system, for iterative refinement."""

from mpcsolve.kernels.dense import largest_product
from mpcsolve.kernels.jit import kernel
from mpcsolve.kernels.optimality import TINY, Program
from mpcsolve.kernels.rows import evaluate_rows, subtract_rows
from mpcsolve.kernels.structs import Struct
from mpcsolve.kernels.views import Vector


class Refinement(Struct):
    program: Program
    weights: Vector
    regularization: Vector
    curved: Vector  # H Δz
    coupled: Vector  # (Eᵀ Δλ, E Δz)
    forces: Vector  # scratch, one per row
    residual: Vector


@kernel
def newton_residual(work: Refinement, rhs: Vector, step: Vector) -> float:
    """Set residual = rhs − K step, and return its size relative to the step's."""
    program, n = work.program, len(work.curved)
    for i in range(len(rhs)):
        work.residual[i] = rhs[i] - work.coupled[i]
    for i in range(n):
        work.residual[i] -= work.curved[i] + work.regularization[i] * step[i]
    evaluate_rows(program.rows, step, work.forces)
    for i in range(len(work.forces)):
        work.forces[i] *= work.weights[i]
    subtract_rows(program.rows, work.forces, work.residual)
    size = largest_product(work.residual[:n], program.unit)
    size += largest_product(work.residual[n:], program.inverse_unit[n:])
    return size / (largest_product(step[:n], program.inverse_unit) + largest_product(step[n:], program.unit[n:]) + TINY)
