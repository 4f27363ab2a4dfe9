"""A general quadratic program in the form of the solvers: each constraint gets a variable s = C x, and s gets bounds.

The Newton matrix is then as sparse as the problem, and never singular, however the constraints depend on each other.
"""

import math

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.residuals import Residuals, measure_absolute
from mpcsolve.kernels.rows import Rows
from mpcsolve.kernels.sparse import Sparse, equilibrate
from mpcsolve.kernels.tiles import operand
from mpcsolve.problems.sparse import SparseQP, compressed, sparse_of
from mpcsolve.solvers.deadline import Deadline

_PASSES, _EPSILON = 10, 1.1e-16


class SlackForm(SparseQP):
    """Its `check` also holds the absolute residuals of `data` to `tol`, plus `rtol` times the size of their terms.

    Ill conditioning can keep the relative errors up. `reserve` is then the best point that meets the absolute test,
    also beside the size of its own terms: its relative error, x and its multipliers.
    """

    _least_pivot = 1e-24  # the solver regularises every variable

    def __init__(self, data: QPData, tol: float, rtol: float, deadline: Deadline, memory_limit: float) -> None:
        self.data, self._tol, self._rtol, (m, n) = data, tol, rtol, data.C.shape
        matrices = sparse_of(compressed(data.P, m), compressed(data.C), n + np.arange(m))
        unit, has_limit = _units(data, matrices), np.isfinite(data.lower) | np.isfinite(data.upper)
        # A constraint without coefficients that holds has no interior to keep to.
        has_limit[n:] &= (np.diff(data.C.indptr) > 0) | (data.lower[n:] > 0.1 * tol) | (data.upper[n:] < -0.1 * tol)
        column = np.flatnonzero(has_limit)
        count = len(column)
        rows = Rows(
            start=np.arange(count + 1),
            column=column,
            coefficient=np.ones(count),
            n_bounds=count,
            lower=data.lower[column],
            upper=data.upper[column],
            soft=np.zeros(count),
            soft_l1=np.full(count, math.inf),
            unit=unit[column],
            offset=np.zeros(0),
        )
        super().__init__(matrices, rows, unit, deadline, memory_limit)
        self.program.gradient[:n], self.program.rhs[:n] = data.q, -data.q
        terms = np.bincount(owners_of(data.P.indptr), np.abs(data.P.data) * unit[data.P.indices], n)
        self._stiffness = terms * unit[:n]
        self.rescale(1.0)
        self.x, self.multipliers = self.iterate.point[:n], operand(n + m)
        work = Residuals(
            program=self.program,
            iterate=self.iterate,
            matrices=matrices,
            multipliers=self.multipliers,
            imbalance=operand(n),
        )
        self.absolute, self._measure_absolute = work.memory, measure_absolute.bind(work)
        self.reserve: tuple[float, Array, Array] | None = None
        self.relative_error, self.least_cost = math.inf, 0.0

    def check(self) -> float:
        self.relative_error, found, iterate = super().check(), self.absolute, self.iterate
        # Errors relative to a cost of zero never fall.
        if self.relative_error > 0 and abs(iterate.cost) < self.least_cost:
            dual = iterate.dual_error * min(iterate.slope / self.least_cost**0.5, 1.0)
            self.relative_error = max(iterate.primal_error, dual, min(iterate.gap_error, iterate.gap / self.least_cost))
        self._measure_absolute()
        errors, allowed, tol = np.array([found.primal, found.dual, found.gap]), np.ones(3), self._tol
        if self._rtol or errors.max() <= tol:
            sizes = self.data.sizes(self.x, self.multipliers)
            allowed += self._rtol / tol * sizes
            if (errors <= tol * allowed).all():
                # Whoever sums the residuals in another order gets another rounding, and must find them small too.
                errors = np.maximum(errors, self.data.residuals(self.x, self.multipliers)) + _EPSILON * sizes
                is_small = (errors <= tol * np.minimum(allowed, sizes)).all()
                if is_small and tol < self.relative_error < (self.reserve or [math.inf])[0]:
                    self.reserve = self.relative_error, self.x.copy(), self.multipliers.copy()
        # Small data would meet an absolute tolerance anywhere.
        return float(np.append(errors / allowed, self.relative_error).max())

    def rescale(self, factor: float) -> None:
        """Multiply all units."""
        self.assign_units(factor * self.program.unit[: self.n_variables])
        self.program.rows.unit[:] *= factor
        self._stiffness *= factor**2
        self.program.stiffness[: len(self._stiffness)] = np.maximum(self._stiffness, 1.0)


def _units(data: QPData, matrices: Sparse) -> Array:
    """They are the same, but for one factor, whatever unit the cost is in."""
    n, scale = len(data.q), np.ones(len(data.lower))
    sizes = np.abs(data.P.diagonal() if data.P.nnz else data.q)
    price = float(np.exp(np.log(sizes[sizes > 0]).mean())) if sizes.any() else 1.0
    equilibrate(matrices, _PASSES, price, scale, np.empty(len(scale)))
    scale[n:] = 1 / scale[n:]
    return scale / math.sqrt(price)
