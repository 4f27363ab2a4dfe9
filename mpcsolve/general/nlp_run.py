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
_FAR, _ASTRAY = 1e15, 1e4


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
        (cost, lowest), first, found = problem.lowest, iterate.cost, (iterate.point.copy(), iterate.multipliers.copy())
        margin = 1e-3 * max(abs(first), problem.cost_scale)
        if status is not Status.SOLVED or not cost < first - margin:
            return status
        if self.iterations < self._most:
            other = self._descend(lowest, 1e-3 * (first - cost))
            # A failure replaces a solution only if it is far better.
            needed = margin if other is Status.SOLVED else 0.5 * abs(first) + margin
            if iterate.primal_error <= self._settings.tol and iterate.cost < first - needed:
                return other
        if np.abs(found[0]).max() > _ASTRAY * max(np.abs(lowest).max(), 1.0):  # uphill, to where the cost is flat
            status, found = Status.NUMERICAL_ERROR, (problem.lowest[1], 0 * found[1])
        (iterate.point[:], iterate.multipliers[:]), problem.lowest = found, (math.inf, lowest)
        self._measure(status)
        return status

    def _descend(self, x0: Array, barrier: float | None = None) -> Status:
        """A small first `barrier` keeps the iterates from being pushed far uphill."""
        allowed, retries, point = _FIRST_ROUND, _RETRIES, self._problem.iterate.point
        while True:
            status, x0 = self._round(x0, min(allowed, self._most - self.iterations), barrier), point
            is_finite = not math.isnan(self._measure(status))
            if status is Status.UNBOUNDED and self._may_be_stopped():
                status = None
            allowed, retries = allowed * (1 + (status is Status.MAX_ITER)), retries - (status is Status.NUMERICAL_ERROR)
            # The least regularisation stops wild steps, but holds back a badly scaled problem. Slow rounds alternate.
            self._problem.qp.is_definite ^= status is Status.MAX_ITER
            goes_on = status in (None, Status.MAX_ITER) or (status is Status.NUMERICAL_ERROR and retries >= 0)
            if not (goes_on and is_finite and self.iterations < self._most):
                return status or Status.MAX_ITER

    def _round(self, x0: Array, limit: int, barrier: float | None) -> Status | None:
        """None if the units have gone stale."""
        problem: Any = self._problem
        start: Any = Start(problem, x0, self._settings.backend)
        if not self.iterations:
            problem.cost_scale, problem.row_scale = start.scales
        run = NonlinearInteriorPoint(barrier=barrier and max(barrier, 1e-99))._prepare_nonlinear(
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

    def _may_be_stopped(self) -> bool:
        """Whether a cost that has become huge may only be steep, with a limit ahead."""
        problem, gradient = self._problem, self._problem.functions.gradient
        steepest, has_constraints = np.abs(gradient).argmax(), problem.rows.n_bounds < len(problem.limited)
        is_bounded = math.isfinite(problem.bounds[int(gradient[steepest] < 0)][steepest])
        return is_bounded or (has_constraints and np.abs(problem.iterate.point).max() < _FAR)

    def _measure(self, status: Status | None) -> float:
        self._problem.linearise()
        self._problem.last_cost = self._problem.functions.cost[0] if status is Status.SOLVED else math.nan
        return self._problem.measure()
