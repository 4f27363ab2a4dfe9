"""The interior-point method for nonlinear programs: Algorithm 5.3 of Deng's thesis, from one start after another.

The first phase solves the barrier problem for a fixed μ, and its solution starts the next sample. The second lowers μ.
A solve that jams is repeated by the penalty method, and one that fails or ends at a saddle starts anew elsewhere.
"""

import math
from collections.abc import Iterator

from mpcsolve._base.status import Status
from mpcsolve.solvers.nonlinear.barrier import BarrierMethod
from mpcsolve.solvers.nonlinear.central_path import CentralPath, PathOptions
from mpcsolve.solvers.nonlinear.elastic import PenaltyMethod
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, StartingPoints
from mpcsolve.solvers.polish import BestIterate
from mpcsolve.solvers.solver_contract import Run

_MAX_ITER = 2000
_ASTRAY = 1e-3  # a method that jams with a larger primal error has gone astray, and its iterate is of no use
_GENTLER = 0.01  # share of the usual μ for the last starts, in case the barrier has pushed the plan astray
_ADVICE = {
    Status.MAX_ITER: (
        "The method ran out of iterations. Raise max_iter, give x_guess and u_guess, or bound the inputs."
    ),
    Status.UNBOUNDED: "The cost falls without limit. Bound the inputs, or give them a weight.",
    Status.NUMERICAL_ERROR: (
        "The interior-point method stopped making progress. A function may have a kink at the solution, as abs has at "
        "zero, or end there, as sqrt does. Try smooth functions, bounds that keep the states where they are defined, "
        "x_guess and u_guess, a reverse integrator for a stiff plant, or a larger tol."
    ),
}
NOT_FINITE = (
    "The model, a cost or a constraint, or one of their derivatives, is not finite at the starting point. Bound the "
    "states and inputs to where they are defined, or give x_guess and u_guess."
)


class _Centre:
    """The end of a first phase, with what a lagged backend knew then."""

    def __init__(self, starts: StartingPoints, steps: Steps) -> None:
        self._memory, self.is_known = starts.new_memory(), False
        self._lagged = steps.lagged_memory
        self._copy = self._lagged.copy()

    def keep(self) -> None:
        self._memory.keep()
        self._copy[:], self.is_known = self._lagged, True

    def load(self) -> None:
        self._memory.load()
        self._lagged[:] = self._copy


class InteriorPointRun(Run):
    method, can_revise = "interior_point", True

    def __init__(
        self,
        options: PathOptions,
        problem: NonlinearProgram,
        starts: StartingPoints,
        steps: Steps,
        tol: float,
        max_iter: int | None,
    ) -> None:
        self._problem = problem
        self._starts = starts
        self._steps = steps
        self._tol = tol
        self._max_iter = max_iter or _MAX_ITER
        self._final = float(options.final_barrier or 0.0)
        self._barrier = BarrierMethod(problem, steps, options.line_search)
        self._path = CentralPath(options, problem, steps, tol, self._max_iter)
        self._penalty = PenaltyMethod(problem, steps, self._path, self._barrier, tol)
        self._best, self._first = BestIterate(problem.qp), BestIterate(problem.qp)
        self._centre, self._next_centre = _Centre(starts, steps), _Centre(starts, steps)

    @property
    def iterations(self) -> int:
        return self._path.iterations

    @iterations.setter
    def iterations(self, count: int) -> None:
        self._path.iterations = count

    def revise(self, has_new_matrices: bool) -> None:
        self._steps.revise()
        self._barrier.revise()

    def accept(self) -> None:
        self._centre, self._next_centre = self._next_centre, self._centre

    def forget(self) -> None:
        self._centre.is_known, self._path.polished = False, None

    def solve(self) -> Status:
        """Try one start after another. A saddle point or local infeasibility stands if none does better.

        Where scattered starts lead is a matter of chance, so all of them are tried.
        """
        iterate = self._problem.iterate
        best, path = self._best, self._path
        path.iterations = 0
        path.is_warm = self._starts.has_plan
        self._next_centre.is_known = False
        status, self.advice = Status.NUMERICAL_ERROR, NOT_FINITE
        cost = math.inf
        standing: Status | None = None
        for error, mu, is_scattered in self._starting_points():
            if standing is Status.SOLVED and not is_scattered:
                continue
            status = self._attempt(error, mu)
            if status is Status.SOLVED:
                if not is_scattered and (path.is_polished or not path.polisher.is_saddle()):
                    return status
                if iterate.cost < cost:
                    standing, cost = status, iterate.cost
                    best.save(error)
            elif status is Status.INFEASIBLE and standing is None:
                standing = status
                best.save(error)
            elif status is Status.APPROXIMATE or status is Status.UNBOUNDED:
                return status
            if path.iterations >= self._max_iter:
                break
        while not standing and status is Status.MAX_ITER and path.iterations < self._max_iter:
            # The last start has the iterations that the others have left.
            status = self._attempt(self._steps.check(), path.first_barrier(_GENTLER))
        if standing:
            return self._return_to(standing)
        if status is Status.MAX_ITER and not self._problem.is_exact:
            self.advice += ' Gauss-Newton steps are slow where the cost stays large: try hessian="exact".'
        return status

    def _return_to(self, standing: Status) -> Status:
        """Later starts may have brought other units, in which a solution has to be one too."""
        self._best.restore()
        self._steps.check()
        if standing is Status.SOLVED:
            self._steps.curve()
            self._starts.renew_units(True)
            self._path.begin_attempt()
            standing = self._descend_again()
        self.advice = _ADVICE.get(standing, "")
        return standing

    def _starting_points(self) -> Iterator[tuple[float, float, bool]]:
        """Load each start. If the program is finite there, yield its error, the first μ and whether it is scattered."""
        starts, steps = self._starts, self._steps
        if starts.has_plan:
            steps.begin_warm()
            starts.load_plan()
            starts.fix_initial_state()
            error = steps.check()
            mu = self._path.first_barrier()  # at the centre, μ would feed on its own effect
            if self._centre.is_known and (error > self._tol or self._final):
                self._centre.load()
                starts.fix_initial_state()
                error = steps.check()
            if not math.isnan(error + mu):
                yield error, mu, False
        for is_scattered in starts.cold_starts():
            steps.restart()
            if not math.isnan(error := steps.check()):
                yield error, self._path.first_barrier(_GENTLER if is_scattered else 1.0), is_scattered

    def _attempt(self, error: float, mu: float) -> Status:
        self._path.begin_attempt()
        status = self._descend(error, mu)
        if status is Status.SOLVED and self._starts.renew_units(True):
            status = self._descend_again()
        self.advice = _ADVICE.get(status, "")
        return status

    def _descend(self, error: float, mu: float) -> Status:
        """From the iterate, which has this error."""
        self._path.is_polished = False
        if error <= self._tol and not self._final:
            return Status.SOLVED
        self._first.save(error)
        status = self._path.follow(self._barrier, mu, self._final, at_centre=self._next_centre.keep)
        if status is not Status.NUMERICAL_ERROR:
            return status
        if self._problem.iterate.primal_error > _ASTRAY:
            self._first.restore()
        return self._penalty.solve()

    def _descend_again(self) -> Status:
        """From a solution that was found in other units."""
        if (error := self._steps.check()) > self._tol and self._path.polish_or_stay():
            return Status.SOLVED
        return self._descend(error, self._path.first_barrier())
