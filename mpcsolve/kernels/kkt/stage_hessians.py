"""The diagonal blocks of H + Gᵀ diag(weights) G + diag(regularization), one stage at a time."""

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector


class Blocks(Struct):
    stages: Stages
    rows: Rows
    order: Indices  # the rows, sorted by stage; within a stage the bounds come first
    start: Indices  # where in `order` the bounds of stage k begin (entry 2k), and its other rows (entry 2k + 1)


@routine
def add_weights(blocks: Blocks, k: int, weights: Vector, regularization: Vector, M: Matrix) -> None:
    """Add stage k's part of Gᵀ diag(weights) G and of the regularisation to the lower triangle of M."""
    rows = blocks.rows
    first = k * blocks.stages.dynamics.shape[2]
    for i in range(len(M)):
        M[i, i] += regularization[first + i]
    for position in range(blocks.start[2 * k], blocks.start[2 * k + 1]):
        row = blocks.order[position]
        M[rows.column[row] - first, rows.column[row] - first] += weights[row]
    for position in range(blocks.start[2 * k + 1], blocks.start[2 * k + 2]):
        row = blocks.order[position]
        if weights[row] != 0.0:
            begin = rows.start[row]
            for a in range(begin, rows.start[row + 1]):
                weighted = weights[row] * rows.coefficient[a]
                line = M[rows.column[a] - first]
                for b in range(begin, a + 1):
                    line[rows.column[b] - first] += weighted * rows.coefficient[b]


@inline
def load_block(blocks: Blocks, k: int, weights: Vector, regularization: Vector, M: Matrix) -> None:
    """Set the lower triangle of M to stage k's block. With an empty regularisation, that is the block of H."""
    for i in range(len(M)):
        copy(M[i], blocks.stages.hessian[blocks.stages.hessian_at[k], i])
    if len(regularization):
        add_weights(blocks, k, weights, regularization, M)


@inline
def check_factor_arguments(blocks: Blocks, weights: Vector, regularization: Vector) -> None:
    if len(weights) != len(blocks.rows.lower) or len(regularization) != len(blocks.stages.diagonal):
        raise ValueError("there must be one weight for each row and one regularization for each variable")


@inline
def check_solve_arguments(blocks: Blocks, rhs: Vector, out: Vector) -> None:
    stages = blocks.stages
    if len(rhs) != len(stages.diagonal) + len(stages.hessian_at) * stages.dynamics.shape[1] or len(out) != len(rhs):
        raise ValueError("rhs and out must have one entry for each variable and equality")
