"""Mehrotra's predictor-corrector method, for a quadratic program of any structure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_flag, check_field
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.kkt.inequality_rows import multiplier_rhs, row_values
from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp import interior_point_steps as steps
from mpcsolve.solvers.barrier_workspace import barrier_for, follow_rows
from mpcsolve.solvers.farkas import RayProjector
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import BestIterate, Polisher
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, SolverCapabilities

_MAX_ITER = 100
_DAMPING = 1e-13
_RUNAWAY = 1e4
_PRICES = 1.0, 1e4, 1e8, 1e12, 1e18, 1e24


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """The interior-point method: ten to twenty factorisations, however many rows are active.

    With `polish`, the result is the exact solution on its active set rather than one within the tolerance.
    """

    polish: bool = True

    _capabilities = SolverCapabilities(needs_stages=False, is_interior_point=True)

    def __post_init__(self) -> None:
        check_field(self, "polish", as_flag)

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return InteriorPointRun(self, problem, backend, tol, max_iter or _MAX_ITER)


class Watch:
    """The progress from one start. It is stuck after `patience` short steps in a row, or when the error stays."""

    def __init__(self, iterate: Iterate, tol: float, patience: int) -> None:
        self._iterate, self._tol, self._patience = iterate, tol, patience
        self._short_steps = self._stalls = 0

    def begin(self, error: float, mu: float) -> None:
        self._error, self._mu, self.is_stuck, self.needs_refinement = error, mu, False, error < 1e-3

    def record(self, length: float, error: float, mu: float) -> None:
        iterate, tol = self._iterate, self._tol
        is_short = length < 0.1 and error > self._error and iterate.primal_error > tol
        # The gap is relative to the cost, so it stays put while both fall towards a cost of nearly zero.
        is_closing = max(iterate.primal_error, iterate.dual_error) <= tol and mu < 0.5 * self._mu
        self._short_steps = self._short_steps + 1 if is_short else 0
        self._stalls = 0 if error < 0.9 * self._error or is_closing else self._stalls + 1
        self._error, self._mu, self.needs_refinement = error, mu, error < 1e-3 or self._stalls > 0
        self.is_stuck = self._short_steps >= self._patience or self._stalls >= 8


class InteriorPointRun(Run):
    method, can_revise = "interior_point", True

    def __init__(
        self, options: InteriorPoint, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int
    ) -> None:
        self._problem, self._tol, self._max_iter, self._always_polish = problem, tol, max_iter, options.polish
        self._barrier = barrier = barrier_for(problem, operand(problem.n_rows))
        self._newton = Newton(problem, backend, barrier.row_weight)
        self._polisher, self._best = Polisher(problem, self._newton, tol), BestIterate(problem)
        self._projector = RayProjector(problem, self._newton)
        agree = problem.consensus
        self._growth = agree.on_least(steps.growth.bind(problem.program, problem.iterate))
        self._evaluate_rows = row_values.bind(problem.program.rows)
        self._react = multiplier_rhs.bind(problem.program.rows)
        self._start_barrier = steps.start_barrier.bind(barrier)
        self._weigh_rows = steps.weigh_rows.bind(barrier)
        self._aim_at = steps.assemble_rhs.bind(barrier)
        self._complete_step = agree.on_least(steps.complete_step.bind(barrier))
        self._mean_product = agree.on_mean(steps.duality_measure.bind(barrier), len(barrier.slack))
        self._take_step = steps.take_step.bind(barrier)

    def revise(self, has_new_matrices: bool) -> None:
        follow_rows(self._barrier)
        if has_new_matrices:
            self._newton.revise()

    def solve(self) -> Status:
        self.iterations = 0
        if self._find_first_point():
            return Status.SOLVED
        self._best.save(math.inf)
        for watch in self._starts():
            if status := self._follow_central_path(watch):
                return status
            if self._is_infeasible(LENIENCE * self._tol, thorough=True):
                return Status.INFEASIBLE
            if self.iterations == self._max_iter or self._best.error <= self._tol:
                break
        return self._conclude()

    def _follow_central_path(self, watch: Watch) -> Status | None:
        """Iterate until there is an answer, or until the `watch` sees no more progress."""
        problem, iterate, tol = self._problem, self._problem.iterate, self._tol
        error, mu = problem.check(), self._mean_product(0.0)
        # The active set can mostly be guessed long before the error is small.
        polish_at = max(100 * tol, min(1e4 * tol, 1e-2)) if self._always_polish else 0.0
        polish_at_mu = 1e-16 * mu
        watch.begin(error, mu)
        while self.iterations < self._max_iter and not watch.is_stuck:
            self.iterations += 1
            length = self._predict_and_correct(mu, watch.needs_refinement)
            if not length > 0:
                return None
            self._take_step(length)
            previous, violation = error, iterate.primal_error
            error, mu = problem.check(), self._mean_product(0.0)
            if error <= (EXACT * tol if self._always_polish else tol):
                self._settle()
                return Status.SOLVED
            self._best.offer(error)
            watch.record(length, error, mu)

            if error <= polish_at or mu < polish_at_mu:
                if self._polisher.polish():
                    return Status.SOLVED
                polish_at, polish_at_mu = min(polish_at, 0.01 * error), min(polish_at_mu, 1e-4 * mu)
            is_slow = not error < 0.5 * previous
            if (
                is_slow
                and iterate.primal_error > max(tol, 0.7 * violation)
                and self._is_infeasible(LENIENCE * tol, thorough=False)
            ):
                return Status.INFEASIBLE
        return None

    def _settle(self) -> None:
        """At a solution, which stays one."""
        if self._always_polish and self._polisher.pull.size():
            self._polisher.polish()

    def _find_first_point(self) -> bool:
        """Return whether it is the solution."""
        if self._solve_weighted(None) <= EXACT * self._tol:
            self._settle()
            return True
        if not self._growth() < _RUNAWAY:  # the cost ignores an unstable mode, which only the rows hold back
            self._solve_weighted(self._problem.program.rows.unit**-2)
        return False

    def _starts(self) -> Iterator[Watch]:
        """Multipliers far above those of the starting point jam the method. It starts again, with dearer violations."""
        barrier = self._barrier
        barrier.distance = 0.0
        for price in _PRICES:
            barrier.damping = _DAMPING / price
            self._start_barrier(price)
            if (distance := self._problem.consensus.largest(barrier.distance)) > barrier.distance:
                barrier.distance = distance
                self._start_barrier(price)
            yield Watch(self._problem.iterate, self._tol, patience=2 if price < _PRICES[-1] else 10)

    def _solve_weighted(self, weights: Array | None) -> float:
        """Move to the optimum with these weights in place of the rows' limits, and return its error.

        They pull each row towards its feasible value nearest to that at the targets.
        """
        program, iterate, rhs = self._problem.program, self._problem.iterate, self._barrier.rhs
        self._barrier.row_weight[:] = 0.0 if weights is None else weights
        iterate.multipliers[:] = self._barrier.multiplier_step[:] = 0.0
        if self._newton.factor():
            if weights is None:
                rhs[:] = program.rhs
            else:
                aim = self._barrier.row_work
                self._evaluate_rows(program.target, aim)
                self._react(-weights * aim.clip(program.rows.lower, program.rows.upper), rhs)
                rhs += program.rhs
            self._newton.centre(rhs)
            self._newton.solve(rhs, iterate.point)
        else:
            iterate.point[:] = 0.0
        return self._problem.check()

    def _predict_and_correct(self, mu: float, refine: bool) -> float:
        """Compute the next step, and return how far to take it: NaN after a breakdown."""
        self._weigh_rows()
        if not self._newton.factor():
            return math.nan
        length = min(self._direction(0.0, 0.0, refine=False), 1.0)
        centring = min(self._mean_product(length) / mu, 1.0) ** 3 if mu > 0 else 0.0
        length = self._direction(centring * mu, 1.0, refine)
        if self._mean_product(min(length, 1.0)) > 2 * mu:  # the second-order term has misled
            length = self._direction(centring * mu, 0.0, refine)
        return min(length * (0.99 + 0.0099 * min(length, 1.0) ** 2), 1.0)

    def _direction(self, product: float, second_order: float, refine: bool) -> float:
        self._aim_at(product, second_order)
        if refine:
            self._newton.solve_refined(self._barrier.rhs, self._barrier.step)
        else:
            self._newton.solve(self._barrier.rhs, self._barrier.step)
        return self._complete_step()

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
