"""The parallel Riccati recursion, in the terms of `kernels.kkt.segments`.

Going up, a segment sums its Gramian S Sᵀ stage by stage, and B̂ is a Cholesky factor of that. Going down, it is given
the multiplier λ̂ at its end, from which v = −Sᵀλ̂.
"""

import math

from mpcsolve.kernels.kkt.riccati_recursion import VECTORS
from mpcsolve.kernels.kkt.segments import (
    COLUMNS,
    SPARE,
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
from mpcsolve.kernels.linalg.dense import add_multiple, fill, multiply
from mpcsolve.kernels.linalg.elimination import mirror_lower
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import kernel, routine
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, claim, decode_task, finish
from mpcsolve.kernels.runtime.views import Matrix, Stack, Vector

# A state with no more than this share of its Gramian entry left cannot be steered apart from the others.
_DEPENDENT = 4e-16


@routine
def _square_root(gramian: Matrix, root: Matrix, diagonal: Vector) -> None:
    """rootᵀ root = gramian, by Cholesky's method with pivoting. An uncontrollable segment leaves rows of zeros."""
    nx = len(gramian)
    for i in range(nx):
        diagonal[i] = gramian[i, i]
    for row in range(nx):
        pivot = -1
        most = _DEPENDENT * nx
        for i in range(nx):
            if gramian[i, i] > most * diagonal[i]:
                pivot = i
                most = gramian[i, i] / diagonal[i]
        fill(root[row], 0.0)
        if pivot >= 0:
            add_multiple(root[row], 1.0 / math.sqrt(gramian[pivot, pivot]), gramian[pivot])
            for i in range(nx):
                add_multiple(gramian[i], -root[row, i], root[row])
                gramian[i, pivot] = 0.0
            fill(gramian[pivot], 0.0)


@routine
def _reduce(tree: Tree, segment: int, scratch: Stack) -> None:
    """Algorithm 4, without its right-hand side."""
    nx = len(tree.provisional)
    gramian, W = scratch[SPARE, :nx, :nx], scratch[COLUMNS, : chain_of(tree, segment).backward.shape[1], :nx]
    for i in range(nx):
        fill(gramian[i], 0.0)
    affects_end = begin_reduction(tree, segment, scratch)
    affects_from = tree.end[segment]
    for k in range(tree.end[segment] - 1, tree.first[segment] - 1, -1):
        affects_end = reduce_stage(tree, segment, k, affects_end, scratch)
        if affects_end:
            multiply(gramian, 1.0, W.T, W, 1.0, gramian, True)
            affects_from = k
    mirror_lower(gramian)
    _square_root(gramian, input_matrix(tree, segment), scratch[VECTORS, 0])
    end_reduction(tree, segment, affects_from, scratch)


@routine
def _solve_down(tree: Tree, segment: int, scratch: Matrix) -> None:
    """One subproblem of Algorithm 6, on the factors of its reduction."""
    chain = chain_of(tree, segment)
    _, nu, width = chain.backward.shape
    p = scratch[0, : width - nu]
    stage_rhs = scratch[1, :width]
    v = scratch[2, :nu]
    out = vectors_of(tree, segment)[1]
    terminal_linear_term(tree, segment, p)
    for k in range(tree.end[segment] - 1, tree.affects_from[segment] - 1, -1):
        propagate_back(chain, k, p, stage_rhs, out)
        row_product(v, 1.0, stage_rhs[width - nu :], chain.backward[k, :, width - nu :], 0.0, v)
        steer(chain, k, v, out)
    roll_out(tree, segment)


@kernel
def run_parallel_riccati(tree: Tree, thread: int, begin: int, end: int, first: Vector, second: Vector) -> None:
    """Take tasks from the queue. Thread 0 first posts those from `begin` to `end`."""
    scratch = scratch_of(tree, thread)
    if thread == 0:
        post_job(tree, begin, end, first, second)
    task = claim(tree.queue, thread)
    while task >= 0:
        kind, segment = decode_task(tree.queue, task)
        if kind == FACTOR:
            _reduce(tree, segment, scratch)
        elif kind == UP:
            solve_up(tree, segment, scratch[VECTORS])
        else:
            _solve_down(tree, segment, scratch[VECTORS])
        finish(tree.queue, task)
        task = claim(tree.queue, thread)
