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

    The first phase solves the barrier problem for a fixed parameter μ, and the second lowers μ. If a solve jams,
    the hard limits are penalised instead. If it still fails, or ends at a saddle point, other starts are tried.

    Parameters
    ----------
    line_search : {"filter", "merit"}, default="filter"
        How a step is accepted: by the filter of Wächter and Biegler, or by an ℓ₁ merit function.
    barrier : float, default=None
        μ in the first phase, in units of the cost. With None it follows the size of the problem.
    decay : float, default=0.1
        The factor by which μ falls in the second phase, between 0 and 1.
    final_barrier : float, default=None
        If given, μ stops there, and the status is APPROXIMATE. If it equals `barrier` there is one phase.
    polish : bool, default=True
        Whether to finish with Newton steps on the active set as soon as it can be guessed. Not with `final_barrier`.

    Raises
    ------
    ValueError
        If an option is out of its range, or `final_barrier` exceeds `barrier`.

    See Also
    --------
    SQP : Quicker in closed loop, and falls back on this method.

    Examples
    --------
    >>> from mpcsolve import MPCController, NonlinearModel
    >>> from mpcsolve.solvers import NonlinearInteriorPoint
    >>> model = NonlinearModel(lambda x, u: [u[0] - x[0] ** 3], n_states=1, n_inputs=1, dt=0.1)
    >>> solver = NonlinearInteriorPoint(line_search="merit")
    >>> mpc = MPCController(horizon=10, Q=1.0, R=1.0, u_min=-0.1, solver=solver).fit(model)
    >>> mpc.step([0.2]).round(3)
    array([-0.1])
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
