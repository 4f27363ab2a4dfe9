"""The dual active-set method of Goldfarb and Idnani, warm-started, on a KKT matrix K that `fit` factors once.

With the multipliers y, the rows G z have the values  free − M y,  where `free` are those at the unconstrained optimum
and M = G K⁻¹ Gᵀ is the Gram matrix (`gram`). So the search for the active set needs y alone:

1. Start from the unconstrained optimum, with the rows of the guess as the working set.
2. Step y to the dual's optimum on the working set. If a multiplier reaches zero on the way, drop its row and repeat.
3. Add the most violated rows, and go to 2. If a row depends on the set and none can be dropped, no plan exists.
4. Once no row is violated, one solve with K turns y into the plan, which is checked and if need be refined.

Steps 1 to 3 are one kernel, `kernels.qp.working_set_search`. It returns early for what only Python can give it.
Where prices leave the cost as good as flat, K has a proximal term, and `proximal_point` repeats the search.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_positive, check_field
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.partition import ParallelBackend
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
from mpcsolve.solvers.gram import KEPT_BYTES, GramCache
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import ProximalBias
from mpcsolve.solvers.proximal_point import ProximalPoint
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, SolverCapabilities
from mpcsolve.solvers.unconstrained import UnconstrainedSolution, has_feedback_form

_SOLVED = Status.SOLVED  # looking a member up takes as long as a small kernel
_REFINEMENTS = 20
# The Gram matrix of a singular problem grows as the inverse of this, and so does its rounding error.
_PROXIMAL = 1e-6
# Prices carry the unconstrained optimum the inverse of this away, in units of the signals' range.
_PRICED_PROXIMAL = 1e-5
# A parallel backend ends its segments with a cost of one in units. A term far below that would be lost in rounding.
_PARALLEL_PROXIMAL = 1e-3
# The search comes back to Python after so many multiplications, so that Ctrl-C works.
_WORK_SLICE = 20_000_000
# With a time limit it comes back after so many for each second of the limit, which take about a twentieth of it.
_WORK_RATE = 1e8
_DEPENDENT = "The active rows are too nearly dependent for this method."


@dataclass(frozen=True)
class ActiveSet(Solver):
    """A warm-started dual active-set method, for linear MPC.

    It is the fastest in closed loop while the active limits are few, since `fit` does the only factorisation of the
    whole problem. Alone it can fail where the active limits nearly depend on each other.

    Parameters
    ----------
    cache_bytes : float, default=64e6
        The memory, in bytes, for columns of the Gram matrix. There is one column for each limited signal at each stage,
        with 8 bytes for each of those. If all fit, `fit` computes them. If not, steps compute the ones they need, and
        fewer limits can be active than columns fit.

    See Also
    --------
    Auto : The default, which falls back on the interior-point method when this one fails or is slow.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> from mpcsolve.solvers import ActiveSet
    >>> cart = LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])
    >>> mpc = MPCController(10, Q=1, R=0.1, u_min=-1, u_max=1, solver=ActiveSet(cache_bytes=1e6)).fit(cart)
    >>> mpc.step([3, 0]).round(3)
    array([-1.])
    """

    cache_bytes: float = 64e6

    _capabilities = SolverCapabilities(needs_stages=False)

    def __post_init__(self) -> None:
        if self.cache_bytes is not True:  # which has always passed for one byte
            check_field(self, "cache_bytes", as_positive)

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return ActiveSetRun(self, problem, backend, tol, max_iter)

    def _memory_needed(self, size: Size, common: float) -> float:
        """The Gram matrix, and what a fast path keeps."""
        responses = 8.0 * (size.n_states + size.n_rows) * (size.horizon + 1) * (size.width + size.n_states)
        feedback_form = (
            8.0 * size.horizon * size.width * (2 * size.width + 8) * has_feedback_form(size.horizon, size.width)
        )
        return self._gram_bytes(size.n_rows) + min(responses, KEPT_BYTES) + feedback_form

    def _gram_bytes(self, n_rows: int) -> float:
        columns = min(n_rows, self.cache_bytes / (8 * n_rows + 1))
        return 8.0 * columns * (n_rows + columns)


class ActiveSetRun(Run):
    """`budget` is the number of multiplications after which a solve gives up."""

    method = "active_set"
    can_revise = True

    def __init__(
        self,
        options: ActiveSet,
        problem: QuadraticProgram,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
        budget: float = math.inf,
    ) -> None:
        self._problem = problem
        self._tol = tol
        self._exact = EXACT * tol
        self._budget = budget
        self._bias = ProximalBias(problem, tol)
        self._scale = problem.prices and problem.prices.follow(problem)  # that the factors are for
        self._proximal = _PROXIMAL
        if problem.prices:
            self._proximal = _PARALLEL_PROXIMAL if isinstance(backend, ParallelBackend) else _PRICED_PROXIMAL
        self._newton = Newton(problem, backend, operand(problem.n_rows), self._proximal)
        self._is_factored = not problem.varies and self._newton.factor()  # if it varies, `refresh` comes first
        self._gram = gram = GramCache(problem, self._newton, options.cache_bytes, problem.n_applied)
        diagonal = problem.program.rows.unit**2  # about that of M
        if gram.is_complete and self._is_factored:
            gram.compute_all()
            diagonal = np.fmax(gram.columns.diagonal(), 1e-12 * diagonal)
        self._unconstrained = UnconstrainedSolution(problem, self._newton, gram.bounds)
        if self._is_factored:
            self._unconstrained.compute_sensitivity()
        self._search = search = _workspace(problem, gram, self._unconstrained, diagonal, max_iter, budget)
        self._relative_priority = search.priority * problem.program.rows.unit
        self._proximal_point = ProximalPoint(problem, self._newton, search, tol, max_iter) if problem.prices else None

        # What a step reads, looked up once.
        self._state = search.memory
        self._most_swept = max(4 * search.work_slice // problem.solve_work, 1)
        self._program = problem.program.memory
        self._point = problem.iterate.point
        self._residual = problem.iterate.residual
        self._step = operand(problem.n_variables + problem.n_equalities)
        self._run_search = run_search.bind(search)
        self._add_to_point = accumulate.bind(self._point)

    def solve(self) -> Status:
        is_flat = self._proximal_point and self._follow_prices()
        if not self._is_factored:
            self._point[:] = self._problem.iterate.multipliers[:] = 0.0
            return self._fail(Status.NUMERICAL_ERROR, "The backend could not factor the unconstrained problem.")
        if is_flat:
            return self._solve_flat()
        if self._unconstrained.revision != self._program.revision:
            self._unconstrained.update()
        return self._recover_plan(self._run_search(FROM_GUESS))

    def finish(self, event: int) -> Status:
        if self._proximal_point:
            scale = self._scale
            if self._follow_prices() or scale != self._scale:
                return self.solve()
        return self._recover_plan(event)

    def _follow_prices(self, narrowing: float = 1.0) -> bool:
        """Bring the factors to the scale of the present prices, and return whether the cost is flat."""
        prices = self._problem.prices
        assert prices
        scale = prices.follow(self._problem, narrowing)
        if scale != self._scale:
            before, self._scale = self._scale, None
            self._newton.weights[:] = 0.0
            self._newton.revise()
            if before and before[2] == scale[2] and not prices.has_weights:  # all of K has changed by one factor
                self._is_factored = self._newton.factor()
                self._gram.columns *= before[0] / prices.curvature
            else:
                self.refresh()
            share = math.sqrt(self._proximal) if prices.is_flat and prices.is_definite else 1.0
            np.divide(share * self._relative_priority, self._problem.program.rows.unit, out=self._search.priority)
            self._scale = scale
        return prices.is_flat

    def _solve_flat(self) -> Status:
        steps, prices = self._proximal_point, self._problem.prices
        assert steps and prices
        status = steps.solve(self._complete_search, self._rescale)
        self.iterations = steps.iterations
        if status is Status.UNBOUNDED or (status is _SOLVED and steps.rays.hides_in_tolerance()):
            return steps.rays.verdict(self.solve)
        if status is Status.NUMERICAL_ERROR:
            self.advice = f'{_DEPENDENT} Try solver="auto".'
        return status

    def _rescale(self, narrowing: float) -> bool:
        self._follow_prices(narrowing)
        return self._is_factored

    def _recover_plan(self, event: int) -> Status:
        """Complete the search, recover the plan from its multipliers, and check it."""
        if event > CHANGED and (failure := self._complete_search(event)):
            return failure
        self.iterations = self._state.iterations
        self._newton.solve(self._residual, self._point)
        if not self._unconstrained.is_zero:
            self._add_to_point(self._unconstrained.point)
        error = self._problem.check()
        return _SOLVED if error <= self._exact and not self._bias.size() else self._refine(error)

    def _complete_search(self, event: int) -> Status | None:
        """Resume the search until it ends. Return the status of a failure."""
        if self._search.start == FROM_GUESS:  # the iterate is still the last solve's, and a failure would report it
            self._newton.solve(self._problem.program.rhs, self._point)
        while event > CHANGED:
            if failure := self._handle(event):
                return failure
            event = self._run_search(RESUME)
        return None

    def _handle(self, event: int) -> Status | None:
        """Give the search what it stopped for, or return the status that ends the solve."""
        search = self._search
        problem = self._problem
        self.iterations = self._state.iterations
        problem.deadline.check()
        if event == events.NEEDS_COLUMN and self._gram.is_provisional:
            state = self._state
            wanted = search.queue[state.head : min(state.tail, state.head + self._most_swept)]
            state.work += (1 + self._gram.sweep(wanted) // 4) * problem.solve_work
        elif event == events.NEEDS_COLUMN:
            self._gram.compute(search.queue[search.head], keep=search.member[: search.factor.size])
            search.work += problem.solve_work
        elif event == events.RAY:  # the dual is unbounded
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

    def _refine(self, error: float) -> Status:
        """Rounding or regularisation has left a residual: solve for it, and let the multipliers follow."""
        self._bias.reset()
        for _ in range(_REFINEMENTS):
            self._take_step()
            event = self._run_search(FROM_ITERATE)
            if event > CHANGED and (failure := self._complete_search(event)):
                return failure
            if event != UNCHANGED:
                self._take_step()
            previous, error = error, self._problem.check()
            if error <= self._exact and self._bias.is_falling():
                continue
            if error <= self._exact or not error < 0.5 * previous:
                break
        self.iterations = self._state.iterations
        if error <= self._tol:
            return Status.SOLVED
        return self._solve_flat() if self._proximal_point else self._fail(Status.NUMERICAL_ERROR, _DEPENDENT)

    def _take_step(self) -> None:
        self._newton.solve(self._residual, self._step)
        self._add_to_point(self._step)

    def _fail(self, status: Status, cause: str) -> Status:
        self.iterations = self._search.iterations
        self.advice = f'{cause} Try solver="auto".'
        return status

    def fast_path(self, plan: Plan) -> FastPath | None:
        bounds = self._gram.bounds
        prices = self._problem.prices
        if not (bounds and self._is_factored) or (prices and not prices.is_definite):
            return None
        if self._gram.is_provisional:
            self._gram.is_provisional = False
            self._gram.clear()
            self._unconstrained.compute_sensitivity()
        return FastPath(self._problem, self._search, self._unconstrained, bounds.responses, plan, self._tol)

    def refresh(self) -> None:
        self._is_factored = self._newton.factor()
        self._gram.clear()
        np.reciprocal(self._problem.program.rows.unit, out=self._search.priority)
        if self._is_factored and self._gram.is_provisional:
            self._gram.sweep_sensitivity(self._unconstrained.sensitivity)
            self._unconstrained.forget()
        elif self._is_factored:
            self._unconstrained.compute_sensitivity()

    def revise(self, has_new_matrices: bool) -> None:
        if has_new_matrices:
            prices = self._problem.prices
            self._scale = prices and prices.follow(self._problem)
            self._newton.revise()
            self._gram.is_provisional = self._gram.can_be_provisional
            self.refresh()
            self._search.priority *= self._relative_priority


def _workspace(
    problem: QuadraticProgram,
    gram: GramCache,
    unconstrained: UnconstrainedSolution,
    diagonal: Array,
    max_iter: int | None,
    budget: float,
) -> Search:
    m = problem.n_rows
    most_active = min(m if gram.is_complete else gram.size - 1, (12 * budget) ** (1 / 3))
    room = int(most_active) + 1
    return Search(
        rows=problem.program.rows,
        iterate=problem.iterate,
        gram=gram.columns,
        slot=gram.slot,
        response_size=gram.response_size,
        priority=1 / np.sqrt(diagonal),
        factor=Cholesky(U=operand(room, room), inverse_pivot=operand(room)),
        member=np.full(room, 0),
        queue=np.full(m, 0),
        parameter=problem.program.rhs[problem.parameter],
        parameter_start=problem.parameter.start,
        sensitivity=unconstrained.sensitivity,
        unconstrained_values=unconstrained.values,
        guess=problem.guess,
        slack=0.5 * ROUNDING,
        max_iterations=max_iter or 100 + 10 * m,
        work_slice=int(min(budget, _WORK_SLICE, _WORK_RATE * problem.deadline.seconds + 1000)),
        **vectors(m, "floor", "ceiling", "base", "counted", "applied", "ray"),
        **vectors(room, "least", "most", "aim", "compliance", "direction"),
    )
