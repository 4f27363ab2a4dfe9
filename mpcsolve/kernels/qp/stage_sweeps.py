"""The two sweeps of AIHS over subproblems of one stage, without a Riccati recursion.

Subproblem k chooses uₖ, and so xₖ₊₁. Its rows are those on xₖ₊₁ alone, and those of stage k that hold an input. It sees
the fixed cost-to-go Hessian P̃ in place of the true one. A row's value has the gradient l in uₖ, so

    M = R + BᵀP̃B + Σ weight·l lᵀ

is all that is factored. Everything else is a product of a matrix and a vector.
"""

from mpcsolve.kernels.kkt.inequality_rows import Rows, row_value, subtract_row
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy, fill, multiply
from mpcsolve.kernels.linalg.elimination import eliminate
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector


class StageSweeps(Struct):
    stages: Stages
    rows: Rows
    order: Indices  # the rows by subproblem: those on the next state, those on state and input, those on the input
    start: Indices  # where each of these three groups begins in `order`
    input_gradient: Matrix  # l, one for each entry of `order`
    weighted: Matrix  # weight·l
    cost_to_go: Stack  # P̃, for stages 0…N
    input_rows: Stack  # the rows of H + FᵀP̃F for the inputs
    cross_columns: Stack  # the transpose of their part for the states
    inverse: Stack  # M⁻¹
    floor: Vector  # its least pivots
    M: Matrix
    reduced_rhs: Vector  # the right-hand side once the later subproblems are eliminated; it ends as −λ at the states
    scratch: Matrix


@routine
def _factor(sweeps: StageSweeps, k: int, weights: Vector) -> bool:
    first, end = sweeps.start[3 * k], sweeps.start[3 * k + 3]
    M = sweeps.M
    for position in range(first, end):
        weight = weights[sweeps.order[position]]
        input_gradient = sweeps.input_gradient[position]
        weighted = sweeps.weighted[position]
        i = 0
        while i < len(M):
            weighted[i] = weight * input_gradient[i]
            i += 1
    fixed = sweeps.input_rows[k, :, sweeps.cost_to_go.shape[1] :]
    multiply(M, 1.0, sweeps.weighted[first:end].T, sweeps.input_gradient[first:end], 1.0, fixed, True)
    is_definite = eliminate(M, sweeps.floor, sweeps.scratch[0])
    multiply(sweeps.inverse[k], 1.0, M.T, M, 0.0, M, False)
    return is_definite


@inline
def _sweep_backward(sweeps: StageSweeps, k: int, weights: Vector, defect: Vector, step: Vector) -> None:
    """Solve subproblem k from the state that it has now, and pass its multiplier on to the one before."""
    stages = sweeps.stages
    rows = sweeps.rows
    reduced_rhs = sweeps.reduced_rhs
    _, nx, width = stages.dynamics.shape
    here, there = k * width, (k + 1) * width
    F = stages.dynamics[stages.dynamics_at[k]]
    u = step[here + nx : there]
    following = reduced_rhs[there : there + nx]
    copy(step[there : there + nx], defect)
    row_product(following, 1.0, defect, sweeps.cost_to_go[k + 1], 1.0, following)
    for position in range(sweeps.start[3 * k], sweeps.start[3 * k + 1]):
        row = sweeps.order[position]
        subtract_row(rows, row, -weights[row] * row_value(rows, row, step), reduced_rhs)
    on_input = sweeps.scratch[0, : width - nx]
    on_state = reduced_rhs[here : here + nx]
    row_product(on_input, 1.0, following, F[:, nx:], 1.0, reduced_rhs[here + nx :])
    row_product(u, 1.0, on_input, sweeps.inverse[k], 0.0, u)
    for position in range(sweeps.start[3 * k], sweeps.start[3 * k + 2]):
        multiplier, i = 0.0, 0
        while i < len(u):
            multiplier += sweeps.weighted[position, i] * u[i]
            i += 1
        subtract_row(rows, sweeps.order[position], multiplier, reduced_rhs)
    row_product(on_state, 1.0, following, F, 1.0, on_state)
    row_product(on_state, -1.0, u, sweeps.input_rows[k], 1.0, on_state)


@inline
def _sweep_forward(sweeps: StageSweeps, k: int, alpha: float, defect: Vector, step: Vector) -> None:
    """Solve subproblem k again from its new state, and damp the result.

    The state has moved already, so the input's answer to that for the rows on both is not damped: a row at its limit
    would be pushed through it.
    """
    stages = sweeps.stages
    _, nx, width = stages.dynamics.shape
    here = k * width
    there = (k + 1) * width
    transposed = stages.dynamics_transposed[stages.dynamics_at[k]]
    x = step[here : here + nx]
    u = step[here + nx : there]
    following = step[there : there + nx]
    feedforward = sweeps.scratch[0, : len(u)]
    feedback = sweeps.scratch[1, : len(u)]
    values = sweeps.scratch[2]
    copy(feedforward, u)
    fill(u, 0.0)
    row_product(following, 1.0, x, transposed, 0.0, following)
    row_product(feedback, 1.0, x, sweeps.cross_columns[k], 0.0, feedback)
    first, end = sweeps.start[3 * k], sweeps.start[3 * k + 2]
    for position in range(first, end):
        values[position - first] = row_value(sweeps.rows, sweeps.order[position], step)
    for position in range(sweeps.start[3 * k + 1], end):
        values[position - first] /= alpha
    row_product(feedback, 1.0, values[: end - first], sweeps.weighted[first:], 1.0, feedback)
    row_product(u, -alpha, feedback, sweeps.inverse[k], alpha, feedforward)
    for i in range(nx):
        following[i] -= defect[i]
    row_product(following, 1.0, u, transposed[nx:], alpha, following)


@kernel
def sweep_stages(sweeps: StageSweeps, weights: Vector, rhs: Vector, step: Vector, alpha: float) -> bool:
    """Lines 4 to 10 of Algorithm 3.3. `step` gets the damped change of z, and then λ. False after a breakdown."""
    horizon, n = len(sweeps.inverse), len(sweeps.reduced_rhs)
    _, nx, width = sweeps.stages.dynamics.shape
    copy(sweeps.reduced_rhs, rhs)
    is_sound = True
    for k in range(horizon, -1, -1):
        if k < horizon:
            is_sound &= _factor(sweeps, k, weights)
            _sweep_backward(sweeps, k, weights, rhs[n + (k + 1) * nx : n + (k + 2) * nx], step)
        for i in range(nx):
            step[n + k * nx + i] = -sweeps.reduced_rhs[k * width + i]
    fill(step[:nx], 0.0)
    for k in range(horizon):
        _sweep_forward(sweeps, k, alpha, rhs[n + (k + 1) * nx : n + (k + 2) * nx], step)
    return is_sound
