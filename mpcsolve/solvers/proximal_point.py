"""The active-set method for a cost that is flat beside its prices, such as that of a linear program.

Each step solves the problem with a small proximal term about the last point (Rockafellar's proximal-point method). The
first, from the centre of `price_units`, mostly ends at the solution already. The second keeps its working set and the
factor of that, and takes the proximal term out of the multipliers. Where the cost is so flat that steps creep along one
face, they are extended to its end. A face without an end is a ray. If that is not enough, the term is made
weaker, and if rounding gets in the way, stronger.
"""

import enum
import math
from collections.abc import Callable

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING
from mpcsolve.kernels.linalg.dense import accumulate
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp import proximal_steps as steps
from mpcsolve.kernels.qp.working_set_search import CHANGED, UNCHANGED, Search
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import EXACT, QuadraticProgram
from mpcsolve.solvers.unbounded_ray import RayFinder

# The proximal term is changed by this factor after so many steps, and so many times at most.
_FACTOR, _PATIENCE, _ATTEMPTS = 256.0, 10, 10
# Steps on one face that mend neither the rows nor the gradient.
_MOST_STALLS = 3
# Steps go on while they leave more than this share of the smallest price unbalanced.
_RESOLVED = 1e-4
# A step of this share of the point may be rounding.
_NOISE = 0.1 * ROUNDING


class _Hindrance(enum.Enum):
    CREEPING = "the proximal term is too strong for the smaller prices"
    ROUNDING = "the proximal term is so weak that rounding blurs the limits"


class ProximalPoint:
    """It works on the `search` and the factors of an `ActiveSetRun`."""

    iterations = 0
    _error = math.inf  # where the last attempt has stopped

    def __init__(
        self, problem: QuadraticProgram, newton: Newton, search: Search, tol: float, max_iter: int | None
    ) -> None:
        self._problem = problem
        self._newton = newton
        self._search = search.memory
        self._tol = tol
        self._is_limited = max_iter is not None
        self.rays = RayFinder(problem, newton)
        self._work = work = steps.Proximal(
            search=search,
            program=problem.program,
            regularization=newton.regularization,
            change=operand(len(search.member)),
            **vectors(problem.n_variables + problem.n_equalities, "rhs", "step"),
            **vectors(problem.n_rows, "guess", "free", "values"),
        )
        self._move_to = steps.move_to.bind(work)
        self._first_step = steps.first_step.bind(work)
        self._next_step = steps.next_step.bind(work)
        self._longest_step = steps.longest_step.bind(work)
        self._complete_rhs = accumulate.bind(problem.iterate.residual, work.rhs)
        self._take_step = accumulate.bind(problem.iterate.point, work.step)

    def solve(self, complete_search: Callable[[int], Status | None], rescale: Callable[[float], bool]) -> Status:
        """`complete_search` resumes a search that has stopped at an event, and returns the status of a failure.

        `rescale` gives the factors another `narrowing` of the prices' units, and returns whether that has worked.
        """
        problem = self._problem
        assert problem.prices
        search = self._search
        start, guess = problem.prices.centre, problem.guess
        narrowing = 1.0
        self.iterations = 0
        self.rays.reset()
        for attempt in range(_ATTEMPTS):
            self._move_to(start, guess)
            outcome = self._take_steps(complete_search, _PATIENCE * (1 + attempt))
            self.iterations += search.iterations
            if outcome is Status.SOLVED:
                return outcome
            if isinstance(outcome, Status):
                is_cycling = outcome is Status.MAX_ITER and search.iterations >= search.max_iterations
                if self._is_limited or not is_cycling:
                    return outcome
                start, guess = problem.prices.centre, problem.guess
            elif attempt >= _ATTEMPTS // 2 and self._error <= self._tol:
                return (
                    Status.NUMERICAL_ERROR if problem.prices.faintness < 1 and self._is_held_back() else Status.SOLVED
                )
            elif self._error < math.inf:
                start, guess = problem.iterate.point[: len(start)], problem.iterate.multipliers
            if self._is_limited and self.iterations > search.max_iterations:
                break
            narrowing *= _FACTOR if outcome is _Hindrance.CREEPING else 1 / _FACTOR
            if not rescale(narrowing):
                break
        return Status.NUMERICAL_ERROR

    def _take_steps(self, complete_search: Callable[[int], Status | None], most: int) -> Status | _Hindrance:
        problem = self._problem
        iterate = problem.iterate
        residual, step = iterate.residual, self._work.step
        solve = self._newton.solve
        exact = EXACT * self._tol
        error = problem.check()
        n_held = n_stalls = 0
        is_ignoring = False
        for count in range(most):
            solve(residual, step)
            event = self._next_step() if count else self._first_step()
            n_held = n_held + 1 if count and event == UNCHANGED else 0
            if event > CHANGED and (failure := complete_search(event)):
                return failure
            self._complete_rhs()
            solve(residual, step)
            self._take_step()
            previous, error = error, problem.check()
            is_ignoring = error <= exact and count > 0 and self._ignores_prices()
            if error <= exact and count and not is_ignoring:
                return Status.SOLVED
            problem.deadline.check()
            if n_held < 2 or error < 0.1 * previous:
                continue
            if is_ignoring or iterate.dual_error > iterate.primal_error:
                n_held = 0
                if not self._extend_step():
                    return Status.UNBOUNDED
                error = problem.check()
            elif error <= self._tol:
                return Status.SOLVED
            elif (n_stalls := n_stalls + 1) == _MOST_STALLS:
                break
        self._error = error
        is_creeping = is_ignoring or iterate.dual_error > iterate.primal_error
        return _Hindrance.CREEPING if is_creeping else _Hindrance.ROUNDING

    def _ignores_prices(self) -> bool:
        """Within the tolerance of the largest, or within the rounding that the weights cause far from the origin."""
        prices, error = self._problem.prices, self._problem.iterate.dual_error
        assert prices
        if not ((error or prices.has_weights) and prices.is_unbalanced(_RESOLVED)):
            return False
        return bool(error) or self._is_held_back()

    def _is_held_back(self) -> bool:
        """Whether the proximal term bears more of the prices than `tol`. The weights' rounding hardly reaches that."""
        problem = self._problem
        program, iterate = problem.program, problem.iterate
        unit = program.unit[: problem.n_variables]
        step = np.abs(self._work.step[: len(unit)])
        left = (self._newton.regularization * unit * step)[step > _NOISE * iterate.level * unit].max(initial=0.0)
        return bool(left > self._tol * np.abs(program.gradient * unit).max() > 0)

    def _extend_step(self) -> bool:
        """Go on to the end of the face. False if it is proved to have none."""
        step = self._work.step
        length = self._longest_step()
        if self.rays.is_due(length, step) and self.rays.proves_unbounded(step):
            return False
        if length < math.inf:
            n = self._problem.n_variables
            self._problem.iterate.point[:n] += length * step[:n]
        return True
