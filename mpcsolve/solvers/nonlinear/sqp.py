"""Full steps from the last plan, and the interior-point method when those do not converge."""

import math
from dataclasses import dataclass, field

from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.fallback_solver import FallbackRun
from mpcsolve.solvers.nonlinear.full_steps import ActiveSetNewton
from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.two_phase import NOT_FINITE
from mpcsolve.solvers.solver_contract import Run

_MAX_ITER = 100
_FEW = 3  # a solution within so many iterations is near the last one
_SOLVED = Status.SOLVED


@dataclass(frozen=True)
class SQP(NonlinearSolver):
    """Sequential quadratic programming on the active set: the fastest way to converge in closed loop.

    It takes full steps, so it needs a start near the solution, such as the last plan. `solver="auto"` is `SQP()` for a
    nonlinear problem.

    Parameters
    ----------
    fallback : NonlinearInteriorPoint or None, default=NonlinearInteriorPoint()
        Takes over when the steps stop contracting. With None there is no method with a line search to turn to.

    Raises
    ------
    ValueError
        If `fallback` has another type.

    See Also
    --------
    NonlinearInteriorPoint : Needs no good start.
    RTI : Solves only one QP per step.

    Examples
    --------
    >>> from mpcsolve import MPCController, NonlinearModel
    >>> from mpcsolve.solvers import SQP
    >>> model = NonlinearModel(lambda x, u: [u[0] - x[0] ** 3], n_states=1, n_inputs=1, dt=0.1)
    >>> mpc = MPCController(horizon=10, Q=1.0, R=1.0, solver=SQP()).fit(model)
    >>> mpc.step([0.2]).round(2)
    array([-0.14])
    >>> mpc.solution_.method
    'sqp'
    """

    fallback: NonlinearInteriorPoint | None = field(default_factory=NonlinearInteriorPoint)

    def __post_init__(self) -> None:
        if not isinstance(self.fallback, NonlinearInteriorPoint | None):
            raise ValueError(f"fallback must be None or a NonlinearInteriorPoint object, got {self.fallback!r}")

    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        return self._prepare_on(Steps(problem, backend), problem, starts, tol, max_iter)

    def _prepare_on(
        self, steps: Steps, problem: NonlinearProgram, starts: StartingPoints, tol: float, max_iter: int | None
    ) -> Run:
        first = _SQPRun(problem, starts, steps, tol, max_iter or _MAX_ITER)
        if self.fallback is None:
            return first
        return FallbackRun(first, self.fallback._prepare_on(steps, problem, starts, tol, max_iter))


class _SQPRun(Run):
    method, can_revise = "sqp", True

    def __init__(
        self, problem: NonlinearProgram, starts: StartingPoints, steps: Steps, tol: float, max_iter: int
    ) -> None:
        self._newton = ActiveSetNewton(problem, steps)
        self._starts = starts
        self._steps = steps
        self._tol, self._max_iter = tol, max_iter

    def revise(self, has_new_matrices: bool) -> None:
        self._steps.revise()

    def solve(self) -> Status:
        self.iterations = 0
        if not begin(self._starts, self._steps, may_extrapolate=True):
            self.advice = NOT_FINITE
            return Status.NUMERICAL_ERROR
        try:
            is_solved = self._newton.converge(self._tol, self._max_iter)
        finally:
            self.iterations = self._newton.iterations
        if is_solved and self._starts.renew_units(self.iterations > _FEW):
            is_solved = self._steps.check() <= self._tol or self._converge_again()
        # The last factorisation has shown that this is a minimum, unless it had the zero multipliers of a cold start.
        if is_solved and (self._starts.has_plan or not self._newton.is_saddle()):
            return _SOLVED
        self._steps.restart()
        self.advice = 'Full steps did not converge from this start. Try solver="auto".'
        return Status.MAX_ITER if self.iterations == self._max_iter else Status.NUMERICAL_ERROR

    def _converge_again(self) -> bool:
        try:
            return self._newton.converge(self._tol, self._max_iter - self.iterations)
        finally:
            self.iterations += self._newton.iterations


def begin(starts: StartingPoints, steps: Steps, may_extrapolate: bool = False) -> bool:
    """Load the first start at which the program is finite, and find its residuals. False if there is none."""
    steps.begin_warm()
    if starts.has_plan:
        if not math.isnan(steps.fill_residuals() if starts.load_plan(may_extrapolate) else steps.check(False)):
            return True
        starts.load_plan()
        if not math.isnan(steps.check(False)):
            return True
    steps.restart()
    return any(not math.isnan(steps.check()) for _ in starts.cold_starts())
