"""A general nonlinear program as the nonlinear solvers see it: a sparse QP, without equalities, about the iterate.

Its constraints are rows, equalities too. So each Newton system is factored by Cholesky's method on a clique tree, which
shows whether the Hessian needs correcting.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.backends.indices import owners_of, starts_of
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.general.settings import Settings
from mpcsolve.kernels.optimality import ROUNDING, measure
from mpcsolve.kernels.rows import Rows
from mpcsolve.kernels.tiles import operand
from mpcsolve.problems.scaling import usable
from mpcsolve.problems.sparse import SparseQP, without_equalities

_ACTIVE = 0.01  # a row this near to its limit, as a share of the tolerance, has its gap judged beside the whole cost
_HUGE = 1e100
_LEAP = 1e4  # a step may multiply the cost by so much, however much it helps the constraints


class _Expansion(SparseQP):
    varies, n_states = True, 0


class GeneralNLP:
    """`lower` and `upper` are for x and then for the constraints, of which those that are `limited` are the rows.

    A function with small numbers is held to a smaller tolerance: `cost_scale` and `row_scale` are at most one.
    `watch` is called at every iterate that a solver steps from. `lowest` is the cheapest feasible one, with its cost.
    `last_cost` is that of the latest. A point that is far dearer counts as not finite, which shortens the step to it.
    """

    is_exact = True

    def __init__(self, functions: Functions, lower: Array, upper: Array, settings: Settings) -> None:
        self.functions, n, J = functions, len(functions.x), functions.jacobian
        self.bounds, self._line, self._tol = (lower[:n], upper[:n]), owners_of(functions.hessian.indptr), settings.tol
        self.limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        bounded, self._kept = self.limited[self.limited < n], self.limited[self.limited >= n] - n
        self._entries = np.flatnonzero(np.isin(owners_of(J.indptr), self._kept))
        count, lengths = len(self.limited), np.append(np.ones(len(bounded), np.int64), np.diff(J.indptr)[self._kept])
        self.rows = rows = Rows(
            start=starts_of(lengths),
            column=np.append(bounded, J.indices[self._entries]),
            coefficient=np.ones(lengths.sum()),
            n_bounds=len(bounded),
            lower=lower[self.limited],
            upper=upper[self.limited],
            soft=np.zeros(count),
            soft_l1=np.full(count, math.inf),
            unit=np.ones(count),
            offset=np.zeros(count),
        )
        self._owner = owners_of(rows.start)
        matrices = without_equalities(functions.hessian)
        self.qp: Any = _Expansion(matrices, rows, np.ones(n), settings.deadline, settings.memory_limit)
        self.program, self.iterate, self.has_curvature = self.qp.program, self.qp.iterate, functions.hessian.nnz > 0
        self.expansion = SimpleNamespace(mismatch=operand(0, 0), has_oversight=0, may_approximate=0)
        self._measure = measure.bind(self.program, self.iterate)
        self.cost_scale, self.row_scale, self.lowest = 1.0, np.ones(count), (math.inf, np.zeros(n))
        self.last_cost = math.nan
        self.watch: Callable[[], None] = lambda: None

    def row_sums(self, entries: Array) -> np.ndarray:
        """Of one number for each coefficient."""
        return np.bincount(self._owner, entries, len(self.limited))

    def linearise(self) -> None:
        """The functions never see a point outside the bounds."""
        functions, program, rows, x = self.functions, self.program, self.rows, self.iterate.point
        functions.x[:] = program.target[:] = x.clip(*self.bounds, out=x)
        functions.evaluate()
        program.gradient[:], program.constant = functions.gradient, functions.cost[0] - functions.gradient @ x
        rows.coefficient[rows.n_bounds :], self.iterate.curved[:] = functions.jacobian.data[self._entries], 0.0
        rows.offset[rows.n_bounds :] = (functions.values - functions.jacobian @ x)[self._kept]

    def evaluate_hessian(self) -> None:
        self.functions.multipliers[self._kept] = self.iterate.multipliers[self.rows.n_bounds :]
        self.functions.curve()

    def curve(self) -> None:
        self.evaluate_hessian()
        if self.is_hard and self.iterate.primal_error <= self._tol and self.iterate.cost < self.lowest[0]:
            self.lowest = self.iterate.cost, self.iterate.point.copy()
        self.last_cost = self.functions.cost[0]
        self.watch()

    @property
    def is_hard(self) -> bool:
        """Whether the solver has not made the rows elastic."""
        return bool(np.isinf(self.rows.soft_l1).all())

    def measure(self) -> float:
        """Each variable and each row is judged on its own scale, so that no large term excuses another's error."""
        iterate, rows = self.iterate, self.rows
        has_leapt = self.functions.cost[0] > self.last_cost + _LEAP * max(abs(self.last_cost), 1.0)
        is_finite = not (math.isnan(self._measure()) or has_leapt) and iterate.level < _HUGE
        if not (is_finite and np.abs(iterate.values / rows.unit).max(initial=0.0) < _HUGE):
            return math.nan
        iterate.cost, y, is_hard = self.functions.cost[0] + iterate.penalty, iterate.multipliers, np.isinf(rows.soft_l1)
        noise = 0.1 * ROUNDING * self.row_sums(np.abs(rows.coefficient * iterate.point[rows.column]))
        above, below = iterate.values - rows.upper, rows.lower - iterate.values
        violation = np.maximum(np.maximum(above, below) - noise, 0.0)
        iterate.primal_error = (violation / self.row_scale)[is_hard].max(initial=0.0)

        room = np.maximum(-np.where(y > 0, above, np.where(y < 0, below, 0.0)) - noise, 0.0)
        unmet = np.where(is_hard, 0.0, rows.soft_l1 - np.abs(y))  # an elastic row that gives way pulls with its price
        if_active = np.maximum(
            room / (_ACTIVE * self.row_scale), np.abs(y) * room / max(abs(iterate.cost), self.cost_scale)
        )
        gaps = np.minimum(np.abs(y) * room / self.cost_scale, if_active)
        gaps += np.minimum(
            unmet * violation / self.cost_scale, np.minimum(unmet / rows.soft_l1, violation / self.row_scale)
        )
        iterate.gap_error, iterate.dual_error = float(gaps.sum()), self._dual_error()
        return max(iterate.primal_error, iterate.dual_error, iterate.gap_error)

    def _dual_error(self) -> float:
        iterate, rows, n = self.iterate, self.rows, len(self.functions.x)
        forces = np.bincount(rows.column, np.abs(rows.coefficient * iterate.multipliers[self._owner]), n)
        slope, imbalance = np.abs(self.functions.gradient), np.abs(iterate.residual) - ROUNDING * forces
        scale = np.maximum(self.cost_scale / np.maximum(np.abs(iterate.point), 1.0), np.maximum(slope, 1e-3 * forces))
        error = (imbalance / scale).max(initial=0.0)
        # Rounding x moves the gradient. That is no excuse while the cost still moves, or above one already seen.
        cost = self.functions.cost[0]
        has_settled = abs(cost - self.last_cost) <= 1e-3 * self._tol * self.cost_scale + ROUNDING * abs(cost)
        is_lowest = iterate.cost <= self.lowest[0] + self._tol * max(abs(cost), self.cost_scale)
        if has_settled and is_lowest and error > self._tol >= ((imbalance - self._rounding_of_x()) / scale).max():
            self.evaluate_hessian()  # it was that of another point
            return ((imbalance - self._rounding_of_x()) / scale).max(initial=0.0)
        return error

    def _rounding_of_x(self) -> np.ndarray:
        H, x = self.functions.hessian, self.iterate.point
        return 0.1 * ROUNDING * np.bincount(self._line, np.abs(usable(H.data) * x[H.indices]), len(x))
