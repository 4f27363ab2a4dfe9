"""The way from the active-set search to u₀ that leaves the rest of the plan for later; see `kernels.mpc.fast_step`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc import fast_step as kernels
from mpcsolve.kernels.mpc.accepted_plan import Plan, complete_plan
from mpcsolve.kernels.qp.working_set_search import Search
from mpcsolve.solvers.solver_contract import EXACT, QuadraticProgram
from mpcsolve.solvers.unconstrained import UnconstrainedSolution

# The bounds must be within this share of the tolerance.
_MARGIN = 0.1


class FastPath:
    """If `take(u)` returns STALE, update the `unconstrained` solution and call it again."""

    def __init__(
        self,
        problem: QuadraticProgram,
        search: Search,
        unconstrained: UnconstrainedSolution,
        responses: kernels.Responses,
        plan: Plan,
        tol: float,
    ) -> None:
        self.unconstrained = unconstrained
        self._program = problem.program
        self._guess = problem.guess
        self._plan = plan
        first = len(search.parameter) + problem.n_applied
        self._work = work = kernels.FastPath(
            search=search,
            responses=responses,
            plan=plan,
            sums=operand(responses.lines.shape[1]),
            per_unit=problem.program.inverse_unit[:first] * problem.program.is_seen[:first],
            tol=_MARGIN * tol,
            unconstrained=unconstrained.point,
            initial_rhs=operand(len(search.parameter)),
            **vectors(problem.n_variables, "target", "gradient"),
            rhs=operand(len(problem.program.rhs)),
            **vectors(problem.n_rows, "lower", "upper"),
        )
        self.take = kernels.take_fast_path.bind(work)
        self._exchange = kernels.exchange_problems.bind(work)
        self.complete_plan = complete_plan.bind(plan)
        iterate = problem.iterate
        self._exact = EXACT * tol if problem.is_definite else -1.0  # a proximal term may have left a bias
        self._begin_plan = kernels.begin_plan.bind(work)
        self._solve = partial(unconstrained.newton.solve, iterate.residual, iterate.point)
        self._end_plan = kernels.end_plan.bind(work)
        self._check = problem.check

    def recover_plan(self) -> bool:
        """Find the last step's plan by one Newton solve, and check it with the input that was returned.

        False if the problem has changed since, or if the plan needs refining. It is then still pending.
        """
        if not self._begin_plan():
            return False
        self._solve()
        self._end_plan()
        if not self._check() <= self._exact:
            return False
        self.complete_plan()
        return True

    @contextmanager
    def last_problem(self) -> Iterator[None]:
        """Within this, the problem is that of the last step taken, and the guess is its multipliers."""
        guess = self._guess.copy()
        is_same = self._work.revision == self._program.revision
        try:
            self._exchange()
            self._guess[:] = self._plan.multipliers
            if not is_same:
                self.unconstrained.revision = self._work.responses.revision = -1
            yield
        finally:
            self._exchange()
            self._guess[:] = guess
            if not is_same:
                self.unconstrained.revision = self._work.responses.revision = -1
