"""The whole KKT matrix as one sparse matrix, factored by SciPy's SuperLU.

It uses no structure and none of the package's kernels, which makes it the reference for the other backends.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonStepBackend, NewtonSystem, Problem
from mpcsolve.backends.indices import owners_of

_EQUILIBRATION_PASSES = 6


@dataclass(frozen=True)
class SparseLU(NewtonStepBackend):
    """SciPy's sparse LU factorisation of the whole KKT matrix: slow, plain, and fit for any structure.

    It shares no linear algebra with the other backends, so it gives a second opinion. Its name is "sparse_lu".

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import SparseLU
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=SparseLU())
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    def prepare(self, problem: Problem) -> NewtonSystem:
        return _System(problem)


class _System(NewtonSystem):
    def __init__(self, problem: Problem) -> None:
        self._H, self._E, self._G = problem.matrices()

    def factor(self, weights: Array, regularization: Array) -> bool:
        hessian = self._H + self._G.T @ sparse.diags_array(weights) @ self._G + sparse.diags_array(regularization)
        matrix = sparse.csc_array(sparse.block_array([[hessian, self._E.T], [self._E, None]]))
        if not np.isfinite(matrix.data).all():
            return False
        self._scale = _equilibrate(matrix)
        try:
            self._lu = splu(matrix)
        except RuntimeError:
            return False
        return True

    def solve(self, rhs: Array, out: Array) -> None:
        with np.errstate(all="ignore"):
            out[:] = self._scale * self._lu.solve(self._scale * rhs)


def _equilibrate(matrix: sparse.csc_array) -> Array:
    """Scale a symmetric matrix in place to D M D with rows of like size (Ruiz), so that units do not pick pivots."""
    size = matrix.shape[0]
    scale = np.ones(size)
    column = owners_of(matrix.indptr)
    for _ in range(_EQUILIBRATION_PASSES):
        largest = np.zeros(size)
        np.maximum.at(largest, column, np.abs(matrix.data))
        factor = 1 / np.sqrt(np.where(largest > 0, largest, 1))
        matrix.data *= factor[column] * factor[matrix.indices]
        scale *= factor
    return scale
