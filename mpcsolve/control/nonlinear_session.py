"""The session of a controller whose problem, solver or backend is nonlinear."""

from collections.abc import Callable
from typing import Any

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.control import conflict_report as conflict
from mpcsolve.control.planned_trajectory import PlannedTrajectory
from mpcsolve.control.session import Progress, Session, followed_by
from mpcsolve.models.integration_check import IntegrationCheck
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import asks_exact
from mpcsolve.problems.plain_certificates import strongest_multipliers
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.problems.starts import Starts
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.nonlinear.remedies import Choices, Remedies, prepare_with_remedies
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun
from mpcsolve.solvers.solver_contract import Run


class NonlinearSession(Session):
    """The accepted plan is also where the next solve starts."""

    _program: Callable[..., Any] = StagewiseNLP

    def progress(self) -> Progress:
        progress, layout = super().progress(), self.augmentation.layout
        shows_all = not (layout.n_remembered or layout.skipped)
        return progress if shows_all or not self.starts.has_plan else progress._replace(point=self._plan.point.copy())

    def resume(self, progress: Progress) -> None:
        super().resume(progress)
        self._run.forget()
        self.starts.reset()
        if self.options.warm_start and self._recover_point(progress):
            self.starts.adopt_plan(self._plan.point, self._plan.multipliers)

    def convergence_factor(self, options: Jacobi | None, has_fixed_reference: bool) -> float:
        assert isinstance(self._solver_run, SweepingRun)
        return self._solver_run.convergence_factor(self.nlp, options, has_fixed_reference)

    def _fits(self, augmentation: Augmentation) -> bool:
        new, old = augmentation.formulation, self.formulation
        is_alike = (new.shift, new.n_moves) == (old.shift, old.n_moves)
        return is_alike and self.nlp.has_structure_of(
            augmentation.data, augmentation.functions.all(), self._is_exact(augmentation)
        )

    def _assign(self, augmentation: Augmentation) -> bool:
        self.nlp.assign(augmentation.data)
        return True

    def _is_exact(self, augmentation: Augmentation) -> bool:
        return asks_exact(augmentation.formulation.hessian, self.options.solver)

    def _prepare(self, augmentation: Augmentation) -> tuple[StagewiseQP, Run]:
        (solver, backend, tol, max_iter, *_), formulation = self.options, augmentation.formulation
        assert isinstance(solver, NonlinearSolver)
        self.nlp = nlp = self._program(
            augmentation.data, augmentation.functions.all(), self._is_exact(augmentation), self._deadline
        )
        self._expansion, self.starts = nlp.expansion, Starts(nlp, formulation.shift, formulation.n_moves)
        choices = Choices(solver, backend, tol, max_iter, may_add_curvature=formulation.hessian == "auto")
        run = prepare_with_remedies(nlp, self.starts, choices)
        self._solver_run = run.first if isinstance(run, Remedies) else run
        if isinstance(formulation.model, NonlinearModel) and formulation.model.integrator != "discrete":
            self._trajectory = PlannedTrajectory(nlp, self.starts, augmentation)
            run = IntegrationCheck(run, nlp, self._trajectory, range(nlp.qp.horizon))
        return nlp.qp, run

    def _connect(self, augmentation: Augmentation) -> None:
        super()._connect(augmentation)
        if isinstance(self._run, IntegrationCheck):
            self._trajectory.augmentation = augmentation
            self._run.end_at(max(augmentation.layout.last, 0))
        x_guess = augmentation.formulation.x_guess
        x_guess = None if x_guess is None else x_guess[min(augmentation.layout.skipped, len(x_guess) - 1) :]
        self.starts.follow_problem(x_guess, augmentation.formulation.u_guess)
        load_feed, starts = self._load, self.starts

        def load(*arguments: Any) -> None:
            starts.begin_step(load_feed(*arguments))

        self._load = load
        if self.options.warm_start:
            self._accept = followed_by(self._accept, starts.keep_plan, self._run.accept)

    def _recover_point(self, progress: Progress) -> bool:
        """Put the plan back among the kept variables, unless it belongs to a problem of another shape."""
        plan, point, parts = progress.reserve.plan, self._plan.point, self.problem.split(self._plan.point)
        if progress.point is not None and len(progress.point) == len(point):
            point[:] = progress.point
        elif plan is not None and (plan.x.shape, plan.u.shape) == (parts[0].shape, parts[1].shape):
            for part, given in zip(parts, (plan.x, plan.u, plan.costates), strict=True):
                part[:] = given
        else:
            return False
        return True

    def _try_again(self, status: Status, start: float, arguments: tuple[Any, ...]) -> Status:
        """Solve as a new controller would. A failure keeps the plan, so one that is to blame would stay for good."""
        status = super()._try_again(status, start, arguments)
        if status in (*SUCCESSES, Status.TIME_LIMIT) or not self.starts.has_plan or self.feed.obstacle or self._passed:
            return status
        spent = self._run.iterations
        with self.starts.without_plan():
            status = self._solve_guarded(start)
        self._run.iterations += spent
        return status

    def _stay_at_start(self) -> None:
        super()._stay_at_start()
        self.starts.load_cold()

    def _measure_again(self) -> None:
        self.nlp.linearise()
        self.nlp.measure()

    def _blame(self, start: float) -> tuple[str, list[Array]]:
        if self.options.solver._capabilities.is_real_time:  # the rows are linearised anew, so no proof can be redone
            template, leanings = conflict.LINEARISED, self.problem.certificate.multipliers
        else:
            template, leanings = conflict.LOCAL, strongest_multipliers(self.problem)
        return template, self.augmentation.gather(self.problem.table.unpack(leanings))
