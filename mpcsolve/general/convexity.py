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

# Between two bounds a variable cannot run off along a curvature that six-digit data have lost.
_BOXED_ROUNDING = 2e-6
_MOST_FOR_DENSE = 300


def check_convexity(data: QPData, memory_limit: float) -> None:
    """P, with a unit diagonal, must become definite when its entries move by their rounding."""
    P, n = data.P, len(data.q)
    diagonal, line = P.diagonal(), owners_of(P.indptr)
    is_used = P.indptr[1:] > P.indptr[:-1]
    if (is_wrong := is_used & (diagonal <= 0)).any():
        i = is_wrong.argmax()
        _refuse(f"P[{i}, {i}] is {diagonal[i]:g}" + " in a row that is not zero" * bool(diagonal[i] == 0))
    root = np.sqrt(np.where(is_used, diagonal, 1.0))
    entries = P.data / root[line] / root[P.indices]
    sums = np.bincount(line, np.abs(entries), n)
    if sums.max() <= 2.0:  # the diagonal dominates
        return
    is_boxed = np.isfinite(data.lower[:n]) & np.isfinite(data.upper[:n])
    shift = np.where(is_used, sums * np.where(is_boxed, max(_BOXED_ROUNDING, data.rounding), data.rounding), 1.0)
    if not _is_definite(sparse.csr_array((entries, P.indices, P.indptr), P.shape), shift, memory_limit):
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
