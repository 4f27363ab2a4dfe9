"""The Riccati recursion, cut into segments that each end at the cost-to-go of the factorisation before.

What lags is the cost-to-go W of a state without the weights of the rows on that state alone. Those change tenfold from
one iteration to the next and are known, so the segment that ends there adds the present ones.

Each thread owns a run of segments, and the queue has one task of each kind for it. The sweeps of a solve take turns,
but they too are left to the owners: moving the factors between caches would cost more than computing them.
"""

from mpcsolve.kernels.kkt.riccati_recursion import (
    STAGE,
    VECTORS,
    Chain,
    dual_part,
    factor_stage,
    factor_terminal,
    sweep_backward,
    sweep_forward,
)
from mpcsolve.kernels.kkt.stage_hessians import add_weights, check_factor_arguments, check_solve_arguments
from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.linalg.elimination import mirror_lower
from mpcsolve.kernels.linalg.tiles import LANES, row_product
from mpcsolve.kernels.nlp.expansion import SQUARES, Expansion, curve_stages, linearise_stages
from mpcsolve.kernels.runtime.atomics import increase
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import TaskQueue, arguments, claim, finish, post
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector

FACTOR, LINEARISE, CURVE, BACKWARD, FORWARD = range(5)
SPACING = 8  # of counters, a cache line apart


class Lagged(Struct):
    queue: TaskQueue
    chain: Chain
    expansion: Expansion
    start: Indices  # each segment's first stage, and then N
    task_start: Indices  # each task's first segment, and then their number
    next_stage: Indices  # for each task, the first stage that no thread has begun to linearise
    cut_rows: Indices  # the rows on the first state of a segment, other than of the first segment
    inner_weights: Vector  # the weights with zeros for those rows
    cut_weights: Vector  # and with zeros for all others
    no_regularization: Vector
    lagged: Stack  # W at each segment's first stage
    fresh: Stack  # the same, as this factorisation finds it
    following: Stack  # the cost-to-go that each segment ends at
    scratch: Stack  # SQUARES matrices for each thread
    buffers: Stack
    is_exact: int = 1  # whether the segments wait for each other


@routine
def _complete(work: Lagged, k: int, W: Matrix, P: Matrix, scratch: Stack) -> None:
    """P = W + the weights of the rows on the state of stage k."""
    width = work.chain.backward.shape[2]
    M = scratch[STAGE, :width, :width]
    for i in range(len(P)):
        copy(M[i, : len(P)], W[i])
    add_weights(work.chain.blocks, k, work.cut_weights, work.no_regularization, M)
    for i in range(len(P)):
        copy(P[i], M[i])
    mirror_lower(P)


@routine
def _factor_segments(work: Lagged, first: int, end: int, regularization: Vector, scratch: Stack) -> bool:
    chain, weights = work.chain, work.inner_weights
    for segment in range(end - 1, first - 1, -1):
        begin = work.start[segment]
        stop = work.start[segment + 1]
        P = work.following[segment]
        if stop == len(chain.backward):
            factor_terminal(chain, stop, weights, regularization)
            P = chain.cost_to_go[stop]
        else:
            _complete(work, stop, work.fresh[segment + 1] if work.is_exact else work.lagged[segment + 1], P, scratch)
        for k in range(stop - 1, begin - 1, -1):
            if not factor_stage(chain, k, P, weights, regularization, scratch):
                return False
            P = chain.cost_to_go[k]
        for i in range(len(P)):
            copy(work.fresh[segment, i], P[i])
        _complete(work, begin, work.fresh[segment], P, scratch)
    return True


@routine
def _correct(work: Lagged, first: int, end: int, is_forward: bool, scratch: Matrix) -> None:
    """The backward or the forward correction of Algorithm 4.2, on these segments."""
    chain = work.chain
    rhs, out = arguments(work.queue)
    horizon, nu, width = chain.backward.shape
    costate = dual_part(chain, out)
    is_last = work.start[end] == horizon
    if is_forward:
        for i in range(width - nu if first == 0 else 0):
            out[i] = -dual_part(chain, rhs)[0, i]
        sweep_forward(chain, work.start[first], work.start[end], is_last, rhs, out)
        if not is_last:
            k = work.start[end] - 1
            following = out[work.start[end] * width :][: width - nu]
            transposed = chain.blocks.stages.dynamics_transposed[chain.blocks.stages.dynamics_at[k]]
            row_product(
                following, 1.0, out[k * width : (k + 1) * width], transposed, -1.0, dual_part(chain, rhs)[k + 1]
            )
        return
    if is_last:
        copy(costate[horizon], rhs[horizon * width :])
    for segment in range(end - 1, first - 1, -1):
        stop = work.start[segment + 1]
        P = chain.cost_to_go[stop] if stop == horizon else work.following[segment]
        sweep_backward(chain, work.start[segment], stop, P, costate[stop], rhs, out, scratch)


@routine
def _linearise_and_help(work: Lagged, share: int, buffers: Matrix, scratch: Stack) -> None:
    """Linearise this task's stages, and then what is left of the others', since cores are seldom equally fast."""
    n_tasks = len(work.task_start) - 1
    for turn in range(n_tasks):
        task = (share + turn) % n_tasks
        stop = work.start[work.task_start[task + 1]] + (task == n_tasks - 1)
        end = increase(work.next_stage, task * SPACING, LANES)
        while end - LANES < stop:
            linearise_stages(work.expansion, end - LANES, min(end, stop), buffers, scratch)
            end = increase(work.next_stage, task * SPACING, LANES)


@inline
def _divide_weights(work: Lagged, weights: Vector) -> None:
    copy(work.inner_weights, weights)
    for i in range(len(work.cut_rows)):
        row = work.cut_rows[i]
        work.inner_weights[row] = 0.0
        work.cut_weights[row] = weights[row]


@kernel
def run_lagged(work: Lagged, thread: int, begin: int, end: int, first: Vector, second: Vector) -> None:
    """Take tasks from the queue. Thread 0 first posts those from `begin` to `end`."""
    queue = work.queue
    n_tasks = len(work.task_start) - 1
    n_segments = len(work.start) - 1
    scratch = work.scratch[thread * SQUARES : (thread + 1) * SQUARES]
    buffers = work.buffers[thread]
    if thread == 0:
        if begin == FACTOR:
            check_factor_arguments(work.chain.blocks, first, second)
            _divide_weights(work, first)
        elif begin == LINEARISE * n_tasks:
            for share in range(n_tasks):
                work.next_stage[share * SPACING] = work.start[work.task_start[share]]
        elif begin == BACKWARD * n_tasks:
            check_solve_arguments(work.chain.blocks, first, second)
        post(queue, begin, end, first, second)
    task = claim(queue, thread)
    while task >= 0:
        job, share = task // n_tasks, task % n_tasks
        share = n_tasks - 1 - share if job == BACKWARD else share
        low, high = work.task_start[share], work.task_start[share + 1]
        if job == LINEARISE:
            _linearise_and_help(work, share, buffers, scratch)
        elif job == CURVE:
            curve_stages(work.expansion, work.start[low], work.start[high] + (high == n_segments), buffers, scratch)
        elif job != FACTOR:
            _correct(work, low, high, job == FORWARD, scratch[VECTORS])
        else:
            if work.is_exact:
                low, high = 0, n_segments if share == 0 else 0
            if not _factor_segments(work, low, high, arguments(queue)[1], scratch):
                queue.has_failed = 1
        finish(queue, task)
        task = claim(queue, thread)
    if thread == 0 and begin == FACTOR and not queue.has_failed:
        for segment in range(n_segments):
            for i in range(work.lagged.shape[1]):
                copy(work.lagged[segment, i], work.fresh[segment, i])
