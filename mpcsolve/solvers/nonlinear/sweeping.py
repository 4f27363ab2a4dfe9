"""Any nonlinear solver on the Jacobi backend, whose sweeps are then its iterations."""

from collections.abc import Callable
from typing import Any

from mpcsolve.backends.contract import NewtonStepBackend, NewtonSystem
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.sweeps.system import Course, OutOfSweeps, SweepSystem
from mpcsolve.kernels.optimality import Iterate
from mpcsolve.solvers.contract import SUCCESSES, Run, Status

_MAX_SWEEPS = 20_000
# A Newton step leaves this share of its residual, or more if that will meet the tolerance.
_FORCING, _LOOSEST, _MARGIN = 1e-3, 0.3, 0.1
_OUT_OF_SWEEPS = (
    "The Jacobi method ran out of sweeps. Raise max_iter or tol. It converges faster with a shorter horizon, a larger R "
    'and soft limits on the states; backend="riccati" does not depend on those.'
)


class _OnCourse(NewtonStepBackend):
    """The systems that one solver prepares, all on one course."""

    def __init__(self, options: Jacobi, course: Course) -> None:
        self._options, self._course, self.systems = options, course, list[SweepSystem]()

    def prepare(self, problem: Any) -> NewtonSystem:
        self.systems.append(system := SweepSystem(problem, self._options))
        system.course = self._course
        return system


class SweepingRun(Run):
    """The regularisation that a solve has needed is kept for the next one, if its plan is accepted."""

    def __init__(
        self,
        prepare: Callable[[NewtonStepBackend], Run],
        options: Jacobi,
        iterate: Iterate,
        tol: float,
        max_iter: int | None,
    ) -> None:
        def accuracy() -> float:
            error = max(iterate.primal_error, iterate.dual_error, iterate.gap_error)
            return max(_FORCING, min(_MARGIN * tol / error, _LOOSEST)) if error > tol else _FORCING

        self._course, self._share = Course(accuracy, limit=max_iter or _MAX_SWEEPS), 0.0
        self._run = prepare(backend := _OnCourse(options, self._course))
        self._systems = backend.systems

    def solve(self) -> Status:
        course, run = self._course, self._run
        course.sweeps, course.complaint, course.share = 0, "", self._share
        try:
            status, self.advice = run.solve(), run.advice
        except OutOfSweeps:
            status, self.advice = Status.MAX_ITER, _OUT_OF_SWEEPS
        finally:
            self.iterations, self.method = course.sweeps, run.method
        if status not in SUCCESSES:
            self.advice = course.complaint or self.advice
            for system in self._systems:
                system.restart()
        return status

    def accept(self) -> None:
        self._share = self._course.share
        self._run.accept()

    def forget(self) -> None:
        self._share = 0.0
        self._run.forget()
        for system in self._systems:
            system.restart()
