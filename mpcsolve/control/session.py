"""What a fitted controller works with: the problem, a solver bound to it, and the last accepted plan."""

import copy
import threading
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.control.conflict import describe_conflict
from mpcsolve.control.formulation import NO_PARAMETERS, Formulation
from mpcsolve.control.solution import InfeasibleError, Solution, SolverError
from mpcsolve.kernels.sample import Plan, accept
from mpcsolve.kernels.tiles import operand
from mpcsolve.models.arrays import as_count, as_positive, as_reference, as_vector
from mpcsolve.problems.export import to_qpsolvers
from mpcsolve.problems.stagewise import StagewiseQP
from mpcsolve.solvers.contract import Run, Size, Solver, Status
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver

_SOLVED = Status.SOLVED
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.APPROXIMATE: "The method stopped short of the solution, as it was asked to. The residuals say how far.",
}


class Session:
    """Only the accepted plan carries over from one call to the next, and only a successful step replaces it."""

    def __init__(
        self, params: Mapping[str, Any], formulation: Formulation, solver: Solver, backend: NewtonStepBackend
    ) -> None:
        self.formulation, self.solver, self.backend, model = formulation, solver, backend, formulation.model
        tol = as_positive("tol", params["tol"])
        if tol >= 1:
            raise ValueError(f"tol is a relative error and must be below 1, got {tol:g}")
        max_iter = None if params["max_iter"] is None else min(as_count("max_iter", params["max_iter"]), 2**62)
        if not isinstance(params["warm_start"], int | np.integer | np.bool_):
            raise ValueError(f"warm_start must be True or False, got {params['warm_start']!r}")
        _check_memory(formulation, self.solver, self.backend, params["memory_limit"])
        self.given = {name: params[name] for name in formulation.traced}  # the objects that were traced
        given = {**params, **formulation.traced}
        self.params = {name: value if name == "backend" else copy.deepcopy(value) for name, value in given.items()}

        problem, self._run = self._prepare(params, tol, max_iter)
        self.problem = problem
        point = operand(problem.n_variables + problem.n_equalities)
        self._plan = Plan(
            iterate=problem.iterate,
            point=point,
            multipliers=operand(problem.n_rows),
            measures=operand(4),
            successor=problem.table.successor,
            guess=problem.guess if params["warm_start"] else problem.guess[:0],
            first_input=problem.split(point)[1][0],
            input_lower=formulation.inputs.lower,
            input_upper=formulation.inputs.upper,
        )
        self._keep_plan, self._n_inputs = accept.bind(self._plan), model.n_inputs
        self._accept: Callable[[Array], None] = self._acceptance()
        self._x_ref = _Reference("x_ref", formulation.x_ref, problem.load_state_target, formulation.horizon)
        self._u_ref = _Reference("u_ref", formulation.u_ref, problem.load_input_target, formulation.horizon)
        self.lock = threading.RLock()
        # The last step's Solution, or what is needed to build it from the plan when it is first asked for.
        self._last: Solution | tuple[Status, int, float, str, str] | None = None

    def _prepare(self, params: Mapping[str, Any], tol: float, max_iter: int | None) -> tuple[StagewiseQP, Run]:
        problem = self.formulation.build()
        return problem, self.solver._prepare(problem, self.backend, tol, max_iter)

    def _acceptance(self) -> Callable[[Array], None]:
        """What keeps a solution, and writes its first input."""
        return self._keep_plan

    def step(self, x: Any, x_ref: Any, u_ref: Any, p: Any = None) -> Array:
        with self.lock:
            start, run = perf_counter(), self._run
            self._load(x, x_ref, u_ref, p)
            status = run.solve()
            if status is not _SOLVED and status is not Status.APPROXIMATE:
                failure = InfeasibleError if status is Status.INFEASIBLE else SolverError
                raise failure(self._current_solution(status, start))
            u = np.empty(self._n_inputs)
            self._accept(u)
            self._last = status, run.iterations, perf_counter() - start, run.method, run.remark
            return u

    def solve(self, x: Any, x_ref: Any, u_ref: Any, p: Any = None) -> Solution:
        with self.lock:
            start = perf_counter()
            self._load(x, x_ref, u_ref, p)
            return self._current_solution(self._run.solve(), start)

    def to_qp(self, x: Any, x_ref: Any, u_ref: Any) -> Any:
        with self.lock:
            self._load(x, x_ref, u_ref, None)
            return to_qpsolvers(self.problem)

    def last_solution(self) -> Solution | None:
        with self.lock:
            if isinstance(self._last, tuple):
                plan = self._plan
                self._last = self._solution(plan.point, plan.multipliers, plan.measures.tolist(), *self._last)
            return self._last

    def last_outcome(self) -> tuple[Status, int]:
        """The status and the iterations of the step just taken."""
        assert isinstance(self._last, tuple)
        return self._last[:2]

    def resume_from(self, solution: Solution | None) -> None:
        """Continue as if the last step had found this solution, or as if there had been none."""
        with self.lock:
            self._last = solution
            self._plan.guess[:] = self._row_multipliers(solution)[self._plan.successor[: len(self._plan.guess)]]

    def _row_multipliers(self, solution: Solution | None) -> Array:
        multipliers = np.zeros(self.problem.n_rows)
        if solution is not None:
            parts = solution.u_multipliers, solution.x_multipliers[1:], *solution.constraint_multipliers
            self.problem.table.pack(parts, multipliers)
        return multipliers

    def _load(self, x: Any, x_ref: Any, u_ref: Any, p: Any) -> None:
        if p is not None:
            raise ValueError(NO_PARAMETERS)
        try:  # the kernel takes a plain float vector as it is, and refuses anything else
            is_loaded = type(x) is np.ndarray and self.problem.load_state(x)
        except TypeError:
            is_loaded = False
        if not is_loaded:
            self.problem.load_state(as_vector("x", x, self.problem.n_states))
        if x_ref is not None or self._x_ref.is_replaced:
            self._x_ref.load(x_ref)
        if u_ref is not None or self._u_ref.is_replaced:
            self._u_ref.load(u_ref)

    def _current_solution(self, status: Status, start: float) -> Solution:
        seconds, iterate, run = perf_counter() - start, self.problem.iterate, self._run
        if status is not _SOLVED:
            self._measure_again()
        measures = [iterate.cost, iterate.primal_error, iterate.dual_error, iterate.gap_error]
        return self._solution(
            iterate.point, iterate.multipliers, measures, status, run.iterations, seconds, run.method, run.remark
        )

    def _measure_again(self) -> None:
        self.problem.check()

    def _describe_infeasibility(self) -> str:
        return describe_conflict(self.formulation, self.problem.table.unpack(self.problem.certificate.multipliers))

    def _solution(
        self,
        point: Array,
        multipliers: Array,
        measures: list[float],
        status: Status,
        iterations: int,
        seconds: float,
        method: str,
        remark: str,
    ) -> Solution:
        problem, inputs = self.problem, self.formulation.inputs
        x, u, costates = problem.split(point)
        on_inputs, on_states, *on_constraints = problem.table.unpack(multipliers)
        is_infeasible = status is Status.INFEASIBLE
        message = self._describe_infeasibility() if is_infeasible else _MESSAGES.get(status, self._run.advice)
        return Solution(
            status=status,
            x=x.copy(),
            u=u.clip(inputs.lower, inputs.upper),
            cost=measures[0],
            costates=costates.copy(),
            x_multipliers=np.concatenate([np.zeros((1, problem.n_states)), on_states]),
            u_multipliers=on_inputs,
            constraint_multipliers=tuple(on_constraints),
            primal_residual=measures[1],
            dual_residual=measures[2],
            gap=measures[3],
            iterations=iterations,
            solve_time=seconds,
            method=method,
            message=message + remark,
        )


class _Reference:
    """Loads a step's reference into the problem, and the default again once a step gives none."""

    def __init__(self, name: str, default: Array, load: Callable[[Array], bool], horizon: int) -> None:
        self._name, self._size, self._horizon = name, default.shape[1], horizon
        self._default, self._load = default[:horizon].ravel(), load
        self.is_replaced = False
        load(self._default)

    def load(self, value: Any) -> None:
        if value is None:
            self._load(self._default)
            self.is_replaced = False
            return
        self.is_replaced = True
        if type(value) is np.ndarray and 0 < value.ndim < 3 and value.shape[-1] == self._size and len(value):
            try:
                if self._load(value.ravel()):
                    return
            except TypeError:
                pass
        self._load(as_reference(self._name, value, self._size)[: self._horizon].ravel())


def _check_memory(formulation: Formulation, solver: Solver, backend: NewtonStepBackend, limit: Any) -> None:
    limit = limit if isinstance(limit, float) and limit == np.inf else as_positive("memory_limit", limit)
    model = formulation.model
    needed = formulation.memory_needed(isinstance(solver, NonlinearSolver)) + 3 * backend._extra_memory(
        formulation.horizon, model.n_states, model.n_inputs
    )
    if needed <= limit:
        n_rows = sum(block.size for block in formulation.blocks)
        needed += solver._extra_memory(Size(formulation.horizon, model.n_states, n_rows, needed))
    if needed > limit:
        raise ValueError(
            f"horizon {formulation.horizon} with {model.n_states} states needs about {needed / 1e9:.3g} "
            f"GB, above the memory_limit of {limit / 1e9:.3g} GB. Shorten the horizon or raise memory_limit."
        )
