"""A general nonlinear program as the nonlinear solvers see it: a sparse QP, without equalities, about the iterate.

Its constraints are rows, equalities too. So each Newton system is factored by Cholesky's method on a clique tree, which
shows whether the Hessian needs correcting.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve.backends.cliques.pattern import owners_of
from mpcsolve.backends.contract import Array
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.general.settings import Settings
from mpcsolve.kernels.optimality import ROUNDING, measure
from mpcsolve.kernels.rows import Rows
from mpcsolve.kernels.tiles import operand
from mpcsolve.problems.scaling import usable
from mpcsolve.problems.sparse import SparseQP, compressed, sparse_of
from mpcsolve.problems.starts import move_about

_STIFFNESS = 1e10  # of the equalities in the estimate of their multipliers
_NEARBY = 0.1
_SPREAD = 1e3  # how far the curvature that a unit is made for may be from the typical one


class _Expansion(SparseQP):
    varies, n_states = True, 0


class GeneralNLP:
    """`lower` and `upper` are for x and then for the constraints. It is its own `StartingPoints`, with no plan."""

    is_exact, has_plan = True, False

    def __init__(self, functions: Functions, x0: Array, lower: Array, upper: Array, settings: Settings) -> None:
        self._functions, n, J = functions, len(x0), functions.jacobian
        self._lower, self._upper, self._line = lower[:n], upper[:n], owners_of(functions.hessian.indptr)
        self.limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        bounded, self._kept = self.limited[self.limited < n], self.limited[self.limited >= n] - n
        self._entries = np.flatnonzero(np.isin(owners_of(J.indptr), self._kept))
        count, lengths = len(self.limited), np.append(np.ones(len(bounded), np.int64), np.diff(J.indptr)[self._kept])
        self._rows = rows = Rows(
            start=np.append(0, np.cumsum(lengths)),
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
        matrices = sparse_of(compressed(functions.hessian), compressed(sparse.csr_array((0, n))), np.zeros(0, np.int64))
        self.qp: Any = _Expansion(matrices, rows, np.ones(n), settings.deadline, settings.memory_limit)
        self.program, self.iterate, self.has_curvature = self.qp.program, self.qp.iterate, functions.hessian.nnz > 0
        self.expansion: Any = SimpleNamespace(mismatch=operand(0, 0), has_oversight=0, may_approximate=0)
        self._measure = measure.bind(self.program, self.iterate)
        self._least_slope, self._tol, self._backend = 0.0, settings.tol, settings.backend
        self.start_at(x0)

    def linearise(self) -> None:
        functions, program, rows, x = self._functions, self.program, self._rows, self.iterate.point
        functions.x[:] = program.target[:] = x
        functions.evaluate()
        program.gradient[:], program.constant = functions.gradient, functions.cost[0] - functions.gradient @ x
        rows.coefficient[rows.n_bounds :] = functions.jacobian.data[self._entries]
        rows.offset[rows.n_bounds :] = (functions.values - functions.jacobian @ x)[self._kept]

    def curve(self) -> None:
        self._functions.multipliers[self._kept] = self.iterate.multipliers[self._rows.n_bounds :]
        self._functions.curve()

    def measure(self) -> float:
        """The relative errors of a QP would vanish only at rounding where the gradient does, so these replace them."""
        iterate, rows, functions = self.iterate, self._rows, self._functions
        if math.isnan(self._measure()) or not np.isfinite(rows.offset).all():
            return math.nan
        iterate.cost, size = functions.cost[0] + iterate.penalty, np.maximum(np.abs(iterate.point), 1.0)
        scale = max(self._least_slope, np.abs(functions.gradient * size).max())
        terms = np.abs(rows.coefficient * iterate.point[rows.column])
        violation = np.maximum(iterate.values - rows.upper, rows.lower - iterate.values)
        violation -= ROUNDING * np.bincount(self._owner, terms, len(violation))
        iterate.primal_error = (violation / self._row_scale)[np.isinf(rows.soft_l1)].max(initial=0.0)
        forces = np.abs(rows.coefficient * iterate.multipliers[self._owner])
        imbalance = np.abs(iterate.residual) - ROUNDING * np.bincount(rows.column, forces, len(size))
        iterate.dual_error, iterate.gap_error = (imbalance * size).max(initial=0.0) / scale, iterate.gap / scale
        if iterate.dual_error > self._tol >= ((imbalance - self._rounding_of_x()) * size).max() / scale:
            self.curve()  # the Hessian was that of another point
            iterate.dual_error = ((imbalance - self._rounding_of_x()) * size).max(initial=0.0) / scale
        return max(iterate.primal_error, iterate.dual_error, iterate.gap_error)

    def _rounding_of_x(self) -> np.ndarray:
        """What that does to the gradient."""
        H, x = self._functions.hessian, self.iterate.point
        return 0.1 * ROUNDING * np.bincount(self._line, np.abs(usable(H.data) * x[H.indices]), len(x))

    def load_cold(self, scatter: bool = False) -> None:
        x = self.iterate.point
        x[:], self.iterate.multipliers[:] = self.x0, 0.0
        if scatter:
            move_about(x, np.where(x != 0, np.abs(x), 1.0), self._lower, self._upper)
        if len(equalities := np.flatnonzero(self._rows.lower == self._rows.upper)):
            self._estimate_multipliers(equalities)

    def _estimate_multipliers(self, equalities: np.ndarray) -> None:
        """By least squares. With zeros, the first Hessian would lack the curvature of the constraints."""
        rows, program, weights, step = self._rows, self.program, np.zeros(len(self.limited)), np.zeros(len(self.x0))
        self.linearise()
        self._functions.hessian.data[:], weights[equalities] = 0.0, _STIFFNESS / rows.unit[equalities] ** 2
        system = self._backend.prepare(self.qp)
        if system.factor(weights, program.inverse_unit**2):
            system.solve(-program.gradient, step)
            y = weights * np.bincount(self._owner, rows.coefficient * step[rows.column], len(weights))
            if np.abs(y * rows.unit).max() < _STIFFNESS**0.5 * np.abs(program.gradient * program.unit).max():
                self.iterate.multipliers[:] = y

    def new_memory(self) -> Any:
        """There is no next sample to keep a point for."""
        return SimpleNamespace(keep=lambda: None)

    def start_at(self, x0: Array) -> None:
        """Find the units from the derivatives there. Some often vanish, so those at a point nearby count a little."""
        self.x0, rows = x0.clip(self._lower, self._upper), self._rows
        size = np.maximum(np.abs(self.x0), 1.0)
        self._assign_units(size, np.ones(len(rows.coefficient)))
        for _ in range(2):  # the multipliers' estimate depends on the units
            near, at = (self._derivatives(scatter, size) for scatter in (True, False))
            curvature, coefficients = (np.maximum(_NEARBY * a, b) for a, b in zip(near, at, strict=True))
            typical = np.exp(np.log(curvature[curvature > 0]).mean()) if curvature.any() else 1.0
            kept = np.where(curvature > 0, curvature, typical).clip(typical / _SPREAD, typical * _SPREAD)
            # The corrections of the Hessian are round shares of this curvature, and must not just cancel it.
            self._assign_units(1.2 * size / np.sqrt(kept), coefficients)
        self.program.least_level = float(np.sqrt(kept.min()))
        # A function with small numbers is held to a tolerance as much smaller.
        self._least_slope = min(curvature.max() or 1.0, self._least_slope or 1.0)
        spans = np.bincount(self._owner, coefficients * size[rows.column], len(rows.unit))
        self._row_scale = np.where(spans > 0, np.minimum(spans, 1.0), 1.0)

    def _derivatives(self, scatter: bool, size: Array) -> tuple[Array, Array]:
        """About how much the Lagrangian changes when each variable does by its size, and the rows' coefficients."""
        self.load_cold(scatter)
        self.linearise()
        self.curve()
        bends, slopes = np.abs(usable(self._functions.hessian.diagonal())), np.abs(usable(self._functions.gradient))
        return np.maximum(bends * size, slopes) * size, np.abs(usable(self._rows.coefficient))

    def _assign_units(self, unit: Array, coefficients: Array) -> None:
        rows = self._rows
        self.qp.assign_units(unit)
        norms = np.sqrt(np.bincount(self._owner, (coefficients * unit[rows.column]) ** 2, len(rows.unit)))
        rows.unit[:] = np.where(norms > 0, norms, unit.mean())
