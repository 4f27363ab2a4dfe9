"""The way from the active-set search to u₀ that leaves the rest of the plan for later; see `kernels.shortcut`."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpcsolve.kernels import shortcut as kernels
from mpcsolve.kernels.active_set import Search
from mpcsolve.kernels.optimality import narrowest_band, smallest_limit
from mpcsolve.kernels.sample import Plan, complete_plan
from mpcsolve.kernels.tiles import operand, vectors
from mpcsolve.solvers.contract import QuadraticProgram
from mpcsolve.solvers.gram import Anchor

# The bounds must be within this share of the tolerance.
_MARGIN = 0.1


class Shortcut:
    """Before `take(u)`, the `anchor` must have the revision of the `program`."""

    def __init__(
        self,
        problem: QuadraticProgram,
        search: Search,
        anchor: Anchor,
        responses: kernels.Responses,
        plan: Plan,
        tol: float,
    ) -> None:
        self.anchor, self.program, self._guess, self._plan = anchor, problem.program.memory, problem.guess, plan
        first = len(search.parameter) + problem.n_applied
        self._work = work = kernels.Shortcut(
            search=search,
            responses=responses,
            plan=plan,
            sums=operand(responses.lines.shape[1]),
            per_unit=problem.program.inverse_unit[:first] * problem.program.is_seen[:first],
            tol=_MARGIN * tol,
            band=narrowest_band(problem.program.rows),
            limit=smallest_limit(problem.program.rows),
            initial_rhs=operand(len(search.parameter)),
            **vectors(problem.n_variables, "target", "gradient"),
            rhs=operand(len(problem.program.rhs)),
        )
        self.take, self._exchange = kernels.take_shortcut.bind(work), kernels.exchange_problems.bind(work)
        self.complete_plan = complete_plan.bind(plan)

    @contextmanager
    def last_problem(self) -> Iterator[None]:
        """Within this, the problem is that of the last step taken, and the guess is its multipliers."""
        guess, is_same = self._guess.copy(), self._work.revision == self.program.revision
        try:
            self._exchange()
            self._guess[:] = self._plan.multipliers
            if not is_same:
                self.anchor.revision = -1
            yield
        finally:
            self._exchange()
            self._guess[:] = guess
            if not is_same:
                self.anchor.revision = -1
