"""A quadratic program with sparse matrices: what scenario trees, networks and general problems are turned into.

Each equality defines one variable by others, as the dynamics define a state; see `kernels.qp.sparse_products`. So E has
full row rank, and a proof of infeasibility finds its multipliers by substitution.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.cliques.pattern import Entries, Homes, Pattern
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.kkt_conditions import measure
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp.sparse_products import Compressed, Sparse, apply_sparse, prove_sparse_infeasible
from mpcsolve.problems.qp_vectors import certificate_for, hard_bounds, iterate_for, program_for, row_matrix
from mpcsolve.solvers.consensus import Consensus
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.price_units import PriceUnits


class SparseQP:
    """`unit` is the natural size of each variable. The factors of one Newton system may take `memory_limit` bytes."""

    varies = False
    is_definite = False
    consensus = Consensus()
    n_applied = 0
    prices: PriceUnits | None = None
    in_doubt: slice | NDArray[np.bool_] = slice(None)
    _least_pivot = Pattern.least_pivot

    def __init__(
        self,
        matrices: Sparse,
        rows: Rows,
        unit: Array,
        deadline: Deadline,
        memory_limit: float = math.inf,
        homes: Homes | None = None,
    ) -> None:
        self.n_variables, self.n_equalities, self.n_rows = n, p, m = len(unit), len(matrices.defines), len(rows.lower)
        self.sparse = matrices
        self.deadline = deadline
        self.program = program_for(rows, n, p)
        self.assign_units(unit)
        self.iterate = iterate = iterate_for(self.program)
        self.guess = operand(m)
        self.parameter = slice(n, n)
        H = matrices.hessian
        links = matrices.links
        self.solve_work = 4 * (len(H.entry) + len(links.entry)) + 30 * (n + p)
        self.factor_work = 4 * self.solve_work

        self.certificate = certificate_for(
            self.program, iterate, np.where(matrices.is_defined, -1, hard_bounds(rows, n))
        )
        self.prove_infeasible = prove_sparse_infeasible.bind(self.certificate, matrices)
        self._multiply = self.bind_product(self.program.target, iterate.curved, iterate.coupled)
        self._measure = measure.bind(self.program, iterate)
        line = owners_of(H.start)
        lower = np.flatnonzero(H.column <= line)
        self._pattern = Pattern(
            Entries(line[lower], H.column[lower]),
            Entries(owners_of(links.start), links.column),
            matrices.defines,
            rows,
            self.program.unit,
            lambda: (H.entry[lower], links.entry),
            self.varies,
            homes,
            memory_limit,
            self._least_pivot,
        )

    def assign_units(self, unit: Array) -> None:
        self.program.unit[:] = np.append(unit, unit[self.sparse.defines])
        np.reciprocal(self.program.unit, out=self.program.inverse_unit)

    def bind_product(self, origin: Array, curved: Array, coupled: Array) -> Callable[[Array], None]:
        return apply_sparse.bind(self.sparse, origin, curved, coupled)

    def check(self) -> float:
        self._multiply(self.iterate.point)
        return self._measure()

    def pattern(self) -> Pattern:
        return self._pattern

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        n, p = self.n_variables, self.n_equalities
        H, links = (as_scipy(each, n) for each in (self.sparse.hessian, self.sparse.links))
        defined = sparse.csr_array((np.ones(p), self.sparse.defines, np.arange(p + 1)), (p, n))
        return H, links - defined, row_matrix(self.program.rows, n)


def sparse_of(hessian: Compressed, links: Compressed, defines: Integers) -> Sparse:
    is_defined = np.zeros(len(hessian.start) - 1, np.int64)
    is_defined[defines] = 1
    return Sparse(hessian=hessian, links=links, defines=defines, is_defined=is_defined)


def without_equalities(hessian: sparse.csr_array) -> Sparse:
    links = sparse.csr_array((0, hessian.shape[1]))
    return sparse_of(compressed(hessian), compressed(links), np.zeros(0, np.int64))


def compressed(matrix: Any, empty_rows: int = 0) -> Compressed:
    """From a SciPy matrix in compressed rows, whose entries it shares, with so many rows of zeros below."""
    matrix.sum_duplicates()  # or SciPy may later reorder the entries in place
    start = np.append(matrix.indptr, np.full(empty_rows, matrix.indptr[-1])).astype(np.int64, copy=False)
    return Compressed(start=start, column=matrix.indices.astype(np.int64), entry=matrix.data)


def as_scipy(matrix: Compressed, n_columns: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.entry, matrix.column, matrix.start), (len(matrix.start) - 1, n_columns), copy=True)
