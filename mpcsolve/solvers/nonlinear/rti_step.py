"""The one QP of a real-time iteration."""

import math
from collections.abc import Callable

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.solvers.nonlinear.full_steps import ActiveSetNewton
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, StartingPoints
from mpcsolve.solvers.nonlinear.sqp import begin
from mpcsolve.solvers.nonlinear.two_phase import NOT_FINITE
from mpcsolve.solvers.solver_contract import Run

_APPROXIMATE = Status.APPROXIMATE


class RealTimeStep(Run):
    """`iterations` counts those of the QP.

    After a success, the step has led from `origin` over `travel.distance` in natural units, and `error` is that of its
    end in the nonlinear problem.
    """

    method, can_revise = "rti", True

    def __init__(
        self, problem: NonlinearProgram, starts: StartingPoints, steps: Steps, qp_run: Run, tol: float, polishes: bool
    ) -> None:
        self._problem = problem
        self._starts = starts
        self._steps = steps
        self._qp_run = qp_run
        self._tol = tol
        self._polishes = polishes
        self._has_curvature = problem.has_curvature
        self._newton = ActiveSetNewton(problem, steps)
        self.origin, self.travel = self._newton.origin, self._newton.travel
        self.error = math.nan

    def revise(self, has_new_matrices: bool) -> None:
        self._steps.revise()
        self._qp_run.revise(has_new_matrices)

    def solve(self, load: Callable[[StartingPoints, Steps], bool] = begin) -> Status:
        """`load` linearises about a point, finds its residuals, and says whether the program is finite there."""
        self.iterations = 0
        is_solved = False
        if not load(self._starts, self._steps):
            self.advice = NOT_FINITE
            return Status.NUMERICAL_ERROR
        if self._polishes:
            if self._has_curvature:
                self._steps.curve()
            is_solved = self._newton.solve_subproblem(self._tol)
            self.iterations = self._newton.factorisations
            if not is_solved:
                load(self._starts, self._steps)
        if not is_solved and (status := self._solve_qp()) is not Status.SOLVED:
            return status
        self.error = self._steps.check()
        if math.isnan(self.error):
            self.advice = 'The step of the real-time iteration ends where the model is not finite. Try solver="auto".'
            return Status.NUMERICAL_ERROR
        return _APPROXIMATE

    def _solve_qp(self) -> Status:
        problem, run = self._problem, self._qp_run
        n = len(self.origin)
        self._steps.measure()
        self._steps.curve()
        if problem.has_curvature and not problem.make_convex():
            self.advice = NOT_FINITE
            return Status.NUMERICAL_ERROR
        self.origin[:] = problem.iterate.point[:n]
        problem.qp.guess[:] = problem.iterate.multipliers
        problem.complete_qp()
        run.refresh()
        status = run.solve()
        self.iterations += run.iterations
        self.advice = run.advice
        self._starts.fix_initial_state()
        if status is Status.SOLVED:
            moved = (problem.iterate.point[:n] - self.origin) * problem.program.inverse_unit[:n]
            self.travel.distance = float(np.abs(moved).max())
        return status
