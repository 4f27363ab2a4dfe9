"""A stage-wise Newton system, split into the blocks that `kernels.sweeps` iterates on."""

from typing import Any

import numpy as np

from mpcsolve.backends.cliques.pattern import Integers, grouped, owners_of, starts_of
from mpcsolve.backends.contract import Array
from mpcsolve.kernels import sweeps as kernels
from mpcsolve.kernels.sweeps import SLICE, StageBlocks, Sliced
from mpcsolve.kernels.tiles import operand, vectors

_KINDS = "earlier", "later", "pivots", "spatial", "local"
_LEAST_CURVATURE = 1e-8  # of an input, in natural units


class Splitting:
    """Block k has uₖ₋₁, xₖ, λₖ and the rows that end there. `place` says where each entry of (z, λ) is among them.

    Only bounds enter the Hessian. Any other row keeps its force as an unknown, so that a long row fills nothing in.
    """

    def __init__(self, problem: Any) -> None:
        self._pattern = pattern = problem.pattern()
        rows, nx, nu, count = pattern.rows, problem.n_states, problem.n_inputs, problem.horizon + 1
        self._n = n = pattern.n_variables
        stage, signal = np.divmod(np.arange(n), nx + nu)
        block = stage + (signal >= nx)
        self._owner, self._read = owners_of(rows.start)[rows.n_bounds :], rows.column[rows.n_bounds :]
        home = np.zeros(len(rows.lower), np.int64)
        np.maximum.at(home, self._owner, block[self._read])
        start, order = grouped(home[rows.n_bounds :], count)
        x, f, costate, size = np.cumsum(
            [-(-each // SLICE) * SLICE for each in (nu, nx, np.diff(start).max(), nx)]
        ).tolist()

        self.size, self._forces = count * size, np.zeros(len(order), np.int64)
        self._forces[order] = (start[:-1] * -1 + size * np.arange(count) + f)[owners_of(start)] + np.arange(len(order))
        costates = np.add.outer(size * np.arange(count) + costate, np.arange(nx)).ravel()
        self.place = np.append(size * block + np.where(signal < nx, x + signal, signal - nx), costates)
        self._inputs = np.flatnonzero(signal >= nx)
        self.blocks = StageBlocks(
            **self._lay_out(problem, size),
            **{name: operand(count, f - x) for name in ("inverse", "crossed")},
            pairs=self._pairs.ravel(),
            **{name: operand(count, x) for name in ("input_inverse", "regularization")},
            **vectors(size, "remaining", "forcing", "trial"),
            first_state=x,
            first_force=f,
            first_costate=costate,
        )
        self.sweep, self.apply = kernels.sweep.bind(self.blocks), kernels.apply_blocks.bind(self.blocks)
        self.shrink_state_errors = kernels.shrink_state_errors.bind(self.blocks)
        self.scale, self.give = np.ones(self.size), np.ones(self.size)
        self.has_lower_layer = len(self.blocks.spatial.entry) > 0

    def assemble(self, weights: Array, regularization: Array) -> bool:
        """Read the problem's present matrices. False if a pivot is zero or anything is not finite.

        This sets `scale`, which puts a residual in natural units, and `give`, which is the share of it that a variable's
        bounds leave to move it.
        """
        pattern, rows, n, part, blocks = self._pattern, self._pattern.rows, self._n, self._parts, self.blocks
        part["hessian"][:], part["links"][:] = pattern.values()
        held = np.bincount(rows.column[: rows.n_bounds], weights[: rows.n_bounds], n)
        part["diagonal"][:] = self._source[self._diagonal] + regularization + held
        part["pivots"][:] = self._source[self._pivot] - 1.0
        part["rows"][:] = rows.coefficient[rows.n_bounds :]
        np.multiply(part["rows"], weights[self._owner], out=part["forces"])
        for entry, source in self._fills:
            np.take(self._source, source, out=entry, mode="clip")

        unit, nx = pattern.unit, len(self._partner)
        self.scale[self.place[:n]], self.scale[self.place[n:]] = unit[:n], 1 / unit[n:]
        self.scale[self._forces] = rows.unit[rows.n_bounds :]
        with np.errstate(all="ignore"):
            pivot, across = part["pivots"].reshape(-1, nx), self._source[self._across]
            determinant = pivot * pivot[:, self._partner] - across * across[:, self._partner]
            blocks.inverse[:, :nx] = inverse = pivot[:, self._partner] / determinant
            blocks.crossed[:, :nx] = crossed = -across / determinant
            # What a unit of forcing in each equality costs within its block, if it stays at the pivots.
            stiff = np.bincount(self._read, part["rows"] * part["forces"], n)
            curvature = np.abs(part["diagonal"]) + stiff
            on_states = curvature[pattern.defines].reshape(-1, nx)
            price = (on_states * inverse**2 + (on_states * crossed**2)[:, self._partner]).ravel()
            at, line, column = self._input_links
            curvature += np.bincount(column, part["links"][at] ** 2 * price[line], n)
            self._natural = (unit[self._inputs] ** -2).reshape(len(inverse) - 1, -1)
            self._curvature = curvature[self._inputs].reshape(self._natural.shape) + _LEAST_CURVATURE * self._natural
            self.give[self.place[:n]] = 1 / (1 + (held + stiff) * unit[:n] ** 2)
            return bool(np.isfinite(price.sum() + self._source.sum()))

    def regularize(self, gamma: float, share: float) -> Array:
        """Give each input γ, and this share of its natural curvature, in the blocks alone. Return the sums."""
        added, nu = gamma + share * self._natural, self._natural.shape[1]
        self.blocks.regularization[1:, :nu], self.blocks.input_inverse[1:, :nu] = added, 1 / (self._curvature + added)
        return added

    def regularization_on(self, step: Array) -> Array:
        """γ u, as a vector of the blocks."""
        out, regularization = np.zeros(self.size), self.blocks.regularization
        inputs = np.s_[:, : regularization.shape[1]]
        out.reshape(len(regularization), -1)[inputs] = regularization * step.reshape(len(regularization), -1)[inputs]
        return out

    @property
    def is_convex(self) -> bool:
        """A sufficient test: in natural units the Hessian's diagonal dominates."""
        (i, j), unit, n = self._pattern.hessian, self._pattern.unit, self._n
        sizes = np.abs(self._parts["hessian"]) * unit[i] * unit[j] * (i != j)
        others = np.bincount(i, sizes, n) + np.bincount(j, sizes, n)
        first_free = len(self._partner)
        return bool((self._parts["diagonal"] * unit[:n] ** 2 >= (1 - 1e-12) * others)[first_free:].all())

    def _lay_out(self, problem: Any, size: int) -> dict[str, Any]:
        """The five matrices, and the way from `_source`, which has all the problem's numbers, to their entries."""
        pattern, n, nx = self._pattern, self._n, problem.n_states
        (i, j), (line, column), p = pattern.hessian, pattern.links, len(pattern.defines)
        lengths = {"constants": 2, "hessian": len(i), "links": len(line), "diagonal": n, "pivots": p}
        lengths |= {"rows": len(self._owner), "forces": len(self._owner)}
        self._source, edges = np.zeros(sum(lengths.values())), starts_of(np.array(list(lengths.values())))
        self._parts = dict(zip(lengths, np.split(self._source, edges[1:-1]), strict=True))
        at = dict(zip(lengths, np.split(np.arange(edges[-1]), edges[1:-1]), strict=True))
        self._source[1] = -1.0  # the first stays zero, for the padding

        z, costate = self.place[:n], self.place[n:]
        stage, signal = np.divmod(column, nx + problem.n_inputs)
        state, is_next = line % nx, (stage == line // nx) & (signal < nx)
        is_pivot = is_next & (signal == state)
        self._pair_up(nx, *(each[is_next & ~is_pivot & (stage == 1)] for each in (state, signal)))
        is_across = is_next & ~is_pivot & (signal == self._partner[state])
        self._diagonal, self._pivot, across = (np.zeros(length, np.int64) for length in (n, p, p))
        self._diagonal[i[i == j]], self._pivot[line[is_pivot]] = at["hessian"][i == j], at["links"][is_pivot]
        across[line[is_across]] = at["links"][is_across]
        self._across, on_inputs = across.reshape(-1, nx), np.flatnonzero(signal >= nx)
        self._input_links = on_inputs, line[on_inputs], column[on_inputs]

        pivots, spatial, local = map(_KINDS.index, ("pivots", "spatial", "local"))
        link_kind = np.where(is_across, pivots, np.where(is_next, spatial, local))
        force = self._forces[self._owner - pattern.rows.n_bounds]
        symmetric = [
            (z[i[i != j]], z[j[i != j]], at["hessian"][i != j], local),
            (costate[line[~is_pivot]], z[column[~is_pivot]], at["links"][~is_pivot], link_kind[~is_pivot]),
            (costate, z[pattern.defines], at["pivots"], pivots),
        ]
        entries = symmetric + [(second, first, *rest) for first, second, *rest in symmetric]
        entries += [(z, z, at["diagonal"], local), (self._forces, self._forces, 1, pivots)]
        entries += [(force, z[self._read], at["forces"], local), (z[self._read], force, at["rows"], local)]
        row, other, source, kind = np.concatenate([np.array(np.broadcast_arrays(*each)) for each in entries], axis=1)
        kind[other // size < row // size], kind[other // size > row // size] = map(_KINDS.index, ("earlier", "later"))
        sliced = [
            _sliced(*(each[kind == index] for each in (row, other, source)), self.size) for index in range(len(_KINDS))
        ]
        self._fills = [(matrix.entry, source) for matrix, source in sliced]
        return {name: matrix for name, (matrix, _) in zip(_KINDS, sliced, strict=True)}

    def _pair_up(self, nx: int, state: Integers, reads: Integers) -> None:
        """A state whose equation reads just one other is a position, and that one is its velocity."""
        self._partner, pairs = np.arange(nx), []
        is_alone = np.bincount(state, minlength=nx)[state] == 1
        for position, velocity in zip(state[is_alone].tolist(), reads[is_alone].tolist(), strict=True):
            if self._partner[position] == position and self._partner[velocity] == velocity:
                self._partner[position], self._partner[velocity] = velocity, position
                pairs.append((position, velocity))
        self._pairs = np.array(pairs, np.int64).reshape(-1, 2)


def _sliced(row: Integers, column: Integers, source: Integers, n_rows: int) -> tuple[Sliced, Integers]:
    """The matrix, and the source of each of its entries. Padding reads a column that its slice reads anyway."""
    first, order = grouped(row, n_rows)
    row, column = row[order], column[order]
    start = starts_of(SLICE * np.diff(first).reshape(-1, SLICE).max(axis=1))
    at = start[row // SLICE] + SLICE * (np.arange(len(row)) - first[row]) + row % SLICE
    columns, sources = column[first[:-1:SLICE][owners_of(start)]], np.zeros(start[-1], np.int64)
    columns[at], sources[at] = column, source[order]
    return Sliced(start=start, column=columns, entry=operand(len(columns))), sources
