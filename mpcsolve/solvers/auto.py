"""The active-set method first, and the interior-point method when that would be quicker or surer."""

from dataclasses import dataclass, field

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.active_set import ActiveSet, ActiveSetRun
from mpcsolve.solvers.fallback_solver import FallbackRun
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.solver_contract import QuadraticProgram, Run, Solver, SolverCapabilities

_TYPICAL_ITERATIONS = 12


@dataclass(frozen=True)
class Auto(Solver):
    """Hands over from `active_set` to `interior_point` when the first fails, or has cost what the second would."""

    active_set: ActiveSet = field(default_factory=ActiveSet)
    interior_point: InteriorPoint = field(default_factory=InteriorPoint)

    _capabilities = SolverCapabilities(needs_stages=False)

    def __post_init__(self) -> None:
        for name, kind in ("active_set", ActiveSet), ("interior_point", InteriorPoint):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(f"{name} must be an {kind.__name__} object, got {getattr(self, name)!r}")

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        budget = _TYPICAL_ITERATIONS * (problem.factor_work + 6 * problem.solve_work)
        first = ActiveSetRun(self.active_set, problem, backend, tol, max_iter, budget)
        return FallbackRun(first, self.interior_point._prepare(problem, backend, tol, max_iter))

    def _memory_needed(self, size: Size, common: float) -> float:
        return self.active_set._memory_needed(size, common)
