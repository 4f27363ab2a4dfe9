"""Regularisation, refinement and the test for NaN, written once above all backends."""

import math

import numpy as np

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.kernels.dense import accumulate
from mpcsolve.kernels.refinement import Refinement, newton_residual
from mpcsolve.kernels.tiles import operand
from mpcsolve.solvers.contract import QuadraticProgram

# Proximal terms, as shares of each variable's curvature.
_SMALLEST_PROXIMAL, _LARGEST_PROXIMAL = 1e-10, 1e-2
_REFINEMENTS = 3
_ACCURATE = 1e-10


class Newton:
    """A backend's system for the row weights in `weights`, which the caller changes in place.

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
        n, size = problem.n_variables, problem.n_variables + problem.n_equalities
        self._system = backend.prepare(problem)
        self.solve = self._system.solve
        self._curvature = problem.program.inverse_unit[:n] ** 2
        self._least_proximal = 0.0 if problem.is_definite else proximal
        self._proximal = 0.0
        self._work = work = Refinement(
            program=problem.program,
            weights=weights,
            regularization=operand(n),
            curved=operand(n),
            coupled=operand(size),
            forces=operand(problem.n_rows),
            residual=operand(size),
        )
        self._refined = operand(size)
        self._multiply = problem.bind_product(operand(n), work.curved, work.coupled)
        self._residual, self._accumulate = newton_residual.bind(work), accumulate.bind()

    def factor(self) -> bool:
        """Factor with the least regularisation that works."""
        proximal = self._least_proximal
        while proximal <= _LARGEST_PROXIMAL:
            if proximal != self._proximal:
                np.multiply(self._curvature, proximal, out=self._work.regularization)
                self._proximal = proximal
            if self._system.factor(self.weights, self._work.regularization):
                return True
            proximal = max(100 * proximal, _SMALLEST_PROXIMAL)
        return False

    def solve_refined(self, rhs: Array, out: Array) -> bool:
        """Solve, and refine for as long as that helps. False if the result is not finite."""
        self.solve(rhs, out)
        error = self._error(rhs, out)
        for _ in range(_REFINEMENTS):
            if not error > _ACCURATE:
                break
            self.solve(self._work.residual, self._refined)
            self._accumulate(self._refined, out)
            previous, error = error, self._error(rhs, self._refined)
            if not error < previous:
                return math.isfinite(previous)
            out[:] = self._refined
            if error > 0.2 * previous:
                break
        return math.isfinite(error)

    def _error(self, rhs: Array, step: Array) -> float:
        self._multiply(step)
        return self._residual(rhs, step)
