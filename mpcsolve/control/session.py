"""The steps of a fitted controller: write the data, load them, solve, and accept the plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy import empty  # Python cannot cache a look-up in NumPy's module, and a step would feel it

from mpcsolve._base.array_types import Array
from mpcsolve._base.notices import warn
from mpcsolve._base.options import Options
from mpcsolve._base.status import MESSAGES, SUCCESSES, Status, failure
from mpcsolve.control import conflict_report
from mpcsolve.control.backup_plan import BackupPlan
from mpcsolve.control.convex_ocp import ConvexOCP
from mpcsolve.control.integer_ocp import IntegerOCP
from mpcsolve.control.nonlinear_ocp import NonlinearOCP
from mpcsolve.control.ray_report import describe_ray
from mpcsolve.control.solution import Solution
from mpcsolve.control.solution_mapping import SolutionMapping, mapping_for
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.accepted_plan import Plan, accept, write_guess
from mpcsolve.kernels.mpc.fast_step import ACCEPTED, DECLINED
from mpcsolve.kernels.mpc.plan_recovery import STILL_PENDING
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.loader import Loader, Past
from mpcsolve.reformulation.signals import SIGNALS
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.solvers.active_set import ActiveSetRun
from mpcsolve.solvers.deadline import Deadline, OutOfTime
from mpcsolve.solvers.fast_path import FastPath
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver

_SOLVED, _APPROXIMATE = SUCCESSES  # looking a member up takes as long as a small kernel
_METHOD, _SUCCESS = ActiveSetRun.method, MESSAGES[_SOLVED]  # of the fast path
# After new matrices so many steps go without the fast path. By then they have lost what it takes to prepare it.
_PROVISIONAL_STEPS = 8
_OUT_OF_TIME = "The time_limit of {:g} s ran out. Raise it, or shorten the horizon."
_INEXACT_INPUT = "The input that was returned misses the optimality conditions by more than tol. See the residuals."


class Checkpoint(NamedTuple):
    """All that a controller's next step depends on, in terms that outlast its workspace."""

    solution: Solution | None = None  # of the last step
    backup: BackupPlan = BackupPlan()
    past: Past = Past()
    point: Array | None = None  # the plan as a nonlinear solver had it, where a `Solution` does not show all of it
    is_unshifted: bool = False  # how the plan's multipliers become the next guess


class Session:
    """It is composed of the `data`, their `loader`, the `ocp` with its solver, and the mapping to the user's terms.

    Only a step that returns an input changes what later steps do, unless they would fail: see `_try_second_estimate`.
    A step's arguments are those of `StepData.write`. The caller holds the controller's lock.
    """

    # The last step's Solution, or what is needed to build it from the plan when it is first asked for.
    _last: Solution | tuple[Status, int, float, str, str] | None
    _backup: BackupPlan  # counts only if the last step failed
    _violations: list[Array] | None  # of the hard limits, at the states that a delay has already decided
    augmentation: Augmentation
    loader: Loader
    _mapping: SolutionMapping
    _fast_path: FastPath | None
    _seconds: float  # of the last step on the fast path

    def __init__(self, augmentation: Augmentation, options: Options) -> None:
        self.options = options
        self._last, self._backup = None, BackupPlan()
        self._seconds = 0.0
        self._deadline = Deadline(options.time_limit)
        self.data = StepData(augmentation)
        linear = IntegerOCP if options.integer_inputs else ConvexOCP
        kind = NonlinearOCP if isinstance(options.solver, NonlinearSolver) else linear
        self.ocp: ConvexOCP | NonlinearOCP = kind(self.data, augmentation, options, self._deadline)
        self.qp: Any = self.ocp.qp
        self._connect(augmentation)
        if self._fast_path:  # the first pass through any code is several times slower, so let it not be in a step
            self.load(np.zeros(len(self.data.x)), (None,) * (len(SIGNALS) + 1), {})
            self._fast_path.take(empty(self._n_inputs))
            self.resume(Checkpoint())

    def step(self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any]) -> Array:
        start = perf_counter()
        contradiction = self.data.write(x, signals, varying, "step")
        load = self._load  # Python is slow to call an attribute that is not a method
        load()
        if contradiction:
            return self._fail(self._report_contradiction(contradiction, start))
        u = empty(self._n_inputs)
        event = None
        fast_path = self._fast_path
        if fast_path is not None and (self._is_unguarded or self._is_unobstructed(start)):
            take = fast_path.take
            event = take(u)
            if event == ACCEPTED:
                if self._on_accept:  # even an empty loop shows here
                    for keep in self._on_accept:
                        keep()
                self._seconds = perf_counter() - start
                return u
        elif self._steps_to_fast_path:
            self._await_fast_path()
        status = self._solve(start, None if event == DECLINED else event)
        if status is not _SOLVED and status is not _APPROXIMATE:
            status = self._try_second_estimate(status, start)
            if status not in SUCCESSES:
                return self._fail(self._report(status, start))
        self._accept_plan(u)
        for keep in self._on_accept:
            keep()
        run = self.ocp.run
        self._last = status, run.iterations, perf_counter() - start, run.method, run.remark
        return u

    def solve(self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any]) -> Solution:
        start = perf_counter()
        if contradiction := self.load(x, signals, varying, "solve"):
            return self._report_contradiction(contradiction, start)
        return self._report(self._try_second_estimate(self._solve(start), start), start)

    def load(
        self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any], method: str = "to_qp"
    ) -> list[Array] | None:
        """Set a step's problem up without solving it, and return what `StepData.write` does."""
        contradiction = self.data.write(x, signals, varying, method)
        self._load()
        return contradiction

    def backup_input(self) -> Array:
        """What a step would fall back on."""
        return self._backup_plan().next_input(self.data.history, self.formulation.stages_per_sample)

    def last_solution(self) -> Solution | None:
        fast_path = self._fast_path
        if fast_path is not None:
            recover = fast_path.recover_plan
            if (iterations := recover()) >= 0:
                self._last = last = self._mapping.solution(True, _SOLVED, iterations, self._seconds, _METHOD, _SUCCESS)
                self._plan.memory.is_pending = 0  # only now, so that Ctrl-C cannot leave an older solution in its place
                return last
            if iterations == STILL_PENDING:
                self._complete_fast_path()
        if isinstance(self._last, tuple):
            status, iterations, seconds, method, remark = self._last
            message = MESSAGES.get(status, "") + remark
            self._last = self._mapping.solution(True, status, iterations, seconds, method, message)
        return self._last

    def last_outcome(self) -> tuple[Status, int] | None:
        """The status and the iterations of the last step, if there has been one."""
        if self._plan.is_pending:
            return _SOLVED, self._plan.iterations
        if isinstance(self._last, Solution):
            return self._last.status, self._last.iterations
        return self._last and self._last[:2]

    def checkpoint(self) -> Checkpoint:
        solution = self.last_solution()
        backup = self._backup_plan()
        point = self.ocp.warm_start(self._plan)
        return Checkpoint(solution, backup, self.loader.past(), point, bool(self._plan.is_unshifted))

    def resume(self, checkpoint: Checkpoint) -> None:
        """Continue from there. A plan of another shape is still good to fall back on, but not to start from."""
        self._last, self._backup = checkpoint.solution, checkpoint.backup
        self.loader.restore(checkpoint.past)
        self._plan.is_pending = 0
        self._plan.is_unshifted = int(checkpoint.is_unshifted)
        self._plan.multipliers[:] = self._mapping.row_multipliers(checkpoint.backup.plan)
        self._write_guess()
        self.ocp.resume(self._plan, checkpoint.backup.plan, checkpoint.point)

    @property
    def can_revise(self) -> bool:
        return isinstance(self.ocp, ConvexOCP) and self.ocp.run.can_revise and self.formulation.structure is None

    def keep_plan(self) -> None:
        """Finish whatever of the last plan needs the present numbers."""
        if self._plan.memory.is_pending or self.loader.delay:
            self.last_solution()

    def revise(self, augmentation: Augmentation) -> None:
        """After `keep_plan`, take the numbers of a `revised` augmentation, with all else left in place."""
        assert isinstance(self.ocp, ConvexOCP)
        before = self.augmentation
        self.data.follow(augmentation)
        if self.ocp.revise(augmentation.stages, before.stages):
            self._fast_path = None
            self._steps_to_fast_path = _PROVISIONAL_STEPS
        self.loader.follow(augmentation, before)
        if self.loader.delay:
            self._mapping.follow_delay()
        self.augmentation = augmentation
        self.formulation = augmentation.formulation

    def can_become(self, augmentation: Augmentation, options: Options) -> bool:
        """Whether the workspace would serve as it is."""
        is_alike = self.options.can_share_workspace(options)
        return is_alike and self.ocp.run.can_revise and self.ocp.can_follow(augmentation)

    def become(self, augmentation: Augmentation, options: Options) -> None:
        """Take another problem in place. Then `resume`."""
        self.options = options
        self.data.assign(augmentation)
        self.ocp.follow(augmentation)
        self._connect(augmentation)

    def _connect(self, augmentation: Augmentation) -> None:
        """Make the ways into the problem and out of it."""
        qp = self.qp
        self.augmentation = augmentation
        self.formulation = augmentation.formulation
        self.loader = loader = Loader(self.data, augmentation, self.ocp.problem)
        point = operand(qp.n_variables + qp.n_equalities)
        self._plan = Plan(
            iterate=qp.iterate,
            point=point,
            multipliers=operand(qp.n_rows),
            successor=qp.successor,
            guess=qp.guess if self.options.warm_start else qp.guess[:0],
            first_input=point[qp.n_states : qp.n_states + qp.n_inputs],
            history=self.data.history.struct,
            limits=self.data.limits.struct,
            limit_values=self.data.limits.values.copy(),
        )
        self._mapping = mapping_for(augmentation, self.data.limits, loader, self.ocp.problem, self._plan)
        self._n_inputs = qp.n_inputs
        self._violations = None
        self._load = loader.load if loader.features else loader.load_vectors
        self._accept_plan = accept.bind(self._plan)
        self._write_guess = write_guess.bind(self._plan)
        self._on_accept = *loader.on_accept, *self.ocp.on_accept, *self._mapping.on_accept
        self._is_unguarded = self.options.time_limit == math.inf and not loader.features
        self._fast_path = self.ocp.run.fast_path(self._plan)
        self._steps_to_fast_path = 0

    def _await_fast_path(self) -> None:
        if self._steps_to_fast_path == 1:
            self._fast_path = self.ocp.run.fast_path(self._plan)
        self._steps_to_fast_path -= 1

    def _is_unobstructed(self, start: float) -> bool:
        """Whether `_solve` would pass any solution on."""
        if self.loader.obstacle or perf_counter() - start > self._deadline.seconds:
            return False
        return not (self.loader.delay and self.loader.delay.violations(self.options.tol, 0.0, self.qp.program.unit))

    def _solve(self, start: float, event: int | None = None) -> Status:
        """Solve within the time limit, and heed what the reformulation has kept from the solver.

        With the `event` at which the fast path stopped, go on from there.
        """
        ocp = self.ocp
        if self._is_unguarded:
            return ocp.solve(self._plan) if event is None else ocp.run.finish(event)
        loader = self.loader
        deadline = self._deadline
        self._violations = None
        try:
            deadline.at = start + deadline.seconds
            if event is None and (loader.obstacle or deadline.has_passed):
                deadline.at = math.inf
                ocp.run.iterations = 0
                ocp.run.remark = ""
                ocp.stay_at_start()
                return Status.NUMERICAL_ERROR if loader.obstacle else Status.TIME_LIMIT
            status = ocp.solve(self._plan) if event is None else ocp.run.finish(event)
        except OutOfTime:
            return Status.TIME_LIMIT
        finally:
            deadline.at = math.inf
        if loader.delay and (status is not Status.APPROXIMATE or self.options.integer_inputs):
            self._violations = loader.delay.violations(self.options.tol, self.qp.iterate.extent, self.qp.program.unit)
        return Status.INFEASIBLE if self._violations else status

    def _try_second_estimate(self, status: Status, start: float) -> Status:
        """After a failure, solve with the disturbance estimate that has followed the steps that raised, if any did."""
        offset_free = self.loader.offset_free
        if status in SUCCESSES or offset_free is None or offset_free.second is None:
            return status
        with offset_free.from_second():
            self._load()
        return self._solve(start)

    def _complete_fast_path(self) -> None:
        """If need be, solve the last step's problem in full, and check that plan with the input returned."""
        assert self._fast_path
        if self._fast_path.recover_earlier_plan():
            self._last = _SOLVED, self._plan.iterations, self._seconds, _METHOD, ""
            self._plan.is_pending = 0
            return
        run = self.ocp.run
        with self._fast_path.last_problem():
            status = run.solve()
            remark = "" if status is _SOLVED else run.advice
            self.qp.split(self.qp.iterate.point)[1][0] = self._plan.first_input
            if not self.qp.check() <= self.options.tol and status is _SOLVED:
                status, remark = Status.NUMERICAL_ERROR, _INEXACT_INPUT
            self._last = status, self._plan.iterations, self._seconds, run.method, remark
            self._backup = BackupPlan()  # should this solve have failed, an older plan is not one to fall back on
            self._fast_path.complete_plan()

    def _report(self, status: Status, start: float) -> Solution:
        """The solution at the solver's iterate, with the reason for a failure."""
        seconds = perf_counter() - start
        run = self.ocp.run
        loader = self.loader
        message = MESSAGES.get(status) or loader.obstacle or run.advice
        conflict: Any = ()
        if status is not _SOLVED:
            self.ocp.measure()
        if status is Status.TIME_LIMIT:
            message = _OUT_OF_TIME.format(self._deadline.seconds)
        elif status is Status.UNBOUNDED and self.qp.prices:
            message = describe_ray(self.formulation, self.qp)
        elif status is Status.INFEASIBLE:
            template, weights = conflict_report.IN_DELAY, self._violations
            if not weights:
                template, row_weights = self.ocp.certificate(start + self._deadline.seconds)
                parts = zip(*map(self._mapping.by_limit, np.atleast_2d(row_weights)), strict=True)
                weights = [np.concatenate([np.array(each, ndmin=3) for each in part]) for part in parts]
            message, conflict = conflict_report.describe(template, self.formulation, weights, self.data.history.past[0])
        message += run.remark + (loader.offset_free.advice() if loader.offset_free and status not in SUCCESSES else "")
        solution = self._mapping.solution(False, status, run.iterations, seconds, run.method, message)
        return replace(solution, conflict=conflict) if conflict else solution

    def _report_contradiction(self, weights: list[Array], start: float) -> Solution:
        """No solver is needed to see that the limits leave no value for an input that is held."""
        self.ocp.stay_at_start()
        self.ocp.measure()
        template = conflict_report.PROVEN
        message, conflict = conflict_report.describe(template, self.formulation, weights, self.data.history.past[0])
        seconds = perf_counter() - start
        solution = self._mapping.solution(False, Status.INFEASIBLE, 0, seconds, self.ocp.run.method, message)
        return replace(solution, conflict=conflict)

    def _fail(self, solution: Solution) -> Array:
        if not self.options.falls_back:
            if self.loader.offset_free:
                self.loader.offset_free.note_failure(ran_out_of_time=solution.status is Status.TIME_LIMIT)
            raise failure(solution)
        backup = self._backup_plan()
        u = self.backup_input()
        # A warning may be made an error, so it comes before anything changes.
        warn(f"step falls back on {'the last good plan' if backup.plan else 'the previous input'}. {solution.message}")
        self.loader.advance(u)
        self._last, self._backup = solution, BackupPlan(backup.plan, backup.age + 1)
        return u

    def _backup_plan(self) -> BackupPlan:
        last = self.last_solution()
        return BackupPlan(last) if last is None or last.status in SUCCESSES else self._backup
