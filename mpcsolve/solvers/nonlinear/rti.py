"""Real-time iteration (Diehl, Bock and Schlöder): one Gauss-Newton QP per sample, about the last plan."""

from dataclasses import dataclass, field

from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_flag, check_field
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.active_set import ActiveSet
from mpcsolve.solvers.auto import Auto
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, NonlinearSolver, StartingPoints
from mpcsolve.solvers.nonlinear.rti_safeguard import Safeguard
from mpcsolve.solvers.nonlinear.rti_step import RealTimeStep
from mpcsolve.solvers.solver_contract import Run, SolverCapabilities


@dataclass(frozen=True)
class RTI(NonlinearSolver):
    """One QP per step. The status is APPROXIMATE, and the residuals are those of the nonlinear problem.

    With `polish_first`, the QP is first tried by Newton steps on the last plan's active set, which is the polishing of
    the interior-point method and mostly takes one factorisation. `qp_solver` solves it when that does not settle.

    A step that leaves the range in which its linearisation holds takes further iterations, within `time_limit`. If
    they do not mend it, the QP's plan is returned with a `RuntimeWarning`.
    """

    qp_solver: InteriorPoint | ActiveSet | Auto = field(default_factory=InteriorPoint)
    polish_first: bool = True

    _capabilities = SolverCapabilities(is_real_time=True)

    def __post_init__(self) -> None:
        if not isinstance(self.qp_solver, InteriorPoint | ActiveSet | Auto):
            raise ValueError(f"qp_solver must be an InteriorPoint, ActiveSet or Auto object, got {self.qp_solver!r}")
        check_field(self, "polish_first", as_flag)

    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        steps = Steps(problem, backend)
        if steps.lagged:
            raise ValueError('solver="rti" solves its QP exactly, and so needs an exact backend, got "lagged_riccati"')
        if problem.is_exact:
            raise ValueError('solver="rti" needs a convex QP, and so hessian="gauss_newton", got "exact"')
        qp_run = self.qp_solver._prepare(problem.qp, backend, tol, max_iter)
        step = RealTimeStep(problem, starts, steps, qp_run, tol, self.polish_first)
        return Safeguard(step, problem, starts, steps, tol)

    def _memory_needed(self, size: Size, common: float) -> float:
        return self.qp_solver._memory_needed(size, common)
