"""The session of a controller whose problem, solver or backend is nonlinear."""

from collections.abc import Callable
from typing import Any

from mpcsolve.backends.contract import Array
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.control import conflict
from mpcsolve.control.integration_check import IntegrationCheck
from mpcsolve.control.planned_trajectory import PlannedTrajectory
from mpcsolve.control.session import Progress, Session, followed_by
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.certificates import strongest_multipliers
from mpcsolve.problems.functions import asks_exact
from mpcsolve.problems.nonlinear import StagewiseNLP
from mpcsolve.problems.stagewise import StagewiseQP
from mpcsolve.problems.starts import Starts
from mpcsolve.reformulation.lifting import Lifting
from mpcsolve.solvers.contract import SUCCESSES, Run, Status
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver
from mpcsolve.solvers.nonlinear.remedies import Choices, Remedies, prepare_with_remedies
from mpcsolve.solvers.nonlinear.rti import RTI
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun


class NonlinearSession(Session):
    """The accepted plan is also where the next solve starts."""

    _program: Callable[..., Any] = StagewiseNLP

    def progress(self) -> Progress:
        progress, layout = super().progress(), self.lifting.layout
        shows_all = not (layout.n_remembered or layout.skipped)
        return progress if shows_all or not self.starts.has_plan else progress._replace(point=self._plan.point.copy())

    def resume(self, progress: Progress) -> None:
        super().resume(progress)
        self._run.forget()
        self.starts.has_units = self.starts.has_plan = False
        if self.options.warm_start and self._recover_point(progress):
            iterate = self.problem.iterate
            iterate.point[:], iterate.multipliers[:] = self._plan.point, self._plan.multipliers
            self.starts.keep_plan(is_own=False)

    def convergence_factor(self, options: Jacobi | None, has_fixed_reference: bool) -> float:
        assert isinstance(self._solver_run, SweepingRun)
        return self._solver_run.convergence_factor(self.nlp, options, has_fixed_reference)

    def _fits(self, lifting: Lifting) -> bool:
        new, old = lifting.formulation, self.formulation
        is_alike = (new.shift, new.n_moves) == (old.shift, old.n_moves)
        return is_alike and self.nlp.has_structure_of(lifting.data, lifting.functions.all(), self._is_exact(lifting))

    def _assign(self, lifting: Lifting) -> bool:
        self.nlp.assign(lifting.data)
        return True

    def _is_exact(self, lifting: Lifting) -> bool:
        return asks_exact(lifting.formulation.hessian, self.options.solver)

    def _prepare(self, lifting: Lifting) -> tuple[StagewiseQP, Run]:
        (solver, backend, tol, max_iter, *_), formulation = self.options, lifting.formulation
        assert isinstance(solver, NonlinearSolver)
        self.nlp = nlp = self._program(lifting.data, lifting.functions.all(), self._is_exact(lifting), self._deadline)
        self._expansion, self.starts = nlp.expansion, Starts(nlp, formulation.shift, formulation.n_moves)
        choices = Choices(solver, backend, tol, max_iter, may_add_curvature=formulation.hessian == "auto")
        run = prepare_with_remedies(nlp, self.starts, choices)
        self._solver_run = run.first if isinstance(run, Remedies) else run
        if isinstance(formulation.model, NonlinearModel) and formulation.model.integrator != "discrete":
            self._trajectory = PlannedTrajectory(nlp, self.starts, lifting)
            run = IntegrationCheck(run, nlp, self._trajectory, range(nlp.qp.horizon))
        return nlp.qp, run

    def _connect(self, lifting: Lifting) -> None:
        super()._connect(lifting)
        if isinstance(self._run, IntegrationCheck):
            self._trajectory.lifting = lifting
            self._run.end_at(max(lifting.layout.last, 0))
        x_guess = lifting.formulation.x_guess
        x_guess = None if x_guess is None else x_guess[min(lifting.layout.skipped, len(x_guess) - 1) :]
        self.starts.follow_problem(x_guess, lifting.formulation.u_guess)
        load_feed, starts = self._load, self.starts

        def load(*arguments: Any) -> None:
            if load_feed(*arguments):
                starts.is_current = False
            if not starts.has_units:
                starts.find_units()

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
        if isinstance(self.options.solver, RTI):  # the rows have been linearised anew, so the proof cannot be redone
            template, leanings = conflict.LINEARISED, self.problem.certificate.multipliers
        else:
            template, leanings = conflict.LOCAL, strongest_multipliers(self.problem)
        return template, self.lifting.gather(self.problem.table.unpack(leanings))
