"""Where the solve of a general nonlinear program starts, and the natural units that are found there."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.indices import norms_of, owners_of
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.problems.nonlinear_units import move_about

_STIFFNESS = 1e10  # of the equalities in the estimate of their multipliers
_WILD = 1e3  # an estimate is of no use if its terms in Gᵀy are so many times the cost's gradient


class Start:
    """The `StartingPoints` of the solvers, without a plan. Making one gives the problem units that suit this `size`."""

    has_plan = False

    def __init__(self, problem: GeneralNLP, x0: Array, size: Array, backend: NewtonStepBackend) -> None:
        self._problem = problem
        self._backend = backend
        self._x0, self._size = x0, size
        rows = problem.rows
        self._equalities = np.flatnonzero(rows.lower == rows.upper)
        move_about(near := x0.copy(), size, *problem.bounds)
        at = problem.derivatives(x0, 0.0)
        nearby = at.or_near(problem.derivatives(near, 0.0))
        is_free = problem.bounds[1] > problem.bounds[0]
        stake = (nearby.gradient * size)[is_free].max(initial=0.0) or (nearby.curvature * size**2).max() or 1.0
        # The corrections of the Hessian are round shares of this curvature, and must not just cancel it.
        unit = 1.2 * size / np.sqrt(stake)
        problem.qp.assign_units(unit)
        norms = norms_of(owners_of(rows.start), nearby.coefficients * unit[rows.column], len(rows.unit))
        rows.unit[:] = np.where(norms > 0, norms, problem.sizes.rows / np.sqrt(stake))
        problem.program.least_level = float(np.sqrt(stake))

    def cold_starts(self) -> Iterator[bool]:
        iterate = self._problem.iterate
        for is_scattered in False, True:
            iterate.point[:], iterate.multipliers[:], self._problem.last_cost = self._x0, 0.0, np.nan
            if is_scattered:
                move_about(iterate.point, self._size, *self._problem.bounds)
            if len(self._equalities):
                self._estimate_multipliers()
            yield is_scattered

    def renew_units(self, has_travelled: bool) -> bool:
        """The next round does."""
        return False

    def new_memory(self) -> Any:
        """There is no next sample to keep a point for."""
        return SimpleNamespace(keep=lambda: None)

    def _estimate_multipliers(self) -> None:
        """By least squares. With zeros, the first Hessian would lack the curvature of the constraints."""
        problem, rows, program = self._problem, self._problem.rows, self._problem.program
        weights, step = np.zeros(len(rows.unit)), np.zeros(len(self._x0))
        problem.linearise()
        problem.functions.hessian.data[:] = 0.0
        weights[self._equalities] = _STIFFNESS / rows.unit[self._equalities] ** 2
        system = self._backend.prepare(problem.qp)
        if system.factor(weights, program.inverse_unit**2):
            system.solve(-program.gradient, step)
            y = weights * problem.row_sums(rows.coefficient * step[rows.column])
            if np.abs(y * rows.unit).max() < _WILD * np.abs(program.gradient * program.unit).max():
                problem.iterate.multipliers[:] = y
