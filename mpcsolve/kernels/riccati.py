"""The Riccati recursion: factor once, then solve for any right-hand side.

With F = [A B] and M = H + Fᵀ P⁺ F, each stage eliminates its inputs:

    TᵀT = M_uu⁻¹,    K = −TᵀT M_ux,    P = M_xx + M_xu K

T is triangular and is applied twice in a solve. Forming M_uu⁻¹ would lose the stiff directions that barrier weights
create.
"""

import math

from mpcsolve.kernels.dense import copy, fill, largest, multiply, support
from mpcsolve.kernels.jit import inline, kernel, routine
from mpcsolve.kernels.rows import Rows
from mpcsolve.kernels.stages import Stages
from mpcsolve.kernels.structs import Struct
from mpcsolve.kernels.tiles import row_product
from mpcsolve.kernels.views import Indices, Matrix, Stack, Vector, as_rows

# A pivot this small beside its diagonal entry is rounding error.
_SMALLEST_PIVOT = 1e-15


class RiccatiWork(Struct):
    stages: Stages
    rows: Rows
    general_rows: Indices  # the rows that are not bounds, sorted by stage
    general_start: Indices  # where each stage begins in `general_rows`
    cost_to_go: Stack  # P, for stages 0…N
    backward: Stack  # [K Tᵀ]
    forward: Stack  # its transpose
    diagonal: Vector  # regularisation plus the weights of bounds, one per variable
    PF: Matrix
    M: Matrix
    scratch: Matrix  # three rows as wide as a stage


@routine
def _add_weights(work: RiccatiWork, k: int, weights: Vector, M: Matrix) -> None:
    """Add stage k's part of Gᵀ diag(weights) G and of the regularisation to the lower triangle of M."""
    rows, first = work.rows, k * len(work.M)
    for i in range(len(M)):
        M[i, i] += work.diagonal[first + i]
    for position in range(work.general_start[k], work.general_start[k + 1]):
        row = work.general_rows[position]
        if weights[row] != 0.0:
            begin = rows.start[row]
            for a in range(begin, rows.start[row + 1]):
                weighted, line = weights[row] * rows.coefficient[a], M[rows.column[a] - first]
                for b in range(begin, a + 1):
                    line[rows.column[b] - first] += weighted * rows.coefficient[b]


@inline
def _eliminate_inputs(lines: Matrix, nx: int, column: Vector) -> bool:
    """Turn the rows [M_ux M_uu], given by their lower triangle, into [T M_ux, T]. False if M_uu is not definite."""
    nu = len(lines)
    for i in range(nu - 1, -1, -1):
        pivot = diagonal = lines[i, nx + i]
        for j in range(i + 1, nu):
            column[j] = lines[j, nx + i]
            pivot -= column[j] * column[j]
            lines[j, nx + i] = lines[i, nx + j] = 0.0
        if not _SMALLEST_PIVOT * abs(diagonal) < pivot < math.inf:
            return False
        scale = 1.0 / math.sqrt(pivot)
        row_product(lines[i], -scale, column[i + 1 : nu], lines[i + 1 :], scale, lines[i])
        lines[i, nx + i] = scale
    return True


@inline
def _mirror_lower(P: Matrix) -> None:
    for i in range(1, len(P)):
        j = 0
        while j < i:
            P[j, i] = P[i, j]
            j += 1


@kernel
def factor_riccati(work: RiccatiWork, weights: Vector, regularization: Vector) -> bool:
    stages, M, PF = work.stages, work.M, work.PF
    horizon, nu, width = work.backward.shape
    nx = width - nu
    if len(weights) != len(work.rows.lower) or len(regularization) != len(work.diagonal):
        raise ValueError("there must be one weight for each row and one regularization for each variable")
    copy(work.diagonal, regularization)
    for i in range(work.rows.n_bounds):
        work.diagonal[work.rows.column[i]] += weights[i]

    P = work.cost_to_go[horizon]
    for i in range(nx):
        copy(P[i], stages.hessian[stages.hessian_at[horizon], i])
    _add_weights(work, horizon, weights, P)
    _mirror_lower(P)

    for k in range(horizon - 1, -1, -1):
        F, backward, forward = stages.dynamics[stages.dynamics_at[k]], work.backward[k], work.forward[k]
        multiply(PF, 1.0, P, F, 0.0, PF, False)
        multiply(M, 1.0, F.T, PF, 1.0, stages.hessian[stages.hessian_at[k]], True)
        _add_weights(work, k, weights, M)
        if not _eliminate_inputs(M[nx:], nx, work.scratch[0]):
            return False
        Y, T, P = M[nx:, :nx], M[nx:, nx:], work.cost_to_go[k]
        multiply(P, -1.0, Y.T, Y, 1.0, M, True)
        _mirror_lower(P)
        multiply(backward[:, :nx], -1.0, T.T, Y, 0.0, Y, False)
        multiply(forward[:nx], -1.0, Y.T, T, 0.0, forward, False)
        for i in range(nu):
            for j in range(i, nu):
                backward[j, nx + i] = forward[nx + i, j] = T[i, j]
    return True


@kernel
def solve_riccati(work: RiccatiWork, rhs: Vector, out: Vector) -> None:
    """The multipliers are λ = P x − p. The backward sweep leaves p in their place, and the feedforward in u's."""
    stages = work.stages
    horizon, nu, width = work.backward.shape
    nx = width - nu
    last, n = horizon * width, horizon * width + nx
    if len(rhs) != n + (horizon + 1) * nx or len(out) != len(rhs):
        raise ValueError("rhs and out must have one entry for each variable and equality")
    gradient, defect = as_rows(rhs, horizon, width), as_rows(rhs[n:], horizon + 1, nx)
    z, costate = as_rows(out, horizon, width), as_rows(out[n:], horizon + 1, nx)
    h, shifted, half = work.scratch[0], work.scratch[1, :nx], work.scratch[2, :nu]
    has_defect = largest(rhs[n + nx :]) != 0.0

    # Nothing is swept back from the stages past the last force, which in closed loop are most of them.
    loaded = horizon if has_defect else min((support(rhs[:n]) + width - 1) // width, horizon)
    fill(out[loaded * width : last], 0.0)
    fill(out[n + loaded * nx :], 0.0)
    copy(costate[horizon], rhs[last:])
    for k in range(loaded - 1, -1, -1):
        p = costate[k + 1]
        if has_defect:
            row_product(shifted, 1.0, defect[k + 1], work.cost_to_go[k + 1], 1.0, p)
            p = shifted
        row_product(h, 1.0, p, stages.dynamics[stages.dynamics_at[k]], 1.0, gradient[k])
        row_product(costate[k], 1.0, h[nx:], work.backward[k], 1.0, h)
        row_product(half, 1.0, h[nx:], work.backward[k, :, nx:], 0.0, half)
        row_product(z[k, nx:], 1.0, half, work.forward[k, nx:], 0.0, half)

    for i in range(nx):
        out[i] = -defect[0, i]
    for k in range(horizon + 1):
        x = out[k * width : k * width + nx]
        if k < horizon:
            row_product(z[k, nx:], 1.0, x, work.forward[k], 1.0, z[k, nx:])
            following = out[(k + 1) * width : (k + 1) * width + nx]
            row_product(following, 1.0, z[k], stages.dynamics_transposed[stages.dynamics_at[k]], -1.0, defect[k + 1])
        row_product(costate[k], 1.0, x, work.cost_to_go[k], -1.0, costate[k])
