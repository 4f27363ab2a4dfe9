"""Any nonlinear solver on the Jacobi backend, whose sweeps are then its iterations."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.backend_contract import NewtonStepBackend, NewtonSystem
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.sweeps.sweeping_system import OutOfSweeps, SweepProgress, SweepSystem
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.nonlinear.elastic import ElasticRows
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.rti import RTI
from mpcsolve.solvers.solver_contract import Run

_MAX_SWEEPS, _ESTIMATE = 20_000, 400
# A Newton step leaves this share of its residual, or more if that will meet the tolerance.
_FORCING, _LOOSEST, _MARGIN = 3e-3, 0.3, 0.1
_OUT_OF_SWEEPS = (
    "The Jacobi method ran out of sweeps. Raise max_iter or tol. It converges faster with a shorter horizon, a larger "
    'R and few active limits other than input bounds; backend="riccati" does not depend on those.'
)
_UNMET = "No plan was found that meets the hard limits, which may be infeasible. "
_ASK_RICCATI = 'Make them soft, or use backend="riccati", which is better at telling.'


class _SharingProgress(NewtonStepBackend):
    """The systems that one solver prepares, which count their sweeps together."""

    def __init__(self, options: Jacobi, progress: SweepProgress) -> None:
        self._options, self._progress, self.systems = options, progress, list[SweepSystem]()

    def prepare(self, problem: Any) -> NewtonSystem:
        self.systems.append(system := SweepSystem(problem, self._options))
        system.progress = self._progress
        return system


class _Lender(NewtonStepBackend):
    def __init__(self, system: SweepSystem) -> None:
        self._system = system

    def prepare(self, problem: Any) -> NewtonSystem:
        return self._system


class SweepingRun(Run):
    """The regularisation that a solve has needed is kept for the next one, if its plan is accepted."""

    def __init__(
        self,
        solver: NonlinearSolver,
        problem: NonlinearProgram,
        starts: StartingPoints,
        options: Jacobi,
        tol: float,
        max_iter: int | None,
    ) -> None:
        iterate, forcing = problem.iterate, _MARGIN * tol if isinstance(solver, RTI) else _FORCING
        if isinstance(solver, RTI) and (options.sweeps or not isinstance(solver.qp_solver, InteriorPoint)):
            raise ValueError('solver="rti" on the Jacobi backend needs sweeps=None and an InteriorPoint qp_solver')

        def accuracy() -> float:
            error = max(iterate.primal_error, iterate.dual_error, iterate.gap_error)
            return max(forcing, min(_MARGIN * tol / error, _LOOSEST)) if error > tol else forcing

        limit = max_iter or _MAX_SWEEPS
        self._progress, self._share = SweepProgress(accuracy, limit=limit), 0.0
        backend = _SharingProgress(options, self._progress)
        self._run = solver._prepare_nonlinear(problem, starts, backend, tol, limit if options.sweeps else None)
        self._systems, self._iterate, self._tol = backend.systems, iterate, tol
        self._starts = starts
        self._has_hard_rows = len(ElasticRows(problem).index) > 0

    def solve(self) -> Status:
        progress, run = self._progress, self._run
        progress.sweeps, progress.advice, progress.share = 0, "", self._share if self._starts.has_plan else 0.0
        try:
            status = run.solve()
        except OutOfSweeps:
            status = Status.MAX_ITER
        finally:
            self.iterations, self.method = progress.sweeps, run.method
        if status not in SUCCESSES:
            advice = progress.advice or (_OUT_OF_SWEEPS if status is Status.MAX_ITER else run.advice)
            is_doubtful = self._has_hard_rows and self._iterate.primal_error > self._tol and progress.sweeps > 0
            if is_doubtful and status is Status.NUMERICAL_ERROR and not progress.advice:
                advice = _ASK_RICCATI
            self.advice = _UNMET * is_doubtful + advice
            for system in self._systems:
                system.restart()
        return status

    @contextmanager
    def spare_backend(self, accuracy: float) -> Iterator[NewtonStepBackend]:
        """For use between solves. It lends the solver's own system, because a second one would double the memory."""
        system = self._systems[0]
        weights, system.progress = system.weights, SweepProgress(lambda: accuracy, share=self._progress.share)
        try:
            yield _Lender(system)
        finally:
            system.weights, system.progress = weights, self._progress

    def convergence_factor(self, problem: NonlinearProgram, options: Jacobi | None, has_fixed_reference: bool) -> float:
        """Of the plain iteration with these options or as it runs, on the last Newton system."""
        last = next((system.weights for system in self._systems if system.weights), None)
        if last is None:
            raise ValueError("convergence_factor needs a step or a solve since the last fit, reset, update or simulate")
        system = SweepSystem(problem.qp, replace(options or self._systems[0].options, accelerate=False))
        system.progress.share = 0.0 if options else self._progress.share
        system.expect_multipliers()
        if not system.factor(*last):
            return math.nan
        return system.layers.upper_factor(_ESTIMATE, has_fixed_reference)

    def accept(self) -> None:
        self._share = self._progress.share
        self._run.accept()

    def forget(self) -> None:
        self._share = 0.0
        self._run.forget()
        for system in self._systems:
            system.weights = None
            system.restart()
