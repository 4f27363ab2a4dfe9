"""A nonlinear program over a horizon whose expansion is sparse, so that its memory is linear in the states."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.cliques.pattern import Entries
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp import sparse_expansion as kernels
from mpcsolve.kernels.nlp.stage_functions import StageCode
from mpcsolve.kernels.qp.sparse_products import Sparse, apply_sparse
from mpcsolve.problems.horizon_nlp import Functions, HorizonNLP, changed
from mpcsolve.problems.natural_units import usable
from mpcsolve.problems.row_blocks import RowTable
from mpcsolve.problems.sparse_qp import SparseQP, as_scipy, compressed, sparse_of
from mpcsolve.problems.stagewise_qp import OverHorizon, StageData
from mpcsolve.solvers.deadline import Deadline


class SparseLinearisation(OverHorizon, SparseQP):
    """In reverse time an equality's links include the next state, which it defines."""

    varies = True

    def __init__(
        self, sizes: tuple[int, int, int], hessian: Any, links: Any, table: RowTable, deadline: Deadline
    ) -> None:
        (self.horizon, self.n_states, self.n_inputs), n = sizes, hessian.shape[0]
        matrices = sparse_of(compressed(hessian), compressed(links), self.defines)
        SparseQP.__init__(self, matrices, table.rows, np.ones(n), deadline)
        self.table, self.successor, self.parameter = table, table.successor, slice(n, n + self.n_states)

    def with_hessian(self, hessian: Any, links: Any) -> "SparseLinearisation":
        """The same vectors and iterate, for a Hessian of another pattern."""
        sizes = self.horizon, self.n_states, self.n_inputs
        twin = SparseLinearisation(sizes, hessian, links, self.table, self.deadline)
        twin.program, twin.iterate, twin.is_definite = self.program, self.iterate, self.is_definite
        twin._pattern = replace(twin._pattern, unit=self.program.unit)
        twin._multiply = twin.bind_product(self.program.target, self.iterate.curved, self.iterate.coupled)
        twin._measure = self._measure
        return twin

    def assign_units(self, unit: Array) -> None:
        """Take the natural size of each signal of (x, u)."""
        terminal = as_scipy(self.sparse.hessian, self.n_variables)[-self.n_states :, -self.n_states :]
        terminal.data = np.abs(usable(terminal.data))
        self._spread_units(unit[: self.n_states + self.n_inputs], terminal)


class SparseNLP(HorizonNLP):
    """The dynamics must be a function. Only the vectors, the limits and the parameters change from step to step."""

    qp: SparseLinearisation
    expansion: kernels.SparseExpansion
    takes_differences = False

    def __init__(self, data: StageData, functions: Functions, is_exact: bool, deadline: Deadline) -> None:
        super().__init__(data, functions, is_exact)
        horizon, (nx, width), (n_plant, _, n_params) = len(data.dynamics_at), data.dynamics[0].shape, functions.sizes
        n, table = horizon * width + nx, RowTable(data.blocks, np.ones(width))
        self._codes = moving, *_ = [self._compile_dynamics(horizon), *self._compile_terms(table)]
        self._quadratic = sparse.block_diag([data.hessians[at] for at in data.hessian_at], "csr")[:n, :n]
        lines = np.add.outer(nx * np.arange(1, horizon + 1), moving.entry_row).ravel()
        jacobian = Entries(lines, _columns(moving, moving.entry_column))
        self._links = links = _with_room(self._constant_links(data), [jacobian])
        self._jacobian_places, hessian = _places(links, jacobian), self._hessian_with_room()
        self.qp = qp = SparseLinearisation((horizon, nx, width - nx), hessian, links, table, deadline)
        self.program, self.iterate, self.tracking_diagonal = qp.program, qp.iterate, self._quadratic.diagonal()
        qp.program.has_prices = self.has_linear_costs
        qp.is_definite = _penalises_every_input(data.hessians, data.hessian_at, nx)
        if self.is_reverse:  # a proof finds the costates by substitution
            qp.prove_infeasible = lambda ray, tolerance: False

        self.expansion = kernels.SparseExpansion(
            program=qp.program,
            iterate=qp.iterate,
            links=links.data,
            hessian=hessian.data,
            parameters=operand(horizon, n_params),
            tracking_gradient=operand(n),
            intercept=operand(horizon + 1),
            mismatch=operand(horizon, nx),
            buffers=operand(2, self._buffer_size()),
            n_plant=n_plant,
        )
        quadratic = sparse_of(compressed(self._quadratic), qp.sparse.links, qp.defines)
        self._track = _bound_product(quadratic, qp.program.target, qp)
        self._bind_kernels(hessian)

    def linearise(self) -> None:
        self.program.gradient[:] = self.expansion.tracking_gradient
        self.expansion.intercept[:] = 0.0
        for linearise in self._linearise:
            linearise()

    def measure(self) -> float:
        self._track(self.iterate.point)
        return self._measure()

    def fill_residuals(self) -> float:
        return self.measure()

    def curve(self) -> None:
        if self.has_curvature:
            self.expansion.hessian[:] = self._tracking
        for curve in self._curve:
            curve()

    def complete_qp(self) -> None:
        self._multiply(np.append(self.program.target, np.zeros(self.qp.n_equalities)))
        self.program.rhs[: self.qp.n_variables] = self.iterate.curved
        self.measure()
        super().complete_qp()

    def diagonal(self) -> Array:
        return self.expansion.hessian[self._diagonal]

    def gain(self) -> sparse.csr_array:
        """In reverse time, A is taken as two Jacobi iterations would apply it."""
        qp, nx, width = self.qp, self.qp.n_states, self.qp.n_states + self.qp.n_inputs
        E = qp.matrices()[1][nx:]
        E.data = usable(E.data)
        following = E[:, qp.defines[nx:]]
        inverse = sparse.diags_array(1 / np.fmax(np.abs(following.diagonal()), 1e-3))
        E.data[E.indices // width > owners_of(E.indptr) // nx] = 0.0
        following.data[following.indices // nx != owners_of(following.indptr) // nx] = 0.0
        F = inverse @ E
        F = sparse.coo_array(2 * F + inverse @ following @ F)
        return sparse.csr_array((F.data**2 / qp.horizon, (F.row % nx, F.col % width)), (nx, width))

    def make_convex(self) -> bool:
        """Make what the general costs add diagonally dominant, in natural units."""
        H, unit = self.qp.sparse.hessian, self.program.unit
        if not all(term.is_squared for term in self.functions.terms):
            added, line = H.entry - self._tracking, owners_of(H.start)
            needed = np.bincount(line, np.abs(added) * unit[H.column] / unit[line] * (line != H.column))
            H.entry[self._diagonal] += np.maximum(needed - added[self._diagonal], 0.0)
        return bool(np.isfinite(H.entry).all())

    def forward_costates(self, point: Array, links: Array) -> Array:
        """The point with the costates of x⁺ = F(x, u), given the entries that the links had there."""
        if not self.is_reverse:
            return point
        qp, own, point = self.qp, self.qp.sparse.links, point.copy()
        line, (stage, state) = owners_of(own.start), np.divmod(own.column, qp.n_states + qp.n_inputs)
        is_next, costates = stage == line // qp.n_states, point[qp.n_variables :]
        costates -= np.bincount(
            (stage * qp.n_states + state)[is_next], (links * costates[line])[is_next], len(costates)
        )
        return point

    def _expand_by(self, codes: list[StageCode]) -> None:
        hessian = self._hessian_with_room()
        self.qp = self.qp.with_hessian(hessian, self._links)
        self.expansion = changed(self.expansion, hessian=hessian.data, buffers=operand(2, self._buffer_size()))
        self._bind_kernels(hessian)

    def _hessian_with_room(self) -> sparse.csr_array:
        places = [entries for code in self._codes for entries in _hessian_entries(code)]
        return _with_room(self._quadratic, [_diagonal_of(self._quadratic), *places])

    def _bind_kernels(self, hessian: sparse.csr_array) -> None:
        work, (moving, *terms) = self.expansion, self._codes
        self._linearise = [kernels.linearise_sparse_dynamics.bind(work, moving, self._jacobian_places)]
        self._linearise += [kernels.linearise_sparse_terms.bind(work, code) for code in terms]
        self._curve = [
            kernels.curve_sparse.bind(work, code, *(_places(hessian, entries) for entries in _hessian_entries(code)))
            for code in self._codes
            if len(code.hessian_row)
        ]
        self._tracking, self._diagonal = hessian.data.copy(), _places(hessian, _diagonal_of(hessian))
        self._multiply = _bound_product(self.qp.sparse, operand(self.qp.n_variables), self.qp)
        self._measure = kernels.measure_sparse_expansion.bind(work)

    def _constant_links(self, data: StageData) -> sparse.csr_array:
        """Those of the remembered inputs, and in reverse time what x + x⁺ − Φ has beside Φ."""
        (nx, width), horizon, n_plant = data.dynamics[0].shape, len(data.dynamics_at), self.functions.sizes[0]
        links = sparse.block_diag([sparse.csr_array((nx, 0)), *(data.dynamics[at] for at in data.dynamics_at)], "csr")
        links.resize((horizon + 1) * nx, horizon * width + nx)
        if not self.is_reverse:
            return links
        stage, state = np.divmod(np.arange(horizon * n_plant), n_plant)
        places = np.tile((stage + 1) * nx + state, 2), np.append(stage * width + state, (stage + 1) * width + state)
        return links + sparse.csr_array((np.ones(2 * len(stage)), places), links.shape)


def memory_needed(size: Size) -> float:
    """The bytes, with the temporary arrays of the set-up."""
    assert size.n_entries is not None
    return 8.0 * (size.horizon * (120 * size.width + 40 * size.n_entries) + 160 * size.n_rows)


def _bound_product(matrices: Sparse, origin: Array, qp: SparseQP) -> Callable[[Array], None]:
    return apply_sparse.bind(matrices, origin, qp.iterate.curved, qp.iterate.coupled)


def _columns(code: StageCode, signals: Integers) -> Integers:
    """The variables that these arguments of stage functions are at each of their stages."""
    width = code.n_states + code.n_inputs
    shifted = signals + width * code.state_lead * (signals < code.n_states)
    return np.add.outer(width * np.arange(code.first, code.end), shifted).ravel()


def _hessian_entries(code: StageCode) -> tuple[Entries, Entries]:
    """Those of the lower triangle at all of its stages, and their mirror images."""
    row, column = _columns(code, code.hessian_row), _columns(code, code.hessian_column)
    return Entries(row, column), Entries(column, row)


def _diagonal_of(matrix: sparse.csr_array) -> Entries:
    return Entries(np.arange(matrix.shape[0]), np.arange(matrix.shape[0]))


def _with_room(matrix: Any, places: Sequence[Entries]) -> sparse.csr_array:
    """With explicit zeros at these places."""
    given = sparse.coo_array(matrix)
    row, column = (np.concatenate(each) for each in zip((given.row, given.col), *places, strict=True))
    return sparse.csr_array((np.append(given.data, np.zeros(len(row) - given.nnz)), (row, column)), given.shape)


def _places(matrix: sparse.csr_array, entries: Entries) -> Integers:
    keys = owners_of(matrix.indptr) * matrix.shape[1] + matrix.indices
    return np.searchsorted(keys, entries.row * matrix.shape[1] + entries.column)


def _penalises_every_input(hessians: Sequence[Any], hessian_at: Integers, nx: int) -> bool:
    """A sufficient test: each stage's weight on u is diagonally dominant."""
    blocks = (hessians[at][nx:, nx:] for at in np.unique(hessian_at[:-1]))
    return all((2 * block.diagonal() > (1 + 1e-9) * abs(block).sum(axis=1)).all() for block in blocks)
