"""The optimal control problem of a controller whose problem, solver or backend is nonlinear."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from time import perf_counter
from typing import Any, cast

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.control import conflict_report
from mpcsolve.control.solution import Solution
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.models.integration_check import IntegrationCheck, Transition
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import HorizonNLP, asks_exact
from mpcsolve.problems.plain_certificates import strongest_multipliers
from mpcsolve.problems.sparse_nlp import SparseNLP
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.problems.starts import Starts
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.augmented_functions import Parameters
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.nonlinear.remedies import Choices, Remedies, prepare_with_remedies
from mpcsolve.solvers.nonlinear.sweeping import SweepingRun

_SOLVED = Status.SOLVED
_FINAL = *SUCCESSES, Status.TIME_LIMIT
_MANY, _VERY_MANY = 20, 100  # iterations


class NonlinearOCP:
    """It has the methods of `ConvexOCP`. `qp` is the expansion of the `problem` about the iterate.

    The accepted plan is also where the next solve starts.
    """

    def __init__(self, data: StepData, augmentation: Augmentation, options: Options, deadline: Deadline) -> None:
        formulation = augmentation.formulation
        model = formulation.model
        assert isinstance(options.solver, NonlinearSolver)
        self._data = data
        self._options = options
        self._revisions = data.revisions.memory
        self._revision = self._limits_revision = -1
        kind: Any = SparseNLP if formulation.algebra.is_sparse else StagewiseNLP
        nlp = kind(data.stages, augmentation.functions.all(), self._asks_exact(augmentation), deadline)
        self.problem: StagewiseNLP | SparseNLP = nlp
        self.qp = nlp.qp
        self.is_exact = nlp.is_exact
        self.starts = Starts(nlp, formulation.shift, formulation.blocking.in_force())
        may_add_curvature = formulation.hessian == "auto"
        choices = Choices(options.solver, options.backend, options.tol, options.max_iter, may_add_curvature)
        self.run = prepare_with_remedies(nlp, self.starts, choices)
        self._solver_run = self.run.first if isinstance(self.run, Remedies) else self.run
        self._trajectory = _PlannedTrajectory(nlp, self.starts, augmentation)
        if isinstance(model, NonlinearModel) and model.integrator != "discrete":
            self.run = IntegrationCheck(self.run, nlp, self._trajectory, range(nlp.qp.horizon))
        self.on_accept = (self.starts.keep_plan, self.run.accept) if options.warm_start else ()
        self._follow_options(augmentation)

    def solve(self, plan: Plan) -> Status:
        """From the last plan. If that may be to blame for the outcome, solve as a new controller would, too."""
        run = self.run
        starts = self.starts
        revision, limits_revision = self._revisions.vectors, self._revisions.limits
        has_new_data = revision != self._revision and self._expansion_reads_data
        starts.begin_step(has_new_data, limits_revision != self._limits_revision)
        self._revision, self._limits_revision = revision, limits_revision
        if self._has_prices and starts.has_outdated_plan():
            starts.load_plan()
            run.iterations = 0
            status = self._solve_again(starts.from_iterate())
        else:
            status = run.solve()
        if status not in _FINAL and starts.has_plan:  # a failure keeps the plan, so it would fail for good
            return self._solve_again(starts.without_plan())
        if run.iterations > 1 and status is _SOLVED and starts.has_plan and self._is_from_afar(plan):
            return self._compare_with_cold_start()
        return status

    def measure(self) -> None:
        self.problem.linearise()
        self.problem.measure()

    def can_follow(self, augmentation: Augmentation) -> bool:
        new, old = augmentation.formulation, self._trajectory.augmentation.formulation
        return (
            isinstance(self.problem, StagewiseNLP)
            and (new.shift, new.blocking, new.algebra) == (old.shift, old.blocking, old.algebra)
            and self.problem.has_structure_of(
                augmentation.stages, augmentation.functions.all(), self._asks_exact(augmentation)
            )
        )

    def follow(self, augmentation: Augmentation) -> None:
        """The expansion has written over the matrices, so they are always stale."""
        assert isinstance(self.problem, StagewiseNLP)
        self.problem.assign(self._data.stages)
        self.run.revise(has_new_matrices=True)
        self._follow_options(augmentation)

    def warm_start(self, plan: Plan) -> Array | None:
        """A `Solution` lacks the augmented states, and has the costates of the forward form."""
        layout = self._trajectory.augmentation.layout
        shows_all = not (layout.n_remembered or layout.n_predicted or layout.formulation.algebra.is_sparse)
        return None if shows_all or not self.starts.has_plan else plan.point.copy()

    def resume(self, plan: Plan, solution: Solution | None, point: Array | None) -> None:
        """Start from that plan, unless it belongs to a problem of another shape."""
        self.run.forget()
        self.starts.reset()
        x, u, costates = self.qp.split(plan.point)
        if point is not None and len(point) == len(plan.point):
            plan.point[:] = point
        elif solution is not None and (solution.x.shape, solution.u.shape) == (x.shape, u.shape):
            x[:], u[:], costates[:] = solution.x, solution.u, solution.costates
        else:
            return
        if self._options.warm_start:
            plan.cost = solution.cost if solution else 0.0
            self.starts.adopt_plan(plan.point, plan.multipliers)

    def stay_at_start(self) -> None:
        self.starts.begin_step(has_new_data=True)
        self.starts.load_cold()

    def certificate(self, until: float) -> tuple[str, Array]:
        if self._options.solver._capabilities.is_real_time:  # the rows are linearised anew, so no proof can be redone
            return conflict_report.LINEARISED, self.qp.certificate.multipliers
        return conflict_report.LOCAL, strongest_multipliers(self.qp)

    def convergence_factor(self, options: Jacobi | None, has_fixed_reference: bool) -> float:
        assert isinstance(self._solver_run, SweepingRun)
        return self._solver_run.convergence_factor(cast(Any, self.problem), options, has_fixed_reference)

    def _is_from_afar(self, plan: Plan) -> bool:
        """Whether the solve has come a long way, mostly from a far costlier plan, and there is time for another."""
        iterations = self.run.iterations
        has_fallen = abs(plan.cost) > abs(self.qp.iterate.cost) * (1.5 if iterations >= _MANY else 1e5)
        if not (has_fallen or iterations >= _VERY_MANY):
            return False
        options = self._options
        if options.solver._capabilities.is_real_time or options.backend._capabilities.takes_sparse_stages:
            return False  # they count other iterations
        return not self.qp.deadline.at - perf_counter() < 0.75 * options.time_limit

    def _compare_with_cold_start(self) -> Status:
        """A plan for an extreme sample may lead to an absurd local minimum, or leave units that excuse any error.

        If a cold start does no better, the solution is confirmed in the units of that start.
        """
        iterate = self.qp.iterate
        point = iterate.point.copy()
        highest = iterate.cost + self._options.tol * abs(iterate.cost)
        if self._solve_again(self.starts.without_plan()) is _SOLVED and iterate.cost <= highest:
            return _SOLVED
        iterate.point[:] = point
        if self._solve_again(self.starts.from_iterate()) is _SOLVED:
            return _SOLVED
        return self._solve_again(self.starts.without_plan())

    def _solve_again(self, start: AbstractContextManager[None]) -> Status:
        spent = self.run.iterations
        try:
            with start:
                return self.run.solve()
        finally:
            self.run.iterations += spent

    def _asks_exact(self, augmentation: Augmentation) -> bool:
        return asks_exact(augmentation.formulation.hessian, self._options.solver)

    def _follow_options(self, augmentation: Augmentation) -> None:
        layout = augmentation.layout
        x_guess = augmentation.formulation.x_guess
        self._trajectory.augmentation = augmentation
        self._has_prices = augmentation.formulation.has_linear_costs
        self._expansion_reads_data = not layout.is_plain or self._has_prices
        if isinstance(self.run, IntegrationCheck):
            self.run.end_at(max(layout.last, 0))
        if x_guess is not None:
            x_guess = x_guess[min(layout.n_predicted, len(x_guess) - 1) :]
        self.starts.follow_problem(x_guess, augmentation.formulation.u_guess)


class _PlannedTrajectory:
    """The iterate as steps of the model, for the `IntegrationCheck`."""

    def __init__(self, problem: HorizonNLP, starts: Starts, augmentation: Augmentation) -> None:
        self._problem = problem
        self._starts = starts
        self.augmentation = augmentation
        self._x, self._u, _ = problem.qp.split(problem.iterate.point)

    @property
    def model(self) -> NonlinearModel:
        model = self.augmentation.formulation.model
        assert isinstance(model, NonlinearModel)
        return model

    def transition(self, k: int) -> Transition:
        layout = self.augmentation.layout
        lengths = self.augmentation.functions.parameters
        q = Parameters(*np.split(self._problem.expansion.parameters[k], np.cumsum(lengths)[:-1]))
        recent = layout.recent_inputs(layout.step(k).is_held) @ np.append(self._x[k], self._u[k])
        x, following = self._x[k : k + 2, : layout.n_plant].copy()
        if lengths.load:
            (x if self.model._is_reverse else following)[:] -= q.load
        return Transition(x, recent[layout.acting], q.p, following)

    def solve_from_iterate(self, solve: Callable[[], Status]) -> Status:
        with self._starts.from_iterate():
            return solve()
