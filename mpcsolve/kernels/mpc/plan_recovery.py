"""Find the plan of a step that took the fast path, or bring its problem back for a full solve."""

from mpcsolve.kernels.kkt.closed_loop import solve_closed_loop
from mpcsolve.kernels.kkt.inequality_rows import subtract_row
from mpcsolve.kernels.kkt.stage_products import apply_stages, measure_stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest
from mpcsolve.kernels.mpc.accepted_plan import keep_point
from mpcsolve.kernels.mpc.fast_step import FastPath
from mpcsolve.kernels.qp.working_set_search import list_active
from mpcsolve.kernels.runtime.indirect_calls import indirect
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.views import Vector

NOT_PENDING, STILL_PENDING = -1, -2
_solve, _multiply, _measure = map(indirect, (solve_closed_loop, apply_stages, measure_stages))


@inline
def _is_last_problem(fast_path: FastPath) -> bool:
    """Whether the problem and its unconstrained solution are still those of the last accepted step."""
    search = fast_path.search
    is_same = fast_path.revision == fast_path.responses.revision == fast_path.responses.program.revision
    is_same &= fast_path.rows_revision == search.rows.revision
    for i in range(len(search.parameter)):
        is_same &= search.parameter[i] == fast_path.initial_rhs[i]
    return is_same


@kernel
def recover_plan(fast_path: FastPath) -> int:
    """Find a pending plan by one Newton solve, and check it directly, with the input that was returned.

    Return its iterations once it is in the `plan`, for the caller to clear `is_pending`. It is left as STILL_PENDING if
    the problem has changed since, or if it may need refining, as it does after regularisation.
    """
    search, plan, callees = fast_path.search, fast_path.plan, fast_path.callees
    if not plan.is_pending:
        return NOT_PENDING
    if not _is_last_problem(fast_path) or largest(fast_path.unconstrained.regularization) != 0.0:
        return STILL_PENDING
    program, iterate = fast_path.responses.program, search.iterate
    y, rhs, point = iterate.multipliers, iterate.residual, iterate.point
    nx = len(search.parameter)
    copy(y, plan.multipliers)
    fill(rhs, 0.0)
    copy(rhs[search.parameter_start :][:nx], search.parameter)
    for i in range(list_active(search)):
        subtract_row(search.rows, search.queue[i], y[search.queue[i]], rhs)
    _solve(callees.solve, (callees.loop, rhs, point))
    add_multiple(point, 1.0, fast_path.unconstrained.point)
    copy(point[nx:][: len(plan.first_input)], plan.first_input)
    _multiply(callees.multiply, (callees.stages, program.target, iterate.curved, iterate.coupled, point))
    if not _measure(callees.measure, (callees.stages, program, iterate)) <= fast_path.exact:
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
