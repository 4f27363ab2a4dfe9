"""Where the solve of a general nonlinear program starts, and the natural units that are found there."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.problems.nonlinear_units import move_about
from mpcsolve.problems.scaling import usable

_STIFFNESS = 1e10  # of the equalities in the estimate of their multipliers
_NEARBY = 0.1  # how much the derivatives near the start count
_SPREAD = 1e3  # how far the curvature that a unit is made for may be from the typical one


class Start:
    """The `StartingPoints` of the solvers, without a plan. Making one gives the problem its units."""

    has_plan = False

    def __init__(self, problem: GeneralNLP, x0: Array, backend: NewtonStepBackend) -> None:
        self._problem, self._backend, (lower, upper), rows = problem, backend, problem.bounds, problem.rows
        self._x0, self._equalities = x0.clip(lower, upper), np.flatnonzero(rows.lower == rows.upper)
        size = np.minimum(np.maximum(np.abs(self._x0), 1.0), np.where(upper > lower, upper - lower, 1.0))
        self._assign_units(size, np.ones(len(rows.coefficient)))
        for _ in range(1 + bool(len(self._equalities))):  # the estimate of their multipliers depends on the units
            # At the start itself some derivatives often vanish.
            near, at = (self._derivatives(reach, size) for reach in (np.minimum(size, 1.0), None))
            curvature, coefficients = (np.maximum(_NEARBY * a, b) for a, b in zip(near, at, strict=True))
            typical = np.exp(np.log(curvature[curvature > 0]).mean()) if curvature.any() else 1.0
            kept = np.where(curvature > 0, curvature, typical).clip(typical / _SPREAD, typical * _SPREAD)
            # The corrections of the Hessian are round shares of this curvature, and must not just cancel it.
            self._assign_units(1.2 * size / np.sqrt(kept), coefficients)
        problem.program.least_level = float(np.sqrt(kept.min()))
        spans = problem.row_sums(coefficients * np.maximum(np.abs(self._x0), 1.0)[rows.column])
        self.scales = min(curvature.max() or 1.0, 1.0), np.where(spans > 0, np.minimum(spans, 1.0), 1.0)

    def cold_starts(self) -> Iterator[bool]:
        for scatter in False, True:
            self._load(np.where(self._x0 != 0, np.abs(self._x0), 1.0) if scatter else None)
            yield scatter

    def renew_units(self, has_travelled: bool) -> bool:
        return False

    def new_memory(self) -> Any:
        """There is no next sample to keep a point for."""
        return SimpleNamespace(keep=lambda: None)

    def _load(self, reach: Array | None) -> None:
        iterate = self._problem.iterate
        iterate.point[:], iterate.multipliers[:], self._problem.last_cost = self._x0, 0.0, np.nan
        if reach is not None:
            move_about(iterate.point, reach, *self._problem.bounds)
        if len(self._equalities):
            self._estimate_multipliers()

    def _estimate_multipliers(self) -> None:
        """By least squares. With zeros, the first Hessian would lack the curvature of the constraints."""
        problem, rows, program = self._problem, self._problem.rows, self._problem.program
        weights, step = np.zeros(len(rows.unit)), np.zeros(len(self._x0))
        problem.linearise()
        problem.functions.hessian.data[:], weights[self._equalities] = (
            0.0,
            _STIFFNESS / rows.unit[self._equalities] ** 2,
        )
        system = self._backend.prepare(problem.qp)
        if system.factor(weights, program.inverse_unit**2):
            system.solve(-program.gradient, step)
            y = weights * problem.row_sums(rows.coefficient * step[rows.column])
            if np.abs(y * rows.unit).max() < _STIFFNESS**0.5 * np.abs(program.gradient * program.unit).max():
                problem.iterate.multipliers[:] = y

    def _derivatives(self, reach: Array | None, size: Array) -> tuple[Array, Array]:
        """About how much the Lagrangian changes when each variable does by its size, and the rows' coefficients."""
        problem, functions = self._problem, self._problem.functions
        self._load(reach)
        problem.linearise()
        problem.evaluate_hessian()
        bends, slopes = np.abs(usable(functions.hessian.diagonal())), np.abs(usable(functions.gradient))
        return np.maximum(bends * size, slopes) * size, np.abs(usable(problem.rows.coefficient))

    def _assign_units(self, unit: Array, coefficients: Array) -> None:
        problem, rows = self._problem, self._problem.rows
        problem.qp.assign_units(unit)
        norms = np.sqrt(problem.row_sums((coefficients * unit[rows.column]) ** 2))
        rows.unit[:] = np.where(norms > 0, norms, unit.mean())
