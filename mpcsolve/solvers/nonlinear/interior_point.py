"""The options of the interior-point method for nonlinear programs; `two_phase` has its loop."""

from dataclasses import dataclass

from mpcsolve._base.scalar_arguments import as_choice, as_flag, as_number, check_field, optional
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.nonlinear.central_path import PathOptions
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
        check_field(self, "line_search", as_choice, choices=("filter", "merit"))
        check_field(self, "barrier", optional(as_number), above=1e-100)
        check_field(self, "final_barrier", optional(as_number), above=1e-100)
        check_field(self, "decay", as_number, above=1e-100, below=1)
        if self.barrier and self.final_barrier and self.final_barrier > self.barrier:
            raise ValueError(f"final_barrier must not exceed barrier, got {self.final_barrier:g} > {self.barrier:g}")
        check_field(self, "polish", as_flag)

    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        return self._prepare_on(Steps(problem, backend), problem, starts, tol, max_iter)

    def _prepare_on(
        self, steps: Steps, problem: NonlinearProgram, starts: StartingPoints, tol: float, max_iter: int | None
    ) -> Run:
        options = PathOptions(self.line_search, self.barrier, self.decay, self.final_barrier, self.polish)
        return InteriorPointRun(options, problem, starts, steps, tol, max_iter)
