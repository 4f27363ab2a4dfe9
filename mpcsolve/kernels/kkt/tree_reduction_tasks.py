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
    carry_back,
    chain_of,
    end_force,
    end_reduction,
    input_matrix,
    post_job,
    reduce_stage,
    roll_out,
    scratch_of,
    solve_up,
    steer,
    vectors_of,
)
from mpcsolve.kernels.linalg.dense import dot, fill
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, claim, finish, meaning
from mpcsolve.kernels.runtime.views import Matrix, Stack, Vector, as_rows

# A row with no more than this share of its length left depends on the rows before it.
_DEPENDENT = 1e-14


class TreeReductionWork(Struct):
    tree: Tree
    given_bases: Vector  # S and then Q of each leaf, one after another
    reduced_bases: Vector  # the same for the other segments


@inline
def _basis_of(work: TreeReductionWork, segment: int) -> Matrix:
    tree, nx = work.tree, len(work.tree.provisional)
    bases = work.given_bases if segment < tree.n_leaves else work.reduced_bases
    nu, first = chain_of(tree, segment).backward.shape[1], tree.first[segment]
    return as_rows(bases[first * nu * nx :], nx, (tree.end[segment] - first) * nu)


@routine
def _orthogonalise(S: Matrix, R: Matrix, overlap: Vector) -> None:
    """Replace S by Q, where S = RᵀQ. The rows of Q are orthonormal, or zero where the segment is degenerate."""
    for i in range(len(S)):
        fill(R[i], 0.0)
        row, whole = S[i], dot(S[i], S[i])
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
    tree, S = work.tree, _basis_of(work, segment)
    nu, first = chain_of(tree, segment).backward.shape[1], tree.first[segment]
    is_felt, felt_from = begin_reduction(tree, segment, scratch), tree.end[segment]
    for k in range(tree.end[segment] - 1, first - 1, -1):
        is_felt = reduce_stage(tree, segment, k, is_felt, scratch)
        if is_felt:
            for i in range(len(S)):
                for j in range(nu):
                    S[i, (k - first) * nu + j] = scratch[COLUMNS, j, i]
            felt_from = k
    _orthogonalise(S[:, (felt_from - first) * nu :], input_matrix(tree, segment), scratch[VECTORS, 0])
    end_reduction(tree, segment, felt_from, scratch)


@routine
def _propagate(work: TreeReductionWork, segment: int, scratch: Matrix) -> None:
    """One subproblem of Algorithm 2.

    The multipliers of a degenerate subproblem are not unique. (49) selects those whose terminal one is −λ̂, and the
    others follow from that one through the closed loop. Without degeneracy, these are the only ones (37).
    """
    tree, chain, Q = work.tree, chain_of(work.tree, segment), _basis_of(work, segment)
    _, nu, width = chain.backward.shape
    force, pull, v, out = scratch[0, : width - nu], scratch[1, :width], scratch[2, :nu], vectors_of(tree, segment)[1]
    parameter = primal_part(tree.reduced, tree.reduced_out, segment)[width - nu :]
    end_force(tree, segment, force)
    for k in range(tree.end[segment] - 1, tree.felt_from[segment] - 1, -1):
        row_product(v, 1.0, parameter, Q[:, (k - tree.first[segment]) * nu :], 0.0, v)
        steer(chain, k, v, out)
        carry_back(chain, k, force, pull, out)
    roll_out(tree, segment)


@kernel
def run_tree_reduction(work: TreeReductionWork, seat: int, begin: int, end: int, first: Vector, second: Vector) -> None:
    """Take tasks from the queue. Seat 0 first posts those from `begin` to `end`."""
    tree, scratch = work.tree, scratch_of(work.tree, seat)
    if seat == 0:
        post_job(tree, begin, end, first, second)
    task = claim(tree.queue, seat)
    while task >= 0:
        kind, segment = meaning(tree.queue, task)
        if kind == FACTOR:
            _solve_parametrically(work, segment, scratch)
        elif kind == UP:
            solve_up(tree, segment, scratch[VECTORS])
        else:
            _propagate(work, segment, scratch[VECTORS])
        finish(tree.queue, task)
        task = claim(tree.queue, seat)
