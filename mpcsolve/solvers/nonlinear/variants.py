"""Solvers on variants of a program: with the curvature that it leaves out, or with its kinks smoothed as well."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.kinks import KinkMethod, Kinks
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.probes import Snapshot, difference_step
from mpcsolve.solvers.nonlinear.sqp import SQP
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun
from mpcsolve.solvers.solver_contract import Run

ROUND, _ALL_ROUNDS = 200, 1000  # iterations with smoothed kinks
_NOT_ON_KINKS = (
    "No solution was found, even with the kinks of the functions smoothed. A function may jump at the solution, as "
    "sign does at zero, or end there, as sqrt does. Try continuous functions, x_guess and u_guess, or softer limits."
)


class VariableProgram(NonlinearProgram, Protocol):
    """See `problems.horizon_nlp.HorizonNLP`."""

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
        is_shorter = not self.backend._capabilities.takes_sparse_stages and iterations < (self.max_iter or math.inf)
        return self._replace(max_iter=iterations) if is_shorter else self


class _Restart:
    """`StartingPoints` whose plan is the point that was last held."""

    has_plan = True

    def __init__(self, problem: NonlinearProgram, starts: StartingPoints) -> None:
        self._problem, self._starts = problem, starts

    def hold(self) -> None:
        self._held = Snapshot(self._problem)

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        self._held.restore()
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._starts, name)


class Delegate(Run):
    def _follow(self, run: Run) -> Status:
        """Let this run solve, add its iterations, and take over what it has to say."""
        try:
            return run.solve()
        finally:
            self.iterations += run.iterations
            self.method, self.advice, self.remark = run.method, run.advice, run.remark


class VariantRun(Delegate):
    """It starts from the iterate, and leaves its result there. The program itself may serve as the variant."""

    def __init__(
        self, problem: VariableProgram, variant: VariableProgram, starts: StartingPoints, choices: Choices
    ) -> None:
        self._problem, self._variant, self._restart = problem, variant, _Restart(problem, starts)
        self._run = choices.prepare(variant, self._restart)

    def revise(self, has_new_matrices: bool) -> None:
        self._run.revise(has_new_matrices)

    def forget(self) -> None:
        self._run.forget()

    def solve(self) -> Status:
        problem, self.iterations = self._problem, 0
        if self._variant is problem:
            return self._solve_variant()
        problem.linearise()
        problem.measure()
        with self._variant.in_use(difference_step(problem) * problem.program.unit):
            return self._solve_variant()

    def _solve_variant(self) -> Status:
        self._restart.hold()
        return self._follow(self._run)


class SmoothedRun(VariantRun):
    """The method of multipliers on the kinks. What fails for the smoothed program proves nothing about the true one."""

    def __init__(self, problem: VariableProgram, starts: StartingPoints, choices: Choices) -> None:
        self._starts, self._max_iter = starts, choices.max_iter or _ALL_ROUNDS
        smoothed = problem.variant(is_smoothed=True)
        super().__init__(problem, smoothed, starts, choices._replace(solver=for_rounds(choices.solver)).limited(ROUND))
        self.kinks = KinkMethod(smoothed, smoothed.kinks, choices.tol)

    def forget(self) -> None:
        super().forget()
        self.kinks.forget()

    def _solve_variant(self) -> Status:
        status = self.kinks.solve(self._solve_round, is_warm=self._starts.has_plan)
        if status in SUCCESSES or status is Status.MAX_ITER:
            return status
        self.advice = _NOT_ON_KINKS
        return Status.NUMERICAL_ERROR

    def _solve_round(self) -> Status:
        return super()._solve_variant() if self.iterations < self._max_iter else Status.MAX_ITER


def for_rounds(solver: NonlinearSolver) -> NonlinearSolver:
    """A round starts near its solution, so full steps come first. A filter lets steps zigzag across a narrow kink."""
    options = solver.fallback if isinstance(solver, SQP) else solver
    if not isinstance(options, NonlinearInteriorPoint):
        return solver
    options = replace(options, line_search="merit")
    return SQP(options) if options.polish and not options.final_barrier else options
