"""Constraint rows that repeat over a range of stages, and their assembly into one sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array, held
from mpcsolve._base.lazy import cached_property
from mpcsolve.backends.indices import norms_of
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.symbolic.graph import Graph

_LIMITS = "lower", "upper", "soft", "soft_l1"


@dataclass(frozen=True)
class RowBlock:
    """lower <= matrix @ (x, u) <= upper at each of `stages`.

    The limits and penalties have one entry per row of `matrix`. A violation s costs ½·soft·s² + soft_l1·s, and a hard
    row has soft = 0 and soft_l1 = inf. At the last stage of the horizon the columns of u must be zero.

    With a `function`, the rows are its outputs, and `matrix` has ones where their Jacobian can be nonzero.
    The limits say which sides a row has, and how wide it is at most: a controller then loads each stage's own.
    Rows that have a function, or that `vary`, get their coefficients and an offset stage by stage.

    With a `stack`, that has the matrices of successive stages, of which the last is held, and `matrix` has only their
    largest magnitudes. `room` marks further entries to be stored, since they may not stay zero.
    """

    matrix: Any  # dense or sparse
    stages: range
    lower: Array
    upper: Array
    soft: Array
    soft_l1: Array
    function: Graph | None = None
    vary: bool = False
    stack: Array | None = None
    room: NDArray[np.bool_] | None = None
    continues: bool = False  # whether these are the rows of the block before it in a list, at the next stages

    @cached_property
    def kept(self) -> NDArray[np.int64]:
        """The rows of `matrix` that constrain anything."""
        has_limit = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.flatnonzero(has_limit & ((self.soft > 0) | (self.soft_l1 > 0)))

    @cached_property
    def entries(self) -> tuple[NDArray[np.int64], NDArray[np.int64], Array]:
        """Of the kept rows, row by row: the place among those, the column and the value."""
        matrix = self.matrix[self.kept]
        if isinstance(matrix, np.ndarray):
            places = (matrix if self.room is None else self.pattern[self.kept]).nonzero()
            return *places, matrix[places]  # type: ignore[return-value]
        matrix.eliminate_zeros()
        found = matrix.sorted_indices().tocoo()
        return found.row.astype(np.int64), found.col.astype(np.int64), found.data

    @property
    def pattern(self) -> NDArray[np.bool_]:
        """The entries of a dense matrix that are stored."""
        return self.matrix != 0 if self.room is None else (self.matrix != 0) | self.room

    @property
    def coefficients(self) -> Array:
        """The values of the `entries`, in one line for all stages or in one for each."""
        line, column, values = self.entries
        return values[None] if self.stack is None else held(self.stack[:, self.kept[line], column], len(self.stages))

    @property
    def pieces(self) -> list["RowBlock"]:
        """The same rows, as blocks without a `stack`."""
        return [self] if self.stack is None else with_matrices(replace(self, stack=None), list(self.stack))

    def within(self, stages: range, shift: int = 0) -> "RowBlock":
        """The block at some of its stages, which it then counts as so many earlier."""
        moved = range(stages.start - shift, stages.stop - shift)
        if stages == self.stages and not shift:
            return self
        if self.stack is None:
            return replace(self, stages=moved)
        first = min(stages.start - self.stages.start, len(self.stack) - 1)
        return with_matrices(replace(self, stages=moved), self.stack[first : first + stages.stop - stages.start])[0]

    def has_coefficients_of(self, other: "RowBlock") -> bool:
        """For a block with the same `structure`."""
        return self is other or self.coefficients.tobytes() == other.coefficients.tobytes()

    def with_room_of(self, other: "RowBlock") -> "RowBlock":
        """With room for the other's entries too, so that a coefficient that passes through zero keeps its place."""
        if (self.stages, self.matrix.shape) != (other.stages, other.matrix.shape) or self.function or other.function:
            return self
        room = other.pattern
        is_same = self.is_bounds == other.is_bounds and self.pattern.tobytes() == room.tobytes()
        return self if is_same or self.kept.tobytes() != other.kept.tobytes() else replace(self, room=room)

    @property
    def size(self) -> int:
        return len(self.stages) * len(self.kept)

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """All that the solvers lay their workspaces out by. Blocks that agree in it differ only in their numbers."""
        is_finite = np.isfinite([self.lower, self.upper, self.soft_l1])
        flags = np.concatenate([is_finite, [self.soft_l1 > 0, self.lower == self.upper]])
        return (
            self.stages,
            self.is_bounds,
            self.function and self.function.digest,
            self.kept.tobytes(),
            flags[:, self.kept].tobytes(),
            self.entries[0].tobytes(),
            self.entries[1].tobytes(),
        )

    @cached_property
    def is_bounds(self) -> bool:
        if self.function or self.vary or self.stack is not None or self.room is not None:
            return False
        line, _, values = self.entries
        return line.tolist() == list(range(len(self.kept))) and set(values.tolist()) <= {1.0}


def widest(limits: Array) -> tuple[Array, Array]:
    """The limits of a block, from a lower and an upper side with several rows: finite where any of those is."""
    if limits.shape[1] == 1:
        return limits[0, 0], limits[1, 0]
    finite = np.where(np.isfinite(limits), limits, np.nan)
    lower, upper = np.fmin.reduce(finite[0]), np.fmax.reduce(finite[1])
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    return np.minimum(lower, upper), np.maximum(lower, upper)  # the two sides may be at different stages


def with_matrices(block: RowBlock, matrices: Any) -> list[RowBlock]:
    """The block with these matrices at its successive stages. The last is held. A list of them makes it pieces."""
    if isinstance(matrices, np.ndarray):
        if len(matrices) == 1:
            return [replace(block, matrix=matrices[0], stack=None)]
        return [replace(block, matrix=np.abs(matrices).max(axis=0), stack=matrices)]
    last = len(matrices) - 1
    stages = block.stages
    return [
        replace(block, matrix=matrix, stages=stages[k : k + 1 if k < last else None])
        for k, matrix in enumerate(matrices)
    ]


class RowTable:
    """The rows of all blocks: bounds first, and within a block stage by stage."""

    def __init__(self, blocks: Sequence[RowBlock], signal_unit: Array) -> None:
        """`signal_unit` is the natural size of each state and input."""
        self.blocks: Sequence[RowBlock] = []
        order = sorted(range(len(blocks)), key=lambda i: not blocks[i].is_bounds)
        ordered = [blocks[i] for i in order]
        starts = np.cumsum([0, *(block.size for block in ordered)])
        self._starts = dict(zip(order, starts.tolist(), strict=False))

        columns, successors, lengths = ([np.zeros(0, np.int64)] for _ in range(3))
        for index, block, start in zip(order, ordered, starts, strict=False):
            (line, column, _), rows, height = block.entries, np.arange(block.size), len(block.kept)
            columns.append(np.add.outer(len(signal_unit) * np.array(block.stages, np.int64), column).ravel())
            lengths.append(np.tile(np.bincount(line, minlength=height), len(block.stages)))
            successors.append(start + np.where(rows + height < block.size, rows + height, rows))
            if index + 1 < len(blocks) and blocks[index + 1].continues:
                successors[-1][block.size - height :] = self._starts[index + 1] + np.arange(height)

        self.successor = np.concatenate(successors)
        start, count = np.append(0, np.cumsum(np.concatenate(lengths))), len(self.successor)
        self.rows = Rows(
            start=start,
            column=np.concatenate(columns),
            coefficient=np.zeros(start[-1]),
            n_bounds=sum(block.size for block in ordered if block.is_bounds),
            offset=np.zeros(count if any(block.function or block.vary for block in blocks) else 0),
            revision=0,
            **{name: np.zeros(count) for name in (*_LIMITS, "unit")},
        )
        self.assign_limits(blocks)
        self.assign_matrices(signal_unit)

    def assign_limits(self, blocks: Sequence[RowBlock]) -> None:
        """Take the limits and penalties of blocks with the present ones' structure."""
        before, self.blocks = self.blocks, blocks
        for index, block in enumerate(blocks):
            for name in _LIMITS if not before or block is not before[index] else ():
                self._view(getattr(self.rows, name), index)[:] = getattr(block, name)[block.kept]
        self.rows.revision += 1

    def assign_matrices(self, signal_unit: Array, indices: Sequence[int] | None = None) -> None:
        """Take the coefficients of these blocks or of all, and find their rows' units."""
        rows = self.rows
        for index in range(len(self.blocks)) if indices is None else indices:
            block, first = self.blocks[index], self._starts[index]
            (line, column, _), values, height = block.entries, block.coefficients, len(block.kept)
            entries = rows.coefficient[rows.start[first] : rows.start[first + block.size]]
            entries.reshape(len(block.stages), len(line))[:] = values
            owners = np.add.outer(height * np.arange(len(values)), line).ravel() if len(values) > 1 else line
            unit = norms_of(owners, (values * signal_unit[column]).ravel(), len(values) * height)
            self._view(rows.unit, index)[:] = np.where(unit > 0, unit, 1.0).reshape(len(values), height)

    def unpack(self, vector: Array) -> list[Array]:
        """Split a vector over the rows into one (stages, rows of the matrix) array per block."""
        parts = [np.zeros((len(block.stages), len(block.lower))) for block in self.blocks]
        for index, (block, part) in enumerate(zip(self.blocks, parts, strict=True)):
            part[:, block.kept] = self._view(vector, index)
        return parts

    def pack(self, parts: Sequence[np.ndarray], vector: np.ndarray) -> None:
        """The inverse of `unpack`."""
        for index, (block, part) in enumerate(zip(self.blocks, parts, strict=True)):
            self._view(vector, index)[:] = part[:, block.kept]

    def window(self, first: int, end: int, n_states: int) -> tuple[list[RowBlock], list[Array]]:
        """The blocks within these stages, counted from `first`, and the numbers of their rows as `pack` takes them."""
        blocks, numbers = [], []
        for index, block in enumerate(self.blocks):
            has_input = block.matrix[block.kept, n_states:].any(axis=1)
            for chosen, shift in (has_input, 0), (~has_input, 1):
                stages = range(max(block.stages.start, first + shift), min(block.stages.stop, end + shift))
                if len(stages) and chosen.any():
                    part, kept = block.within(stages, first), block.kept[chosen]
                    fields = (each[kept] for each in (part.matrix, part.lower, part.upper, part.soft, part.soft_l1))
                    matrix, lower, upper, soft, soft_l1 = fields
                    stack = None if part.stack is None else part.stack[:, kept]
                    blocks.append(RowBlock(matrix, part.stages, lower, upper, soft, soft_l1, stack=stack))
                    starts = self._starts[index] + (np.array(stages) - block.stages.start) * len(block.kept)
                    numbers.append(np.add.outer(starts, np.flatnonzero(chosen)))
        return blocks, numbers

    def numbers(self, index: int) -> NDArray[np.int64]:
        """Where the kept rows of this block are among all rows, with one line per stage."""
        block, start = self.blocks[index], self._starts[index]
        return np.arange(start, start + block.size).reshape(len(block.stages), len(block.kept))

    def _view(self, vector: np.ndarray, index: int) -> np.ndarray:
        block, start = self.blocks[index], self._starts[index]
        return vector[start : start + block.size].reshape(len(block.stages), len(block.kept))
