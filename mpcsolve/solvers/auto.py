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
    """The active-set method, with the interior-point method as its fallback. The default for linear MPC.

    The fallback takes over when the active-set method fails, or has taken as much work as a typical interior-point
    solve. That bounds the time of a step. The solution's `method` says which of them ended it.

    Parameters
    ----------
    active_set : ActiveSet, default=ActiveSet()
        The options of the first method.
    interior_point : InteriorPoint, default=InteriorPoint()
        The options of the fallback.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> from mpcsolve.solvers import ActiveSet, Auto
    >>> cart = LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])
    >>> solver = Auto(active_set=ActiveSet(cache_bytes=1e6))
    >>> mpc = MPCController(10, Q=1, R=0.1, u_min=-1, u_max=1, solver=solver).fit(cart)
    >>> mpc.solve([3, 0]).method
    'active_set'
    """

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
