"""The active-set method first, and the interior-point method when that would be quicker or surer."""

from dataclasses import dataclass, field

from mpcsolve.backends.contract import NewtonStepBackend
from mpcsolve.solvers.active_set import ActiveSet, ActiveSetRun
from mpcsolve.solvers.contract import QuadraticProgram, Run, Solver, Status
from mpcsolve.solvers.interior_point import InteriorPoint

_SOLVED = Status.SOLVED
_TYPICAL_ITERATIONS = 12


@dataclass(frozen=True)
class Auto(Solver):
    """Hands over from `active_set` to `interior_point` when the first fails, or has cost what the second would."""

    active_set: ActiveSet = field(default_factory=ActiveSet)
    interior_point: InteriorPoint = field(default_factory=InteriorPoint)

    def __post_init__(self) -> None:
        for name, kind in ("active_set", ActiveSet), ("interior_point", InteriorPoint):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(f"{name} must be an {kind.__name__} object, got {getattr(self, name)!r}")

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        budget = _TYPICAL_ITERATIONS * (problem.factor_work + 6 * problem.solve_work)
        first = ActiveSetRun(self.active_set, problem, backend, tol, max_iter, budget)
        return _AutoRun(first, self.interior_point._prepare(problem, backend, tol, max_iter))

    def _cache_memory(self, n_rows: int) -> float:
        return self.active_set._cache_memory(n_rows)


class _AutoRun(Run):
    def __init__(self, first: Run, second: Run) -> None:
        self._first, self._second = first, second

    def solve(self) -> Status:
        first, second = self._first, self._second
        status = first.solve()
        self.iterations, self.method = first.iterations, first.method
        if status is not _SOLVED and status is not Status.INFEASIBLE:
            status = second.solve()
            self.iterations += second.iterations
            self.method, self.advice = second.method, second.advice
        return status
