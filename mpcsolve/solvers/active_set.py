"""A warm-started dual active-set method that factors the Newton system once, in `fit`.

It starts from the unconstrained optimum, searches for the multipliers on the Gram matrix of the rows, and recovers
the trajectory with one more solve. The search is of the kind of Goldfarb and Idnani's; see `kernels.active_set`.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpcsolve.backends.contract import NewtonStepBackend
from mpcsolve.kernels import active_set as events
from mpcsolve.kernels.active_set import CHANGED, Search, begin_search, continue_search
from mpcsolve.kernels.cholesky import Cholesky
from mpcsolve.kernels.dense import accumulate
from mpcsolve.kernels.tiles import operand
from mpcsolve.solvers.contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, Status
from mpcsolve.solvers.gram import GramCache
from mpcsolve.solvers.newton import Newton

_CORRECTIONS = 20
# The Gram matrix of a singular problem grows as the inverse of this, and so does its rounding error.
_PROXIMAL = 1e-6
# The search comes back to Python after so many multiplications, so that Ctrl-C works.
_WORK_SLICE = 20_000_000


@dataclass(frozen=True)
class ActiveSet(Solver):
    """The dual active-set method: the fastest in closed loop while the active rows are few.

    `cache_bytes` limits the stored columns of the Gram matrix, each of 8 bytes per row. If all fit, `fit` computes
    them. If not, steps compute those they need, and no more rows can be active than columns fit.
    """

    cache_bytes: float = 64e6

    def __post_init__(self) -> None:
        if not isinstance(self.cache_bytes, int | float | np.number) or not 0 < self.cache_bytes < math.inf:
            raise ValueError(f"cache_bytes must be a positive number, got {self.cache_bytes!r}")

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return ActiveSetRun(self, problem, backend, tol, max_iter)

    def _cache_memory(self, n_rows: int) -> float:
        columns = min(n_rows, self.cache_bytes / (8 * n_rows + 1))
        return 8.0 * columns * (n_rows + columns)


class ActiveSetRun(Run):
    """`budget` is the number of multiplications after which a solve gives up."""

    method = "active_set"

    def __init__(
        self,
        options: ActiveSet,
        problem: QuadraticProgram,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
        budget: float = math.inf,
    ) -> None:
        m = problem.n_rows
        self._problem, self._iterate, self._tol, self._budget = problem, problem.iterate, tol, budget
        self._newton = Newton(problem, backend, operand(m), _PROXIMAL)
        self._is_factored = self._newton.factor()
        self._gram = gram = GramCache(problem, self._newton, options.cache_bytes)
        variance = problem.program.rows.unit**2
        capacity = min(gram.size - 1, (3 * budget) ** (1 / 3))
        if gram.size == m and self._is_factored:
            for row in range(m):
                gram.compute(row, keep=gram.slot[:0])
            variance = np.fmax(gram.columns.diagonal(), 1e-12 * variance)
            capacity = min(m, (3 * budget) ** (1 / 3))
        self._search = _workspace(problem, gram, int(capacity), variance, EXACT * tol, max_iter or 100 + 10 * m)
        self._state, self._slice = self._search.memory, int(min(budget, _WORK_SLICE))

        iterate, self._step = problem.iterate, operand(problem.n_variables + problem.n_equalities)
        self._begin_from_guess = begin_search.bind(self._search, problem.guess, operand(m))
        self._begin_from_iterate = begin_search.bind(self._search, iterate.multipliers, iterate.multipliers)
        self._continue = continue_search.bind(self._search)
        self._add_step = accumulate.bind(iterate.point, self._step)

    def solve(self) -> Status:
        problem, iterate, state = self._problem, self._iterate, self._state
        state.iterations = self.iterations = 0
        if not self._is_factored:
            return self._fail(Status.NUMERICAL_ERROR, "The backend could not factor the unconstrained problem.")
        self._newton.solve(problem.program.rhs, iterate.point)
        self._begin_from_guess()
        previous = math.inf
        for remaining in range(_CORRECTIONS, -1, -1):
            state.pause_at = self._slice
            while (event := self._continue()) > CHANGED:
                if failure := self._handle(event):
                    return failure
            self.iterations = state.iterations
            if event == CHANGED:
                self._newton.solve(iterate.residual, self._step)
                self._add_step()

            error = problem.check()
            if error <= EXACT * self._tol or not (remaining and error < 0.5 * previous):
                break
            # Rounding or regularisation has left a residual: solve for it, and let the multipliers follow.
            previous = error
            self._newton.solve(iterate.residual, self._step)
            self._add_step()
            self._begin_from_iterate()
        if error <= self._tol:
            return Status.SOLVED
        return self._fail(Status.NUMERICAL_ERROR, "The active rows are too nearly dependent for this method.")

    def _handle(self, event: int) -> Status | None:
        """Give the search what it stopped for, or return the status that ends the solve."""
        search, problem = self._search, self._problem
        if event == events.NEEDS_COLUMN:
            self._gram.compute(search.queue[search.head], keep=search.member[: search.factor.size])
            search.work += problem.solve_work
        elif event == events.RAY:
            problem.check()
            if problem.prove_infeasible(search.ray, LENIENCE * self._tol):
                return self._fail(Status.INFEASIBLE, "")
        elif event == events.FULL:
            return self._fail(Status.MAX_ITER, "More rows are active than ActiveSet(cache_bytes=...) has room for.")
        elif event == events.EXHAUSTED or search.work > self._budget:
            return self._fail(Status.MAX_ITER, "The working set did not settle within max_iter iterations.")
        else:
            search.pause_at = int(min(search.work + self._slice, self._budget))
        return None

    def _fail(self, status: Status, cause: str) -> Status:
        self.iterations, self.advice = self._search.iterations, f'{cause} Try solver="auto".'
        return status


def _workspace(
    problem: QuadraticProgram, gram: GramCache, capacity: int, variance: np.ndarray, slack: float, max_iterations: int
) -> Search:
    m, room = problem.n_rows, capacity + 1
    return Search(
        rows=problem.program.rows,
        iterate=problem.iterate,
        gram=gram.columns,
        slot=gram.slot,
        priority=1 / np.sqrt(variance),
        factor=Cholesky(U=operand(room, room), inverse_pivot=operand(room)),
        member=np.full(room, 0),
        queue=np.full(m, 0),
        slack=slack,
        max_iterations=max_iterations,
        **{name: operand(m) for name in ("floor", "ceiling", "base", "counted", "applied", "ray")},
        **{name: operand(room) for name in ("least", "most", "aim", "compliance", "direction")},
    )
