"""Refuse a quadratic cost that is not convex."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mpcsolve._base.array_types import Array
from mpcsolve.backends import CliqueTree
from mpcsolve.backends.indices import owners_of
from mpcsolve.backends.workspaces import no_rows
from mpcsolve.general.qp_data import QPData
from mpcsolve.problems.sparse_qp import SparseQP, without_equalities
from mpcsolve.solvers.deadline import Deadline

_SIX_DIGITS = 2e-6
_MOST_FOR_DENSE = 300


def is_strictly_convex(P: sparse.csr_array) -> bool:
    """Whether the curvature along every direction is at least 1e-9 of its terms."""
    if not ((diagonal := P.diagonal()) > 0).all():
        return False
    line = owners_of(P.indptr)
    root = np.sqrt(diagonal)
    entries = P.data / root[line] / root[P.indices]
    shift: Array = np.bincount(line, -1e-9 * np.abs(entries), len(root)).astype(float)
    return _is_definite(sparse.csr_array((entries, P.indices, P.indptr), P.shape), shift, math.inf)


class Convexity:
    """P, with a unit diagonal, must become definite when its entries move by their rounding.

    Data of six digits can fall just short of that. Such a P is `in_doubt` until there is a solution.
    """

    def __init__(self, data: QPData, memory_limit: float) -> None:
        P = data.P
        n = len(data.q)
        self._memory_limit = memory_limit
        self.in_doubt = False
        self._diagonal = P.diagonal()
        line = owners_of(P.indptr)
        is_used = P.indptr[1:] > P.indptr[:-1]
        if (is_wrong := is_used & (self._diagonal <= 0)).any():
            i = is_wrong.argmax()
            _refuse(f"P[{i}, {i}] is {P[i, i]:g}" + " in a row that is not zero" * bool(P[i, i] == 0))
        root = np.sqrt(np.where(is_used, self._diagonal, 1.0))
        entries = P.data / root[line] / root[P.indices]
        sums = np.bincount(line, np.abs(entries), n)
        self._data = data
        if sums.max() <= 2.0:  # the diagonal dominates
            return
        self._scaled = sparse.csr_array((entries, P.indices, P.indptr), P.shape)
        self._shift = np.where(is_used, data.rounding * sums, 1.0)
        self.in_doubt = not _is_definite(self._scaled, self._shift, memory_limit)
        if self.in_doubt and not _is_definite(self._scaled, self._shift + _SIX_DIGITS * sums, memory_limit):
            _refuse("it has a negative eigenvalue")

    def confirm(self, z_box: Array, tol: float) -> None:
        """Refuse a P in doubt, unless the multipliers of the bounds prove their point a global minimum to `tol`.

        Leaving a bound by d costs |z| d, which is at least |z| d² / width. That curvature must make up for P's lack,
        along with one so slight that it costs `tol` across all widths.
        """
        if not self.in_doubt:
            return
        width = _widths(self._data)
        curvature = np.where(width > 0, 2 * (np.abs(z_box) + tol / len(width) / width) / width, np.inf)
        shift = np.where(self._diagonal > 0, curvature / self._diagonal, 0.0).clip(max=1e6)
        if not _is_definite(self._scaled, self._shift + shift, self._memory_limit):
            _refuse(
                "it has a slightly negative eigenvalue",
                "If that is rounding, add a small multiple of P's diagonal to P, such as 1e-6 of it.",
            )


def _widths(data: QPData) -> Array:
    """How far each variable can move: between its bounds, or until one constraint stops it, as a budget does."""
    C = data.C
    n = len(data.q)
    lower, upper = data.lower[:n], data.upper[:n]
    line = owners_of(C.indptr)
    width = upper - lower
    for entries, limit in (C.data, data.upper[n:]), (-C.data, -data.lower[n:]):
        least = np.bincount(line, entries * np.where(entries > 0, lower[C.indices], upper[C.indices]), len(limit))
        np.fmin.at(width, C.indices, (limit - least)[line] / np.abs(entries))
    return width


def _is_definite(P: sparse.csr_array, shift: Array, memory_limit: float) -> bool:
    n = len(shift)
    if n <= _MOST_FOR_DENSE or P.nnz > n * n / 4:
        dense = P.toarray()
        dense[np.diag_indices(n)] += shift
        return lapack.dpotrf(dense.T, overwrite_a=True)[1] == 0
    problem = SparseQP(without_equalities(P), no_rows(), np.ones(n), Deadline(), memory_limit)
    return CliqueTree().prepare(problem).factor(np.zeros(0), shift)


def _refuse(reason: str, advice: str = "solve_nlp finds a local minimum.") -> None:
    raise ValueError(f"P must be positive semidefinite, but {reason}, so the problem is non-convex. {advice}")
