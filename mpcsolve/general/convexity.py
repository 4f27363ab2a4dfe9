"""Refuse a quadratic cost that is not convex."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mpcsolve.backends import CliqueTree
from mpcsolve.backends.cliques.pattern import owners_of
from mpcsolve.backends.contract import Array
from mpcsolve.backends.workspaces import no_rows
from mpcsolve.general.qp_data import QPData
from mpcsolve.problems.sparse import SparseQP, compressed, sparse_of
from mpcsolve.solvers.deadline import Deadline

_SIX_DIGITS = 2e-6
_MOST_FOR_DENSE = 300


class Convexity:
    """P, with a unit diagonal, must become definite when its entries move by their rounding.

    Data of six digits can fall just short of that. If the variables have bounds, such a P is `in_doubt`.
    """

    def __init__(self, data: QPData, memory_limit: float) -> None:
        P, n, self._memory_limit, self.in_doubt = data.P, len(data.q), memory_limit, False
        self._diagonal, line, is_used = P.diagonal(), owners_of(P.indptr), P.indptr[1:] > P.indptr[:-1]
        if (is_wrong := is_used & (self._diagonal <= 0)).any():
            i = is_wrong.argmax()
            _refuse(f"P[{i}, {i}] is {P[i, i]:g}" + " in a row that is not zero" * bool(P[i, i] == 0))
        root = np.sqrt(np.where(is_used, self._diagonal, 1.0))
        entries = P.data / root[line] / root[P.indices]
        sums, self._width = np.bincount(line, np.abs(entries), n), data.upper[:n] - data.lower[:n]
        if sums.max() <= 2.0:  # the diagonal dominates
            return
        self._scaled = sparse.csr_array((entries, P.indices, P.indptr), P.shape)
        self._shift = np.where(is_used, data.rounding * sums, 1.0)
        self.in_doubt = not _is_definite(self._scaled, self._shift, memory_limit)
        if self.in_doubt:
            self._require(_SIX_DIGITS * sums * np.isfinite(self._width))

    def confirm(self, z_box: Array) -> None:
        """Refuse a P in doubt, unless the multipliers of the bounds prove their point to be the global minimum.

        Leaving a bound by d costs |z| d, which is at least |z| d² / width. That curvature must make up for P's lack.
        """
        if self.in_doubt:
            curvature = 2 * np.abs(z_box) / (self._width * self._diagonal)
            self._require(np.where(self._width > 0, np.nan_to_num(curvature, nan=0.0).clip(max=1e6), 1e6))

    def _require(self, shift: Array) -> None:
        if not _is_definite(self._scaled, self._shift + shift, self._memory_limit):
            _refuse("it has a negative eigenvalue")


def _is_definite(P: sparse.csr_array, shift: Array, memory_limit: float) -> bool:
    n = len(shift)
    if n <= _MOST_FOR_DENSE or P.nnz > n * n / 4:
        dense = P.toarray()
        dense[np.diag_indices(n)] += shift
        return lapack.dpotrf(dense.T, overwrite_a=True)[1] == 0
    matrices = sparse_of(compressed(P), compressed(sparse.csr_array((0, n))), np.zeros(0, np.int64))
    problem = SparseQP(matrices, no_rows(), np.ones(n), Deadline(), memory_limit)
    return CliqueTree().prepare(problem).factor(np.zeros(0), shift)


def _refuse(reason: str) -> None:
    raise ValueError(
        f"P must be positive semidefinite, but {reason}, so the problem is non-convex. solve_nlp finds a local minimum."
    )
