"""Find the plan of a step that took the fast path, or bring its problem back for a full solve."""

import math

from mpcsolve.kernels.kkt.feedback_form import solve_in_feedback_form
from mpcsolve.kernels.kkt.inequality_rows import row_value, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import PLAN_SHARE, TINY, Program
from mpcsolve.kernels.kkt.stage_products import Stages, apply_stages, measure_stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill, largest
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.mpc.accepted_plan import keep_point
from mpcsolve.kernels.mpc.fast_step import FastPath, row_miss
from mpcsolve.kernels.mpc.responses import EPSILON
from mpcsolve.kernels.qp.working_set_search import list_active, subtract_responses
from mpcsolve.kernels.runtime.indirect_calls import indirect
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.views import Indices, Vector

NOT_PENDING, STILL_PENDING = -1, -2
_solve, _multiply, _measure = map(indirect, (solve_in_feedback_form, apply_stages, measure_stages))


@inline
def _is_last_problem(fast_path: FastPath) -> bool:
    """Whether the problem and its unconstrained solution are still those of the last accepted step."""
    search = fast_path.search
    is_same = fast_path.revision == fast_path.responses.revision == fast_path.responses.program.revision
    is_same &= fast_path.rows_revision == search.rows.revision
    for i in range(len(search.parameter)):
        is_same &= search.parameter[i] == fast_path.initial_rhs[i]
    return is_same


@inline
def _smooth_cost(program: Program, stages: Stages, point: Vector) -> float:
    """Without the penalties of soft rows."""
    deviation, width = stages.deviation, stages.dynamics.shape[2]
    cost = program.constant
    for i in range(len(deviation)):
        deviation[i] = point[i] - program.target[i]
        cost += 0.5 * stages.diagonal[i] * deviation[i] ** 2 + program.gradient[i] * point[i]
    for k in range(len(stages.hessian_at)):
        at, stage = stages.hessian_at[k], deviation[k * width : min((k + 1) * width, len(deviation))]
        for i in range(1, len(stage) if stages.is_dense[at] else 0):
            cost += stage[i] * dot(stage[:i], stages.hessian[at, i])
    return cost


@routine
def _sum_responses(fast_path: FastPath, active: Indices) -> bool:
    """Make the iterate the very sum that the step's proof is about. Return whether that shows it to be exact.

    Its errors are upper bounds on those of `measure`, whose scale for a row is at least PLAN_SHARE² of the extent.
    """
    search, responses, proof = fast_path.search, fast_path.responses, fast_path.proof
    program, rows, iterate = responses.program, search.rows, search.iterate
    y, point, first_input = iterate.multipliers, iterate.point, fast_path.plan.first_input
    nx = len(search.parameter)
    noise = proof.noise
    residual = proof.residual + (nx + len(active) + 4) * EPSILON * proof.spread
    if not residual + noise * responses.stiffness <= fast_path.exact * proof.gradient:
        return False
    for i in range(len(active)):
        if search.slot[active[i]] < 0:  # other prices have had the cache cleared since
            return False
    row_product(point, 1.0, search.parameter, responses.points, 1.0, fast_path.unconstrained.point)
    subtract_responses(search, point, responses.points[nx:], active)
    for i in range(len(first_input)):
        noise += abs(first_input[i] - point[nx + i]) * program.inverse_unit[nx + i]
        point[nx + i] = first_input[i]

    residual += noise * responses.stiffness
    worst, gap, penalty = noise * responses.magnification, residual * proof.spread, 0.0
    for i in range(len(active)):
        row = active[i]
        iterate.values[row] = value = row_value(rows, row, point)
        miss, limit = row_miss(search, row)
        worst = max(worst, miss / rows.unit[row])
        gap += (abs(y[row]) + (rows.soft_l1[row] if rows.soft_l1[row] < math.inf else 0.0)) * miss
        if abs(y[row]) >= rows.soft_l1[row]:
            penalty += abs(value - limit) * (rows.soft_l1[row] + 0.5 * rows.soft[row] * abs(value - limit))
    scale = PLAN_SHARE * proof.extent + TINY
    iterate.cost = _smooth_cost(program, fast_path.callees.stages, point) + penalty
    iterate.primal_error = max(proof.residual + noise, worst / PLAN_SHARE) / scale
    iterate.dual_error = residual / (proof.gradient + TINY)
    iterate.gap_error = max(gap / (proof.at_stake + TINY**2), iterate.primal_error)
    is_exact = iterate.dual_error <= fast_path.exact and iterate.gap_error <= fast_path.tol
    return is_exact and max(proof.residual + noise, worst) <= fast_path.exact * scale and abs(iterate.cost) < math.inf


@inline
def _solve_and_measure(fast_path: FastPath, active: Indices) -> bool:
    """Find the iterate by one Newton solve, and return whether the direct check finds it exact."""
    search, callees, first_input = fast_path.search, fast_path.callees, fast_path.plan.first_input
    program, iterate = fast_path.responses.program, search.iterate
    rhs, point = iterate.residual, iterate.point
    nx = len(search.parameter)
    fill(rhs, 0.0)
    copy(rhs[search.parameter_start :][:nx], search.parameter)
    for i in range(len(active)):
        subtract_row(search.rows, active[i], iterate.multipliers[active[i]], rhs)
    _solve(callees.solve, (callees.loop, rhs, point))
    add_multiple(point, 1.0, fast_path.unconstrained.point)
    copy(point[nx:][: len(first_input)], first_input)
    _multiply(callees.multiply, (callees.stages, program.target, iterate.curved, iterate.coupled, point))
    return _measure(callees.measure, (callees.stages, program, iterate)) <= fast_path.exact


@kernel
def recover_plan(fast_path: FastPath) -> int:
    """Find a pending plan, with the input that was returned.

    Return its iterations once it is in the `plan`, for the caller to clear `is_pending`. It is left as STILL_PENDING if
    the problem has changed since, or if it may need refining, as it does after regularisation.
    """
    search, plan = fast_path.search, fast_path.plan
    if not plan.is_pending:
        return NOT_PENDING
    if not (fast_path.is_exchanged or _is_last_problem(fast_path)):
        return STILL_PENDING
    if fast_path.responses.program.span != 0.0 or largest(fast_path.unconstrained.regularization) != 0.0:
        return STILL_PENDING
    copy(search.iterate.multipliers, plan.multipliers)
    active = search.queue[: list_active(search)]
    is_summed = len(fast_path.responses.points) > 0 and _sum_responses(fast_path, active)
    if not (is_summed or _solve_and_measure(fast_path, active)):
        return STILL_PENDING
    keep_point(plan)
    return plan.iterations


@inline
def _swap(first: Vector, second: Vector) -> None:
    for i in range(len(first)):
        first[i], second[i] = second[i], first[i]


@kernel
def exchange_problems(fast_path: FastPath) -> None:
    """Put the problem of the last accepted step in place of the present one, or back."""
    program = fast_path.responses.program
    if fast_path.revision != program.revision:
        _swap(fast_path.target, program.target)
        _swap(fast_path.gradient, program.gradient)
        copy(
            fast_path.rhs[fast_path.search.parameter_start :][: len(fast_path.initial_rhs)], fast_path.search.parameter
        )
        _swap(fast_path.rhs, program.rhs)
        fast_path.constant, program.constant = program.constant, fast_path.constant
    rows = program.rows
    if fast_path.rows_revision != rows.revision:
        _swap(fast_path.lower, rows.lower)
        _swap(fast_path.upper, rows.upper)
        rows.revision += 1
    _swap(fast_path.initial_rhs, fast_path.search.parameter)
    fast_path.is_exchanged = not fast_path.is_exchanged
