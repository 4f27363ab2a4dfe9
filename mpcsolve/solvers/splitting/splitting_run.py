"""What IHS and AIHS do alike: the barrier schedule, the tests for convergence and divergence, and polishing."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp import primal_barrier as steps
from mpcsolve.solvers.limit_watch import LimitWatch
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import Polisher
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, Run, StagewiseProgram
from mpcsolve.solvers.splitting.constrained import ConstrainedSubproblem
from mpcsolve.solvers.splitting.primal_workspace import PrimalWorkspace
from mpcsolve.solvers.splitting.second_order import fixed_hessians
from mpcsolve.solvers.splitting.splitting_options import HorizonSplitting
from mpcsolve.solvers.splitting.subproblems import Segment, split

_MAX_ITER = 300
# The default barrier parameter over the square of the problem's scale, and the default last one over the first.
_FIRST_RHO, _LAST_RHO = 0.1, 1e-4
# An undamped step has converged at this share of √ρ, which is about how far the barrier moves the solution.
_SETTLED = 0.05
# Steps over the problem's scale: one that may have converged if `epsilon` says so, and one that has run away.
_SMALL, _RUNAWAY = 1e-2, 1e12
# Nothing holds the iterates in a direction without cost. So far out, over the problem's scale, rounding hides errors.
_ADRIFT = 1e6
# The largest relative dual residual of an approximate solution, and its largest gap if the barrier is ours to choose.
_ROUGH = 0.1
# Iterations without a shorter step, after which polishing is tried, and after which the method has diverged.
# With a rescue at hand, it has diverged after the first.
_IMPATIENT, _HOPELESS = 10, 100
# A step this many times the shortest so far is a setback. Iterates that wander take a short step by chance now and
# then, so setbacks are never forgiven: the method has also diverged after `_HOPELESS` of them.
_SETBACK = 3.0


class SplittingRun(Run):
    remedy = ""  # what to change when the iterations do not converge
    _alpha = 1.0

    def __init__(
        self,
        options: HorizonSplitting,
        problem: StagewiseProgram,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> None:
        self._options = options
        self._problem = problem
        self._backend = backend
        self._tol = tol
        self._max_iter = max_iter or _MAX_ITER
        self._limits = LimitWatch(problem.program.rows)
        self._workspace = PrimalWorkspace(problem, options.beta)
        self._barrier = barrier = self._workspace.barrier
        # The fixed Hessians are those of the widest limits, whatever a step makes of them.
        self._stiffness = barrier.row_weight * barrier.rows.unit**2
        self._side_weights = options.delta * np.bincount(barrier.row, minlength=problem.n_rows)
        self._price_scale = 0.0, False, b""  # of `PriceUnits.follow`, at which the problem has the units of its weights
        self._prepare_in_units()

        # A state without a weight has no reference to speak of, and starts where it is now.
        self._states = problem.split(problem.iterate.point)[0]
        self._is_held = problem.split(np.pad(problem.stages.diagonal, (0, problem.n_equalities)))[0] == 0
        self._is_held[0] = True

        iterate = problem.iterate
        self._multiply = problem.bind_product(problem.program.target, iterate.curved, iterate.coupled)
        self._state = barrier.memory
        self._measure_start = steps.measure_start.bind(barrier)
        self._start_inside = steps.start_inside.bind(barrier)
        self._linearise = steps.linearise.bind(barrier)
        self._take_step = steps.take_damped_step.bind(barrier)
        self._move_inside = steps.move_inside.bind(barrier)
        self._report_multipliers = steps.report_multipliers.bind(barrier)

    def _prepare_in_units(self) -> None:
        """All that holds the problem's units."""
        problem, backend, options = self._problem, self._backend, self._options
        weights = self._stiffness / problem.program.rows.unit**2 + self._side_weights
        hessians = fixed_hessians(problem, backend, weights, float(options.gamma))
        self._is_prepared = hessians is not None
        self._hessians = np.zeros((problem.horizon + 1, *2 * [problem.n_states])) if hessians is None else hessians
        vars(self).pop("_segments", None)
        segments = self._segments if options.polish_iterations else []
        self._constrained = [ConstrainedSubproblem(problem, each, backend, self._tol) for each in segments]
        self._polisher = Polisher(problem, Newton(problem, backend, operand(problem.n_rows)), self._tol)
        self._prepare_subproblems()

    def _follow_limits(self) -> None:
        self._workspace.follow_rows()
        for subproblem in self._constrained:
            subproblem.follow_limits()
        self._limits.catch_up()

    @cached_property
    def _segments(self) -> list[Segment]:
        """Built on demand in `fit`, since the kernel for subproblems of one stage needs none."""
        return split(self._problem, int(self._options.segment), self._hessians)

    @abstractmethod
    def _prepare_subproblems(self) -> None:
        """For the present `_hessians`."""

    @abstractmethod
    def _iterate(self, rho: float) -> float:
        """Take one iteration, and return the share of its step that the barrier allowed: NaN after a breakdown."""

    @abstractmethod
    def _iterate_constrained(self) -> bool:
        """Take one iteration of the thesis' polishing. False if a subproblem has no solution."""

    def solve(self) -> Status:
        if (prices := self._problem.prices) and (scale := prices.follow(self._problem)) != self._price_scale:
            self._price_scale = math.nan, False, b""  # should this be interrupted
            self._prepare_in_units()
            self._follow_limits()
            self._price_scale = scale
        elif self._limits.have_moved():
            self._follow_limits()
        options = self._options
        state = self._state
        rho, rho_min = self._start()
        patience = _IMPATIENT if options.polish and options.rescue else _HOPELESS
        shortest = math.inf
        stalls = setbacks = 0
        has_diverged = False
        while self._is_prepared and self.iterations < self._max_iter and not has_diverged:
            self._problem.deadline.check()
            self.iterations += 1
            length = self._iterate(rho)
            if not (length > 0 and state.change < _RUNAWAY):
                break
            if rho > rho_min and options.rho_divisor > 1:
                rho = max(rho / options.rho_divisor, rho_min)
                continue
            shortest, stalls = (state.change, 0) if state.change < 0.9 * shortest else (shortest, stalls + 1)
            setbacks += state.change > _SETBACK * shortest
            has_diverged = stalls >= patience or setbacks >= _HOPELESS
            has_converged = length == 1 and self._is_settled(rho)
            if has_converged or (stalls == _IMPATIENT < patience and options.polish):
                if status := self._finish(has_converged, rho):
                    return status
                if has_converged and (options.polish or self._is_barrier_too_high()):
                    rho = rho_min = 0.3 * rho
                    shortest = math.inf
        return self._finish(False, rho) or self._fail(is_exhausted=not has_diverged)

    def _start(self) -> tuple[float, float]:
        """Start at the references, moved inside the limits but not obeying the dynamics. Return rho and rho_min."""
        options = self._options
        problem = self._problem
        point = self._problem.iterate.point
        self.iterations = 0
        point[: problem.n_variables] = problem.program.target
        point[problem.n_variables :] = 0.0
        np.copyto(self._states, -problem.program.rhs[problem.parameter], where=self._is_held)
        problem.iterate.multipliers[:] = self._barrier.step[:] = self._barrier.dual[:] = 0.0
        problem.check()
        scale = self._measure_start()
        rho = float(options.rho or max(_FIRST_RHO * scale * scale, options.rho_min or 0.0))
        self._state.scale = max(scale, math.sqrt(rho))
        self._move_inside(problem.n_states)
        self._start_inside(rho)
        return rho, float(options.rho_min or _LAST_RHO * rho)

    def _prepare_system(self, rho: float) -> None:
        self._multiply(self._problem.iterate.point)
        self._linearise(rho)

    def _is_settled(self, rho: float) -> bool:
        state = self._state
        epsilon = self._options.epsilon
        if epsilon is None:
            return self._step_beside_barrier(rho) <= _SETTLED
        return state.input_change <= epsilon and state.change <= _SMALL * self._alpha

    def _step_beside_barrier(self, rho: float) -> float:
        return self._state.change * self._state.scale / (self._alpha * math.sqrt(rho))

    def _is_barrier_too_high(self) -> bool:
        options = self._options
        return options.rho_min is None and options.rho_divisor > 1 and self._problem.iterate.gap_error > _ROUGH

    def _finish(self, has_converged: bool, rho: float) -> Status | None:
        """Polish, or prove that there is nothing to find. If neither works, the iterate is left as it was."""
        problem = self._problem
        iterate = self._problem.iterate
        wants_exact = self._options.polish
        self._report_multipliers()
        before = iterate.point.copy(), iterate.multipliers.copy()
        if has_converged and (wants_exact or self._is_approximate(rho)):
            for _ in range(self._options.polish_iterations):
                if not self._iterate_constrained():
                    break
            if not wants_exact and not math.isnan(problem.check()):
                return Status.APPROXIMATE
        is_exact = wants_exact and (problem.check() <= EXACT * self._tol or self._polisher.polish())
        if is_exact and (problem.is_definite or iterate.extent <= _ADRIFT * self._state.scale):
            return Status.SOLVED
        iterate.point[:], iterate.multipliers[:] = before
        problem.check()
        return Status.INFEASIBLE if problem.prove_infeasible(iterate.multipliers, LENIENCE * self._tol) else None

    def _is_approximate(self, rho: float) -> bool:
        """Short steps alone may mean that the method is stuck, so the residuals must agree."""
        problem = self._problem
        n = self._problem.n_variables
        if math.isnan(problem.check()) or self._is_barrier_too_high():
            return False
        # At rest the cost has no gradient for the residual to be relative to.
        dual_residual = np.abs(problem.iterate.residual[:n] * problem.program.unit[:n]).max()
        return problem.iterate.dual_error <= _ROUGH or dual_residual <= _SETTLED * math.sqrt(rho)

    def _fail(self, is_exhausted: bool) -> Status:
        name = self.method.upper()
        if not self._is_prepared:
            self.advice = f"{name} got no fixed Hessians from the backend. Try another backend."
        elif is_exhausted and self.iterations == self._max_iter:
            self.advice = f"{name} ran out of iterations. Raise max_iter; or if it is not converging, {self.remedy}"
            return Status.MAX_ITER
        else:
            self.advice = f"{name} diverged, or the problem is infeasible. To steady it, {self.remedy}"
        return Status.NUMERICAL_ERROR
