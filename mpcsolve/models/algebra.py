"""Dense and sparse storage for weights and constraints, so that checking and reformulating them is written once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpcsolve._base import array_arguments as arrays
from mpcsolve.symbolic.graph import Graph

Matrix = Any
# A weight with a unit diagonal counts as semidefinite if one of these shifts makes it definite.
_SHIFTS = 1e-14, 1e-12, 1e-9


class Algebra(NamedTuple):
    """The first three are as in `arrays`. `pattern` has ones where a function of (x, u, p) depends on (x, u).

    Where matrices are dense, `square_root`, `padded`, `transpose` and `diagonal` also take stacks.
    """

    as_weight: Callable[[str, Any, int], Matrix]
    as_matrix: Callable[[str, Any, int | None, int], Matrix]
    square_root: Callable[[Matrix], Matrix]
    pattern: Callable[[Graph], Matrix]
    zeros: Callable[[int, int], Matrix]
    eye: Callable[..., Matrix]
    padded: Callable[[Matrix, int, int], Matrix]
    hstack: Callable[[Sequence[Matrix]], Matrix]
    vstack: Callable[[Sequence[Matrix]], Matrix]
    stack: Callable[[Sequence[Matrix]], Any]
    transpose: Callable[[Matrix], Matrix]
    diagonal: Callable[[Matrix], Any]
    any: Callable[[Matrix], bool]
    dense_copy: Callable[[Matrix], Any]
    is_sparse: bool


def _padded(matrix: Matrix, rows: int, columns: int) -> Matrix:
    *count, height, width = matrix.shape
    padded = np.zeros((*count, rows, columns))
    padded[..., :height, :width] = matrix
    return padded


def _sparse_padded(matrix: Matrix, rows: int, columns: int) -> Matrix:
    padded = sparse.csr_array(matrix, copy=True)
    padded.resize(rows, columns)
    return padded


def _sparse_pattern(function: Graph) -> Matrix:
    return function.sparsity[:, : sum(function.sizes[:2])]


def _as_sparse_matrix(name: str, value: Any, rows: int | None, columns: int) -> Matrix:
    if not sparse.issparse(value) or value.ndim != 2 or min(value.shape) <= 1:
        return sparse.csr_array(arrays.as_matrix(name, value, rows, columns))
    if value.shape != (rows or value.shape[0], columns):
        sizes = f"{rows} rows and " * bool(rows)
        raise ValueError(f"{name} must be a matrix with {sizes}{columns} columns, got shape {value.shape}")
    matrix = sparse.csr_array(value, copy=True)
    matrix.sum_duplicates()
    matrix.data = arrays.as_array(f"the entries of {name}", matrix.data)
    return matrix


def _as_sparse_weight(name: str, value: Any, size: int) -> Matrix:
    if sparse.issparse(value) and value.ndim == 2 and min(value.shape) > 1:
        weight = _as_sparse_matrix(name, value, size, size)
    else:
        array = arrays.as_array(name, 0.0 if value is None else value)
        if array.shape not in {(), (1, 1), (size,), (size, 1), (1, size)}:
            return sparse.csr_array(arrays.as_weight(name, value, size))
        weight = sparse.diags_array(np.broadcast_to(array.ravel(), size).copy(), format="csr")
    root = np.sqrt(np.abs(weight.diagonal()))
    skew = sparse.coo_array(weight - weight.T)
    for at in np.flatnonzero(np.abs(skew.data) > 1e-6 * root[skew.row] * root[skew.col])[:1]:
        i, j = skew.row[at], skew.col[at]
        raise ValueError(
            f"{name} must be symmetric, got {weight[i, j]:g} at ({i}, {j}) and {weight[j, i]:g} at ({j}, {i})"
        )
    weight = sparse.csr_array((weight + weight.T) / 2)
    weight.eliminate_zeros()
    if _sparse_root(weight) is None:
        raise ValueError(f"{name} must be positive semidefinite, got one with a negative eigenvalue")
    return weight


def _sparse_root(weight: Matrix) -> Matrix:
    """By elimination with diagonal pivots, whose signs are those of the eigenvalues. None if one is negative."""
    diagonal = weight.diagonal()
    if (diagonal < 0).any() or not diagonal[weight.nonzero()[0]].all():
        return None
    size = sparse.diags_array(np.sqrt(diagonal), format="csr")
    if weight.nnz == np.count_nonzero(diagonal):
        return size
    inverse = sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
    for shift in _SHIFTS:
        shifted = sparse.csc_array(inverse @ weight @ inverse + sparse.diags_array(np.where(diagonal > 0, shift, 1.0)))
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        if (pivots := factors.U.diagonal()).min() > 0 and np.array_equal(factors.perm_r, factors.perm_c):
            return sparse.csr_array(sparse.diags_array(pivots**-0.5) @ factors.U[:, factors.perm_c] @ size)
    return None


DENSE = Algebra(
    as_weight=arrays.as_weight,
    as_matrix=arrays.as_matrix,
    square_root=arrays.square_root,
    pattern=lambda function: _sparse_pattern(function).toarray(),
    zeros=lambda *shape: np.zeros(shape),
    eye=np.eye,
    padded=_padded,
    hstack=lambda matrices: np.concatenate(matrices, axis=1),
    vstack=np.concatenate,
    stack=np.array,
    transpose=lambda matrix: matrix.mT,
    diagonal=lambda matrix: matrix.diagonal(0, -2, -1),
    any=lambda matrix: bool(matrix.any()),
    dense_copy=np.array,
    is_sparse=False,
)
SPARSE = Algebra(
    as_weight=_as_sparse_weight,
    as_matrix=_as_sparse_matrix,
    square_root=_sparse_root,
    pattern=_sparse_pattern,
    zeros=lambda *shape: sparse.csr_array(shape),
    eye=lambda rows, columns, offset=0: sparse.eye_array(rows, columns, k=offset, format="csr"),
    padded=_sparse_padded,
    hstack=lambda matrices: sparse.hstack(matrices, "csr"),
    vstack=lambda matrices: sparse.vstack(matrices, "csr"),
    stack=list,
    transpose=lambda matrix: matrix.T,
    diagonal=lambda matrix: matrix.diagonal(),
    any=lambda matrix: matrix.count_nonzero() > 0,
    dense_copy=lambda matrix: matrix.toarray(),
    is_sparse=True,
)
