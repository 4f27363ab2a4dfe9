"""Where the unknowns and the entries of a stage-wise KKT system are among the blocks of `jacobi_sweeps`."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Integers
from mpcsolve.backends.cliques.pattern import Pattern
from mpcsolve.backends.indices import grouped, owners_of, starts_of
from mpcsolve.kernels.kkt.jacobi_sweeps import SLICE, Sliced
from mpcsolve.kernels.linalg.tiles import operand

_MATRICES = "earlier", "later", "pivots", "spatial", "local"
_EARLIER, _LATER, _PIVOTS, _SPATIAL, _LOCAL = range(len(_MATRICES))


class Arrangement:
    """Block k has uₖ₋₁, xₖ, the rows that end there, and λₖ. `place` says where each entry of (z, λ) is.

    The bounds of inputs, `held`, enter the Hessian. Each of the other `rows` has its multiplier as an unknown, at
    `multipliers`, so that a long row fills nothing in. Their coefficients are at `entries`, in the rows `owner` and
    the columns `read`.

    `source` has the system's numbers in named `sections`, and `fills` say which of them each matrix takes.
    """

    def __init__(self, pattern: Pattern, horizon: int, nx: int, nu: int) -> None:
        rows = pattern.rows
        self._nx = nx
        self._width = nx + nu
        self.count = horizon + 1
        stage, signal = np.divmod(np.arange(pattern.n_variables), nx + nu)
        block = stage + (signal >= nx)
        self.inputs = np.flatnonzero(signal >= nx)
        self.held = np.flatnonzero(signal[rows.column[: rows.n_bounds]] >= nx)
        self.rows = np.setdiff1d(np.arange(len(rows.lower)), self.held)
        self.entries = np.setdiff1d(np.arange(len(rows.column)), self.held)
        self.owner = owners_of(starts_of(np.diff(rows.start)[self.rows]))
        self.read = rows.column[self.entries]

        home = np.zeros(len(self.rows), np.int64)
        np.maximum.at(home, self.owner, block[self.read])
        start, order = grouped(home, self.count)
        lengths = np.array([nu, nx, np.diff(start).max(), nx])
        self.first_state, self.first_multiplier, self.first_costate, self.block_size = np.cumsum(
            -(-lengths // SLICE) * SLICE
        ).tolist()
        self.size, offsets = self.count * self.block_size, self.block_size * np.arange(self.count)
        self.multipliers = offsets[home] + self.first_multiplier + np.argsort(order) - start[home]
        variables = offsets[block] + np.where(signal < nx, self.first_state + signal, signal - nx)
        self.place = np.append(variables, np.add.outer(offsets + self.first_costate, np.arange(nx)))

        sizes = {"zero": 1, "hessian": len(pattern.hessian.row), "links": len(pattern.links.row)}
        sizes |= {"diagonal": len(block), "pivots": len(pattern.defines), "compliances": len(self.rows)}
        sizes |= {"rows": len(self.entries), "weighted_rows": len(self.entries)}
        edges = np.cumsum(list(sizes.values()))
        self.source = np.zeros(edges[-1])
        self.sections = dict(zip(sizes, np.split(self.source, edges[:-1]), strict=True))
        self._at = dict(zip(sizes, np.split(np.arange(edges[-1]), edges[:-1]), strict=True))
        self._build_matrices([*self._of_hessian(pattern), *self._of_dynamics(pattern), *self._of_rows()])

    def _of_hessian(self, pattern: Pattern) -> list[tuple[Any, ...]]:
        """Entries as (row, column, source, kind). `diagonal_at` is the source of H's own diagonal."""
        i, j = pattern.hessian
        z = self.place[: pattern.n_variables]
        at = self._at["hessian"]
        self.diagonal_at = np.zeros(len(z), np.int64)
        self.diagonal_at[i[i == j]] = at[i == j]
        return [*_mirrored(z[i[i != j]], z[j[i != j]], at[i != j], _LOCAL), (z, z, self._at["diagonal"], _LOCAL)]

    def _of_dynamics(self, pattern: Pattern) -> list[tuple[Any, ...]]:
        """`pivot_at` and `across_at` are the sources of an equality's links to its own state and its partner."""
        line, column = pattern.links
        nx = self._nx
        at = self._at["links"]
        stage, signal = np.divmod(column, self._width)
        state, is_next = line % nx, (stage == line // nx) & (signal < nx)
        is_pivot = is_next & (signal == state)
        self._pair_up(*(each[is_next & ~is_pivot & (stage == 1)] for each in (state, signal)))
        is_across = is_next & ~is_pivot & (signal == self.partner[state])
        self.pivot_at, self.across_at = np.zeros((2, len(pattern.defines)), np.int64)
        self.pivot_at[line[is_pivot]], self.across_at[line[is_across]] = at[is_pivot], at[is_across]
        self.input_links = at[signal >= nx], line[signal >= nx], column[signal >= nx]

        costate = self.place[pattern.n_variables :]
        kind = np.where(is_across, _PIVOTS, np.where(is_next, _SPATIAL, _LOCAL))
        others = (each[~is_pivot] for each in (costate[line], self.place[column], at, kind))
        return [*_mirrored(*others), *_mirrored(costate, self.place[pattern.defines], self._at["pivots"], _PIVOTS)]

    def _of_rows(self) -> list[tuple[Any, ...]]:
        multiplier = self.multipliers[self.owner]
        variable = self.place[self.read]
        at = self._at
        own = self.multipliers, self.multipliers, at["compliances"], _PIVOTS
        return [own, (multiplier, variable, at["weighted_rows"], _LOCAL), (variable, multiplier, at["rows"], _LOCAL)]

    def _pair_up(self, state: Integers, reads: Integers) -> None:
        """A state whose equation reads just one other is a position, and that one is its velocity."""
        self.partner = np.arange(self._nx)
        pairs = []
        is_alone = np.bincount(state, minlength=self._nx)[state] == 1
        for position, velocity in zip(state[is_alone].tolist(), reads[is_alone].tolist(), strict=True):
            if self.partner[position] == position and self.partner[velocity] == velocity:
                self.partner[position], self.partner[velocity] = velocity, position
                pairs += [position, velocity]
        self.pairs = np.array(pairs, np.int64)

    def _build_matrices(self, entries: list[tuple[Any, ...]]) -> None:
        row, column, source, kind = np.concatenate([np.array(np.broadcast_arrays(*each)) for each in entries], axis=1)
        lead = column // self.block_size - row // self.block_size
        kind[lead < 0], kind[lead > 0] = _EARLIER, _LATER
        self.matrices = dict[str, Any]()
        self.fills = []
        for index, name in enumerate(_MATRICES):
            self.matrices[name], sources = _sliced(
                row[kind == index], column[kind == index], source[kind == index], self.size
            )
            self.fills.append((self.matrices[name].entry, sources))


def _mirrored(row: Integers, column: Integers, *rest: Any) -> list[tuple[Any, ...]]:
    return [(row, column, *rest), (column, row, *rest)]


def _sliced(row: Integers, column: Integers, source: Integers, n_rows: int) -> tuple[Sliced, Integers]:
    """The matrix, and the source of each of its entries. Padding reads a column that its slice reads anyway."""
    first, order = grouped(row, n_rows)
    row = row[order]
    column = column[order]
    start = starts_of(SLICE * np.diff(first).reshape(-1, SLICE).max(axis=1))
    at = start[row // SLICE] + SLICE * (np.arange(len(row)) - first[row]) + row % SLICE
    columns = column[first[:-1:SLICE][owners_of(start)]]
    sources = np.zeros(start[-1], np.int64)
    columns[at] = column
    sources[at] = source[order]
    return Sliced(start=start, column=columns, entry=operand(len(columns))), sources
