"""The options of the interior-point method for nonlinear programs; `two_phase` has its loop."""

import math
from dataclasses import dataclass
from numbers import Real

from mpcsolve._base.scalar_arguments import check_flag
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.two_phase import InteriorPointRun
from mpcsolve.solvers.solver_contract import Run


@dataclass(frozen=True)
class NonlinearInteriorPoint(NonlinearSolver):
    """The interior-point method for nonlinear problems. It needs no good start.

    line_search : "filter" or "merit".
    barrier : μ in the first phase, in units of the cost. By default it follows the size of the problem.
    decay : The factor by which μ falls in the second phase.
    final_barrier : If given, μ stops there, and the status is APPROXIMATE. Equal to `barrier`, there is one phase.
    polish : Whether to finish with Newton steps on the active set as soon as it can be guessed.
    """

    line_search: str = "filter"
    barrier: float | None = None
    decay: float = 0.1
    final_barrier: float | None = None
    polish: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, str) or self.line_search not in ("filter", "merit"):
            raise ValueError(f'line_search must be "filter" or "merit", got {self.line_search!r}')
        for name, most in ("barrier", math.inf), ("final_barrier", math.inf), ("decay", 1):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool) and 1e-100 < float(value) < most
            if not is_number and (value is not None or name == "decay"):
                raise ValueError(f"{name} must be a positive number{' below 1' * (most == 1)}, got {value!r}")
        if self.barrier and self.final_barrier and self.final_barrier > self.barrier:
            raise ValueError(f"final_barrier must not exceed barrier, got {self.final_barrier:g} > {self.barrier:g}")
        check_flag("polish", self.polish)

    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        return InteriorPointRun(self, problem, starts, Steps(problem, backend), tol, max_iter)
