"""A general nonlinear program as the nonlinear solvers see it: a sparse QP, without equalities, about the iterate.

Its constraints are rows, equalities too. So each Newton system is factored by Cholesky's method on a clique tree, which
shows whether the Hessian needs correcting.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve.backends.indices import owners_of, starts_of
from mpcsolve.general.general_options import deadline_of
from mpcsolve.general.nlp_check import Check, Sizes
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.kkt_conditions import measure
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.problems.natural_units import usable
from mpcsolve.problems.sparse_qp import SparseQP, without_equalities

NEARBY = 0.1  # how much the derivatives near a point count
_HUGE = 1e100
_LEAP = 1e4  # a step may multiply the cost by so much, however much it helps the constraints


class _Expansion(SparseQP):
    varies, n_states = True, 0


class Derivatives(NamedTuple):
    """The magnitudes of the cost's gradient, of the diagonal of the Lagrangian's Hessian, and of the rows' entries."""

    gradient: Array
    curvature: Array
    coefficients: Array

    def or_near(self, near: "Derivatives") -> "Derivatives":
        """At a start itself some derivatives often vanish."""
        return Derivatives(*(np.maximum(own, NEARBY * other) for own, other in zip(self, near, strict=True)))


class GeneralNLP:
    """`lower` and `upper` are for x and then for the constraints, of which those that are `limited` are the rows.

    `watch` is called at every iterate that a solver steps from. `lowest` is the cheapest feasible one, with its cost.
    `last_cost` is that of the latest. A point that is far dearer counts as not finite, which shortens the step to it.
    """

    is_exact = True

    def __init__(self, functions: Functions, lower: Array, upper: Array, options: Options) -> None:
        self.functions, n, J = functions, len(functions.x), functions.jacobian
        self.bounds, self._tol = (lower[:n], upper[:n]), options.tol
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
        self.qp: Any = _Expansion(matrices, rows, np.ones(n), deadline_of(options), options.memory_limit)
        self.program, self.iterate, self.has_curvature = self.qp.program, self.qp.iterate, functions.hessian.nnz > 0
        self.expansion = SimpleNamespace(mismatch=operand(0, 0), has_oversight=0, may_approximate=0)
        self._measure = measure.bind(self.program, self.iterate)
        self.sizes, self.lowest = Sizes(np.ones(n), np.ones(count), 1.0), (math.inf, np.zeros(n))
        self._check = Check(self, options.tol)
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

    def derivatives(self, x: Array, multipliers: Array | float) -> Derivatives:
        """Move the iterate there."""
        self.iterate.point[:], self.iterate.multipliers[:] = x, multipliers
        self.linearise()
        self._measure()
        self.evaluate_hessian()
        parts = self.functions.gradient, self.functions.hessian.diagonal(), self.rows.coefficient
        return Derivatives(*(np.abs(usable(part)) for part in parts))

    def measure(self) -> float:
        """While rows are elastic, the error is that of a controller's program. Otherwise `check` judges."""
        iterate, rows, cost = self.iterate, self.rows, self.functions.cost[0]
        has_leapt = cost > self.last_cost + _LEAP * max(abs(self.last_cost), self.sizes.cost)
        error = self._measure()
        is_finite = not (math.isnan(error) or has_leapt) and iterate.level < _HUGE
        if not (is_finite and np.abs(iterate.values / rows.unit).max(initial=0.0) < _HUGE):
            return math.nan
        iterate.cost = cost + iterate.penalty
        return self._check() if self.is_hard else max(iterate.dual_error, iterate.gap_error)

    def fill_residuals(self) -> float:
        return self.measure()
