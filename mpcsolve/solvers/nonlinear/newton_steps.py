"""Newton steps of a nonlinear program: evaluation, and inertia correction, written once above all backends."""

import math
from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array, irregular
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.lagged_riccati import LaggedSystem
from mpcsolve.backends.sweeps.sweeping_system import SweepSystem
from mpcsolve.kernels.kkt.kkt_conditions import TINY
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram

# Regularisation, as shares of each variable's curvature. The schedule is that of Wächter and Biegler.
_FIRST, _LEAST, _MOST = 1e-4, 1e-12, 1e20
_PROBES, _LANCZOS_STEPS = 3, 8
# An approximate inverse converges only if dt is short. After so many evaluations in a solve, the true one is used.
_APPROXIMATE_CHECKS = 12


class Steps:
    """One Newton system, for the row weights in `weights`. A lagged backend also evaluates the model.

    The Jacobi backend meets heavy rows only nearly. Their values are to be taken to change by their `slip` beyond G z.
    """

    def __init__(self, problem: NonlinearProgram, backend: NewtonStepBackend) -> None:
        self.weights = operand(problem.qp.n_rows)
        self._newton = newton = Newton(problem.qp, backend, self.weights)
        self.lagged = newton.system if isinstance(newton.system, LaggedSystem) else None
        self.lagged_memory = self.lagged.memory if self.lagged else operand(0)
        self.linearise: Callable[[], None] = (self.lagged or problem).linearise
        self.curve: Callable[[], None] = (self.lagged if self.lagged and problem.has_curvature else problem).curve
        self._sweeping = newton.system if isinstance(newton.system, SweepSystem) else None
        self.slip = self._sweeping.expect_multipliers() if self._sweeping else None
        self.are_rough = bool(self._sweeping and self._sweeping.options.sweeps)
        self.keeps_factors = not (self.lagged or self._sweeping)  # for a `solve_again` after the iterate has moved
        self._is_direct = backend._capabilities.has_fast_path  # its solves are exact, and its factors show the inertia
        self._deadline = problem.qp.deadline
        self.revise = newton.revise
        self.measure = problem.measure
        # Sweeps take their accuracy from the errors.
        self.fill_residuals = problem.measure if self._sweeping else problem.fill_residuals
        self._expansion = problem.expansion
        self._may_approximate, self._allowance = bool(problem.expansion.has_oversight), 0
        self._n, self._is_convex = problem.qp.n_variables, not problem.has_curvature
        self._tangent_rhs, self._tangent = (operand(len(problem.iterate.point)) for _ in range(2))
        self._inverse_unit = problem.program.inverse_unit[: self._n]
        self.correction = self._last_correction = 0.0

    def check(self, needs_errors: bool = True) -> float:
        """The error of the iterate in the KKT conditions, or NaN if the program is not finite there.

        Unless the caller `needs_errors`, only NaN has a meaning, and the iterate is fit for a full step alone.
        """
        if self._allowance:
            self._allow_approximation(self._allowance - 1)
        self.linearise()
        return self.measure() if needs_errors else self.fill_residuals()

    def begin_warm(self) -> None:
        self._last_correction = 0.0
        if self._may_approximate:
            self._allow_approximation(_APPROXIMATE_CHECKS)

    def _allow_approximation(self, checks: int) -> None:
        self._allowance, self._expansion.may_approximate = checks, checks > 0

    def restart(self) -> None:
        """Forget what earlier iterations have left."""
        self._last_correction = 0.0
        self._allow_approximation(0)
        if self.lagged:
            self.lagged.restart()

    def solve(
        self, rhs: Array, shifts: Array, out: Array, most_correction: float = _MOST, least_correction: float = 0.0
    ) -> bool:
        """Solve with the least regularisation that makes the Hessian definite along the linearised dynamics.

        The right-hand side is the residual less Gᵀ shifts.
        """
        newton = self._newton
        self.correction = least_correction
        if self._is_direct and not (least_correction or newton.least_proximal or newton._proximal):
            if self._deadline.at < math.inf:
                self._deadline.check()
            if newton.system.factor(self.weights, newton.regularization):  # as in nearly every step of a closed loop
                newton.system.solve(rhs, out)
                return True
        failures = 0
        while self.correction <= most_correction:
            newton.regularize(self.correction + newton.least_proximal)
            if newton.factor_as_given() and (newton.system._proves_definite or self._curves_upwards(rhs)):
                if self._sweeping:
                    self._sweeping.solve(rhs, out, shifts)
                else:
                    newton.solve(rhs, out)
                if failures:
                    self._last_correction = self.correction
                return True
            failures += 1
            if failures > 1:
                self.correction *= 8 if self._last_correction else 100
            elif self._is_convex or most_correction < _FIRST:
                self.correction = 100 * max(_LEAST, least_correction)
            else:
                likely = self._last_correction / 3 if self._last_correction else _FIRST
                self.correction = max(likely, 8 * least_correction, _LEAST)
        return False

    def solve_again(self, rhs: Array, out: Array) -> None:
        """With the factors of the last `solve`. It is exact only if the program is linearised where it was then."""
        self._newton.solve(rhs, out)

    def has_hidden_saddle(self, probes: int = _LANCZOS_STEPS) -> bool:
        """After a `solve` that could not prove the Hessian definite: Lanczos' method on its inverse, from any start."""
        if self._is_convex or self._newton.system._proves_definite:
            return False
        trial, step = self._tangent_rhs[: self._n], self._tangent[: self._n]
        found: list[tuple[Array, Array, float]] = []
        trial[:] = irregular(self._n) * self._inverse_unit
        for _ in range(probes):
            self._newton.solve(self._tangent_rhs, self._tangent)
            if not (curvature := float(step @ trial)) > (noise := 1e-4 * found[0][2] if found else 0.0):
                return curvature < -noise
            found.append((trial.copy(), step.copy(), curvature))
            trial[:] = step * self._inverse_unit**2
            trial *= np.linalg.norm(found[0][0] / self._inverse_unit) / np.linalg.norm(step * self._inverse_unit)
            trial -= sum(earlier * (moved @ trial / done) for earlier, moved, done in found)
        return False

    def _curves_upwards(self, rhs: Array) -> bool:
        """Without the inertia, test steps that keep to the dynamics, as Chiang and Zavala do.

        The right-hand side's step can be ruled by heavily weighted rows. So it is fed back for further tests.
        """
        if self._is_convex:
            return True
        if self._sweeping and self.has_hidden_saddle(_PROBES):
            return False
        trial, step = self._tangent_rhs[: self._n], self._tangent[: self._n]
        trial[:] = rhs[: self._n] if rhs[: self._n].any() else irregular(self._n) * self._inverse_unit
        for _ in range(_PROBES):
            self._newton.solve(self._tangent_rhs, self._tangent)
            if not step @ trial >= -1e-9 * (abs(step) @ abs(trial)):
                return False
            trial[:] = step * self._inverse_unit**2 / (abs(step * self._inverse_unit).max() + TINY)
        return True
