"""The quadratic penalty method, for a program at whose hard rows the barrier method is stuck.

With the rows elastic, every linearisation is feasible and the multipliers stay bounded, also where constraints are
redundant. As the penalty rises, the plan tends to a solution or to a local minimum of the violation.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.solvers.nonlinear.barrier import BarrierMethod
from mpcsolve.solvers.nonlinear.central_path import CentralPath
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram

_WEIGHTS = 1e2, 1e4, 1e6, 1e8, 1e10, 1e12  # in natural units
_DECISIVE = 1e6  # from this weight on, a violation that stays is the least nearby
# A weight is too low once it pays to let the violation triple, beyond this share of the cost's gradient.
_STRAY = 0.1
# For each weight, μ starts at these shares of the problem's squared size until a solve does not jam, and ends at that.
_FIRST_BARRIERS, _LAST_BARRIER = (1e-3, 1e-3, 1.0), 1e-8


class ElasticRows:
    """All hard rows but the bounds of inputs, which can always be met."""

    def __init__(self, problem: NonlinearProgram) -> None:
        self._rows, self._iterate = problem.program.rows, problem.iterate
        self.index = np.setdiff1d(np.flatnonzero(np.isinf(self._rows.soft_l1)), problem.qp.certificate.input_bound)

    @contextmanager
    def penalised(self, weight: float) -> Iterator[None]:
        """A violation of one unit costs half the `weight`."""
        rows, index = self._rows, self.index
        try:
            rows.soft[index], rows.soft_l1[index] = weight / rows.unit[index] ** 2, 0.0
            yield
        finally:
            rows.soft[index], rows.soft_l1[index] = 0.0, np.inf

    def violation(self) -> float:
        """Of the iterate, as a Euclidean norm in units."""
        rows, values = self._rows, self._iterate.values
        excess = np.maximum(np.maximum(values - rows.upper, rows.lower - values), 0.0) / rows.unit
        return min(math.hypot(*excess[self.index]), 1e100)


class PenaltyMethod:
    """`hard` is the method for the program as it is."""

    def __init__(
        self, problem: NonlinearProgram, steps: Steps, path: CentralPath, hard: BarrierMethod, tol: float
    ) -> None:
        self._iterate, self._steps, self._path, self._hard, self._tol = problem.iterate, steps, path, hard, tol
        n = problem.qp.n_variables
        self._costates, self._defects = problem.iterate.point[n:], problem.iterate.residual[n:]
        self._inverse_unit = problem.program.inverse_unit[n:]
        self._rows = ElasticRows(problem)
        with self._rows.penalised(1.0):
            by_filter, by_merit = (BarrierMethod(problem, steps, rule) for rule in ("filter", "merit"))
        self._methods = by_filter, by_merit, by_filter

    def solve(self) -> Status:
        """From the iterate, raise the penalty until there are no violations, or until that no longer reduces them."""
        steps, path, iterate = self._steps, self._path, self._iterate
        steps.restart()
        self._scale_multipliers(0.0)  # a jammed method leaves huge ones behind
        if math.isnan(steps.check()):
            return Status.NUMERICAL_ERROR
        violation, distance = math.inf, path.distance()
        self._harmless = _STRAY * iterate.gradient_norm
        for weight in _WEIGHTS:
            with self._rows.penalised(weight):
                status = self._minimise(weight, distance if violation == math.inf else None)
            if status is Status.UNBOUNDED and (math.isnan(steps.check()) or iterate.primal_error > self._tol):
                violation = math.inf  # the cost falls faster than this penalty grows
                continue
            if status not in (Status.SOLVED, Status.APPROXIMATE):
                return status
            path.is_polished = False
            if steps.check() <= self._tol:
                return Status.SOLVED
            previous, violation = violation, self._rows.violation()
            if violation < 0.1 * previous and path.polish_or_stay():
                return Status.SOLVED
            if iterate.primal_error <= self._tol:
                return self._finish(weight)
            if violation > 0.99 * previous and weight >= _DECISIVE:
                return Status.INFEASIBLE
            if violation > 0.5 * previous:  # it outweighs the cost, so the plan stays and the multipliers grow
                self._scale_multipliers(_WEIGHTS[1] / _WEIGHTS[0])
        return Status.NUMERICAL_ERROR

    def _minimise(self, weight: float, distance: float | None) -> Status:
        """With the rows penalised. Without a `distance`, the iterate is the solution for the weight before."""
        steps, path, status = self._steps, self._path, Status.NUMERICAL_ERROR
        steps.check()
        self._farthest, self._first_cost = math.inf, self._iterate.cost
        self._has_strayed()
        if distance is None and path.polish_or_stay():
            return Status.SOLVED
        for method, share in zip(self._methods, _FIRST_BARRIERS, strict=True):
            if status is Status.NUMERICAL_ERROR and not math.isnan(steps.check()):
                missed = min(math.hypot(self._rows.violation(), *(self._defects * self._inverse_unit)), 1e100)
                penalty = weight * missed**2 / max(len(self._rows.index), 1)
                size = max(min(self._iterate.gradient_norm, 1e100) ** 2 + penalty + (distance or 0.0) ** 2, 1e-97)
                method.revise()
                method.line.stiffness = weight / _WEIGHTS[0]
                status = path.follow(method, share * size, enough=_LAST_BARRIER * size, has_strayed=self._has_strayed)
                if status is Status.NUMERICAL_ERROR:
                    self._scale_multipliers(0.0)
        return status

    def _finish(self, weight: float) -> Status:
        """From a feasible point near the solution. With redundant rows, only a penalty keeps multipliers small."""
        steps, path, method = self._steps, self._path, self._methods[0]
        with self._rows.penalised(weight):
            steps.check()
            path.follow(method, method.line.mu)
        if (error := steps.check()) <= self._tol:
            return Status.SOLVED
        return Status.NUMERICAL_ERROR if math.isnan(error) else path.follow(self._hard, 1e-4 * path.first_barrier())

    def _has_strayed(self) -> bool:
        """Mending the dynamics may turn their defects into violations."""
        violation, defects = self._rows.violation(), np.abs(self._defects * self._inverse_unit).sum()
        self._farthest = min(self._farthest, max(self._harmless, 3 * (violation + defects)))
        return violation > self._farthest and self._iterate.cost < self._first_cost

    def _scale_multipliers(self, factor: float) -> None:
        self._iterate.multipliers[:] *= factor
        self._costates *= factor
