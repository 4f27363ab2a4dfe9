"""General programs whose functions have kinks; see `solvers.nonlinear.kinks`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.general.nlp_check import Sizes
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.general.nlp_run import Rounds
from mpcsolve.general.nlp_sizes import fitted_sizes
from mpcsolve.general.nlp_start import Start
from mpcsolve.problems.stage_kinks import KinkedFunction, KinkTable
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.full_steps import ActiveSetNewton
from mpcsolve.solvers.nonlinear.kinks import KinkMethod
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.probes import Escape, Probe, Snapshot
from mpcsolve.symbolic.graph import LOCK, Graph
from mpcsolve.symbolic.kink_smoothing import find_kinks, smooth

_PATIENCE, _ROUND, _FULL_STEPS, _MAX_ITER = 100, 300, 20, 3000  # iterations
_ESCAPES = 8


class KinkedRounds:
    """As `Rounds`, for a problem whose functions have this graph. `build` gives the problem for other functions.

    The functions are tried as they are, then smoothed, and then as they are with all their iterations. A solution
    seldom lies at the zero of a vector's norm, so with no other kinks the first try is not cut short.
    """

    def __init__(
        self, problem: GeneralNLP, graph: Graph, build: Callable[[Functions], GeneralNLP], options: Options
    ) -> None:
        self._problem: Any = problem
        self._graph, self._build, self._options = graph, build, options
        self._is_hurried = any(len(kink.entries) == 1 for kink in find_kinks(graph).values())
        self.iterations, self.advice = 0, ""

    def solve(self, x0: Array) -> Status:
        point, status = self._problem.iterate.point, self._descend(x0)
        for _ in range(_ESCAPES * (status is Status.SOLVED)):
            probe = Probe(self._problem)
            moves = probe.off_concave_kinks()
            if probe.escape(moves, lambda: self._descend(point.copy()), self._options.tol) is not Escape.FOUND:
                break
        return status

    def _descend(self, x0: Array) -> Status:
        self._renew_limit()
        status = self._follow(self._problem, x0, _PATIENCE if self._is_hurried else self._most)
        self._renew_limit()
        if status in (Status.SOLVED, Status.UNBOUNDED, Status.TIME_LIMIT) or self.iterations >= self._most:
            return status
        try:
            if self._solve_smoothed(x0) is Status.SOLVED:
                return Status.SOLVED
        except OutOfTime:
            return Status.TIME_LIMIT
        self._renew_limit()
        return self._follow(self._problem, x0, self._most) if self._is_hurried else status

    def _renew_limit(self) -> None:
        """The user's limit is for all tries together, and the default for each."""
        self._most = self._options.max_iter or self.iterations + _MAX_ITER

    def _follow(
        self, problem: GeneralNLP, x0: Array, limit: int, line_search: str = "filter", sizes: Sizes | None = None
    ) -> Status:
        if (left := self._most - self.iterations) <= 0:
            return Status.MAX_ITER
        rounds = Rounds(problem, self._options._replace(max_iter=min(limit, left)), line_search)
        status = rounds.solve(x0, sizes)
        self.iterations, self.advice = self.iterations + rounds.iterations, rounds.advice
        return status

    def _solve_smoothed(self, x0: Array) -> Status:
        """Only a solution replaces the iterate of the problem itself."""
        problem, (smoothed, kinks) = self._problem, self._smoothed
        x0 = x0.clip(*smoothed.bounds)
        kinks.tune(np.zeros(len(kinks.owner)), np.zeros(len(kinks.family)))
        smoothed.sizes = self._sizes = sizes = fitted_sizes(smoothed, x0)
        next(Start(smoothed, x0, sizes.x, self._options.backend).cold_starts())
        method, self._is_near = KinkMethod(smoothed, kinks, self._options.tol, min(sizes.cost, 1.0)), False
        if (status := method.solve(self._solve_round, is_warm=False)) is Status.SOLVED:
            solution, problem.last_cost = Snapshot(smoothed, problem.iterate), math.nan
            solution.restore()
            problem.linearise()
            problem.measure()
            solution.restore_measures()
        return status

    def _solve_round(self) -> Status:
        """After a solved round, full steps are quickest."""
        (smoothed, _), options = self._smoothed, self._options
        x0, smoothed.last_cost, smoothed.watch = smoothed.iterate.point.copy(), math.nan, lambda: None
        smoothed.lowest = math.inf, x0
        if self._is_near and not math.isnan((steps := Steps(smoothed, options.backend)).check()):
            newton = ActiveSetNewton(smoothed, steps)
            is_solved = newton.converge(options.tol, min(_FULL_STEPS, self._most - self.iterations))
            self.iterations += newton.iterations
            if is_solved:
                return Status.SOLVED
        status = self._follow(smoothed, x0, _ROUND, "merit", self._sizes)
        if status is Status.TIME_LIMIT:
            raise OutOfTime
        self._is_near = status is Status.SOLVED
        return status

    @cached_property
    def _smoothed(self) -> tuple[Any, KinkTable]:
        smoothed = smooth(self._graph)
        tuning = np.zeros((1, smoothed.function.sizes[-1]))
        with LOCK:
            x, parameters = smoothed.function.symbols()
            outputs = smoothed.function.function(x, parameters)
            functions = Functions(x, outputs[0], outputs[1:, :], (parameters, tuning[0]))
        return self._build(functions), KinkTable([KinkedFunction(smoothed, tuning, lambda point: point[None])])
