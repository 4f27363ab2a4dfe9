"""Regularisation, refinement and the test for NaN, written once above all backends."""

import math
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonStepBackend, NewtonSystem
from mpcsolve.kernels.kkt.kkt_conditions import TINY
from mpcsolve.kernels.kkt.refinement import Refinement, add_step, newton_residual
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.solvers.acceleration import accelerate
from mpcsolve.solvers.solver_contract import QuadraticProgram

# Proximal terms, as shares of each variable's curvature.
_SMALLEST_PROXIMAL, _LARGEST_PROXIMAL = 1e-10, 1e-2
_REFINEMENTS = 8
# Refinement ends at this residual, or after a correction this small, each relative to the step.
_ACCURATE, _SETTLED = 1e-10, 1e-7


class Newton:
    """A backend's KKT system for the row weights in `weights`, which the caller changes in place.

    Regularisation is a proximal term about the current iterate. It shortens steps, and does not move the solution.
    A problem that may be singular always gets at least `proximal`.
    """

    def __init__(
        self,
        problem: QuadraticProgram,
        backend: NewtonStepBackend,
        weights: Array,
        proximal: float = _SMALLEST_PROXIMAL,
    ) -> None:
        self.weights = weights
        self.refinements = _REFINEMENTS
        self.may_accelerate = True
        n, size = problem.n_variables, problem.n_variables + problem.n_equalities
        self.system = backend.prepare(problem)
        if not isinstance(self.system, NewtonSystem):
            raise ValueError(f"the prepare of a backend must return a NewtonSystem, got {self.system!r}")
        self.solve: Callable[[Array, Array], object] = self.system.solve
        self._may_go_stale = problem.varies and (self.system._holds_units or not self.system.follows_problem)
        self._prepare = partial(backend.prepare, problem)
        self._units = problem.program.inverse_unit[: n * self._may_go_stale].copy()
        self._inverse_unit = problem.program.inverse_unit[:n]
        self._varies = problem.varies
        self._problem = problem
        self._singular_proximal = proximal
        self._check_time = problem.deadline.check
        self.least_proximal = 0.0 if problem.is_definite else proximal
        self._proximal = 0.0
        self.regularization = operand(n)
        self._work = work = Refinement(
            program=problem.program,
            weights=weights,
            regularization=self.regularization,
            curved=operand(n),
            coupled=operand(size),
            row_work=operand(problem.n_rows),
            residual=operand(size),
        )
        self._refined = operand(size)
        # A bound method would make a cycle, and keep the workspace until the garbage collector comes.
        self._solve_refined = partial(Newton.solve_refined, weakref.proxy(self))
        self._multiply = problem.bind_product(operand(n), work.curved, work.coupled)
        self._residual = problem.consensus.on_largest(newton_residual.bind(work))
        self._correct = problem.consensus.on_largest(add_step.bind(problem.program))

    def revise(self) -> None:
        """Follow a problem that has been given other matrices and units."""
        if self.system._holds_units or not self.system.follows_problem:
            self.system = self._prepare()
        self.least_proximal = 0.0 if self._problem.is_definite else self._singular_proximal
        self._proximal = 0.0
        self.regularization.fill(0.0)

    def factor(self, most: float = _LARGEST_PROXIMAL) -> bool:
        """Factor with the least regularisation that works, up to this."""
        proximal = self.least_proximal
        while proximal <= most:
            self.regularize(proximal)
            if self.factor_as_given():
                return True
            proximal = max(100 * proximal, _SMALLEST_PROXIMAL)
        return False

    def regularize(self, proximal: float) -> None:
        """Set the regularisation to this share of each variable's curvature."""
        if proximal != self._proximal or (proximal and self._varies):
            needed = self._problem.in_doubt if proximal == self.least_proximal else slice(None)
            self.regularization[:] = 0.0
            self.regularization[needed] = self._inverse_unit[needed] ** 2 * proximal
            self._proximal = proximal

    def factor_as_given(self) -> bool:
        """Factor with the present `regularization`, and choose the `solve` that these factors need."""
        self._check_time()
        if self._may_go_stale and not (self.system.follows_problem and np.array_equal(self._units, self._inverse_unit)):
            self.system = self._prepare()
            self._units[:] = self._inverse_unit
        is_factored = self.system.factor(self.weights, self.regularization)
        self.solve = self._solve_refined if self.system.needs_refinement else self.system.solve
        return is_factored

    def centre(self, rhs: Array, point: Array) -> None:
        """Regularise a solve from scratch about this point. About zero, its result would depend on the origin."""
        if self._proximal:
            rhs[: len(self.regularization)] += self.regularization * point

    def solve_refined(self, rhs: Array, out: Array) -> float:
        """Solve, and refine for as long as that helps. Return the residual over the step: NaN if that is not finite."""
        self.system.solve(rhs, out)
        error = self._error(rhs, out)
        change = 1.0
        for _ in range(self.refinements):
            if not error > _ACCURATE:
                break
            self.system.solve(self._work.residual, self._refined)
            previous_change = change
            change = self._correct(self._refined, out)
            previous, error = error, self._error(rhs, self._refined)
            # The rounding of heavily weighted rows soon fills the residual. Shrinking corrections still show progress.
            is_converging = change < 0.5 * previous_change
            if not (error < previous or is_converging):
                error = previous
                break
            out[:] = self._refined
            if change < _SETTLED or not (error < 0.2 * previous or is_converging):
                break
        is_stuck = self.system.needs_refinement and _ACCURATE < error < math.inf and change > _SETTLED
        if is_stuck and self.may_accelerate and self._problem.consensus.is_alone:
            return self._accelerate(rhs, out)
        return error

    def residual_of(self, rhs: Array, step: Array) -> Array:
        """rhs − K step, until the next solve."""
        self._error(rhs, step)
        return self._work.residual

    def _accelerate(self, rhs: Array, out: Array) -> float:
        def correction_of(step: Array) -> Array:
            self._error(rhs, step)
            self.system.solve(self._work.residual, self._refined)
            return self._refined

        program = self._work.program
        n = len(self.regularization)
        with np.errstate(all="ignore"):
            primal, dual = np.abs(out[:n] / program.unit[:n]).max() + TINY, np.abs(out[n:] * program.unit[n:]).max()
            scale = np.concatenate([program.inverse_unit[:n] / primal, program.unit[n:] / (primal + dual)])
            accelerate(correction_of, out, scale, 0.1 * _SETTLED)
        return self._error(rhs, out)

    def _error(self, rhs: Array, step: Array) -> float:
        self._multiply(step)
        return self._residual(rhs, step)
