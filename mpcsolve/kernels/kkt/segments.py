"""Reduce segments of the horizon to the stages of a shorter problem of the same form, level upon level.

A segment is factored as if a provisional cost ½ xᵀP̄x ended it. With that feedback, and each input's departure from it
written as Tᵀv, the segment costs ½ xᵀP x − pᵀx + ½‖v‖² from its first state x, and ends at

    x⁺ = Â x + S v + â

Only the part of v in the row space of S is of any use. So for any B̂ with B̂B̂ᵀ = S Sᵀ, the segment acts as one stage
with the dynamics [Â B̂] and nx inputs of cost ½‖û‖². The next such stage takes P̄ off again.

P̄ is definite, and a guess at the size of the true cost-to-go. That bounds Â and S even where a segment's own cost
ignores an unstable mode or an input. The backends differ in how they find B̂, and in how they recover v.
"""

from mpcsolve.kernels.kkt.riccati_recursion import (
    PRODUCT,
    STAGE,
    Chain,
    cost_to_go,
    dual_part,
    factor_stage,
    factor_terminal,
    primal_part,
    repeat_stage,
    sweep_backward,
    sweep_forward,
)
from mpcsolve.kernels.kkt.stage_hessians import check_factor_arguments, check_solve_arguments
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest, multiply
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, TaskQueue, arguments, decode_task, post
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector

# Further places in a thread's scratch: the transposed closed loop up to the segment's end, the transpose of one
# stage's columns of S, and a matrix for the backend's own use.
_CLOSED_LOOP, COLUMNS, SPARE, SCRATCH_SIZE = 3, 4, 5, 6
# A closed loop that has decayed to this has no effect, and would soon slow the arithmetic down by underflowing.
_NEGLIGIBLE = 1e-80
# Digits are lost where the cost-to-go between two segments is far above P̄. From this ratio on, steps are refined.
STIFF = 1e4


class Tree(Struct):
    """The leaves are segments of `given`. Segment i becomes stage i of `reduced`, which the other segments divide."""

    queue: TaskQueue
    given: Chain
    reduced: Chain
    reduced_rhs: Vector
    reduced_out: Vector
    n_leaves: int
    first: Indices  # each segment's first stage
    end: Indices  # the stage after its last input
    is_last: Indices  # whether stage `end` is its own, and has the terminal cost
    affects_from: Indices  # the first of its stages that has an effect on its end
    provisional: Matrix  # P̄, which is diagonal
    scratch: Stack  # SCRATCH_SIZE matrices for each thread


@inline
def post_job(tree: Tree, begin: int, end: int, first: Vector, second: Vector) -> None:
    """A job that begins on the way down takes the root's state as it finds it."""
    kind = decode_task(tree.queue, begin)[0]
    if kind == FACTOR:
        check_factor_arguments(tree.given.blocks, first, second)
    else:
        check_solve_arguments(tree.given.blocks, first, second)
    if kind == UP:
        root = primal_part(tree.reduced, tree.reduced_out, len(tree.first) - 1)
        defect = dual_part(tree.given, first)[0]
        for i in range(len(defect)):
            root[i] = -defect[i]
    post(tree.queue, begin, end, first, second)


@inline
def scratch_of(tree: Tree, thread: int) -> Stack:
    return tree.scratch[thread * SCRATCH_SIZE : (thread + 1) * SCRATCH_SIZE]


@inline
def chain_of(tree: Tree, segment: int) -> Chain:
    return tree.given if segment < tree.n_leaves else tree.reduced


@inline
def vectors_of(tree: Tree, segment: int) -> tuple[Vector, Vector]:
    """The right-hand side and the result that a segment is part of."""
    return arguments(tree.queue) if segment < tree.n_leaves else (tree.reduced_rhs, tree.reduced_out)


@inline
def _weights_of(tree: Tree, segment: int) -> tuple[Vector, Vector]:
    weights, regularization = arguments(tree.queue)
    return weights, regularization if segment < tree.n_leaves else regularization[:0]


@routine
def begin_reduction(tree: Tree, segment: int, scratch: Stack) -> bool:
    """Return whether the end of the segment depends on anything, which for the last one it need not."""
    if tree.is_last[segment]:
        weights, regularization = _weights_of(tree, segment)
        factor_terminal(chain_of(tree, segment), tree.end[segment], weights, regularization)
    for i in range(len(tree.provisional)):
        fill(scratch[_CLOSED_LOOP, i], 0.0)
        scratch[_CLOSED_LOOP, i, i] = 1.0
    return not tree.is_last[segment]


@routine
def reduce_stage(tree: Tree, segment: int, k: int, affects_end: bool, scratch: Stack) -> bool:
    """Factor stage k. Return whether it affects the segment's end, and then leave its COLUMNS of S in `scratch`."""
    chain = chain_of(tree, segment)
    nx = len(tree.provisional)
    stages = chain.blocks.stages
    width = chain.backward.shape[2]
    is_provisional = k + 1 == tree.end[segment] and not tree.is_last[segment]
    weights, regularization = _weights_of(tree, segment)
    is_inside = not affects_end and segment < tree.n_leaves and k + 2 < tree.end[segment]
    if is_inside and repeat_stage(chain, k, regularization):
        return False
    following = tree.provisional if is_provisional else cost_to_go(chain, k + 1)
    if not factor_stage(chain, k, following, weights, regularization, scratch):
        tree.queue.has_failed = 1
    D, FD, W = scratch[_CLOSED_LOOP, :nx, :nx], scratch[PRODUCT, :width, :nx], scratch[COLUMNS, : width - nx, :nx]
    row = 0
    while affects_end and row < nx and largest(D[row]) < _NEGLIGIBLE:
        row += 1
    if not affects_end or row == nx:
        return False
    Y, T = scratch[STAGE, nx:width, :nx], scratch[STAGE, nx:width, nx:width]
    multiply(FD, 1.0, stages.dynamics[stages.dynamics_at[k]].T, D, 0.0, FD, False)
    multiply(W, 1.0, T, FD[nx:], 0.0, W, False)
    multiply(D, -1.0, Y.T, W, 1.0, FD, False)
    return True


@inline
def input_matrix(tree: Tree, segment: int) -> Matrix:
    """Where a backend puts B̂ᵀ."""
    return tree.reduced.blocks.stages.dynamics_transposed[segment, len(tree.provisional) :]


@routine
def end_reduction(tree: Tree, segment: int, affects_from: int, scratch: Stack) -> None:
    """Write the segment as a stage, once its `input_matrix` is there."""
    stages = tree.reduced.blocks.stages
    nx = len(tree.provisional)
    first = tree.first[segment]
    tree.affects_from[segment] = affects_from
    follows_another = segment > 0 and not tree.is_last[segment - 1]
    H = stages.hessian[segment]
    F = stages.dynamics[segment]
    transposed = stages.dynamics_transposed[segment]
    for i in range(nx):
        copy(H[i, :nx], cost_to_go(chain_of(tree, segment), first)[i])
        if follows_another and H[i, i] > STIFF * tree.provisional[i, i]:
            tree.queue.is_inexact = 1
        H[i, i] -= tree.provisional[i, i]
        copy(transposed[i], scratch[_CLOSED_LOOP, i])
        if affects_from > first:
            fill(transposed[i], 0.0)
    for i in range(2 * nx):
        for j in range(nx):
            F[j, i] = transposed[i, j]


@routine
def solve_up(tree: Tree, segment: int, scratch: Matrix) -> None:
    """Sweep back through the segment, and give its stage a right-hand side: p and −â."""
    chain = chain_of(tree, segment)
    nx = len(tree.provisional)
    first = tree.first[segment]
    end = tree.end[segment]
    stages = chain.blocks.stages
    width = chain.backward.shape[2]
    rhs, out = vectors_of(tree, segment)
    costate, defect = dual_part(chain, out), dual_part(chain, rhs)
    P = tree.provisional
    p = scratch[3, :nx]
    fill(p, 0.0)
    if tree.is_last[segment]:
        P = chain.cost_to_go[end]
        p = costate[end]
        copy(p, primal_part(chain, rhs, end))
    sweep_backward(chain, first, end, P, p, rhs, out, scratch)
    copy(primal_part(tree.reduced, tree.reduced_rhs, segment)[:nx], costate[first])

    z, following = scratch[0, :width], scratch[1, :width]
    fill(z, 0.0)
    for k in range(tree.affects_from[segment], end):
        row_product(z[nx:], 1.0, z[:nx], chain.forward[k], 1.0, primal_part(chain, out, k)[nx:])
        row_product(following[:nx], 1.0, z, stages.dynamics_transposed[stages.dynamics_at[k]], -1.0, defect[k + 1])
        z, following = following, z
    reduced_defect = dual_part(tree.reduced, tree.reduced_rhs)[segment + 1]
    for i in range(nx):
        reduced_defect[i] = -z[i]


@inline
def terminal_linear_term(tree: Tree, segment: int, p: Vector) -> None:
    """Set `p` to −λ̂: the linear term that the rest of the horizon adds to the cost of the segment's last state."""
    multiplier = dual_part(tree.reduced, tree.reduced_out)[segment + 1]
    for i in range(len(p)):
        p[i] = -multiplier[i]


@inline
def propagate_back(chain: Chain, k: int, p: Vector, stage_rhs: Vector, out: Vector) -> None:
    """Take the linear term `p` back through the closed loop of stage k, and add it to the stage's own.

    `stage_rhs` becomes Fᵀ times the `p` that was given.
    """
    stages = chain.blocks.stages
    nx = len(p)
    row_product(stage_rhs, 1.0, p, stages.dynamics[stages.dynamics_at[k]], 0.0, stage_rhs)
    row_product(p, 1.0, stage_rhs[nx:], chain.backward[k], 1.0, stage_rhs)
    add_multiple(dual_part(chain, out)[k], 1.0, p)


@inline
def steer(chain: Chain, k: int, v: Vector, out: Vector) -> None:
    """Add Tᵀv to the feedforward input of stage k."""
    nx = chain.cost_to_go.shape[1]
    u = primal_part(chain, out, k)[nx:]
    row_product(u, 1.0, v, chain.forward[k, nx:], 1.0, u)


@routine
def roll_out(tree: Tree, segment: int) -> None:
    """Complete the segment from the state that the level above has found."""
    chain = chain_of(tree, segment)
    nx = len(tree.provisional)
    first = tree.first[segment]
    rhs, out = vectors_of(tree, segment)
    copy(primal_part(chain, out, first)[:nx], primal_part(tree.reduced, tree.reduced_out, segment))
    sweep_forward(chain, first, tree.end[segment], tree.is_last[segment] != 0, rhs, out)
