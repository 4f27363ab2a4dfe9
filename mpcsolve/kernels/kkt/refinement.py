"""The residual of a Newton system, for iterative refinement."""

from mpcsolve.kernels.kkt.inequality_rows import evaluate_rows, subtract_rows
from mpcsolve.kernels.kkt.kkt_conditions import TINY, Program
from mpcsolve.kernels.linalg.dense import add_multiple, largest_product
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# Multipliers can dwarf the primal step. A residual that is small only beside them still needs refining.
_DUAL_SHARE = 1e-5


class Refinement(Struct):
    program: Program
    weights: Vector
    regularization: Vector
    curved: Vector  # H Δz
    coupled: Vector  # (Eᵀ Δλ, E Δz)
    row_work: Vector  # scratch, one per row
    residual: Vector


@inline
def _size(program: Program, step: Vector) -> tuple[float, float]:
    """Of the primal and of the dual part, in units."""
    n = len(program.target)
    return largest_product(step[:n], program.inverse_unit), largest_product(step[n:], program.unit[n:])


@kernel
def add_step(program: Program, correction: Vector, step: Vector) -> float:
    """Add the step to its correction. Return the size that the correction had beside the step."""
    primal_change, dual_change = _size(program, correction)
    primal, dual = _size(program, step)
    add_multiple(correction, 1.0, step)
    return max(primal_change / (primal + TINY), dual_change / (primal + dual + TINY))


@kernel
def newton_residual(work: Refinement, rhs: Vector, step: Vector) -> float:
    """Set residual = rhs − K step, and return its size relative to the step's."""
    program = work.program
    n = len(work.curved)
    for i in range(len(rhs)):
        work.residual[i] = rhs[i] - work.coupled[i]
    for i in range(n):
        work.residual[i] -= work.curved[i] + work.regularization[i] * step[i]
    evaluate_rows(program.rows, step, work.row_work)
    for i in range(len(work.row_work)):
        work.row_work[i] *= work.weights[i]
    subtract_rows(program.rows, work.row_work, work.residual)
    size = largest_product(work.residual[:n], program.unit)
    size += largest_product(work.residual[n:], program.inverse_unit[n:])
    primal, dual = _size(program, step)
    return size / (primal + _DUAL_SHARE * dual + TINY)
