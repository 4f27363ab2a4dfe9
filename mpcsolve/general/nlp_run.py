"""The nonlinear interior-point loop, in rounds.

A controller's solves stay near the point where its units were found. A general program may travel through many orders
of magnitude. So a round ends when the units have gone stale, or after ever more iterations, and the next finds others.
"""

import math
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.general.nlp_start import Start
from mpcsolve.general.settings import Settings
from mpcsolve.solvers import NonlinearInteriorPoint
from mpcsolve.solvers.contract import Status
from mpcsolve.solvers.deadline import OutOfTime

_MAX_ITER, _FIRST_ROUND = 3000, 100
_RETRIES = 2  # after a breakdown
# Units are stale when the cost has become so much flatter or steeper, after the first few iterations.
_FLATTER, _STEEPER, _SETTLING = 1e-9, 1e6, 5
_FAR = 1e15


class _Stale(Exception):
    pass


class Rounds:
    def __init__(self, problem: GeneralNLP, settings: Settings) -> None:
        self._problem, self._settings, self._most = problem, settings, settings.max_iter or _MAX_ITER
        self.iterations, self.advice = 0, ""

    def solve(self, x0: Array) -> Status:
        """A stationary point that is dearer than a feasible one on the way may be a saddle. It then goes on there."""
        problem, iterate = self._problem, self._problem.iterate
        status = self._descend(x0)
        (cost, lowest), found = problem.lowest, (iterate.point.copy(), iterate.multipliers.copy())
        if status is Status.SOLVED and cost < (first := iterate.cost) - 1e-3 * max(abs(first), problem.cost_scale):
            other = self._descend(lowest) if self.iterations < self._most else None
            is_far_better = (
                iterate.primal_error <= self._settings.tol and iterate.cost < first - 0.5 * abs(first) - 1e-3
            )
            if other and (is_far_better or (other is Status.SOLVED and iterate.cost < first)):
                return other
            (iterate.point[:], iterate.multipliers[:]), problem.lowest = found, (math.inf, lowest)
            self._measure()
        return status

    def _descend(self, x0: Array) -> Status:
        allowed, retries, point = _FIRST_ROUND, _RETRIES, self._problem.iterate.point
        while True:
            status, x0 = self._round(x0, min(allowed, self._most - self.iterations)), point
            is_finite = not math.isnan(self._measure())
            if status is Status.UNBOUNDED and np.abs(point).max() < _FAR:  # a steep cost, which a bound may yet stop
                status = None
            allowed, retries = allowed * (1 + (status is Status.MAX_ITER)), retries - (status is Status.NUMERICAL_ERROR)
            # The least regularisation stops wild steps, but holds back a badly scaled problem. Slow rounds alternate.
            self._problem.qp.is_definite ^= status is Status.MAX_ITER
            goes_on = status in (None, Status.MAX_ITER) or (status is Status.NUMERICAL_ERROR and retries >= 0)
            if not (goes_on and is_finite and self.iterations < self._most):
                return status or Status.MAX_ITER

    def _round(self, x0: Array, limit: int) -> Status | None:
        """None if the units have gone stale."""
        problem: Any = self._problem
        start: Any = Start(problem, x0, self._settings.backend)
        if not self.iterations:
            problem.cost_scale, problem.row_scale = start.scales
        run = NonlinearInteriorPoint()._prepare_nonlinear(
            problem, start, self._settings.backend, self._settings.tol, limit
        )
        first, cost = self._steepness(), problem.functions.cost[0]

        def watch() -> None:
            is_onward = run.iterations > _SETTLING and problem.is_hard and problem.functions.cost[0] < cost
            if is_onward and not _FLATTER * first < self._steepness() < _STEEPER * first:
                raise _Stale

        problem.watch = watch if first else lambda: None
        try:
            return run.solve()
        except _Stale:
            return None
        except OutOfTime:
            return Status.TIME_LIMIT
        finally:
            self.iterations, self.advice = self.iterations + run.iterations, run.advice

    def _steepness(self) -> float:
        """In the present units. Curvature counts up to one, since more may come from the multipliers alone."""
        functions, unit = self._problem.functions, self._problem.program.unit
        slope = np.abs(functions.gradient * unit).max()
        return float(max(slope, min(np.abs(functions.hessian.diagonal() * unit**2).max(), 1.0)))

    def _measure(self) -> float:
        self._problem.ceiling = math.inf
        self._problem.linearise()
        return self._problem.measure()
