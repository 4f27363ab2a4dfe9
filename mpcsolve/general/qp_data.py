"""The arguments of `solve_qp`, checked, and the residuals of an answer to them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve._base.array_arguments import NO_BOUND, as_array, as_matrix, as_vector, check_entries, is_single_precision
from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import starts_of
from mpcsolve.kernels.qp.sparse_products import Sparse
from mpcsolve.problems.sparse_qp import compressed, sparse_of

# What rounding leaves of a difference that should be zero, between numbers of up to some thousands.
_ROUNDED_ZERO = 1e-12


@dataclass(frozen=True)
class QPData:
    """Minimise ½ xᵀP x + qᵀx with lower <= (x, C x) <= upper. The first `n_inequalities` rows of C are those of G."""

    P: sparse.csr_array
    q: Array
    C: sparse.csr_array
    lower: Array
    upper: Array
    n_inequalities: int = 0
    rounding: float = 1e-12  # of the entries of P

    def residuals(self, x: Array, multipliers: Array) -> tuple[float, float, float]:
        """The primal and the dual residual and the duality gap, by their definitions and in the problem's units."""
        n = len(x)
        split = len(x) + self.n_inequalities
        curved = self.P @ x
        values = np.append(x, self.C @ x)
        lower, upper = self.lower, self.upper
        y = multipliers
        primal = np.maximum(values - upper, lower - values).max(initial=0.0)
        dual = np.abs(curved + self.q + self._transposed @ y[n:] + y[:n]).max()
        gap = x @ curved + self.q @ x
        for limits, weights in (
            (upper[n:split], y[n:split]),
            (upper[split:], y[split:]),
            (lower[:n], np.minimum(y[:n], 0.0)),
            (upper[:n], np.maximum(y[:n], 0.0)),
        ):
            is_finite = np.isfinite(limits)
            gap += limits[is_finite] @ weights[is_finite]
        return float(primal), float(dual), abs(float(gap))

    def violated_empty_row(self, tol: float) -> int | None:
        """The index among the limits of a constraint without coefficients that excludes zero by more than rounding.

        Such a row has no natural unit in which a violation could be small, and the other rows say nothing of its unit.
        """
        n = len(self.q)
        is_empty = self.C.indptr[1:] == self.C.indptr[:-1]
        if not is_empty.any():
            return None
        violation = np.where(is_empty, np.maximum(self.lower[n:], -self.upper[n:]), 0.0)
        return n + int(violation.argmax()) if violation.max() > min(tol, _ROUNDED_ZERO) else None

    def without_empty_rows(self, tol: float) -> "QPData":
        """Lift the limits of constraints without coefficients that hold to `tol`. They have no interior to keep to."""
        is_lifted = (self.lower <= tol) & (self.upper >= -tol)
        is_lifted[: len(self.q)] = False
        is_lifted[len(self.q) :] &= np.diff(self.C.indptr) == 0
        if not is_lifted.any():
            return self
        lower, upper = np.where(is_lifted, -math.inf, self.lower), np.where(is_lifted, math.inf, self.upper)
        return replace(self, lower=lower, upper=upper)

    def about(self, centre: Array) -> "QPData":
        """The same program in x − centre."""
        values = np.append(centre, self.C @ centre)
        return replace(self, q=self.q + self.P @ centre, lower=self.lower - values, upper=self.upper - values)

    @cached_property
    def slack_matrices(self) -> Sparse:
        """With a variable s = C x for each constraint."""
        m, n = self.C.shape
        return sparse_of(compressed(self.P, m), compressed(self.C), n + np.arange(m))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.C.T


def read_qp(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> QPData:
    if q is None:
        raise ValueError("q must be a vector, got None. Only a qpsolvers.Problem may be given alone.")
    n = as_array("q", q).size
    if not n:
        raise ValueError("q must have at least one entry, got none")
    hessian = sparse.csr_array((n, n)) if P is None else _as_sparse("P", P, n, n)
    rounding = 1e-6 if P is not None and is_single_precision(P) else 1e-12
    hessian = _symmetric(hessian, rounding)
    parts = []
    lower, upper = [_limit("lb", lb, n, -1)], [_limit("ub", ub, n, 1)]
    for name, matrix, limit_name, limit in ("G", G, "h", h), ("A", A, "b", b):
        if (matrix is None) != (limit is None):
            raise ValueError(
                f"{name} and {limit_name} must be given together, got only {limit_name if matrix is None else name}"
            )
        parts.append(None if matrix is None else _as_sparse(name, matrix, None, n))
    inequalities, equalities = (0 if part is None else part.shape[0] for part in parts)
    for name, limit, count in ("h", h, inequalities), ("b", b, equalities):
        if not count and limit is not None and np.size(limit):
            raise ValueError(f"{name} must be empty, because its matrix has no rows, got {np.size(limit)} entries")
    if inequalities:
        lower, upper = [*lower, np.full(inequalities, -math.inf)], [*upper, _limit("h", h, inequalities, 1)]
    if equalities:
        b = as_vector("b", b, equalities, spread=True)
        lower, upper = [*lower, b], [*upper, b]
    C = _stacked([part for part in parts if part is not None], n)
    return QPData(
        hessian, as_vector("q", q, n), C, np.concatenate(lower), np.concatenate(upper), inequalities, rounding
    )


def _limit(name: str, value: Any, size: int, side: int) -> Array:
    limit = side * as_vector(name, value, size, spread=True, missing=side * math.inf)
    if (limit <= -NO_BOUND).any():
        index = limit.argmin()
        raise ValueError(
            f"{name} must not be {side * limit[index]:g}, which nothing can meet, got that at index {index}"
        )
    return side * np.where(limit >= NO_BOUND, math.inf, limit)


def _as_sparse(name: str, value: Any, rows: int | None, columns: int) -> sparse.csr_array:
    """A copy without duplicate or zero entries."""
    if not sparse.issparse(value) or value.ndim != 2:
        if rows is None and not as_array(name, value).size:
            return sparse.csr_array((0, columns))
        dense = as_matrix(name, value, rows, columns)
        is_entry = dense != 0
        start = starts_of(is_entry.sum(axis=1))
        column = np.broadcast_to(np.arange(columns), dense.shape)[is_entry]
        return sparse.csr_array((dense[is_entry], column, start), dense.shape)
    if value.shape != (value.shape[0] if rows is None else rows, columns):
        sizes = f"{rows} rows and " * (rows is not None)
        raise ValueError(f"{name} must be a matrix with {sizes}{columns} columns, got shape {value.shape}")
    check_entries(f"a column of {name}", value.shape[:1])
    matrix = sparse.csr_array(value, copy=True)
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise ValueError(
            f"{name} must have finite real entries, got {matrix.data[np.argmin(np.isfinite(matrix.data))]}"
        )
    matrix.data = matrix.data.astype(float, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _symmetric(P: sparse.csr_array, rounding: float) -> sparse.csr_array:
    mirrored = P.tocsc()
    if np.array_equal(mirrored.data, P.data) and np.array_equal(mirrored.indices, P.indices):
        return P
    difference = sparse.coo_array(P - P.T)
    size = np.sqrt(abs(P).max(axis=1).toarray().ravel())
    excess = np.abs(difference.data) - max(1e2 * rounding, 1e-7) * size[difference.row] * size[difference.col]
    if excess.max(initial=0.0) > 0:
        i, j = difference.row[excess.argmax()], difference.col[excess.argmax()]
        raise ValueError(
            f"P must be symmetric, got {P[i, j]:g} at ({i}, {j}) and {P[j, i]:g} at ({j}, {i}). Give both triangles."
        )
    return sparse.csr_array((P + P.T) / 2)


def _stacked(parts: list[sparse.csr_array], n: int) -> sparse.csr_array:
    if len(parts) < 2:
        return parts[0] if parts else sparse.csr_array((0, n))
    top, bottom = parts
    start = np.append(top.indptr, bottom.indptr[1:].astype(np.int64) + top.nnz)
    entries = np.append(top.data, bottom.data), np.append(top.indices, bottom.indices), start
    return sparse.csr_array(entries, (len(start) - 1, n))
