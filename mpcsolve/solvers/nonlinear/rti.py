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
    """Real-time iteration: one Gauss-Newton QP per step, about the last plan.

    It is the quickest way to control a nonlinear plant that is sampled fast, but does not converge within a step. The
    status is APPROXIMATE, and the residuals are those of the nonlinear problem. `solver="rti"` is `RTI()`.

    Parameters
    ----------
    qp_solver : InteriorPoint, ActiveSet or Auto, default=InteriorPoint()
        Solves the QP when `polish_first` is off, or does not settle.
    polish_first : bool, default=True
        Whether to try Newton steps on the last plan's active set first. That mostly takes one factorisation.

    Raises
    ------
    ValueError
        If an option has another type. `fit` raises it for `hessian="exact"` and for `backend="lagged_riccati"`.

    See Also
    --------
    SQP : Iterates until the plan is optimal.

    Notes
    -----
    A step that leaves the range in which its linearisation holds takes further iterations, within `time_limit`. If they
    do not mend it, the QP's plan is returned with a `RuntimeWarning`.

    Examples
    --------
    >>> from mpcsolve import MPCController, NonlinearModel
    >>> from mpcsolve.solvers import RTI
    >>> model = NonlinearModel(lambda x, u: [u[0] - x[0] ** 3], n_states=1, n_inputs=1, dt=0.1)
    >>> mpc = MPCController(horizon=10, Q=1.0, R=1.0, solver=RTI()).fit(model)
    >>> mpc.step([0.2]).round(2)
    array([-0.14])
    >>> mpc.solution_.status.name
    'APPROXIMATE'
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
