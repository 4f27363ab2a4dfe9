"""Mehrotra's predictor-corrector method, for a quadratic program of any structure.

`InteriorPointRun` opens with the method as Nocedal and Wright state it. Its starting point and its ways to end follow.
The arithmetic of each step is in `kernels.qp.interior_point_steps`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_flag, check_field
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.kkt.inequality_rows import multiplier_rhs, row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp import interior_point_steps as steps
from mpcsolve.solvers.barrier_workspace import BarrierWorkspace
from mpcsolve.solvers.farkas import RayProjector
from mpcsolve.solvers.limit_watch import LimitWatch
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import BestIterate, Polisher
from mpcsolve.solvers.price_units import UNLIMITED, Scale
from mpcsolve.solvers.progress_monitor import ProgressMonitor
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, SolverCapabilities
from mpcsolve.solvers.unbounded_ray import RayFinder

_MAX_ITER = 100
_DAMPING, _MOST_DAMPING = 1e-13, 1e-7
_MOST_FLAT_PROXIMAL = 2e-8
# Where weights leave the cost flat, the proximal term must be far below the prices, or steps only creep.
_PROXIMAL, _BESIDE_PRICES = 1e-10, 1e-5
_RUNAWAY = 1e4  # the growth of a first point that an unstable mode has carried off
_FAR = 1e4  # a first stage this many times the gradient from its targets is not held to them
_HUGE = 1e9  # a violation, over the plan's extent
# The first μ of each start, over the square of the worst violation.
_MU_FACTORS = 1.0, 1e4, 1e8, 1e12, 1e18, 1e24


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Mehrotra's primal-dual interior-point method, for linear MPC.

    A step of the controller takes about ten to twenty factorisations, however many limits are active, and does not
    start from the last plan. Choose it for a steady time per step, or for long horizons with many active limits.

    Parameters
    ----------
    polish : bool, default=True
        Whether to end with the exact solution on the active set, rather than with one within the controller's `tol`.

    See Also
    --------
    ActiveSet : Quicker in closed loop while few limits are active.
    Auto : The default, which combines the two.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> from mpcsolve.solvers import InteriorPoint
    >>> cart = LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])
    >>> mpc = MPCController(10, Q=1, R=0.1, u_min=-1, u_max=1, solver=InteriorPoint()).fit(cart)
    >>> mpc.step([3, 0]).round(3)
    array([-1.])
    >>> mpc.solution_.method
    'interior_point'
    """

    polish: bool = True

    _capabilities = SolverCapabilities(needs_stages=False, is_interior_point=True)

    def __post_init__(self) -> None:
        check_field(self, "polish", as_flag)

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return InteriorPointRun(self, problem, backend, tol, max_iter or _MAX_ITER)


class InteriorPointRun(Run):
    method = "interior_point"
    can_revise = True

    def __init__(
        self, options: InteriorPoint, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int
    ) -> None:
        self._problem = problem
        self._tol = tol
        self._max_iter = max_iter
        self._always_polish = options.polish
        self._newton = Newton(problem, backend, operand(problem.n_rows))
        self._polisher = Polisher(problem, self._newton, tol)
        self._best = BestIterate(problem)
        self._projector = RayProjector(problem, self._newton)
        self._rays = RayFinder(problem, self._newton) if problem.prices else None
        self._scale: Scale | None = None  # of the prices that the Newton system and the barrier are for
        self._growth = problem.consensus.on_least(steps.growth.bind(problem.program, problem.iterate))
        self._evaluate_rows = row_values.bind(problem.program.rows)
        self._multiplier_rhs = multiplier_rhs.bind(problem.program.rows)
        self._limits = LimitWatch(problem.program.rows)
        self._workspace = BarrierWorkspace(problem, self._newton.weights)
        self._barrier = barrier = self._workspace.barrier
        self._start_barrier = steps.start_barrier.bind(barrier)
        self._weigh_rows = steps.weigh_rows.bind(barrier)
        self._assemble_rhs = steps.assemble_rhs.bind(barrier)
        self._complete_step = problem.consensus.on_least(steps.complete_step.bind(barrier))
        self._own_duality_measure = steps.duality_measure.bind(barrier)
        self._duality_measure = problem.consensus.on_mean(self._own_duality_measure, len(barrier.slack))
        self._take_step = steps.take_step.bind(barrier)

    def _follow_limits(self) -> None:
        self._workspace.follow_rows()
        self._duality_measure = self._problem.consensus.on_mean(self._own_duality_measure, len(self._barrier.slack))
        self._limits.catch_up()

    def solve(self) -> Status:
        prices = self._problem.prices
        if not (prices and self._rays):
            return self._solve()
        self.iterations = 0
        self._rays.reset()
        status = self._solve_at_scale(1.0)
        is_stuck = status is Status.NUMERICAL_ERROR or (status is Status.MAX_ITER and self._max_iter >= _MAX_ITER)
        if is_stuck and prices.is_definite and prices.is_flat:
            status = self._solve_at_scale(UNLIMITED)  # only the weights may hold the plan, and far away
        if status is Status.SOLVED:
            is_unbounded = self._rays.hides_in_tolerance()
        else:
            is_unbounded = status is Status.UNBOUNDED or (status is not Status.INFEASIBLE and self._has_found_ray())
        return self._rays.verdict(self.solve) if is_unbounded else status

    def _solve_at_scale(self, narrowing: float) -> Status:
        assert self._problem.prices
        if (scale := self._problem.prices.follow(self._problem, narrowing)) != self._scale:
            self.revise(has_new_matrices=True)
            self._scale = scale
        if not self._problem.is_definite:
            self._newton.least_proximal = min(_PROXIMAL, _BESIDE_PRICES * self._problem.prices.faintness)
        before = self.iterations
        try:
            return self._solve()
        finally:
            self.iterations += before

    def _has_found_ray(self) -> bool:
        """The iterates of an unbounded problem run off along one."""
        assert self._rays and self._problem.prices
        centre = self._problem.prices.centre
        return self._rays.proves_unbounded(self._problem.iterate.point[: len(centre)] - centre)

    def _solve(self) -> Status:
        self.iterations = 0
        if self._limits.have_moved():
            self._follow_limits()
        if self._find_first_point():
            return Status.SOLVED
        self._best.save(math.inf)
        for monitor in self._starts():
            if status := self._follow_central_path(monitor):
                return status
            if self._is_infeasible(LENIENCE * self._tol, thorough=True):
                return Status.INFEASIBLE
            if self.iterations == self._max_iter or self._best.error <= self._tol:
                break
        return self._conclude()

    def _follow_central_path(self, monitor: ProgressMonitor) -> Status | None:
        """Iterate until there is an answer, or until the `monitor` sees no more progress."""
        small_enough = EXACT * self._tol if self._always_polish else self._tol
        error, mu = self._problem.check(), self._duality_measure(0.0)
        monitor.begin(error, mu)
        while self.iterations < self._max_iter and not monitor.is_stuck:
            self.iterations += 1
            length = self._predict_and_correct(mu, monitor.needs_refinement)
            if not length > 0:
                return None
            self._take_step(length)
            if self._rays and self._rays.is_due(length, self._barrier.step) and self._has_found_ray():
                return Status.UNBOUNDED
            error, mu = self._problem.check(), self._duality_measure(0.0)
            if error <= small_enough:
                self._remove_bias()
                return Status.SOLVED
            self._best.offer(error)
            monitor.record(length, error, mu)
            if self._try_polishing(monitor):
                return Status.SOLVED
            if monitor.may_be_infeasible and self._is_infeasible(LENIENCE * self._tol, thorough=False):
                return Status.INFEASIBLE
        return None

    def _predict_and_correct(self, mu: float, refine: bool) -> float:
        """Compute the next step, and return how far to take it: NaN after a breakdown."""
        if not self._factor():
            return math.nan
        # The predictor is the affine-scaling direction. How far it would lower μ sets the centring parameter σ.
        affine_length = min(self._direction(0.0, second_order=0.0, refine=False), 1.0)
        sigma = min(self._duality_measure(affine_length) / mu, 1.0) ** 3 if mu > 0 else 0.0
        # The corrector aims at σμ, and makes up for the predictor's second-order term unless that misleads.
        longest = self._direction(sigma * mu, second_order=1.0, refine=refine)
        if self._duality_measure(min(longest, 1.0)) > 2 * mu:
            longest = self._direction(sigma * mu, second_order=0.0, refine=refine)
        fraction_to_boundary = 0.99 + 0.0099 * min(longest, 1.0) ** 2
        return min(fraction_to_boundary * longest, 1.0)

    def _factor(self) -> bool:
        """A pivot is lost where the rows' weights dwarf the curvature.

        Along a flat cost, a proximal term that saved it would stall the plan. So there the weights are capped first.
        """
        barrier, newton, prices = self._barrier, self._newton, self._problem.prices
        self._weigh_rows()
        while prices and prices.is_flat and barrier.damping < _MOST_DAMPING:
            if newton.factor(_MOST_FLAT_PROXIMAL):
                return True
            barrier.damping *= 100
            self._weigh_rows()
        return newton.factor()

    def _direction(self, target_mu: float, second_order: float, refine: bool) -> float:
        """Solve the KKT system, and return the length at which the first slack or dual reaches zero."""
        self._assemble_rhs(target_mu, second_order)
        solve = self._newton.solve_refined if refine else self._newton.solve
        solve(self._barrier.rhs, self._barrier.step)
        return self._complete_step()

    def _find_first_point(self) -> bool:
        """Move to the unconstrained optimum, and return whether it is the solution."""
        program = self._problem.program
        if (prices := self._problem.prices) and prices.is_flat:
            self._step_from(prices.centre)
            return False
        centre = program.target
        error = self._solve_weighted(None, centre)
        if (nearer := self._nearer_centre()) is not None:
            centre = nearer
            error = self._solve_weighted(None, centre)
        if error <= EXACT * self._tol:
            self._remove_bias()
            return True
        if not self._growth() < _RUNAWAY:  # the cost ignores an unstable mode, which only the rows hold back
            self._solve_weighted(program.rows.unit**-2, centre)
        return False

    def _step_from(self, centre: Array) -> None:
        """A flat cost has no unconstrained optimum. Go about as far from the centre as the prices' units say."""
        iterate, barrier = self._problem.iterate, self._barrier
        iterate.point[:] = iterate.multipliers[:] = barrier.multiplier_step[:] = barrier.row_weight[:] = 0.0
        iterate.point[: len(centre)] = centre
        self._problem.check()
        self._newton.regularize(1.0)
        if self._newton.factor_as_given():
            self._newton.solve(iterate.residual, barrier.step)
            iterate.point[:] += barrier.step
            self._problem.check()

    def _nearer_centre(self) -> Array | None:
        """The first stage held over the horizon, if the targets are far from it and the proximal term matters.

        A signal without a weight has its target at the origin, wherever that is. Along a direction in which the cost is
        nearly flat, a proximal term about it would hold the plan out there, where rounding hides the gradient.
        """
        problem = self._problem
        program, iterate = problem.program, problem.iterate
        if problem.is_definite or problem.varies or not (program.n_states and problem.consensus.is_alone):
            return None
        width = program.n_states + program.n_inputs
        distance = np.abs((iterate.point[:width] - program.target[:width]) * program.inverse_unit[:width]).max()
        if not _FAR * iterate.gradient_norm < distance < math.inf:
            return None
        n_stages = (problem.n_variables - problem.n_equalities) // program.n_inputs
        last_states = np.resize(iterate.point[: program.n_states], problem.n_variables - n_stages * width)
        return np.append(np.tile(iterate.point[:width], n_stages), last_states)

    def _solve_weighted(self, weights: Array | None, centre: Array) -> float:
        """Move to the optimum with these weights in place of the rows' limits, and return its error.

        They penalise each row's distance from its feasible value nearest to that at the targets.
        """
        program, iterate = self._problem.program, self._problem.iterate
        rhs = self._barrier.rhs
        self._barrier.row_weight[:] = 0.0 if weights is None else weights
        iterate.multipliers[:] = self._barrier.multiplier_step[:] = 0.0
        if self._newton.factor():
            if weights is None:
                rhs[:] = program.rhs
            else:
                values = self._barrier.row_work
                self._evaluate_rows(program.target, values)
                self._multiplier_rhs(-weights * values.clip(program.rows.lower, program.rows.upper), rhs)
                rhs += program.rhs
            self._newton.centre(rhs, centre)
            self._newton.solve(rhs, iterate.point)
        else:
            iterate.point[:] = 0.0
        return self._problem.check()

    def _starts(self) -> Iterator[ProgressMonitor]:
        """Multipliers far above those of the starting point jam the method. It starts again, with a larger μ."""
        barrier = self._barrier
        barrier.distance = self._problem.program.span
        extent = self._problem.iterate.extent or math.inf
        for mu_factor in _MU_FACTORS:
            self._start_barrier(mu_factor)
            if (distance := self._problem.consensus.largest(barrier.distance)) > barrier.distance:
                barrier.distance = distance
                self._start_barrier(mu_factor)
            # The multipliers grow with the violation. Under a fixed damping, huge ones could not follow their rows.
            barrier.damping = _DAMPING / max(mu_factor, distance / (_HUGE * extent))
            patience = 2 if mu_factor < _MU_FACTORS[-1] else 10
            yield ProgressMonitor(self._problem.iterate, self._tol, patience, polish_early=self._always_polish)

    def _try_polishing(self, monitor: ProgressMonitor) -> bool:
        return monitor.is_polishing_due and self._polisher.polish()

    def _remove_bias(self) -> None:
        """At a solution, which stays one."""
        if self._always_polish and self._polisher.bias.size():
            self._polisher.polish()

    def _is_infeasible(self, tolerance: float, thorough: bool) -> bool:
        """The multipliers of an infeasible problem run off along a certificate."""
        if self._problem.iterate.primal_error == 0:
            return False
        rays = self._barrier.multiplier_step, self._problem.iterate.multipliers
        if any(self._problem.prove_infeasible(ray, tolerance) for ray in rays):
            return True
        return thorough and any(self._projector.proves_infeasible(ray, tolerance) for ray in rays)

    def _conclude(self) -> Status:
        """Make the most of the iterations that were taken."""
        is_infeasible = self._is_infeasible(0.0, thorough=True)
        error = self._best.restore()
        if (self._always_polish and self.iterations < self._max_iter and self._polisher.polish()) or error <= self._tol:
            return Status.SOLVED
        if is_infeasible:
            return Status.INFEASIBLE
        if self.iterations == self._max_iter:
            self.advice = "The interior-point method ran out of iterations. Raise max_iter."
            return Status.MAX_ITER
        self.advice = (
            "The interior-point method stopped making progress. The problem may be at the edge of feasibility, or its "
            "trajectory may grow beyond double precision. Try soft bounds, a shorter horizon or a larger tol."
        )
        return Status.NUMERICAL_ERROR

    def revise(self, has_new_matrices: bool) -> None:
        self._limits.fall_behind()
        if has_new_matrices:
            self._scale = None
            self._newton.revise()
