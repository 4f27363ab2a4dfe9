"""Solve a general quadratic program, and explain a failure."""

from functools import partial

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.general.diagnosis import Diagnosis
from mpcsolve.general.general_options import deadline_of
from mpcsolve.general.qp_check import QPCheck, Tolerance
from mpcsolve.general.qp_data import QPData
from mpcsolve.general.qp_rounds import about_the_answer, without_penalties
from mpcsolve.general.qp_run import GeneralRun
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.solvers.deadline import OutOfTime

_MAX_ITER, _ROUNDS = 250, 4
_HOPELESS = 1e2  # an answer that is exact to its last digits, and misses tol so many times, will go on missing it
_NEAR, _VERY_NEAR = 1e-6, 1e-9  # the normwise errors at which another round can help, and does better than a start
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The problem is infeasible: no x meets all constraints. y, z and z_box are a certificate.",
    Status.UNBOUNDED: "The problem is unbounded: x is feasible, and the cost falls without limit along ray.",
    Status.MAX_ITER: "The interior-point method ran out of iterations. Raise max_iter.",
    Status.TIME_LIMIT: "The time_limit ran out. Raise it.",
    Status.NUMERICAL_ERROR: (
        "The interior-point method stopped making progress. The problem may be at the edge of feasibility, or badly "
        "scaled. Try other units, or a larger tol."
    ),
}
_EXHAUSTED = (
    "x is as exact as double precision allows, but the problem's numbers are so large that their rounding exceeds tol, "
    "which is absolute. Give rtol=1e-9, or a larger tol."
)
_YIELDED = (
    "The optimality conditions hold, beside the size of the problem's numbers. Those are so large that the absolute "
    "residuals may exceed 1e-6. Give tol to insist on an absolute tolerance."
)


class Attempt:
    """`multipliers` are those of the bounds, and then of the constraints.

    A round that ends near the solution is followed by one about its answer; see `qp_rounds`.
    """

    def __init__(self, data: QPData, options: Options, tolerance: Tolerance, polish: bool) -> None:
        self._options = options
        self._polish = polish
        self.iterations = 0
        self.x, self.multipliers = np.zeros(len(data.q)), np.zeros(len(data.lower))
        self.ray: Array | None = None
        if (is_crossed := data.lower > data.upper).any():
            self.status = Status.INFEASIBLE
            i = is_crossed.argmax()
            self.message = (
                f"The problem is infeasible: lb exceeds ub at index {i}, {data.lower[i]:g} > {data.upper[i]:g}."
            )
            return
        if (row := data.violated_empty_row(tolerance.tol)) is not None:
            self.status, self.message = Status.INFEASIBLE, _MESSAGES[Status.INFEASIBLE]
            self.multipliers[row] = 1.0 if data.upper[row] < 0 else -1.0
            return
        self._checker = checker = QPCheck(data, tolerance)
        self._diagnosis = Diagnosis(checker, options)
        self._is_exhausted = False
        try:
            self.status = self._solve()
        except OutOfTime:
            self.status = Status.TIME_LIMIT
        self.iterations += self._diagnosis.iterations
        self._conclude()

    def _solve(self) -> Status:
        checker = self._checker
        options = self._options
        data = self._checker.data
        settled = np.zeros(len(checker.unit))
        violation = np.inf
        unresolved = np.inf
        for number in range(_ROUNDS):
            problem = SlackForm(data, checker, deadline_of(options), options.memory_limit, settled)
            max_iter = options.max_iter - self.iterations if options.max_iter else _MAX_ITER
            run = GeneralRun(problem, options.backend, max_iter, self._polish)
            try:
                status = run.solve(partial(self._is_round_over, problem, number == _ROUNDS - 1))
            finally:
                self.iterations += run.iterations
            self._is_exhausted |= run.is_exhausted
            if status is Status.INFEASIBLE:
                self.multipliers = problem.proof()
            if status in (Status.SOLVED, Status.INFEASIBLE) or self.iterations == options.max_iter:
                return status
            finest = checker.backup.errors.unresolved if checker.backup else np.inf
            is_finest = number > 0 and finest > 0.1 * unresolved
            unresolved = finest
            is_far = number == 0 and problem.least_error > _NEAR
            if self._diagnosis.status or self._has_solution(is_finest) or is_far:
                break
            is_hopeless = problem.was_resolved and problem.nearest.errors.aimed_at > _HOPELESS
            if number > 0 and is_hopeless and not checker.tolerance.may_yield:
                break
            checker.return_to(problem.nearest)
            is_stuck = checker.found.violation > 0.1 * violation
            violation = checker.found.violation
            data = about_the_answer(checker, is_stuck)
            data, settled = without_penalties(data, checker.found, self._diagnosis.least_violation)
        if not (self._diagnosis.has_run or self._has_solution(False)):
            self._diagnosis.run()
        return self._diagnosis.status or (Status.SOLVED if checker.backup else status)

    def _is_round_over(self, problem: SlackForm, is_last: bool, starts: int) -> bool:
        checker = self._checker
        diagnosis = self._diagnosis
        if self._has_solution(is_last):
            return True
        # A first start often just jams, and the search for a feasible point is as dear as a solve.
        if not diagnosis.has_run and (
            starts > 1 or checker.feasible_point is not None or problem.least_error < _VERY_NEAR
        ):
            diagnosis.run()
        return diagnosis.status is not None or (problem.least_error < _VERY_NEAR and not is_last)

    def _has_solution(self, may_be_unresolved: bool) -> bool:
        if self._checker.backup is None:
            return False
        errors = self._checker.backup.errors
        return errors.passes and (may_be_unresolved or errors.is_resolved)

    def _conclude(self) -> None:
        checker = self._checker
        diagnosis = self._diagnosis
        answer = self._checker.answer()
        if diagnosis.status:
            self.status, self.message = diagnosis.status, _MESSAGES[diagnosis.status]
            self.x = diagnosis.x
            self.multipliers = diagnosis.multipliers
            self.ray = diagnosis.ray
            return
        if self.status is Status.INFEASIBLE:
            self.x = answer.x
            self.message = _MESSAGES[self.status]
            return
        if checker.backup and not (self.status is Status.SOLVED and answer.errors.is_final):
            answer = checker.backup
            # A solve that was cut short has had no time to find that its length is wrong.
            if max(answer.errors.relative, answer.errors.absolute) <= 1 or self._has_solution(False):
                self.status = Status.SOLVED
        self.x = answer.x
        self.multipliers = answer.multipliers
        self.message = _MESSAGES[self.status]
        if self.status is Status.SOLVED and answer.errors.absolute > 1:
            self.message = _YIELDED
            if not checker.tolerance.may_yield:
                self.status, self.message = Status.NUMERICAL_ERROR, _EXHAUSTED
        elif self.status is Status.NUMERICAL_ERROR and self._is_exhausted and answer.errors.relative <= 1:
            self.message = _EXHAUSTED
