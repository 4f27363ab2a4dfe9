"""The Riccati recursion: factor once, then solve for any right-hand side.

With F = [A B] and M = H + Fᵀ P⁺ F, each stage eliminates its inputs:

    TᵀT = M_uu⁻¹,    Y = T M_ux,    K = −TᵀY,    P = M_xx − YᵀY

T is triangular and is applied twice in a solve. Forming M_uu⁻¹ would lose the stiff directions that barrier weights
create. The multipliers are λ = P x − p.

Where the stages are alike and have no rows, P settles. The stages before then share one set of factors.

The routines work on any range of stages, so that the parallel backends can run them on segments.
"""

import math

from mpcsolve.kernels.kkt.stage_hessians import (
    Blocks,
    add_weights,
    check_factor_arguments,
    check_solve_arguments,
    load_block,
)
from mpcsolve.kernels.linalg.dense import copy, fill, largest, multiply, support
from mpcsolve.kernels.linalg.elimination import eliminate, mirror_lower
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector, as_rows

# Scratch is a stack of matrices as wide as a stage. These are the places of P⁺F, of M, and of a few vectors.
PRODUCT, STAGE, VECTORS = 0, 1, 2
# A change of P from one stage to the next, with a unit diagonal, that is rounding error.
_SETTLED = 1e-14


class Chain(Struct):
    """Stages and their factors."""

    blocks: Blocks
    cost_to_go: Stack  # P, for stages 0…N
    backward: Stack  # [K Tᵀ]
    forward: Stack  # its transpose
    factor_at: Indices  # for stages 0…N, the place of these three: the stage's own, or that of a later one


class RiccatiWork(Struct):
    chain: Chain
    scratch: Stack


@inline
def primal_part(chain: Chain, point: Vector, k: int) -> Vector:
    """The entries for (x, u) of stage k."""
    _, _, width = chain.backward.shape
    return point[k * width : min((k + 1) * width, len(chain.blocks.stages.diagonal))]


@inline
def dual_part(chain: Chain, point: Vector) -> Matrix:
    """The entries for λ, one row per stage."""
    count, nx, _ = chain.cost_to_go.shape
    return as_rows(point[len(chain.blocks.stages.diagonal) :], count, nx)


@inline
def factor_terminal(chain: Chain, k: int, weights: Vector, regularization: Vector) -> None:
    load_block(chain.blocks, k, weights, regularization, chain.cost_to_go[k])
    mirror_lower(chain.cost_to_go[k])


@inline
def factor_stage(
    chain: Chain, k: int, following: Matrix, weights: Vector, regularization: Vector, scratch: Stack
) -> bool:
    """Factor stage k for the `following` cost-to-go. This leaves [Y T] in the last rows of the scratch for M."""
    stages = chain.blocks.stages
    _, nu, width = chain.backward.shape
    nx = width - nu
    F = stages.dynamics[stages.dynamics_at[k]]
    backward = chain.backward[k]
    forward = chain.forward[k]
    PF, M, column = scratch[PRODUCT, :nx, :width], scratch[STAGE, :width, :width], scratch[VECTORS, 0]
    multiply(PF, 1.0, following, F, 0.0, PF, False)
    multiply(M, 1.0, F.T, PF, 1.0, stages.hessian[stages.hessian_at[k]], True)
    if len(regularization):
        add_weights(chain.blocks, k, weights, regularization, M)
    if not eliminate(M[nx:], column[:0], column):
        return False
    chain.factor_at[k] = k
    Y = M[nx:, :nx]
    T = M[nx:, nx:]
    P = chain.cost_to_go[k]
    multiply(P, -1.0, Y.T, Y, 1.0, M, True)
    mirror_lower(P)
    multiply(backward[:, :nx], -1.0, T.T, Y, 0.0, Y, False)
    multiply(forward[:nx], -1.0, Y.T, T, 0.0, forward, False)
    for i in range(nu):
        for j in range(i, nu):
            backward[j, nx + i] = forward[nx + i, j] = T[i, j]
    return True


@inline
def cost_to_go(chain: Chain, k: int) -> Matrix:
    return chain.cost_to_go[chain.factor_at[k]]


@inline
def repeat_stage(chain: Chain, k: int, regularization: Vector) -> bool:
    """Give stage k the factors of the next, if its own would be the same. The next two must have been factored."""
    blocks = chain.blocks
    stages = chain.blocks.stages
    width = chain.backward.shape[2]
    if blocks.start[2 * k] != blocks.start[2 * k + 4] or stages.dynamics_at[k] != stages.dynamics_at[k + 1]:
        return False
    if stages.hessian_at[k] != stages.hessian_at[k + 1] or largest(regularization[k * width : (k + 2) * width]) != 0.0:
        return False
    P, following = cost_to_go(chain, k + 1), cost_to_go(chain, k + 2)
    for i in range(len(P) if chain.factor_at[k + 1] == k + 1 else 0):
        for j in range(i + 1):
            if not abs(P[i, j] - following[i, j]) <= _SETTLED * math.sqrt(P[i, i]) * math.sqrt(P[j, j]):
                return False
    chain.factor_at[k] = chain.factor_at[k + 1]
    return True


@inline
def sweep_backward(
    chain: Chain, first: int, end: int, P: Matrix, p: Vector, rhs: Vector, out: Vector, scratch: Matrix
) -> None:
    """From P and p at stage `end`, leave each p in the place of λ, and each feedforward input in that of u."""
    stages = chain.blocks.stages
    horizon, nu, width = chain.backward.shape
    nx = width - nu
    gradient = as_rows(rhs, horizon, width)
    defect = dual_part(chain, rhs)
    z = as_rows(out, horizon, width)
    costate = dual_part(chain, out)
    h, shifted, half = scratch[0, :width], scratch[1, :nx], scratch[2, :nu]
    n = horizon * width + nx
    has_defect = largest(rhs[n + (first + 1) * nx : n + (end + 1) * nx]) != 0.0
    for k in range(end - 1, first - 1, -1):
        if has_defect:
            row_product(shifted, 1.0, defect[k + 1], P, 1.0, p)
            p = shifted
        row_product(h, 1.0, p, stages.dynamics[stages.dynamics_at[k]], 1.0, gradient[k])
        at = chain.factor_at[k]
        row_product(costate[k], 1.0, h[nx:], chain.backward[at], 1.0, h)
        row_product(half, 1.0, h[nx:], chain.backward[at, :, nx:], 0.0, half)
        row_product(z[k, nx:], 1.0, half, chain.forward[at, nx:], 0.0, half)
        P = chain.cost_to_go[at]
        p = costate[k]


@inline
def sweep_forward(chain: Chain, first: int, end: int, is_last: bool, rhs: Vector, out: Vector) -> None:
    """From the state of stage `first`, complete the stages before `end`, and that one too if it `is_last`."""
    stages = chain.blocks.stages
    horizon, nu, width = chain.backward.shape
    nx, stop = width - nu, end + is_last
    z = as_rows(out, horizon, width)
    costate = dual_part(chain, out)
    defect = dual_part(chain, rhs)
    for k in range(first, stop):
        x = out[k * width : k * width + nx]
        at = chain.factor_at[k]
        if k < end:
            row_product(z[k, nx:], 1.0, x, chain.forward[at], 1.0, z[k, nx:])
        if k + 1 < stop:
            following = out[(k + 1) * width : (k + 1) * width + nx]
            row_product(following, 1.0, z[k], stages.dynamics_transposed[stages.dynamics_at[k]], -1.0, defect[k + 1])
        row_product(costate[k], 1.0, x, chain.cost_to_go[at], -1.0, costate[k])


@kernel
def factor_riccati(work: RiccatiWork, weights: Vector, regularization: Vector) -> bool:
    chain = work.chain
    horizon = len(work.chain.backward)
    check_factor_arguments(chain.blocks, weights, regularization)
    factor_terminal(chain, horizon, weights, regularization)
    for k in range(horizon - 1, -1, -1):
        is_repeated = k + 2 <= horizon and repeat_stage(chain, k, regularization)
        if not (is_repeated or factor_stage(chain, k, cost_to_go(chain, k + 1), weights, regularization, work.scratch)):
            return False
    return True


@kernel
def solve_riccati(work: RiccatiWork, rhs: Vector, out: Vector) -> None:
    chain = work.chain
    check_solve_arguments(chain.blocks, rhs, out)
    horizon, nu, width = chain.backward.shape
    nx = width - nu
    last, n = horizon * width, horizon * width + nx
    costate = dual_part(chain, out)

    # The stages past the last nonzero right-hand side, which in closed loop are most of them, need no backward sweep.
    n_swept = horizon if largest(rhs[n + nx :]) != 0.0 else min((support(rhs[:n]) + width - 1) // width, horizon)
    fill(out[n_swept * width : last], 0.0)
    fill(out[n + n_swept * nx :], 0.0)
    copy(costate[horizon], rhs[last:])
    sweep_backward(chain, 0, n_swept, cost_to_go(chain, n_swept), costate[n_swept], rhs, out, work.scratch[VECTORS])
    for i in range(nx):
        out[i] = -rhs[n + i]
    sweep_forward(chain, 0, horizon, True, rhs, out)
