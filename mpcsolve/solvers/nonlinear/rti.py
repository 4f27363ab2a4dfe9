"""Real-time iteration (Diehl, Bock and Schlöder): one Gauss-Newton QP per sample, about the last plan."""

import math
from dataclasses import dataclass, field

from mpcsolve.backends.contract import NewtonStepBackend
from mpcsolve.backends.options import check_flag
from mpcsolve.solvers.active_set import ActiveSet
from mpcsolve.solvers.auto import Auto
from mpcsolve.solvers.contract import Run, Size, Status
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.nonlinear.active_set import ActiveSetNewton
from mpcsolve.solvers.nonlinear.contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.sqp import begin
from mpcsolve.solvers.nonlinear.steps import Steps
from mpcsolve.solvers.nonlinear.two_phase import NOT_FINITE

_APPROXIMATE = Status.APPROXIMATE


@dataclass(frozen=True)
class RTI(NonlinearSolver):
    """One QP per step. The status is APPROXIMATE, and the residuals are those of the nonlinear problem.

    With `polish_first`, the QP is first tried by Newton steps on the last plan's active set, which is the polishing of
    the interior-point method and mostly takes one factorisation. `qp_solver` solves it when that does not settle.
    """

    qp_solver: InteriorPoint | ActiveSet | Auto = field(default_factory=InteriorPoint)
    polish_first: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.qp_solver, InteriorPoint | ActiveSet | Auto):
            raise ValueError(f"qp_solver must be an InteriorPoint, ActiveSet or Auto object, got {self.qp_solver!r}")
        check_flag("polish_first", self.polish_first)

    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        steps = Steps(problem, backend)
        if steps.lagged:
            raise ValueError('solver="rti" solves its QP exactly, and so needs an exact backend, got "lagged_riccati"')
        if problem.is_exact:
            raise ValueError('solver="rti" needs a convex QP, and so hessian="gauss_newton", got "exact"')
        return _RTIRun(self, problem, starts, steps, self.qp_solver._prepare(problem.qp, backend, tol, max_iter), tol)

    def _extra_memory(self, size: Size) -> float:
        return self.qp_solver._extra_memory(size)


class _RTIRun(Run):
    method, can_revise = "rti", True

    def __init__(
        self, options: RTI, problem: NonlinearProgram, starts: StartingPoints, steps: Steps, qp_run: Run, tol: float
    ) -> None:
        self._problem, self._starts, self._steps, self._qp_run, self._tol = problem, starts, steps, qp_run, tol
        self._newton = ActiveSetNewton(problem, steps) if options.polish_first else None

    def revise(self, has_new_matrices: bool) -> None:
        self._steps.revise()
        self._qp_run.revise(has_new_matrices)

    def solve(self) -> Status:
        """`iterations` counts those of the QP."""
        self.iterations, self.advice, is_solved = 0, NOT_FINITE, False
        if not self._pose():
            return Status.NUMERICAL_ERROR
        if self._newton:
            is_solved = self._newton.solve_subproblem(self._tol)
            self.iterations = self._newton.factorisations
            if not is_solved:
                self._pose()
        if not is_solved and (status := self._solve_qp()) is not Status.SOLVED:
            return status
        if math.isnan(self._steps.check()):
            self.advice = 'The step of the real-time iteration ends where the model is not finite. Try solver="auto".'
            return Status.NUMERICAL_ERROR
        return _APPROXIMATE

    def _pose(self) -> bool:
        is_finite = begin(self._starts, self._steps)
        self._steps.curve()
        return is_finite

    def _solve_qp(self) -> Status:
        problem, run = self._problem, self._qp_run
        if problem.has_curvature and not problem.make_convex():
            return Status.NUMERICAL_ERROR
        problem.qp.guess[:] = problem.iterate.multipliers
        problem.complete_qp()
        run.refresh()
        status = run.solve()
        self.iterations, self.advice = self.iterations + run.iterations, run.advice
        self._starts.fix_initial_state()
        return status
