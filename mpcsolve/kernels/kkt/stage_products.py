"""Products with the matrices of a stage-wise problem.

The variables are z = (x₀, u₀, x₁, u₁, …, x_N), and E z = (−x₀, A x₀ + B u₀ − x₁, …). A point is z followed by the
multipliers λ₀ … λ_N of those equalities.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import (
    CROSSTALK,
    PLAN_SHARE,
    ROUNDING,
    TINY,
    Iterate,
    Program,
    defect_scale,
    measure,
)
from mpcsolve.kernels.linalg.dense import fill, magnitude, multiply, rank
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Stack, Vector, as_rows

# An excuse for rounding is looked into if it hides a relative error of this size.
_SUSPECT = 1e-10


class Stages(Struct):
    """Each distinct matrix is stored once, and a stage holds its index."""

    dynamics: Stack  # [A B]
    dynamics_transposed: Stack
    dynamics_at: Indices  # one per stage 0…N-1
    hessian: Stack  # over (x, u); the last stage uses only the x block
    hessian_at: Indices  # one per stage 0…N
    is_dense: Indices  # for each Hessian, whether it has entries off the diagonal
    diagonal: Vector  # of H, one per variable
    deviation: Vector  # scratch, one per variable


@inline
def _end_of_run(index: Indices, start: int) -> int:
    """The first stage after `start` that has another matrix. The stages before it share one product."""
    end = start + 1
    while end < len(index) and index[end] == index[start]:
        end += 1
    return end


@kernel
def apply_stages(stages: Stages, origin: Vector, curved: Vector, coupled: Vector, point: Vector) -> None:
    """curved = H (z − origin) and coupled = (Eᵀλ, E z)."""
    horizon, n = len(stages.dynamics_at), len(curved)
    _, nx, width = stages.dynamics.shape
    last = horizon * width
    deviation = stages.deviation

    for i in range(n):
        deviation[i] = point[i] - origin[i]
        curved[i] = stages.diagonal[i] * deviation[i]
    k = 0
    while k <= horizon:
        end, size = (_end_of_run(stages.hessian_at[:horizon], k), width) if k < horizon else (k + 1, nx)
        if stages.is_dense[stages.hessian_at[k]]:
            out = as_rows(curved[k * width :], end - k, size)
            block = stages.hessian[stages.hessian_at[k]]
            multiply(out, 1.0, as_rows(deviation[k * width :], end - k, size), block, 0.0, out, False)
        k = end

    z = as_rows(point, horizon, width)
    costate = as_rows(point[n:], horizon + 1, nx)
    following = as_rows(point[nx:], horizon, width)[:, width - nx :]
    adjoint = as_rows(coupled, horizon, width)
    mapped = as_rows(coupled[n + nx :], horizon, nx)
    k = 0
    while k < horizon:
        end = _end_of_run(stages.dynamics_at, k)
        at = stages.dynamics_at[k]
        multiply(mapped[k:end], 1.0, z[k:end], stages.dynamics_transposed[at], -1.0, following[k:end], False)
        on_states, on_inputs = adjoint[k:end, :nx], adjoint[k:end, nx:]
        multiply(on_states, 1.0, costate[k + 1 :], stages.dynamics[at], -1.0, costate[k:], False)
        multiply(on_inputs, 1.0, costate[k + 1 :], stages.dynamics[at, :, nx:], 0.0, on_inputs, False)
        k = end
    for i in range(nx):
        coupled[last + i] = -costate[horizon, i]
        coupled[n + i] = -point[i]


@routine
def _local_dual_residual(stages: Stages, program: Program, iterate: Iterate) -> float:
    """The largest residual of stationarity beyond the rounding of its own terms, in units."""
    rows = program.rows
    terms = stages.deviation
    n = len(stages.deviation)
    _, nx, width = stages.dynamics.shape
    fill(terms, 0.0)
    for i in range(len(rows.lower)):
        for entry in range(rows.start[i], rows.start[i + 1]):
            terms[rows.column[entry]] += abs(iterate.multipliers[i] * rows.coefficient[entry])
    worst = 0
    grain = max(iterate.level, program.least_level)
    costate = iterate.point[n:]
    for i in range(n):
        k = i // width
        j = i % width
        if j < nx:
            terms[i] += abs(costate[k * nx + j])
        for state in range(nx if k < len(stages.dynamics_at) else 0):
            terms[i] += abs(stages.dynamics[stages.dynamics_at[k], state, j] * costate[(k + 1) * nx + state])
        beyond = (abs(iterate.residual[i]) - ROUNDING * terms[i]) * program.unit[i]
        worst = max(worst, rank(max(beyond - ROUNDING * grain * program.stiffness[i], 0.0)))
    return magnitude(worst)


@routine
def _local_defect(stages: Stages, program: Program, iterate: Iterate) -> float:
    """The largest relative error of the dynamics beyond the rounding of its own terms."""
    worst = 0
    n = len(stages.deviation)
    point = iterate.point
    _, nx, width = stages.dynamics.shape
    for k in range(len(stages.dynamics_at) + 1):
        for j in range(nx):
            terms = abs(point[k * width + j]) + abs(program.rhs[n + k * nx + j])
            for i in range(width if k else 0):
                terms += abs(stages.dynamics[stages.dynamics_at[k - 1], j, i] * point[(k - 1) * width + i])
            rounding = 4.0 * CROSSTALK * terms + ROUNDING * program.least_level * program.unit[j]
            beyond = max(abs(iterate.residual[n + k * nx + j]) - rounding, 0.0)
            worst = max(worst, rank(beyond / defect_scale(program, iterate, j)))
    return magnitude(worst)


@kernel
def measure_stages(stages: Stages, program: Program, iterate: Iterate) -> float:
    """`measure`, but a huge variable or multiplier excuses a residual only where it is one of the terms."""
    error = measure(program, iterate)
    if not error < math.inf:
        return error
    if iterate.excused_dual_residual > _SUSPECT * iterate.gradient_norm:
        dual_residual = _local_dual_residual(stages, program, iterate)
        iterate.dual_error = max(iterate.dual_error, dual_residual / (iterate.gradient_norm + TINY))
    if iterate.excused_defect > _SUSPECT * PLAN_SHARE * iterate.extent:
        iterate.primal_error = max(iterate.primal_error, _local_defect(stages, program, iterate))
    return max(error, iterate.primal_error, iterate.dual_error)
