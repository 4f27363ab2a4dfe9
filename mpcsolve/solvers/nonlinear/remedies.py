"""What is done around any nonlinear solver when the derivatives that it was given are to blame.

A solve that is slow or fails is tried again with the curvature that was left out, and then with the kinks smoothed. A
solution is probed for a saddle or a concave kink, and left if there is one. A remedy is built when it is needed.
"""

import enum
import math

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.riccati import Riccati
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.nonlinear_contract import StartingPoints
from mpcsolve.solvers.nonlinear.probe_schedule import ProbeSchedule
from mpcsolve.solvers.nonlinear.probes import SADDLE, Escape, Probe, Snapshot
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun
from mpcsolve.solvers.nonlinear.variants import ROUND, Choices, Delegate, SmoothedRun, VariableProgram, VariantRun
from mpcsolve.solvers.solver_contract import Run

_PATIENCE = 40  # iterations of the user's solver before a remedy is tried
_FIRST_LEASE, _LONGEST_LEASE = 4, 256  # steps that start with the curvature, after one has needed it
_ESCAPES = 8  # from one saddle to the next


class Method(enum.Enum):
    FIRST = enum.auto()  # the user's solver, which is cut short if there is a remedy
    CURVED = enum.auto()
    SMOOTHED = enum.auto()
    PATIENT = enum.auto()  # the user's solver with all of its iterations
    ESCAPE = enum.auto()  # the interior-point method with the curvature, from beside a saddle


_SOLVED, _APPROXIMATE = SUCCESSES
_FIRST = Method.FIRST


def prepare_with_remedies(problem: VariableProgram, starts: StartingPoints, choices: Choices) -> Run:
    sees_saddles = problem.is_exact and choices.backend._capabilities.proves_definite
    if problem.is_quadratic or (sees_saddles and not problem.has_kinks):
        return choices.prepare(problem, starts)
    return Remedies(problem, starts, choices)


class Remedies(Delegate):
    """`first` is the user's solver. A remedy that an accepted step has needed leads in the next ones."""

    def __init__(self, problem: VariableProgram, starts: StartingPoints, choices: Choices) -> None:
        self._problem = problem
        self._starts = starts
        self._choices = choices
        self._measures = problem.iterate.memory
        self._schedule = ProbeSchedule()
        has_time_limit = problem.qp.deadline.seconds < math.inf  # a step then has no time to compile
        self._may_curve = not problem.is_exact and (problem.takes_differences or not has_time_limit)
        # The Riccati recursion shows the inertia. A sparse problem has no room for its factors.
        self._own = choices._replace(backend=Riccati()) if problem.takes_differences else choices

        self._order = [_FIRST]
        if not choices.solver._capabilities.is_real_time:
            self._order += [Method.CURVED] * (choices.may_add_curvature and self._may_curve)
            self._order += [Method.SMOOTHED] * problem.has_kinks
        hurried = choices.limited(_PATIENCE) if len(self._order) > 1 else choices
        self._order += [Method.PATIENT] * (hurried is not choices)
        self.first = hurried.prepare(problem, starts)
        self.can_revise = self.first.can_revise
        self._runs = {_FIRST: self.first}
        has_room = problem.takes_differences and not isinstance(self.first, SweepingRun)
        self._probe = Probe(problem, self._own.backend if has_room else None)
        if has_time_limit and Method.SMOOTHED in self._order:
            self._run_of(Method.SMOOTHED)

        self._leader = self._finder = _FIRST  # the method to start with, and the one that was tried last
        self._lease = self._steps_left = 0
        self._was_probed = False

    def solve(self) -> Status:
        self.iterations = 0
        self._was_probed = False
        if self._leader is _FIRST or not self._starts.has_plan:
            self._finder = _FIRST
            first = self.first
            try:  # as `_follow`, whose call would add a hundredth to a short step
                status = first.solve()
            finally:
                self.iterations = first.iterations
                self.method, self.advice, self.remark = first.method, first.advice, first.remark
        else:
            status = self._attempt(self._leader)
        if status is _APPROXIMATE:
            measures, tol = self._measures, self._choices.tol
            if not (measures.dual_error <= tol and measures.primal_error <= tol and measures.gap_error <= tol):
                return status
        elif status is not _SOLVED and (status := self._recover(status)) is not _SOLVED:
            return status
        if self._schedule.is_due(self._measures.cost) or not self._starts.has_plan:
            self._leave_saddles()
        return status

    def accept(self) -> None:
        if self._finder is _FIRST and self._leader is _FIRST and not self._lease:
            self._schedule.advance(self._measures.cost, self._was_probed)
        else:
            self.advance()
        if self._finder is _FIRST:
            self.first.accept()
        else:
            self.first.forget()

    def advance(self) -> None:
        """The last solution is that of a step, and the next solve is for the next sample."""
        self._schedule.advance(self._measures.cost, self._was_probed)
        self._choose_leader()

    def forget(self) -> None:
        self._leader, self._lease = _FIRST, 0
        self._schedule.forget()
        for run in self._runs.values():
            run.forget()

    def revise(self, has_new_matrices: bool) -> None:
        self._probe.revise()
        for run in self._runs.values():
            run.revise(has_new_matrices)

    def _choose_leader(self) -> None:
        """The curvature leads for twice as long whenever the user's solver fails again at once."""
        if self._finder is Method.CURVED:
            if self._leader is not Method.CURVED:
                self._steps_left = self._lease = min(max(2 * self._lease, _FIRST_LEASE), _LONGEST_LEASE)
            self._steps_left -= 1
            self._leader = Method.CURVED if self._steps_left else _FIRST
        elif isinstance(run := self._runs[self._finder], SmoothedRun) and run.kinks.is_on_kink:
            run.kinks.keep()
            self._leader, self._lease = Method.SMOOTHED, 0
        else:
            self._leader, self._lease = _FIRST, 0

    # Failures

    def _recover(self, status: Status) -> Status:
        tried = self._finder
        for method in self._order:
            if self._is_final(status):
                break
            if method is not tried:
                status = self._attempt(method)
        return status

    def _is_final(self, status: Status) -> bool:
        if status is Status.MAX_ITER:  # by the user's limit, and not by ours
            return self._choices.max_iter is not None and Method.PATIENT not in self._order
        if status is Status.INFEASIBLE:  # a solve that was cut short has not tried all of its starts
            is_complete = self._finder is Method.CURVED and Method.SMOOTHED not in self._order
            return is_complete or self.iterations < _PATIENCE
        return status in (*SUCCESSES, Status.UNBOUNDED)

    def _attempt(self, method: Method) -> Status:
        if self._starts.has_plan:
            self._starts.load_plan()
            self._starts.fix_initial_state()
        else:
            self._starts.load_cold()
        return self._solve_by(method)

    def _solve_by(self, method: Method) -> Status:
        self._finder = method
        return self._follow(self._run_of(method))

    # Saddles

    def _leave_saddles(self) -> None:
        """A probe that runs out of time leaves the solution standing, and is due again."""
        for _ in range(_ESCAPES):
            try:
                moves = self._ways_down()
            except OutOfTime:
                return
            before = self._finder, self.method
            outcome = self._probe.escape(moves, self._descend, self._choices.tol)
            if outcome is not Escape.FOUND:
                self._finder, self.method = before
                self.remark += SADDLE * (outcome is Escape.FAILED)
                break
            if self._choices.solver._capabilities.is_real_time:
                self.method = before[1]
        self._was_probed = True

    def _ways_down(self) -> list[Array]:
        if self._problem.has_kinks and (moves := self._probe.off_concave_kinks()):
            return moves
        if self._finder is Method.SMOOTHED:  # it has seen the inertia, and the true gradients cannot be differenced
            return []
        if isinstance(self.first, SweepingRun):
            with self.first.spare_backend(accuracy=1e-5) as backend:
                return self._probe.along_negative_curvature(backend)
        return self._probe.along_negative_curvature(self._own.backend)

    def _descend(self) -> Status:
        start = Snapshot(self._problem)
        if (status := self._solve_by(Method.ESCAPE)) is _SOLVED or Method.SMOOTHED not in self._order:
            return status
        start.restore()
        return self._solve_by(Method.SMOOTHED)

    # What is built on demand

    def _run_of(self, method: Method) -> Run:
        if method not in self._runs:
            self._runs[method] = self._prepare(method)
        return self._runs[method]

    def _prepare(self, method: Method) -> Run:
        problem, starts, choices = self._problem, self._starts, self._own
        if method is Method.PATIENT:
            return self._choices.prepare(problem, starts)
        if method is Method.SMOOTHED:
            return SmoothedRun(problem, starts, choices)
        if method is Method.ESCAPE:
            choices = choices._replace(solver=NonlinearInteriorPoint(), max_iter=None)
        if Method.SMOOTHED in self._order:
            choices = choices.limited(ROUND)
        return VariantRun(problem, self._curved if self._may_curve else problem, starts, choices)

    @cached_property
    def _curved(self) -> VariableProgram:
        return self._problem.variant(is_smoothed=False)
