"""Prove that prices make a cost fall without limit.

A ray d obeys the dynamics, E d = 0. No weight sees it, H d = 0, and it takes no row towards a limit that is hard or has
a quadratic penalty. Along it the prices gain more than the l1 penalties charge. The problem is then unbounded, provided
that it is feasible.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve_triangular

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.kernels.kkt.inequality_rows import row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

# A sum this small beside its terms counts as zero.
_CANCELLED = 1e-10
# Entries of an estimate below these shares of its largest may be noise.
_CUTOFFS = 1e-5, 1e-9, 1e-13, 0.0
# A point this many times the problem's scale away may be on a ray.
_FAR = 1e3
# A residual of this share of the smallest price may be what a ray leaves.
_UNBALANCED = 1e-4
_PROXIMAL = 1e-9
_ROUNDS, _PROJECTIONS = 20, 4


class RayFinder:
    """Borrows `newton`, and factors it again with its own weights afterwards."""

    _n_far = 0
    _lent_weights: Array | None = None

    def __init__(self, problem: QuadraticProgram, newton: Newton) -> None:
        self._problem = problem
        self._newton = newton
        self._rhs, self._ray = (operand(problem.n_variables + problem.n_equalities) for _ in range(2))
        self._change = operand(problem.n_rows)
        self._set_change = row_values.bind(problem.program.rows, self._ray, self._change)

    def reset(self) -> None:
        """Before a solve. The last may have run out of time while this had the factors."""
        self._n_far = 0
        self._give_back()

    def is_due(self, length: float, step: Array) -> bool:
        """Whether so many of these steps leave the problem's scale behind, for the first, second, fourth… time."""
        program, iterate = self._problem.program, self._problem.iterate
        n = self._problem.n_variables
        distance = length * float(np.abs(step[:n] * program.inverse_unit[:n]).max())
        if distance <= _FAR * (program.span or iterate.gradient_norm):
            return False
        self._n_far += 1
        return self._n_far.bit_count() == 1

    def hides_in_tolerance(self) -> bool:
        """At a solution: whether a price that is small beside the rest of the gradient leads along a ray."""
        problem = self._problem
        assert problem.prices
        return problem.prices.is_unbalanced(_UNBALANCED) and self.proves_unbounded(None)

    def proves_unbounded(self, estimate: Array | None) -> bool:
        """Look for a ray near the estimate, and then downhill. One that is found becomes that of the prices."""
        program = self._problem.program
        n = self._problem.n_variables
        assert self._problem.prices
        if self._problem.prices.is_definite or self._problem.prices.is_confined() or not program.gradient.any():
            return False
        self._lent_weights = self._newton.weights.copy()
        try:
            with np.errstate(all="ignore"):
                if estimate is not None and self._project(estimate[:n], is_near=True):
                    return True
                return self._project(-program.gradient * program.unit[:n] ** 2, is_near=False)
        finally:
            self._give_back()

    def verdict(self, solve: Callable[[], Status]) -> Status:
        """After a ray has been found: UNBOUNDED with a feasible plan, or why there is none."""
        assert self._problem.prices
        with self._problem.prices.suspended():
            status = solve()
        return Status.UNBOUNDED if status is Status.SOLVED else status

    def _give_back(self) -> None:
        if self._lent_weights is not None:
            self._newton.weights[:] = self._lent_weights
            self._newton.factor()
            self._lent_weights = None

    def _project(self, direction: Array, is_near: bool) -> bool:
        """Hold the rows that stand in its way, and take it to where neither they nor the weights see it."""
        program = self._problem.program
        rows = program.rows
        newton = self._newton
        n = len(direction)
        is_firm = np.isinf(rows.soft_l1) | (rows.soft > 0)
        is_held = is_firm & np.isfinite(rows.lower) & np.isfinite(rows.upper)
        self._ray[:n] = direction
        if is_near:
            outwards = self._outwards()
            is_held |= (np.abs(outwards) < _CUTOFFS[0]) | (is_firm & (outwards > 0))
        for _ in range(_ROUNDS):
            newton.weights[:] = is_held / rows.unit**2
            newton.regularize(_PROXIMAL)
            if not newton.factor_as_given():
                return False
            self._ray[:n] = direction
            for _ in range(_PROJECTIONS):
                self._rhs[:n] = newton.regularization * self._ray[:n]
                newton.solve(self._rhs, self._ray)
            if not program.gradient @ self._ray[:n] < 0:
                return False
            is_blocking = (self._outwards() > _CANCELLED) & ~is_held
            if not (is_blocking & is_firm).any():
                if self._is_ray(self._ray[:n]):
                    return True
                if not is_blocking.any():
                    return False
            is_held |= is_blocking & is_firm if (is_blocking & is_firm).any() else is_blocking
        return False

    def _outwards(self) -> Array:
        """How fast each row moves towards a limit, beside the direction's size. Without limits, minus infinity."""
        program = self._problem.program
        n = self._problem.n_variables
        self._set_change()
        size = np.abs(self._ray[:n] * program.inverse_unit[:n]).max()
        return self._towards_limits(self._change) / (size * program.rows.unit)

    def _towards_limits(self, change: Array) -> Array:
        rows = self._problem.program.rows
        up = np.where(np.isfinite(rows.upper), change, -math.inf)
        return np.maximum(up, np.where(np.isfinite(rows.lower), -change, -math.inf))

    def _is_ray(self, estimate: Array) -> bool:
        """Drop the inputs that may be noise, find the states that the others cause, and check the result."""
        problem = self._problem
        program, prices = problem.program, problem.prices
        assert prices
        rows = program.rows
        H, E, G = problem.matrices()
        n = len(estimate)
        unit = program.unit[:n]
        states: NDArray[np.int64] = prices.defines
        inputs = np.abs(estimate / unit)
        inputs[states] = 0.0
        spreading = 2 * eye_array(len(states), format="csr") - abs(E[:, states])
        for is_kept in np.unique(inputs > np.array(_CUTOFFS)[:, None] * inputs.max(), axis=0):
            ray = np.where(is_kept, estimate, 0.0)
            ray[states] = spsolve_triangular(E[:, states], -(E @ ray))
            # A state gets the rounding of what has led to it, but no more than that of the largest signal so far.
            terms = np.abs(ray)
            so_far = (np.maximum.accumulate(terms / unit) * unit)[states]
            terms[states] = 0.0
            terms[states] = np.fmin(spsolve_triangular(spreading, abs(E) @ terms), so_far)
            excess = np.maximum(self._towards_limits(G @ ray) - _CANCELLED * (abs(G) @ terms), 0.0)
            is_past = excess > 0
            slope = program.gradient @ ray + rows.soft_l1[is_past] @ excess[is_past]
            is_free = not rows.soft[is_past].any() and (np.abs(H @ ray) <= _CANCELLED * (abs(H) @ terms)).all()
            if is_free and slope < -100 * _CANCELLED * (np.abs(program.gradient) @ terms):
                prices.ray[:] = ray
                return True
        return False
