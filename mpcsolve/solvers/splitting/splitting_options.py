"""The options that IHS and AIHS share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_count, as_flag, as_number, check_field, optional
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.active_set import ActiveSet
from mpcsolve.solvers.fallback_solver import FallbackRun
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.solver_contract import QuadraticProgram, Run, Solver, SolverCapabilities

# What the Python objects of one segment take, whatever its size.
_SEGMENT_BYTES = 1e5

# The entries that the docstrings of IHS and AIHS share.
PARAMETERS = """beta : float, default=0.7
        The barrier's Hessian is divided by this, from (0, 1]. Less is steadier and slower.
    gamma : float, default=0.7
        The fixed Hessians of the cost that follows each subproblem are divided by this, from (0, 1].
    delta : float, default=0.0
        The weight that every limit has in the fixed Hessians. More is steadier and slower.
    rho : float, default=None
        The first barrier parameter, in the units of the cost. By default it follows the size of each problem.
    rho_min : float, default=None
        The last barrier parameter. By default it is 1e-4 of the first, or as much lower as the duality gap asks for.
    rho_divisor : float, default=2.0
        The barrier parameter is divided by this at each iteration, down to `rho_min`. At least 1.
    epsilon : float, default=None
        Stop once the inputs change by no more than this, in the Euclidean norm. By default the test is relative.
    segment : int, default=1
        The number of stages in a subproblem.
    polish_iterations : int, default=0
        So many iterations follow in which the subproblems keep their limits in place of the barrier.
    polish : bool, default=True
        Whether to end with the exact solution on the active set. Without, the status is APPROXIMATE.
    rescue : bool, default=True
        Whether the interior-point method takes over after a failure, which the solution's `method` and `message`
        then say. It does so only with `polish`."""


@dataclass(frozen=True, kw_only=True)
class HorizonSplitting(Solver):
    """A barrier method in which each subproblem sees a fixed Hessian of the cost that follows it."""

    _capabilities = SolverCapabilities(needs_fixed_matrices=True, takes_noise_bounds=False)

    beta: float = 0.7
    gamma: float = 0.7
    delta: float = 0.0
    rho: float | None = None
    rho_min: float | None = None
    rho_divisor: float = 2.0
    epsilon: float | None = None
    segment: int = 1
    polish_iterations: int = 0
    polish: bool = True
    rescue: bool = True

    def __post_init__(self) -> None:
        for name in "beta", "gamma":
            check_field(self, name, as_number, above=0, most=1)
        for name in "rho", "rho_min", "epsilon":
            check_field(self, name, optional(as_number), above=0, most=1e300)
        check_field(self, "delta", as_number, least=0, most=1e300)
        check_field(self, "rho_divisor", as_number, least=1, most=1e300)
        check_field(self, "segment", as_count)
        check_field(self, "polish_iterations", as_count, least=0)
        if self.rho is not None and self.rho_min is not None and self.rho_min > self.rho:
            raise ValueError(f"rho_min must not exceed rho = {self.rho}, got {self.rho_min}")
        if self.rho_divisor == 1 and self.rho_min not in (None, self.rho):
            raise ValueError(f"rho_min must equal rho when rho_divisor is 1, got {self.rho_min} and {self.rho}")
        for name in "polish", "rescue":
            check_field(self, name, as_flag)

    @abstractmethod
    def _prepare_alone(self, problem: Any, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run: ...

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        run = self._prepare_alone(problem, backend, tol, max_iter)
        if not (self.polish and self.rescue):
            return run
        return FallbackRun(run, InteriorPoint()._prepare(problem, backend, tol, max_iter), is_remarkable=True)

    def _memory_needed(self, size: Size, common: float) -> float:
        count = -(-size.horizon // int(self.segment))
        segments = common + count * (_SEGMENT_BYTES + 2 * common / size.horizon)
        grams = count * ActiveSet()._gram_bytes(size.n_rows // count + 1)
        fixed = 0.4 * common + 32.0 * size.horizon * (size.n_states + 3) ** 2
        return fixed + (self.segment > 1) * segments + (self.polish_iterations > 0) * (segments + grams)
