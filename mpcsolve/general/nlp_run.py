"""The nonlinear interior-point loop, in rounds.

A controller's solves stay near the point where its units were found. A general program may travel through many orders
of magnitude. So a round ends when the units have gone stale, or after ever more iterations, and the next finds others.
"""

import math
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.general.nlp_check import Sizes
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.general.nlp_sizes import fitted_sizes, plain_sizes
from mpcsolve.general.nlp_start import Start
from mpcsolve.solvers import NonlinearInteriorPoint
from mpcsolve.solvers.deadline import OutOfTime

_MAX_ITER, _FIRST_ROUND = 3000, 500
_RETRIES = 2  # after a breakdown
# Units are stale when the cost has become so much flatter or steeper, after the first few iterations.
_FLATTER, _STEEPER, _SETTLING = 1e-9, 1e6, 5
_FAR, _RUNAWAY, _ASTRAY = 1e15, 1e7, 1e4  # in sizes
_MEAN_MISFIT, _WORST_MISFIT = 1.5, 4.0  # decades between plausible plain sizes and the fitted ones
_FINAL, _VERDICTS = (Status.SOLVED, Status.TIME_LIMIT), (Status.INFEASIBLE, Status.UNBOUNDED)


class _Stale(Exception):
    pass


class Rounds:
    def __init__(self, problem: GeneralNLP, options: Options, line_search: str = "filter") -> None:
        self._problem = problem
        self._options = options
        self._most = options.max_iter or _MAX_ITER
        self._line_search = line_search
        self.iterations = 0
        self.advice = ""

    def solve(self, x0: Array, sizes: Sizes | None = None) -> Status:
        """Steps are measured in plain sizes if those are plausible, or else in fitted ones. After a failure they swap.

        The check always has the fitted sizes. Unless they are given, they are those at `x0`.
        """
        problem = self._problem
        self._x0 = x0 = x0.clip(*problem.bounds)
        problem.sizes = self._sizes = sizes or fitted_sizes(problem, x0)
        self._is_plain = is_plain = self._are_plain_sizes_plausible(x0)
        self._limit = max(2 * self._most // 3, min(self._most, _FIRST_ROUND))
        status = self._find_minimum()
        is_unbounded = status is Status.UNBOUNDED and not self._has_constraints
        if status in _FINAL or is_unbounded or self.iterations >= self._most:
            return status
        found, advice = self._saved(), self.advice
        self._limit, self._is_plain = self._most, not is_plain
        if (other := self._find_minimum()) in _FINAL or (other in _VERDICTS and status not in _VERDICTS):
            return other
        self.advice = advice
        self._restore(found, status)
        return status

    def _find_minimum(self) -> Status:
        """A stationary point that is dearer than a feasible one on the way may be a saddle. It then goes on there."""
        problem, iterate = self._problem, self._problem.iterate
        problem.sizes = self._sizes
        problem.lowest = math.inf, self._x0
        problem.qp.is_definite = False
        status = self._descend(self._x0)
        cost, lowest = problem.lowest
        first = iterate.cost
        found = self._saved()
        margin = 1e-3 * max(abs(first), min(problem.sizes.cost, 1.0))
        if status in (Status.MAX_ITER, Status.NUMERICAL_ERROR) and cost < first:
            self._restore((lowest, 0 * found[1], found[2]), status)
        if status is not Status.SOLVED or not cost < first - margin:
            return status
        if self.iterations < self._limit:
            other = self._descend(lowest, 1e-3 * (first - cost))
            # A failure replaces a solution only if it is far better.
            needed = margin if other is Status.SOLVED else 0.5 * abs(first) + margin
            if iterate.primal_error <= self._options.tol and iterate.cost < first - needed:
                return other
        if self._distance(found[0]) > _ASTRAY * max(self._distance(lowest), 1.0):  # uphill, to where the cost is flat
            status, found = Status.NUMERICAL_ERROR, (problem.lowest[1], 0 * found[1], found[2])
        problem.lowest = math.inf, lowest
        self._restore(found, status)
        return status

    def _descend(self, x: Array, barrier: float | None = None) -> Status:
        """A small first `barrier` keeps the iterates from being pushed far uphill."""
        problem = self._problem
        allowed = _FIRST_ROUND
        retries = _RETRIES
        travel = 0 * x
        while True:
            status = self._round(x, travel, min(allowed, self._limit - self.iterations), barrier)
            is_finite = not math.isnan(self._measure(status))
            travel = np.abs(problem.iterate.point - x) * (status is None or status is Status.UNBOUNDED)
            x = problem.iterate.point.copy()
            if status is Status.UNBOUNDED and self._may_be_stopped():
                status = None
            allowed *= 1 + (status is Status.MAX_ITER)
            retries -= status is Status.NUMERICAL_ERROR
            # The least regularisation stops wild steps, but holds back a badly scaled problem. Slow rounds alternate.
            problem.qp.is_definite ^= status is Status.MAX_ITER
            goes_on = status in (None, Status.MAX_ITER) or (status is Status.NUMERICAL_ERROR and retries >= 0)
            is_astray = status is not None and self._distance(x) > _ASTRAY and problem.iterate.primal_error > 1
            if is_astray or not (goes_on and is_finite and self.iterations < self._limit):
                return status or Status.MAX_ITER
            if status is None and not (travel > _RUNAWAY * problem.sizes.x).any():
                problem.sizes = fitted_sizes(problem, x)
                self._is_plain &= self._are_plain_sizes_plausible(x)

    def _round(self, x: Array, travel: Array, limit: int, barrier: float | None) -> Status | None:
        """None if the units have gone stale. A variable that has just run away is given the size of that `travel`."""
        problem: Any = self._problem
        size = plain_sizes(problem, x) if self._is_plain else problem.sizes.x
        size = np.where(travel > _ASTRAY * size, travel, size)
        start: Any = Start(problem, x, size, self._options.backend)
        run = NonlinearInteriorPoint(self._line_search, barrier=barrier and max(barrier, 1e-99))._prepare_nonlinear(
            problem, start, self._options.backend, self._options.tol, limit
        )
        problem.derivatives(x, 0.0)
        first, cost = self._steepness(), problem.functions.cost[0]

        def watch() -> None:
            is_onward = run.iterations > _SETTLING and problem.is_hard and problem.functions.cost[0] < cost
            if is_onward and (
                not _FLATTER * first < self._steepness() < _STEEPER * first
                or (np.abs(problem.iterate.point - x) > _RUNAWAY * size).any()
            ):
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

    def _are_plain_sizes_plausible(self, x: Array) -> bool:
        problem, (lower, upper) = self._problem, self._problem.bounds
        misfit = np.abs(np.log10(plain_sizes(problem, x) / problem.sizes.x))[upper > lower]
        return bool(misfit.max(initial=0.0) < _WORST_MISFIT and misfit.sum() <= _MEAN_MISFIT * len(misfit))

    def _steepness(self) -> float:
        """In the present units. Curvature counts up to one, since more may come from the multipliers alone."""
        functions, program = self._problem.functions, self._problem.program
        gradient = np.abs(functions.gradient * program.unit).max() / program.least_level
        return float(max(gradient, min(np.abs(functions.hessian.diagonal() * program.unit**2).max(), 1.0)))

    @property
    def _has_constraints(self) -> bool:
        return bool(self._problem.rows.n_bounds < len(self._problem.limited))

    def _may_be_stopped(self) -> bool:
        """Whether a cost that has become huge may only be steep, with a limit ahead."""
        problem, gradient = self._problem, self._problem.functions.gradient
        steepest = np.abs(gradient * (problem.iterate.point - self._x0)).argmax()
        is_bounded = math.isfinite(problem.bounds[int(gradient[steepest] < 0)][steepest])
        return is_bounded or (self._has_constraints and self._distance(problem.iterate.point) < _FAR)

    def _distance(self, x: Array) -> float:
        """From the start, in its sizes."""
        return float((np.abs(x - self._x0) / self._sizes.x).max())

    def _saved(self) -> tuple[Array, Array, Sizes]:
        return self._problem.iterate.point.copy(), self._problem.iterate.multipliers.copy(), self._problem.sizes

    def _restore(self, saved: tuple[Array, Array, Sizes], status: Status) -> None:
        self._problem.iterate.point[:], self._problem.iterate.multipliers[:], self._problem.sizes = saved
        self._measure(status)

    def _measure(self, status: Status | None) -> float:
        self._problem.linearise()
        self._problem.last_cost = self._problem.functions.cost[0] if status is Status.SOLVED else math.nan
        return self._problem.measure()
