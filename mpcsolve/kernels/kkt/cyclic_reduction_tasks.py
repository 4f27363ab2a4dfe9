"""Cyclic reduction of the block tridiagonal system for the multipliers. Numbers are the paper's equations.

With Z the upper left part of the KKT matrix, and (g, d) the right-hand side,

    Γ λ = E Z⁻¹ g − d,    Γ = E Z⁻¹ Eᵀ,    z = Z⁻¹ (g − Eᵀλ)                                     (21), (22), (25)

Stage k adds to Γ one link: a symmetric matrix over (λₖ, λₖ₊₁). Two neighbouring links merge into one when the
multiplier between them is eliminated, which is (31). A segment merges its links, and is a link of the level above.
λ_{N+1} is zero.

Each elimination turns some rows [C M] into [Y T], as in `kernels.linalg.elimination`. A solve then takes t = T f on the
way up, and recovers the eliminated variables as Tᵀ(t − Y λ) on the way down.
"""

from mpcsolve.kernels.kkt.stage_hessians import Blocks, check_factor_arguments, check_solve_arguments, load_block
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill, multiply
from mpcsolve.kernels.linalg.elimination import eliminate
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, TaskQueue, arguments, claim, decode_task, finish, post
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector, as_rows


class CyclicReductionWork(Struct):
    queue: TaskQueue
    blocks: Blocks
    n_leaves: int
    first: Indices  # each segment's first child: a stage for a leaf, and otherwise a segment
    stop: Indices  # the child after its last
    left: Indices  # the multipliers at its two ends
    right: Indices
    first_weight: Vector  # x₀ is given and often has no cost. It gets this one, which changes only λ₀.
    primal_floor: Vector  # the least pivots of a block of Z
    dual_floor: Vector  # and of one of Γ
    stage_factors: Stack  # [Y T] of each block of Z
    multiplier_factors: Stack  # [Y T] of each λ
    links: Stack  # the lower triangle of each segment's link
    link_rhs: Matrix  # its right-hand side
    scratch: Stack  # two matrices for each thread


@routine
def _eliminate(
    work: CyclicReductionWork, lines: Matrix, floor: Vector, sign: float, link: Matrix, column: Vector
) -> None:
    """Factor `lines`, and add sign·YᵀY to the link."""
    if not eliminate(lines, floor, column):
        work.queue.has_failed = 1
    Y = lines[:, : len(link)]
    multiply(link, sign, Y.T, Y, 1.0, link, True)


@inline
def _stage_factor(work: CyclicReductionWork, k: int) -> Matrix:
    _, nx, width = work.blocks.stages.dynamics.shape
    size = width if k + 1 < len(work.stage_factors) else nx
    return work.stage_factors[k, :size, : 2 * nx + size]


@routine
def _link_stage(work: CyclicReductionWork, k: int, link: Matrix, column: Vector) -> None:
    """Factor stage k's block of Z (26), and set its link (28)."""
    stages = work.blocks.stages
    lines = _stage_factor(work, k)
    nx = len(work.dual_floor)
    weights, regularization = arguments(work.queue)
    load_block(work.blocks, k, weights, regularization, lines[:, 2 * nx :])
    for i in range(len(lines)):
        fill(lines[i, : 2 * nx], 0.0)
        if i < nx:
            lines[i, i] = -1.0
            lines[i, 2 * nx + i] += work.first_weight[i] if k == 0 else 0.0
        if k < len(stages.dynamics_at):
            copy(lines[i, nx : 2 * nx], stages.dynamics_transposed[stages.dynamics_at[k], i])
    for i in range(2 * nx):
        fill(link[i], 0.0)
    _eliminate(work, lines, work.primal_floor, 1.0, link, column)


@routine
def _merge(work: CyclicReductionWork, k: int, link: Matrix, other: Matrix, column: Vector) -> None:
    """Extend `link`, which ends at λₖ, by the `other` that begins there."""
    lines = work.multiplier_factors[k]
    nx = len(work.dual_floor)
    for i in range(nx):
        for j in range(nx):
            lines[i, j] = link[nx + i, j]
            lines[i, nx + j] = other[nx + j, i]
            lines[i, 2 * nx + j] = link[nx + i, nx + j] + other[i, j]
        fill(link[nx + i, :nx], 0.0)
        copy(link[nx + i, nx:], other[nx + i, nx:])
    _eliminate(work, lines, work.dual_floor, -1.0, link, column)


@inline
def _left_of(work: CyclicReductionWork, segment: int, child: int) -> int:
    return child if segment < work.n_leaves else work.left[child]


@inline
def _is_opening(work: CyclicReductionWork, segment: int, child: int) -> bool:
    """Whether the child starts its segment's link. The root starts from an empty one, and so eliminates λ₀ too."""
    return child == work.first[segment] and segment + 1 < len(work.first)


@routine
def _factor(work: CyclicReductionWork, segment: int, scratch: Stack) -> None:
    link = work.links[segment]
    column = scratch[1, 0]
    for i in range(len(link)):
        fill(link[i], 0.0)
    for child in range(work.first[segment], work.stop[segment]):
        other = scratch[0, : len(link), : len(link)] if segment < work.n_leaves else work.links[child]
        if segment < work.n_leaves:
            _link_stage(work, child, other, column)
        if _is_opening(work, segment, child):
            for i in range(len(link)):
                copy(link[i], other[i])
        else:
            _merge(work, _left_of(work, segment, child), link, other, column)


@routine
def _substitute_up(lines: Matrix, f: Vector, t: Vector, sign: float, reduced_rhs: Vector) -> None:
    """t = T f, and reduced_rhs += sign·Yᵀt."""
    for i in range(len(t)):
        t[i] = dot(lines[i, len(reduced_rhs) :], f)
    row_product(reduced_rhs, sign, t, lines, 1.0, reduced_rhs)


@routine
def _substitute_down(lines: Matrix, ends: Vector, t: Vector, rest: Vector) -> None:
    """Replace t by Tᵀ(t − Y ends)."""
    for i in range(len(t)):
        rest[i] = t[i] - dot(ends, lines[i])
    row_product(t, 1.0, rest[: len(t)], lines[:, len(ends) :], 0.0, t)


@routine
def _solve_up(work: CyclicReductionWork, segment: int, scratch: Matrix) -> None:
    """(34). Each t is kept in the place of the variables that it stands for."""
    _, nx, width = work.blocks.stages.dynamics.shape
    rhs, out = arguments(work.queue)
    n = len(work.blocks.stages.diagonal)
    reduced_rhs = work.link_rhs[segment]
    between = scratch[1, :nx]
    fill(reduced_rhs, 0.0)
    for child in range(work.first[segment], work.stop[segment]):
        k = _left_of(work, segment, child)
        other = scratch[0, : 2 * nx] if segment < work.n_leaves else work.link_rhs[child]
        if segment < work.n_leaves:
            fill(other, 0.0)
            add_multiple(other[:nx], -1.0, rhs[n + k * nx :])
            lines = _stage_factor(work, k)
            _substitute_up(lines, rhs[k * width :], out[k * width : k * width + len(lines)], 1.0, other)
        if _is_opening(work, segment, child):
            copy(reduced_rhs, other)
        else:
            for i in range(nx):
                between[i] = reduced_rhs[nx + i] + other[i]
                reduced_rhs[nx + i] = other[nx + i]
            _substitute_up(work.multiplier_factors[k], between, out[n + k * nx : n + (k + 1) * nx], -1.0, reduced_rhs)


@routine
def _solve_down(work: CyclicReductionWork, segment: int, scratch: Matrix) -> None:
    """Recover the multipliers within the segment from those at its ends, and in a leaf also z (22)."""
    _, nx, width = work.blocks.stages.dynamics.shape
    out = arguments(work.queue)[1]
    count = len(work.stage_factors)
    multipliers = as_rows(out[len(work.blocks.stages.diagonal) :], count, nx)
    ends = scratch[0, : 2 * nx]
    following = work.right[segment]
    for child in range(work.stop[segment] - 1, work.first[segment] - 1, -1):
        k = _left_of(work, segment, child)
        fill(ends, 0.0)
        if following < count:
            copy(ends[nx:], multipliers[following])
        if not _is_opening(work, segment, child):
            copy(ends[:nx], multipliers[work.left[segment]])
            _substitute_down(work.multiplier_factors[k], ends, multipliers[k], scratch[1])
        if segment < work.n_leaves:
            copy(ends[:nx], multipliers[k])
            lines = _stage_factor(work, k)
            _substitute_down(lines, ends, out[k * width : k * width + len(lines)], scratch[1])
        following = k
    if segment == 0:
        for i in range(nx):
            multipliers[0, i] -= work.first_weight[i] * out[i]


@kernel
def run_cyclic_reduction(
    work: CyclicReductionWork, thread: int, begin: int, end: int, first: Vector, second: Vector
) -> None:
    """Take tasks from the queue. Thread 0 first posts those from `begin` to `end`."""
    scratch = work.scratch[2 * thread : 2 * thread + 2]
    if thread == 0:
        if decode_task(work.queue, begin)[0] == FACTOR:
            check_factor_arguments(work.blocks, first, second)
        else:
            check_solve_arguments(work.blocks, first, second)
        post(work.queue, begin, end, first, second)
        work.queue.is_inexact = 1
    task = claim(work.queue, thread)
    while task >= 0:
        kind, segment = decode_task(work.queue, task)
        if kind == FACTOR:
            _factor(work, segment, scratch)
        elif kind == UP:
            _solve_up(work, segment, scratch[1])
        else:
            _solve_down(work, segment, scratch[1])
        finish(work.queue, task)
        task = claim(work.queue, thread)
