"""What is done around any nonlinear solver when the derivatives that it was given are to blame.

A solve that is slow or fails is tried again with the curvature that was left out, and then with the kinks smoothed. A
solution is probed for a saddle or a concave kink, and left if there is one. Nothing is built until it is needed.
"""

import enum
import math
import weakref
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.lagged_riccati import LaggedRiccati
from mpcsolve.backends.riccati import Riccati
from mpcsolve.runtime.lazy import cached_property
from mpcsolve.solvers.contract import SUCCESSES, Run, Status
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.kinks import COLD_WIDTHS, WARM_WIDTHS, KinkMethod, Kinks
from mpcsolve.solvers.nonlinear.probe_schedule import ProbeSchedule
from mpcsolve.solvers.nonlinear.probes import Probe, Snapshot, difference_step, hard_bounds
from mpcsolve.solvers.nonlinear.rti import RTI
from mpcsolve.solvers.nonlinear.sqp import SQP
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun

_PATIENCE = 40  # iterations of each method before a remedy is tried
_ROUND, _ALL_ROUNDS = 200, 1000  # iterations with smoothed kinks
_FIRST_LEASE, _LONGEST_LEASE = 4, 256  # steps that start with the curvature, after one has needed it
_ESCAPES = 8
_NOT_ON_KINKS = (
    "No solution was found, even with the kinks of the functions smoothed. A function may jump at the solution, as "
    "sign does at zero, or end there, as sqrt does. Try continuous functions, x_guess and u_guess, or softer limits."
)
_SADDLE = " This plan seems to be a saddle point, but no better one was found. Try x_guess and u_guess."


class Method(enum.Enum):
    FIRST = enum.auto()  # the user's solver, which is cut short if there is a remedy
    CURVED = enum.auto()
    SMOOTHED = enum.auto()
    PATIENT = enum.auto()  # the user's solver with all of its iterations
    ESCAPE = enum.auto()


_SOLVED, _FIRST = Status.SOLVED, Method.FIRST


class VariableProgram(NonlinearProgram, Protocol):
    """See `problems.functions.HorizonNLP`."""

    takes_differences: bool

    @property
    def kinks(self) -> Kinks: ...

    @property
    def is_quadratic(self) -> bool: ...

    @property
    def has_kinks(self) -> bool: ...

    def variant(self, is_smoothed: bool) -> Self: ...

    def in_use(self, increments: Array) -> AbstractContextManager[None]: ...


class Choices(NamedTuple):
    """The user's. Only with `may_add_curvature` does a failure overrule the choice of Hessian."""

    solver: NonlinearSolver
    backend: NewtonStepBackend
    tol: float
    max_iter: int | None
    may_add_curvature: bool

    def prepare(self, problem: NonlinearProgram, starts: StartingPoints) -> Run:
        if isinstance(self.backend, Jacobi):
            return SweepingRun(self.solver, problem, starts, self.backend, self.tol, self.max_iter)
        return self.solver._prepare_nonlinear(problem, starts, self.backend, self.tol, self.max_iter)

    def limited(self, iterations: int) -> "Choices":
        """The Jacobi method counts sweeps, of which a good solve may take any number."""
        is_shorter = not isinstance(self.backend, Jacobi) and iterations < (self.max_iter or math.inf)
        return self._replace(max_iter=iterations) if is_shorter else self


def prepare_with_remedies(problem: VariableProgram, starts: StartingPoints, choices: Choices) -> Run:
    sees_saddles = problem.is_exact and isinstance(choices.backend, Riccati | LaggedRiccati)
    if problem.is_quadratic or (sees_saddles and not problem.has_kinks):
        return choices.prepare(problem, starts)
    return Remedies(problem, starts, choices)


class Restart:
    """`StartingPoints` whose plan is the point that was last held."""

    has_plan = True

    def __init__(self, problem: NonlinearProgram, starts: StartingPoints) -> None:
        self._iterate, self._starts = problem.iterate, starts

    def hold(self) -> None:
        self._point, self._multipliers = self._iterate.point.copy(), self._iterate.multipliers.copy()

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        self._iterate.point[:], self._iterate.multipliers[:] = self._point, self._multipliers
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._starts, name)


class Remedies(Run):
    """`first` is the user's solver. A remedy that an accepted step has needed leads in the next ones."""

    def __init__(self, problem: VariableProgram, starts: StartingPoints, choices: Choices) -> None:
        self._problem, self._starts, self._choices = problem, starts, choices
        self._measures = problem.iterate.memory
        has_time_limit = problem.qp.deadline.seconds < math.inf
        self._may_curve = not problem.is_exact and (problem.takes_differences or not has_time_limit)
        remedies = {
            Method.CURVED: choices.may_add_curvature and self._may_curve,
            Method.SMOOTHED: problem.has_kinks,
        }
        self._order = [Method.FIRST]
        self._order += [each for each, applies in remedies.items() if applies and not isinstance(choices.solver, RTI)]
        hurried = choices.limited(_PATIENCE) if len(self._order) > 1 else choices
        self._order += [Method.PATIENT] * (hurried is not choices)
        self.first = hurried.prepare(problem, starts)
        self.can_revise = self.first.can_revise

        # The Riccati recursion shows the inertia. A sparse problem has no room for its factors.
        self._own = choices._replace(backend=Riccati()) if problem.takes_differences else choices
        self._restart: Any = Restart(problem, starts)
        self._runs, self._schedule = [self.first], ProbeSchedule()
        self._leader = self._solver = Method.FIRST  # the second has found the last solution
        self._lease, self._steps_left, self._was_probed = 0, 0, False
        if has_time_limit and Method.SMOOTHED in self._order:  # a step has no time to compile
            self._smoothed_run  # noqa: B018

    def solve(self) -> Status:
        self.iterations, self._was_probed = 0, False
        self._solver = self._leader
        status = self._follow(self.first) if self._solver is _FIRST else self._attempt(self._solver)
        if status is not _SOLVED:
            status = self._recover(status)
            if status is not _SOLVED and not (status is Status.APPROXIMATE and self._is_stationary()):
                return status
        if self._schedule.is_due(self._measures.cost) or not self._starts.has_plan:
            self._leave_saddles()
        return status

    def accept(self) -> None:
        self.advance()
        if self._solver is _FIRST:
            self.first.accept()
        else:
            self.first.forget()

    def advance(self) -> None:
        """The last solution is that of a step, and the next solve is for the next sample."""
        self._schedule.advance(self._measures.cost, self._was_probed)
        if self._solver is not _FIRST or self._leader is not _FIRST or self._lease:
            self._choose_leader()

    def forget(self) -> None:
        self._leader, self._lease = _FIRST, 0
        self._schedule.forget()
        for run in self._runs:
            run.forget()

    def revise(self, has_new_matrices: bool) -> None:
        for run in self._runs:
            run.revise(has_new_matrices)

    def _choose_leader(self) -> None:
        """The curvature leads for twice as long whenever the user's solver fails again at once."""
        if self._solver is Method.CURVED:
            if self._leader is not Method.CURVED:
                self._steps_left = self._lease = min(max(2 * self._lease, _FIRST_LEASE), _LONGEST_LEASE)
            self._steps_left -= 1
            self._leader = Method.CURVED if self._steps_left else _FIRST
        else:
            is_on_kink = self._solver is Method.SMOOTHED and self._kink_method.is_on_kink
            self._leader, self._lease = Method.SMOOTHED if is_on_kink else _FIRST, 0

    # Failures

    def _recover(self, status: Status) -> Status:
        if status is Status.MAX_ITER and Method.PATIENT not in self._order:  # the user's limit, and not ours
            return status
        for method in self._order:
            if method is self._leader:
                continue
            # A solve that was cut short has not tried all of its starts.
            is_refuted = status is Status.INFEASIBLE and self.iterations < _PATIENCE
            is_complete = self._solver is Method.CURVED and Method.SMOOTHED not in self._order
            if status in (*SUCCESSES, Status.UNBOUNDED) or is_refuted or (is_complete and status is Status.INFEASIBLE):
                break
            self._solver = method
            status = self._attempt(method)
        return status

    def _attempt(self, method: Method) -> Status:
        if method in (Method.FIRST, Method.PATIENT):
            return self._follow(self.first if method is _FIRST else self._patient_run)
        if self._starts.has_plan:
            self._starts.load_plan()
            self._starts.fix_initial_state()
        else:
            self._starts.load_cold()
        if method is Method.CURVED:
            with self._using(self._curved):
                return self._follow(self._curved_run)
        return self._solve_smoothed(WARM_WIDTHS if self._starts.has_plan else COLD_WIDTHS)

    def _solve_smoothed(self, widths: Iterable[float]) -> Status:
        """From the iterate. What fails for the smoothed program proves nothing about the true one."""
        start, self._limit = Snapshot(self._problem), self.iterations + (self._choices.max_iter or _ALL_ROUNDS)
        with self._using(self._smoothed):
            for width in widths:
                start.restore()
                if (status := self._kink_method.solve(width)) in SUCCESSES or status is Status.INFEASIBLE:
                    break
        if status in SUCCESSES or status is Status.MAX_ITER:
            return status
        self.advice = _NOT_ON_KINKS
        return Status.NUMERICAL_ERROR

    def _solve_round(self) -> Status:
        if self.iterations >= self._limit:
            return Status.MAX_ITER
        self._restart.hold()
        return self._follow(self._smoothed_run)

    def _follow(self, run: Run) -> Status:
        try:
            return run.solve()
        finally:
            self.iterations += run.iterations
            self.method, self.advice, self.remark = run.method, run.advice, run.remark

    def _using(self, variant: VariableProgram) -> AbstractContextManager[None]:
        problem = self._problem
        problem.linearise()
        problem.measure()
        return variant.in_use(difference_step(problem) * problem.program.unit)

    # Saddles

    def _is_stationary(self) -> bool:
        measures, tol = self._measures, self._choices.tol
        return bool(measures.dual_error <= tol and measures.primal_error <= tol and measures.gap_error <= tol)

    def _leave_saddles(self) -> None:
        """A probe that runs out of time leaves the solution standing, and is due again."""
        for _ in range(_ESCAPES):
            solution = Snapshot(self._problem)
            try:
                moves = self._ways_down()
            except OutOfTime:
                return
            finally:
                solution.restore_measures()
            if not (moves and self._escape(solution, moves)):
                break
        self._was_probed = True

    def _ways_down(self) -> list[Array]:
        """With smoothed kinks the solver has had the inertia, and the true gradients cannot be differenced."""
        if self._problem.has_kinks and (moves := self._probe.off_concave_kinks()):
            return moves
        if self._solver is Method.SMOOTHED:
            return []
        if isinstance(self.first, SweepingRun):
            with self.first.spare_backend(accuracy=1e-5) as backend:
                return self._probe.along_negative_curvature(backend)
        return self._probe.along_negative_curvature(self._own.backend)

    def _escape(self, solution: Snapshot, moves: list[Array]) -> bool:
        """Solve from each of these moves away, until one ends at a lower cost. If none does, go back."""
        problem, outcome, has_failed = self._problem, (self._solver, self.method), False
        z, margin = problem.iterate.point[: problem.qp.n_variables], 10 * self._choices.tol * abs(solution.cost)
        for move in moves:
            solution.restore()
            np.clip(z + move, *hard_bounds(problem), out=z, where=move != 0)
            status = self._descend()
            if status is _SOLVED and self._measures.cost < solution.cost - margin:
                self.method = outcome[1] if isinstance(self._choices.solver, RTI) else self.method
                return True
            has_failed |= status is not _SOLVED
        solution.restore()
        problem.linearise()
        problem.measure()
        solution.restore_measures()
        (self._solver, self.method), self.remark = outcome, _SADDLE * has_failed
        return False

    def _descend(self) -> Status:
        start, self._solver = Snapshot(self._problem), Method.ESCAPE
        self._restart.hold()
        with self._using(self._curved) if self._may_curve else nullcontext():
            status = self._follow(self._escape_run)
        if status is _SOLVED or Method.SMOOTHED not in self._order:
            return status
        start.restore()
        self._solver = Method.SMOOTHED
        return self._solve_smoothed(WARM_WIDTHS)

    # What is built on demand

    def _prepared(self, choices: Choices, problem: NonlinearProgram, starts: StartingPoints) -> Run:
        self._runs.append(run := choices.prepare(problem, starts))
        return run

    @cached_property
    def _curved(self) -> VariableProgram:
        return self._problem.variant(is_smoothed=False)

    @cached_property
    def _smoothed(self) -> VariableProgram:
        return self._problem.variant(is_smoothed=True)

    @cached_property
    def _patient_run(self) -> Run:
        return self._prepared(self._choices, self._problem, self._starts)

    @cached_property
    def _curved_run(self) -> Run:
        choices = self._own.limited(_ROUND) if Method.SMOOTHED in self._order else self._own
        return self._prepared(choices, self._curved, self._starts)

    @cached_property
    def _smoothed_run(self) -> Run:
        """A round starts near its solution, where full steps are quickest."""
        choices, solver = self._own.limited(_ROUND), self._own.solver
        if isinstance(solver, NonlinearInteriorPoint) and solver.polish and not solver.final_barrier:
            choices = choices._replace(solver=SQP(solver))
        return self._prepared(choices, self._smoothed, self._restart)

    @cached_property
    def _escape_run(self) -> Run:
        choices = self._own._replace(solver=NonlinearInteriorPoint(), max_iter=None)
        choices = choices.limited(_ROUND) if Method.SMOOTHED in self._order else choices
        return self._prepared(choices, self._curved if self._may_curve else self._problem, self._restart)

    @cached_property
    def _kink_method(self) -> KinkMethod:
        # A bound method would make a cycle, and keep the workspace until the garbage collector comes.
        solve_round = partial(Remedies._solve_round, weakref.proxy(self))
        return KinkMethod(self._smoothed, self._smoothed.kinks, solve_round, self._choices.tol)

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self._problem)
