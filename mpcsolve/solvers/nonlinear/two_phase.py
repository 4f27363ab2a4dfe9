"""A primal-dual interior-point method for nonlinear programs: Algorithm 5.3 of Deng's thesis, with safeguards.

The first phase solves the barrier problem for a fixed μ, and its solution starts the next sample. The second lowers μ.
A solve that jams at hard rows goes on with those rows elastic, and one that fails or ends at a saddle starts anew.
"""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.solvers.contract import Run, Status
from mpcsolve.solvers.nonlinear.active_set import ActiveSetNewton
from mpcsolve.solvers.nonlinear.barrier import BarrierMethod
from mpcsolve.solvers.nonlinear.contract import NonlinearProgram, StartingPoints
from mpcsolve.solvers.nonlinear.elastic import ElasticRows
from mpcsolve.solvers.nonlinear.steps import Steps
from mpcsolve.solvers.polish import BestIterate

if TYPE_CHECKING:
    from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint

_MAX_ITER, _ATTEMPT = 1000, 400  # in all, and from one start
_POLISHING_STEPS = 30
# A solve has jammed after so many steps in a row below this length that have not halved the infeasibility.
_PATIENCE, _SHORT = 15, 0.02
# The prices of elastic rows, over the size of the problem.
_PRICES = 1e2, 1e4, 1e6, 1e8, 1e10
# Their first μ, over the price of a violation of that size. The larger is for an iterate far from its dynamics.
_ELASTIC_BARRIERS = 1e-3, 1.0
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
        options: "NonlinearInteriorPoint",
        problem: NonlinearProgram,
        starts: StartingPoints,
        steps: Steps,
        tol: float,
        max_iter: int | None,
    ) -> None:
        self._options, self._problem, self._starts, self._steps = options, problem, starts, steps
        self._tol, self._max_iter, self._final = tol, max_iter or _MAX_ITER, float(options.final_barrier or 0.0)
        self._barrier = BarrierMethod(problem, steps, options.line_search)
        self._elastic_rows = ElasticRows(problem)
        with self._elastic_rows.priced(1.0):
            self._elastic = [BarrierMethod(problem, steps, rule) for rule in ("filter", "merit")]
        self._costates = problem.iterate.point[problem.qp.n_variables :]
        self._polisher = ActiveSetNewton(problem, steps)
        self._best = BestIterate(problem.qp)
        self._polished: Array | None = None
        self._centre, self._next_centre = _Centre(starts, steps), _Centre(starts, steps)

    def revise(self, has_new_matrices: bool) -> None:
        self._steps.revise()
        for method in self._barrier, *self._elastic:
            method.revise()

    def accept(self) -> None:
        self._centre, self._next_centre = self._next_centre, self._centre

    def forget(self) -> None:
        self._centre.is_known, self._polished = False, None

    def solve(self) -> Status:
        """Try one start after another. A saddle point or local infeasibility stands if none does better."""
        iterate, best = self._problem.iterate, self._best
        self.iterations, self._next_centre.is_known = 0, False
        status, self.advice, cost = Status.NUMERICAL_ERROR, NOT_FINITE, math.inf
        standing: Status | None = None
        for error, mu in self._starting_points():
            self._limit = min(self.iterations + max(_ATTEMPT, self._max_iter // 3), self._max_iter)
            self._is_polished = False
            status = Status.SOLVED if error <= self._tol and not self._final else self._descend(self._barrier, mu)
            if status is Status.NUMERICAL_ERROR:
                status = self._descend_elastically()
            self.advice = _ADVICE.get(status, "")
            if status is Status.SOLVED and iterate.cost < cost:
                if self._is_polished or not self._polisher.is_saddle():
                    return status
                standing, cost = status, iterate.cost
                best.save(error)
            elif status is Status.INFEASIBLE and standing is None:
                standing = status
                best.save(error)
            elif status is Status.APPROXIMATE or status is Status.UNBOUNDED:
                return status
            if self.iterations >= self._max_iter:
                break
        if standing:
            best.restore()
            self._steps.check()
        elif status is Status.MAX_ITER and not self._problem.is_exact:
            self.advice += ' Gauss-Newton steps are slow where the cost stays large: try hessian="exact".'
        return standing or status

    def _starting_points(self) -> Iterator[tuple[float, float]]:
        """Load the warm start, the cold one and a scattered one. Yield the error and the first μ, if finite."""
        starts, steps = self._starts, self._steps
        if starts.has_plan:
            steps.begin_warm()
            starts.load_plan()
            starts.fix_initial_state()
            error = steps.check()
            mu = self._first_barrier()  # at the centre, μ would feed on its own effect
            if self._centre.is_known and (error > self._tol or self._final):
                self._centre.load()
                starts.fix_initial_state()
                error = steps.check()
            if not math.isnan(error + mu):
                yield error, mu
        for scatter in False, True:
            steps.restart()
            starts.load_cold(scatter)
            if not math.isnan(error := steps.check()):
                yield error, self._first_barrier()

    def _first_barrier(self) -> float:
        """In natural units, the square of a residual is about the cost of removing it."""
        if self._options.barrier:
            return float(self._options.barrier)
        return max(0.1 * self._distance() ** 2, 1e-3 * self._problem.iterate.slope**2, self._final, 1e-100)

    def _distance(self) -> float:
        """The largest residual or violation of the iterate, in units."""
        program, iterate, n = self._problem.program, self._problem.iterate, self._problem.qp.n_variables
        rows, residual = program.rows, np.abs(iterate.residual)
        violation = np.maximum(iterate.values - rows.upper, rows.lower - iterate.values) / rows.unit
        parts = (
            np.minimum(residual[:n] * program.unit[:n], iterate.slope),
            residual[n:] * program.inverse_unit[n:],
            violation[np.isinf(rows.soft_l1)],
        )
        return float(np.concatenate(parts).max())

    def _descend(self, method: BarrierMethod, mu: float) -> Status:
        """Follow the central path from the iterate, which has just been measured."""
        iterate, tol, is_hard = self._problem.iterate, self._tol, method is self._barrier
        final = self._final if is_hard else 0.0
        if not method.start(mu):
            return Status.NUMERICAL_ERROR
        polish_below = 1e-2 * mu if self._options.polish and not final else 0.0
        is_first_phase, short_steps, infeasibility, floor = is_hard, 0, method.line.infeasibility, 1e-40 * mu
        while self.iterations < self._limit:
            self.iterations += 1
            length = method.step()
            if method.error <= tol and not final:
                return Status.SOLVED
            if iterate.level > 1e20 and iterate.cost < -1e20 and iterate.primal_error <= tol:
                return Status.UNBOUNDED
            short_steps = short_steps + 1 if length < _SHORT else 0
            if not short_steps or method.line.infeasibility < 0.5 * infeasibility:
                short_steps, infeasibility = 0, method.line.infeasibility
            if length == 0 or short_steps > _PATIENCE:
                return Status.NUMERICAL_ERROR
            if not method.is_centred:
                continue

            if is_first_phase:
                self._next_centre.keep()
                is_first_phase = False
            if mu <= final:
                if method.line.error <= tol * max(iterate.slope, math.sqrt(mu)):
                    return Status.APPROXIMATE
                continue
            if mu <= polish_below:
                if self._polish():
                    self._is_polished = True
                    return Status.SOLVED
                method.return_to_path()
                polish_below = 1e-2 * mu
            if final or iterate.gap_error > 0.1 * tol:
                mu = max(self._options.decay * mu, final, floor)
                method.aim_at(mu)
        return Status.MAX_ITER

    def _polish(self) -> bool:
        """A lagged backend starts from the cost-to-go of the last polished solution, which has a like active set."""
        lagged, on_path = self._steps.lagged_memory, self._steps.lagged_memory.copy()
        if self._starts.has_plan and self._polished is not None:
            lagged[:] = self._polished
        is_solved = self._polisher.converge(self._tol, min(_POLISHING_STEPS, self._limit - self.iterations))
        self.iterations += self._polisher.iterations
        if is_solved:
            self._polished = lagged.copy()
        else:
            lagged[:] = on_path
        return is_solved

    def _descend_elastically(self) -> Status:
        """Raise the price of violations until there are none, or until that no longer reduces them."""
        steps, rows, iterate = self._steps, self._elastic_rows, self._problem.iterate
        steps.restart()
        if math.isnan(steps.check()):
            return Status.NUMERICAL_ERROR
        size, violation = max(iterate.slope, rows.violation() / max(len(rows.index), 1), 1e-30), math.inf
        iterate.multipliers[:] = self._costates[:] = 0.0  # a jammed method leaves huge ones behind
        for price in _PRICES:
            with rows.priced(price * size):
                steps.check()
                status = Status.SOLVED if price > _PRICES[0] and self._polish_or_stay() else Status.NUMERICAL_ERROR
                for share, method in itertools.product(_ELASTIC_BARRIERS, self._elastic):
                    if status is Status.NUMERICAL_ERROR and not math.isnan(steps.check()):
                        status = self._descend(method, share * price * size**2)
            if status is not Status.SOLVED:
                return status
            if steps.check() <= self._tol:
                return Status.SOLVED
            if iterate.primal_error <= self._tol:
                return self._descend(self._barrier, self._first_barrier())
            previous, violation = violation, rows.violation()
            if violation > 0.99 * previous and price >= 1e6:
                return Status.INFEASIBLE
            # Once violations outweigh the cost, the plan stays and the multipliers grow with the price.
            iterate.multipliers[:] *= _PRICES[1] / _PRICES[0]
            self._costates *= _PRICES[1] / _PRICES[0]
        return Status.NUMERICAL_ERROR

    def _polish_or_stay(self) -> bool:
        iterate = self._problem.iterate
        point, multipliers = iterate.point.copy(), iterate.multipliers.copy()
        if not (is_solved := self._polish()):
            iterate.point[:], iterate.multipliers[:] = point, multipliers
        return is_solved
