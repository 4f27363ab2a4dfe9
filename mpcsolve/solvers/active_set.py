"""A warm-started dual active-set method that factors the Newton system once, in `fit`.

It starts from the unconstrained optimum, searches for the multipliers on the Gram matrix of the rows, and recovers
the trajectory with one Newton solve. The search is of the kind of Goldfarb and Idnani's; see
`kernels.qp.working_set_search`.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_positive, check_field
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING
from mpcsolve.kernels.linalg.cholesky import Cholesky
from mpcsolve.kernels.linalg.dense import accumulate
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.qp import working_set_search as events
from mpcsolve.kernels.qp.working_set_search import (
    CHANGED,
    FROM_GUESS,
    FROM_ITERATE,
    RESUME,
    UNCHANGED,
    Search,
    run_search,
)
from mpcsolve.solvers.fast_path import FastPath
from mpcsolve.solvers.gram import GramCache, UnconstrainedSolution
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import HiddenPull
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, SolverCapabilities

_SOLVED = Status.SOLVED  # looking a member up takes as long as a small kernel
_CORRECTIONS = 20
# The Gram matrix of a singular problem grows as the inverse of this, and so does its rounding error.
_PROXIMAL = 1e-6
# The search comes back to Python after so many multiplications, so that Ctrl-C works.
_WORK_SLICE = 20_000_000
# With a time limit it comes back after so many for each second of the limit, which take about a twentieth of it.
_WORK_RATE = 1e8


@dataclass(frozen=True)
class ActiveSet(Solver):
    """The dual active-set method: the fastest in closed loop while the active rows are few.

    `cache_bytes` limits the stored columns of the Gram matrix, each of 8 bytes per row. If all fit, `fit` computes
    them. If not, steps compute those they need, and no more rows can be active than columns fit.
    """

    cache_bytes: float = 64e6

    _capabilities = SolverCapabilities(needs_stages=False)

    def __post_init__(self) -> None:
        if self.cache_bytes is not True:  # which has always passed for one byte
            check_field(self, "cache_bytes", as_positive)

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return ActiveSetRun(self, problem, backend, tol, max_iter)

    def _memory_needed(self, size: Size, common: float) -> float:
        columns = min(size.n_rows, self.cache_bytes / (8 * size.n_rows + 1))
        return 8.0 * columns * (size.n_rows + columns)


class ActiveSetRun(Run):
    """`budget` is the number of multiplications after which a solve gives up."""

    method, can_revise = "active_set", True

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
        self._problem, self._tol, self._exact, self._budget = problem, tol, EXACT * tol, budget
        self._pull = HiddenPull(problem, tol)
        self._newton = Newton(problem, backend, operand(m), _PROXIMAL)
        self._is_factored = not problem.varies and self._newton.factor()  # if it does, `refresh` comes first
        self._gram = gram = GramCache(problem, self._newton, options.cache_bytes, problem.n_applied)
        variance = problem.program.rows.unit**2
        capacity = min(m if gram.size == m else gram.size - 1, (12 * budget) ** (1 / 3))
        if gram.size == m and self._is_factored:
            for row in range(m):
                gram.compute(row, keep=gram.slot[:0])
            variance = np.fmax(gram.columns.diagonal(), 1e-12 * variance)
        self._unconstrained = unconstrained = UnconstrainedSolution(problem, self._newton, gram.bounds)
        if self._is_factored:
            unconstrained.compute_sensitivity()
        self._search = search = _workspace(problem, gram, unconstrained, int(capacity), variance)
        self._relative_priority = search.priority * problem.program.rows.unit
        search.slack, search.max_iterations = 0.5 * ROUNDING, max_iter or 100 + 10 * m
        search.work_slice = int(min(budget, _WORK_SLICE, _WORK_RATE * problem.deadline.seconds + 1000))
        self._state, self._program = search.memory, problem.program.memory

        self._point, self._residual = problem.iterate.point, problem.iterate.residual
        self._step = operand(problem.n_variables + problem.n_equalities)
        self._run_search, self._add = run_search.bind(search), accumulate.bind(self._point)

    def refresh(self) -> None:
        self._is_factored = self._newton.factor()
        self._gram.clear()
        np.reciprocal(self._problem.program.rows.unit, out=self._search.priority)
        if self._is_factored:
            self._unconstrained.compute_sensitivity()

    def revise(self, has_new_matrices: bool) -> None:
        if has_new_matrices:
            self._newton.revise()
            self.refresh()
            self._search.priority[:] *= self._relative_priority

    def solve(self) -> Status:
        unconstrained = self._unconstrained
        if not self._is_factored:
            self._point[:] = self._problem.iterate.multipliers[:] = 0.0
            return self._fail(Status.NUMERICAL_ERROR, "The backend could not factor the unconstrained problem.")
        if unconstrained.revision != self._program.revision:
            unconstrained.update()
        return self.finish(self._run_search(FROM_GUESS))

    def fast_path(self, plan: Plan) -> FastPath | None:
        bounds = self._gram.bounds
        if not (bounds and self._is_factored):
            return None
        return FastPath(self._problem, self._search, self._unconstrained, bounds.responses, plan, self._tol)

    def finish(self, event: int) -> Status:
        unconstrained = self._unconstrained
        if event > CHANGED and (failure := self._finish_search(event)):
            return failure
        self.iterations = self._state.iterations
        self._newton.solve(self._residual, self._point)
        if not unconstrained.is_zero:
            self._add(unconstrained.point)
        error = self._problem.check()
        return _SOLVED if error <= self._exact and not self._pull.size() else self._correct(error)

    def _correct(self, error: float) -> Status:
        """Rounding or regularisation has left a residual: solve for it, and let the multipliers follow."""
        self._pull.reset()
        for _ in range(_CORRECTIONS):
            self._take_step()
            event = self._run_search(FROM_ITERATE)
            if event > CHANGED and (failure := self._finish_search(event)):
                return failure
            if event != UNCHANGED:
                self._take_step()
            previous, error = error, self._problem.check()
            if error <= self._exact and self._pull.is_falling():
                continue
            if error <= self._exact or not error < 0.5 * previous:
                break
        self.iterations = self._state.iterations
        if error <= self._tol:
            return Status.SOLVED
        return self._fail(Status.NUMERICAL_ERROR, "The active rows are too nearly dependent for this method.")

    def _take_step(self) -> None:
        self._newton.solve(self._residual, self._step)
        self._add(self._step)

    def _finish_search(self, event: int) -> Status | None:
        """Serve the search until it ends. Return the status of a failure."""
        if self._search.start == FROM_GUESS:  # the iterate is still the last solve's, and a failure would report it
            self._newton.solve(self._problem.program.rhs, self._point)
        while event > CHANGED:
            if failure := self._handle(event):
                return failure
            event = self._run_search(RESUME)
        return None

    def _handle(self, event: int) -> Status | None:
        """Give the search what it stopped for, or return the status that ends the solve."""
        search, problem = self._search, self._problem
        self.iterations = self._state.iterations
        problem.deadline.check()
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
            search.pause_at = int(min(search.work + search.work_slice, self._budget))
        return None

    def _fail(self, status: Status, cause: str) -> Status:
        self.iterations, self.advice = self._search.iterations, f'{cause} Try solver="auto".'
        return status


def _workspace(
    problem: QuadraticProgram, gram: GramCache, unconstrained: UnconstrainedSolution, capacity: int, variance: Array
) -> Search:
    m, room = problem.n_rows, capacity + 1
    return Search(
        rows=problem.program.rows,
        iterate=problem.iterate,
        gram=gram.columns,
        slot=gram.slot,
        response_size=gram.response_size,
        priority=1 / np.sqrt(variance),
        factor=Cholesky(U=operand(room, room), inverse_pivot=operand(room)),
        member=np.full(room, 0),
        queue=np.full(m, 0),
        parameter=problem.program.rhs[problem.parameter],
        parameter_start=problem.parameter.start,
        sensitivity=unconstrained.sensitivity,
        unconstrained_values=unconstrained.values,
        guess=problem.guess,
        **vectors(m, "floor", "ceiling", "base", "counted", "applied", "ray"),
        **vectors(room, "least", "most", "aim", "compliance", "direction"),
    )
