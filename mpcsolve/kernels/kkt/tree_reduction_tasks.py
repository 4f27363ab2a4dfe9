"""Subproblems with terminal constraints, in the terms of `kernels.kkt.segments`. Numbers are the paper's equations.

A segment must end at Â x̂ + B̂ û + â, where (x̂, û) are its parameters. Its Riccati feedback is the pre-stabilisation
that keeps Â and the controllability matrix S of (23) bounded for an unstable plant. Orthogonalising the rows of S gives

    S = B̂ Q

so B̂ is a basis of what the segment can reach (26), and every û is feasible. The inputs cost ½‖v‖², so the parametric
solution (16) is v = Qᵀû, and its value (18) is the stage that the segment becomes.
"""

import math

from mpcsolve.kernels.kkt.riccati_recursion import VECTORS, primal_part
from mpcsolve.kernels.kkt.segments import (
    COLUMNS,
    Tree,
    begin_reduction,
    chain_of,
    end_reduction,
    input_matrix,
    post_job,
    propagate_back,
    reduce_stage,
    roll_out,
    scratch_of,
    solve_up,
    steer,
    terminal_linear_term,
    vectors_of,
)
from mpcsolve.kernels.linalg.dense import dot, fill
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, claim, decode_task, finish
from mpcsolve.kernels.runtime.views import Matrix, Stack, Vector, as_rows

# A row with no more than this share of its length left depends on the rows before it.
_DEPENDENT = 1e-14


class TreeReductionWork(Struct):
    tree: Tree
    given_bases: Vector  # S and then Q of each leaf, one after another
    reduced_bases: Vector  # the same for the other segments


@inline
def _basis_of(work: TreeReductionWork, segment: int) -> Matrix:
    tree = work.tree
    nx = len(work.tree.provisional)
    bases = work.given_bases if segment < tree.n_leaves else work.reduced_bases
    nu, first = chain_of(tree, segment).backward.shape[1], tree.first[segment]
    return as_rows(bases[first * nu * nx :], nx, (tree.end[segment] - first) * nu)


@routine
def _orthogonalise(S: Matrix, R: Matrix, overlap: Vector) -> None:
    """Replace S by Q, where S = RᵀQ. The rows of Q are orthonormal, or zero where the segment is degenerate."""
    for i in range(len(S)):
        fill(R[i], 0.0)
        row = S[i]
        whole = dot(S[i], S[i])
        for _ in range(2):  # Gram-Schmidt is orthogonal to working precision the second time
            for j in range(i):
                overlap[j] = dot(S[j], row)
                R[j, i] += overlap[j]
            row_product(row, -1.0, overlap[:i], S, 1.0, row)
        left = dot(row, row)
        is_dependent = left <= _DEPENDENT**2 * whole
        R[i, i], scale = (0.0, 0.0) if is_dependent else (math.sqrt(left), 1.0 / math.sqrt(left))
        for j in range(len(row)):
            row[j] *= scale


@routine
def _solve_parametrically(work: TreeReductionWork, segment: int, scratch: Stack) -> None:
    """Lines 9 to 11 of Algorithm 1."""
    tree = work.tree
    S = _basis_of(work, segment)
    nu, first = chain_of(tree, segment).backward.shape[1], tree.first[segment]
    affects_end = begin_reduction(tree, segment, scratch)
    affects_from = tree.end[segment]
    for k in range(tree.end[segment] - 1, first - 1, -1):
        affects_end = reduce_stage(tree, segment, k, affects_end, scratch)
        if affects_end:
            for i in range(len(S)):
                for j in range(nu):
                    S[i, (k - first) * nu + j] = scratch[COLUMNS, j, i]
            affects_from = k
    _orthogonalise(S[:, (affects_from - first) * nu :], input_matrix(tree, segment), scratch[VECTORS, 0])
    end_reduction(tree, segment, affects_from, scratch)


@routine
def _propagate(work: TreeReductionWork, segment: int, scratch: Matrix) -> None:
    """One subproblem of Algorithm 2.

    The multipliers of a degenerate subproblem are not unique. (49) selects those whose terminal one is −λ̂, and the
    others follow from that one through the closed loop. Without degeneracy, these are the only ones (37).
    """
    tree = work.tree
    chain = chain_of(work.tree, segment)
    Q = _basis_of(work, segment)
    _, nu, width = chain.backward.shape
    p = scratch[0, : width - nu]
    stage_rhs = scratch[1, :width]
    v = scratch[2, :nu]
    out = vectors_of(tree, segment)[1]
    parameter = primal_part(tree.reduced, tree.reduced_out, segment)[width - nu :]
    terminal_linear_term(tree, segment, p)
    for k in range(tree.end[segment] - 1, tree.affects_from[segment] - 1, -1):
        row_product(v, 1.0, parameter, Q[:, (k - tree.first[segment]) * nu :], 0.0, v)
        steer(chain, k, v, out)
        propagate_back(chain, k, p, stage_rhs, out)
    roll_out(tree, segment)


@kernel
def run_tree_reduction(
    work: TreeReductionWork, thread: int, begin: int, end: int, first: Vector, second: Vector
) -> None:
    """Take tasks from the queue. Thread 0 first posts those from `begin` to `end`."""
    tree = work.tree
    scratch = scratch_of(work.tree, thread)
    if thread == 0:
        post_job(tree, begin, end, first, second)
    task = claim(tree.queue, thread)
    while task >= 0:
        kind, segment = decode_task(tree.queue, task)
        if kind == FACTOR:
            _solve_parametrically(work, segment, scratch)
        elif kind == UP:
            solve_up(tree, segment, scratch[VECTORS])
        else:
            _propagate(work, segment, scratch[VECTORS])
        finish(tree.queue, task)
        task = claim(tree.queue, thread)
