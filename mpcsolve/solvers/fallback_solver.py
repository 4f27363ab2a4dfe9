"""One method, and another when it fails."""

from typing import Any

from mpcsolve._base.status import Status
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.solvers.solver_contract import Run

_SOLVED = Status.SOLVED
_PROVEN = Status.INFEASIBLE, Status.UNBOUNDED


class FallbackRun(Run):
    """`method` names the one that ended the solve. If `is_remarkable`, `remark` says why the first did not."""

    def __init__(self, first: Run, second: Run, is_remarkable: bool = False) -> None:
        self._first = first
        self._second = second
        self._is_remarkable = is_remarkable
        self.can_revise = first.can_revise and second.can_revise

    def revise(self, has_new_matrices: bool) -> None:
        self._first.revise(has_new_matrices)
        self._second.revise(has_new_matrices)

    def refresh(self) -> None:
        self._first.refresh()
        self._second.refresh()

    def fast_path(self, plan: Plan) -> Any:
        return self._first.fast_path(plan)

    def finish(self, event: int) -> Status:
        return self.solve(event)

    def solve(self, event: int | None = None) -> Status:
        first, second = self._first, self._second
        try:
            status = first.solve() if event is None else first.finish(event)
        finally:
            self.iterations = first.iterations
            self.method = first.method
            self.remark = ""
        if status is not _SOLVED and status not in _PROVEN:
            try:
                status = second.solve()
            finally:
                self.iterations += second.iterations
                self.method = second.method
                self.advice = second.advice
            if self._is_remarkable:
                self.remark = f" The {second.method} method took over, because {first.advice}"
        return status
