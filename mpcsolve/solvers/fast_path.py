"""The way from the active-set search to u₀ that leaves the rest of the plan for later; see `kernels.mpc.fast_step`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpcsolve.kernels.kkt.feedback_form import solve_in_feedback_form
from mpcsolve.kernels.kkt.stage_products import apply_stages, measure_stages
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc import fast_step as kernels
from mpcsolve.kernels.mpc.accepted_plan import Plan, complete_plan
from mpcsolve.kernels.mpc.plan_recovery import exchange_problems, recover_plan
from mpcsolve.kernels.mpc.responses import Responses, record_response
from mpcsolve.kernels.qp.working_set_search import Search
from mpcsolve.kernels.runtime.indirect_calls import address_of
from mpcsolve.solvers.solver_contract import EXACT, QuadraticProgram
from mpcsolve.solvers.unconstrained import UnconstrainedSolution

# The bounds must be within this share of the tolerance.
_MARGIN = 0.1


@cache
def _addresses() -> dict[str, Any]:
    addresses = map(address_of, (solve_in_feedback_form, apply_stages, measure_stages, record_response))
    return dict(zip(("solve", "multiply", "measure", "record"), addresses, strict=True))


class FastPath:
    """`take(u)` and `recover_plan()` are those kernels.

    The problem must be a chain of stages under the Riccati backend.
    """

    def __init__(
        self,
        problem: QuadraticProgram,
        search: Search,
        unconstrained: UnconstrainedSolution,
        responses: Responses,
        plan: Plan,
        tol: float,
    ) -> None:
        self._unconstrained = unconstrained
        self._program = problem.program
        self._guess = problem.guess
        self._plan = plan
        first = len(search.parameter) + problem.n_applied
        loop = unconstrained.loop
        callees = kernels.Callees(**_addresses(), loop=loop, stages=loop.riccati.chain.blocks.stages)
        self._work = work = kernels.FastPath(
            search=search,
            responses=responses,
            plan=plan,
            proof=kernels.Proof(),
            sums=operand(responses.lines.shape[1]),
            per_unit=problem.program.inverse_unit[:first] * problem.program.is_seen[:first],
            tol=_MARGIN * tol,
            exact=EXACT * tol,
            unconstrained=unconstrained.struct,
            callees=callees,
            initial_rhs=operand(len(search.parameter)),
            **vectors(problem.n_variables, "target", "gradient"),
            rhs=operand(len(problem.program.rhs)),
            **vectors(problem.n_rows, "lower", "upper"),
        )
        self.take = kernels.take_fast_path.bind(work)
        self._exchange = exchange_problems.bind(work)
        self.complete_plan = complete_plan.bind(plan)
        self.recover_plan = recover_plan.bind(work)

    def recover_earlier_plan(self) -> bool:
        """`recover_plan` after another problem has been posed. It finds the same plan, to the last bit."""
        with self.last_problem():
            if self._unconstrained.revision != self._program.revision:
                self._unconstrained.update()
            return self.recover_plan() >= 0

    @contextmanager
    def last_problem(self) -> Iterator[None]:
        """Within this, the problem is that of the last step taken, and the guess is its multipliers."""
        guess = self._guess.copy()
        is_same = self._work.revision == self._program.revision
        try:
            self._exchange()
            self._guess[:] = self._plan.multipliers
            if not is_same:
                self._unconstrained.revision = self._work.responses.revision = -1
            yield
        finally:
            self._exchange()
            self._guess[:] = guess
            if not is_same:
                self._unconstrained.revision = self._work.responses.revision = -1
