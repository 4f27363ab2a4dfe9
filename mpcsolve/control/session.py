"""What a fitted controller works with: the problem, a solver bound to it, and the last accepted plan."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict
from mpcsolve._base.options import Options
from mpcsolve._base.status import MESSAGES, SUCCESSES, Status, failure
from mpcsolve.control import conflict_report as conflict
from mpcsolve.control.backup_plan import Reserve
from mpcsolve.control.feed import Feed, Memory
from mpcsolve.control.lifted_feed import LiftedFeed, feed_for
from mpcsolve.control.solution import Solution
from mpcsolve.control.solution_mapping import Outcome, Vectors, read_solution, row_multipliers
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.accepted_plan import Plan, accept, write_guess
from mpcsolve.kernels.mpc.fast_step import ACCEPTED
from mpcsolve.kernels.nlp.expansion import Expansion
from mpcsolve.problems.plain_certificates import plainest_certificate
from mpcsolve.problems.qpsolvers_form import to_qpsolvers
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.solvers.deadline import Deadline, OutOfTime
from mpcsolve.solvers.fast_path import FastPath
from mpcsolve.solvers.solver_contract import LENIENCE, Run

_SOLVED = Status.SOLVED
_OUT_OF_TIME = "The time_limit of {:g} s ran out. Raise it, or shorten the horizon."
_INEXACT_INPUT = "The input that was returned misses the optimality conditions by more than tol. See the residuals."


class Progress(NamedTuple):
    """All that a controller's next step depends on, in terms that outlast its workspace."""

    solution: Solution | None = None  # of the last step
    reserve: Reserve = Reserve()
    memory: Memory = Memory()
    point: Array | None = None  # the plan as a nonlinear solver had it, where a `Solution` does not show all of it
    is_unshifted: bool = False  # how the plan's multipliers become the next guess


class Session:
    """Only a step that returns an input changes what later steps do, unless they would fail: see `_try_again`.

    The caller holds the controller's lock.
    """

    _expansion: Expansion | None = None
    # The last step's Solution, or what is needed to build it from the plan when it is first asked for.
    _last: Solution | tuple[Status, int, float, str, str] | None
    _reserve: Reserve  # counts only if the last step failed
    _passed: list[Array] | None  # the limits that the inputs in transit break

    def __init__(self, augmentation: Augmentation, options: Options) -> None:
        self.options, self._deadline = options, Deadline(options.time_limit)
        self.problem, self._run = self._prepare(augmentation)
        self._connect(augmentation)
        if self._fast_path:
            self._rehearse(self._fast_path)

    def step(self, x: Any, x_ref: Any, u_ref: Any, y_ref: Any, p: Any, u_prev: Any) -> Array:
        start, fast_path, u = perf_counter(), self._fast_path, np.empty(self._n_inputs)
        self._load(x, x_ref, u_ref, y_ref, p, u_prev)
        if fast_path and (self._is_unguarded or self._is_unobstructed(start)):
            if fast_path.unconstrained.revision != fast_path.program.revision:
                fast_path.unconstrained.update()
            if (event := fast_path.take(u)) == ACCEPTED:
                if self._accept_feed:
                    self._accept_feed()
                self._seconds = perf_counter() - start
                return u
            status = self._run.finish(event) if self._is_unguarded else self._solve_guarded(start, event)
        else:
            status = self._run.solve() if self._is_unguarded else self._solve_guarded(start)
        run = self._run
        if status is not _SOLVED and status is not Status.APPROXIMATE:
            status = self._try_again(status, start, (x, x_ref, u_ref, y_ref, p, u_prev))
            if status not in SUCCESSES:
                return self._fail(self._current_solution(status, start))
        self._accept(u)
        self._last = status, run.iterations, perf_counter() - start, run.method, run.remark
        return u

    def solve(self, *arguments: Any) -> Solution:
        """The arguments are those of `step`."""
        start = perf_counter()
        self._load(*arguments)
        return self._current_solution(self._try_again(self._solve_guarded(start), start, arguments), start)

    def foresee(self, *arguments: Any) -> Array:
        """The input that `step` would return, or fall back on. Nothing is raised, and nothing advances."""
        solution = self.solve(*arguments)
        if solution.status in SUCCESSES:
            return solution.u[0]
        return self._good_plan().next_input(self.feed.history, self.formulation.stages_per_sample)

    def pose(self, *arguments: Any) -> None:
        """Load a step's problem without solving it."""
        self._load(*arguments)

    def to_qp(self, *arguments: Any) -> Any:
        if not self.formulation.is_linear:
            raise ValueError("to_qp needs a linear problem, and this one has a nonlinear model, cost or constraint")
        self._load(*arguments)
        return to_qpsolvers(self.problem)

    def last_solution(self) -> Solution | None:
        if self._plan.is_pending:
            self._write_plan_out()
        if isinstance(self._last, tuple):
            (status, iterations, seconds, method, remark), plan = self._last, self._plan
            message = MESSAGES.get(status, "") + remark
            outcome = Outcome(status, iterations, seconds, method, message, (), plan.measures.tolist())
            self._last = self._read(plan, outcome)
        return self._last

    def last_outcome(self) -> tuple[Status, int] | None:
        """The status and the iterations of the last step, if there has been one."""
        if self._plan.is_pending:
            return _SOLVED, self._plan.iterations
        if self._last is None:
            return None
        return self._last[:2] if isinstance(self._last, tuple) else (self._last.status, self._last.iterations)

    def progress(self) -> Progress:
        is_unshifted = bool(self._plan.is_unshifted)
        return Progress(self.last_solution(), self._good_plan(), self.feed.memory(), is_unshifted=is_unshifted)

    def resume(self, progress: Progress) -> None:
        """Continue from there. A plan of another shape is still good to fall back on, but not to start from."""
        self._last, self._reserve = progress.solution, progress.reserve
        self.feed.remember(progress.memory)
        plan = self._plan
        plan.is_pending, plan.is_unshifted = 0, int(progress.is_unshifted)
        plan.multipliers[:] = self._multipliers_of(progress.reserve.plan)
        self._write_guess()

    def can_become(self, augmentation: Augmentation, options: Options) -> bool:
        """Whether the workspace would serve as it is."""
        is_alike = self.options.can_share_workspace(options)
        return is_alike and self._run.can_revise and self._fits(augmentation)

    def become(self, augmentation: Augmentation, options: Options) -> None:
        """Take another problem in place, as if newly made."""
        self.options = options
        self._run.revise(self._assign(augmentation))
        self._connect(augmentation)

    def _fits(self, augmentation: Augmentation) -> bool:
        return self.problem.has_structure_of(augmentation.data)

    def _assign(self, augmentation: Augmentation) -> bool:
        """Return whether a matrix has changed."""
        return self.problem.assign(augmentation.data)

    def _prepare(self, augmentation: Augmentation) -> tuple[StagewiseQP, Run]:
        options, problem = self.options, StagewiseQP(*augmentation.data, deadline=self._deadline)
        problem.n_applied = problem.n_inputs * options.backend._capabilities.has_fast_path
        return problem, options.solver._prepare(problem, options.backend, options.tol, options.max_iter)

    def _open_feed(self, augmentation: Augmentation) -> Feed:
        return feed_for(augmentation, self.problem, self._expansion)

    def _connect(self, augmentation: Augmentation) -> None:
        """Make the ways into the problem and out of it."""
        self.augmentation, self.formulation, problem = augmentation, augmentation.formulation, self.problem
        self.feed = feed = self._open_feed(augmentation)
        point = operand(problem.n_variables + problem.n_equalities)
        self._plan = Plan(
            iterate=problem.iterate,
            point=point,
            multipliers=operand(problem.n_rows),
            measures=operand(4),
            successor=problem.successor,
            guess=problem.guess if self.options.warm_start else problem.guess[:0],
            first_input=point[problem.n_states : problem.n_states + problem.n_inputs],
            history=feed.history.struct,
        )
        self._load: Callable[..., Any] = feed.load
        self._accept: Callable[[Array], None] = accept.bind(self._plan)
        self._write_guess = write_guess.bind(self._plan)
        self._accept_feed = feed.accept if isinstance(feed, LiftedFeed) and feed.may_be_barred else None
        if self._accept_feed:
            self._accept = followed_by(self._accept, self._accept_feed)
        self._is_unguarded = self.options.time_limit == math.inf and not self._accept_feed
        self._n_inputs, self._passed, self._last, self._reserve = problem.n_inputs, None, None, Reserve()
        self._fast_path: FastPath | None = self._run.fast_path(self._plan)
        self._seconds = 0.0

    def _rehearse(self, fast_path: FastPath) -> None:
        """The first pass through any code is several times slower than the next, so let it not be in a step."""
        self._load(np.zeros(self.formulation.model.n_states), None, None, None, None, None)
        fast_path.unconstrained.update()
        fast_path.take(np.empty(self._n_inputs))
        self.resume(Progress())

    def _write_plan_out(self) -> None:
        """Solve the last step's problem in full, from its multipliers, and check that plan with the input returned."""
        assert self._fast_path
        with self._fast_path.last_problem():
            status = self._run.solve()
            remark = "" if status is _SOLVED else self._run.advice
            self.problem.split(self.problem.iterate.point)[1][0] = self._plan.first_input
            if not self.problem.check() <= self.options.tol and status is _SOLVED:
                status, remark = Status.NUMERICAL_ERROR, _INEXACT_INPUT
            self._last = status, self._plan.iterations, self._seconds, self._run.method, remark
            self._reserve = Reserve()  # should this solve have failed, an older plan is not one to fall back on
            self._fast_path.complete_plan()

    def _is_unobstructed(self, start: float) -> bool:
        """Whether `_solve_guarded` would pass any solution on."""
        feed = self.feed
        if feed.obstacle or perf_counter() - start > self._deadline.seconds:
            return False
        return not feed.broken_limits(self.options.tol, 0.0)

    def _solve_guarded(self, start: float, event: int | None = None) -> Status:
        """Solve within the time limit, and heed what the reformulation has kept from the solver.

        With the `event` at which the fast path stopped, go on from there.
        """
        feed, deadline, run = self.feed, self._deadline, self._run
        deadline.at, self._passed = start + deadline.seconds, None
        try:
            if event is None and (deadline.has_passed or feed.obstacle):
                self._stay_at_start()
                return Status.NUMERICAL_ERROR if feed.obstacle else Status.TIME_LIMIT
            status = run.solve() if event is None else run.finish(event)
        except OutOfTime:
            return Status.TIME_LIMIT
        finally:
            deadline.at = math.inf
        if status is not Status.APPROXIMATE:
            self._passed = feed.broken_limits(self.options.tol, self.problem.iterate.extent)
        return Status.INFEASIBLE if self._passed else status

    def _try_again(self, status: Status, start: float, arguments: tuple[Any, ...]) -> Status:
        """After a failure, solve with the disturbance estimate that has followed the steps that raised, if any did."""
        observer = self.feed.observer
        if status in SUCCESSES or observer is None or observer.second is None:
            return status
        with observer.from_second():
            self._load(*arguments)
        return self._solve_guarded(start)

    def _stay_at_start(self) -> None:
        """Leave an iterate that belongs to this step, although no solver has run."""
        problem, self._run.iterations, self._run.remark = self.problem, 0, ""
        problem.iterate.point[:] = problem.iterate.multipliers[:] = 0.0
        states = problem.defines.reshape(-1, problem.n_states)
        problem.iterate.point[states] = -problem.program.rhs[problem.parameter]

    def _fail(self, solution: Solution) -> Array:
        if not self.options.falls_back:
            if observer := self.feed.observer:
                if solution.status is Status.TIME_LIMIT and observer.second is not None:
                    observer.accept()  # or the first attempt might never leave time for the second
                observer.note_failure()
            raise failure(solution)
        reserve = self._good_plan()
        u = reserve.next_input(self.feed.history, self.formulation.stages_per_sample)
        reserve.warn(solution)  # a warning may be made an error, so it comes before anything changes
        self.feed.advance(u)
        self._last, self._reserve = solution, Reserve(reserve.plan, reserve.age + 1)
        return u

    def _good_plan(self) -> Reserve:
        last = self.last_solution()
        return Reserve(last) if last is None or last.status in SUCCESSES else self._reserve

    def _current_solution(self, status: Status, start: float) -> Solution:
        seconds, iterate, run = perf_counter() - start, self.problem.iterate, self._run
        message, named = MESSAGES.get(status) or self.feed.obstacle or run.advice, tuple[Conflict, ...]()
        if status is not _SOLVED:
            self._measure_again()
        if status is Status.TIME_LIMIT:
            message = _OUT_OF_TIME.format(self._deadline.seconds)
        elif status is Status.INFEASIBLE:
            template, leanings = (conflict.IN_TRANSIT, self._passed) if self._passed else self._blame(start)
            message, named = conflict.describe(template, self.formulation, leanings, self.feed.history.past[0])
        advice = self.feed.observer.advice() if self.feed.observer and status not in SUCCESSES else ""
        measures = [iterate.cost, iterate.primal_error, iterate.dual_error, iterate.gap_error]
        outcome = Outcome(status, run.iterations, seconds, run.method, message + run.remark + advice, named, measures)
        return self._read(None, outcome)

    def _read(self, kept: Plan | None, outcome: Outcome) -> Solution:
        """The solution of the `kept` plan, or without one that of the problem's iterate."""
        source = kept or self.problem.iterate
        vectors = Vectors(source.point, source.multipliers, kept is not None)
        return read_solution(self.augmentation, self.problem, self.feed, vectors, outcome)

    def _multipliers_of(self, plan: Solution | None) -> Array:
        return row_multipliers(self.augmentation, self.problem, plan)

    def _measure_again(self) -> None:
        self.problem.check()

    def _blame(self, start: float) -> tuple[str, list[Array]]:
        """A template from `conflict`, and the leanings for it."""
        return conflict.PROVEN, self.augmentation.gather(self.problem.table.unpack(self._certificate(start)))

    def _certificate(self, start: float) -> Array:
        return plainest_certificate(self.problem, LENIENCE * self.options.tol, start + self._deadline.seconds)


def followed_by(first: Callable[[Array], None], *others: Callable[[], None]) -> Callable[[Array], None]:
    def accept(u: Array) -> None:
        first(u)
        for other in others:
            other()

    return accept
