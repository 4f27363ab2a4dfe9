"""Constraint rows that repeat over a range of stages, and their assembly into one sparse matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpcsolve.backends.contract import Array
from mpcsolve.kernels.rows import Rows
from mpcsolve.symbolic.graph import Graph


@dataclass(frozen=True)
class RowBlock:
    """lower <= matrix @ (x, u) <= upper at each of `stages`.

    The limits and penalties have one entry per row of `matrix`. A violation s costs ½·soft·s² + soft_l1·s, and a hard
    row has soft = 0 and soft_l1 = inf. At the last stage of the horizon the columns of u must be zero.

    With a `function`, the rows are its outputs, and `matrix` has ones where their Jacobian can be nonzero.
    """

    matrix: Array
    stages: range
    lower: Array
    upper: Array
    soft: Array
    soft_l1: Array
    function: Graph | None = None

    @cached_property
    def kept(self) -> NDArray[np.int64]:
        """The rows of `matrix` that constrain anything."""
        has_limit = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.flatnonzero(has_limit & ((self.soft > 0) | (self.soft_l1 > 0)))

    @property
    def size(self) -> int:
        return len(self.stages) * len(self.kept)

    @property
    def is_bounds(self) -> bool:
        matrix = self.matrix[self.kept]
        is_single = np.all(np.count_nonzero(matrix, axis=1) == 1) and np.all(matrix.sum(axis=1) == 1)
        return bool(is_single) and self.function is None


class RowTable:
    """The rows of all blocks: bounds first, and within a block stage by stage."""

    def __init__(self, blocks: Sequence[RowBlock], signal_unit: Array) -> None:
        """`signal_unit` is the natural size of each state and input."""
        self.blocks = blocks
        order = sorted(range(len(blocks)), key=lambda i: not blocks[i].is_bounds)
        ordered = [blocks[i] for i in order]
        starts = np.cumsum([0, *(block.size for block in ordered)])
        self._starts = dict(zip(order, starts, strict=False))

        def repeated(per_row: list[Array]) -> Array:
            tiles = (np.tile(each[block.kept], len(block.stages)) for each, block in zip(per_row, ordered, strict=True))
            return np.concatenate([np.zeros(0), *tiles])

        columns, coefficients, successors = [np.zeros(0, np.int64)], [np.zeros(0)], [np.zeros(0, np.int64)]
        for block, start in zip(ordered, starts, strict=False):
            matrix, rows = block.matrix[block.kept], np.arange(block.size)
            line, column = np.nonzero(matrix)
            columns.append(np.add.outer(len(signal_unit) * np.array(block.stages, np.int64), column).ravel())
            coefficients.append(np.tile(matrix[line, column], len(block.stages)))
            successors.append(start + np.where(rows + len(matrix) < block.size, rows + len(matrix), rows))
        lengths = repeated([np.count_nonzero(block.matrix, axis=1) for block in ordered]).astype(np.int64)
        unit = repeated([np.linalg.norm(block.matrix * signal_unit, axis=1) for block in ordered])

        self.successor = np.concatenate(successors)
        self.rows = Rows(
            start=np.concatenate([[0], np.cumsum(lengths)]),
            column=np.concatenate(columns),
            coefficient=np.concatenate(coefficients),
            n_bounds=sum(block.size for block in ordered if block.is_bounds),
            lower=repeated([block.lower for block in ordered]),
            upper=repeated([block.upper for block in ordered]),
            soft=repeated([block.soft for block in ordered]),
            soft_l1=repeated([block.soft_l1 for block in ordered]),
            unit=np.where(unit > 0, unit, 1.0),
            offset=np.zeros(len(unit) if any(block.function for block in blocks) else 0),
        )

    def unpack(self, vector: Array) -> list[Array]:
        """Split a vector over the rows into one (stages, rows of the matrix) array per block."""
        parts = [np.zeros((len(block.stages), len(block.matrix))) for block in self.blocks]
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
                    fields = block.matrix, block.lower, block.upper, block.soft, block.soft_l1
                    matrix, lower, upper, soft, soft_l1 = (each[block.kept[chosen]] for each in fields)
                    within = range(stages.start - first, stages.stop - first)
                    blocks.append(RowBlock(matrix, within, lower, upper, soft, soft_l1))
                    starts = self._starts[index] + (np.array(stages) - block.stages.start) * len(block.kept)
                    numbers.append(np.add.outer(starts, np.flatnonzero(chosen)))
        return blocks, numbers

    def hard_bounds(self, n_variables: int) -> NDArray[np.int64]:
        """For each variable, the first hard row that bounds it, or -1."""
        rows, found = self.rows, np.full(n_variables, -1)
        hard = np.flatnonzero(rows.soft_l1[: rows.n_bounds] == math.inf)
        variables, first = np.unique(rows.column[hard], return_index=True)
        found[variables] = hard[first]
        return found

    def numbers(self, index: int) -> NDArray[np.int64]:
        """Where the kept rows of this block are among all rows, with one line per stage."""
        return self._view(np.arange(len(self.successor)), index)

    def _view(self, vector: np.ndarray, index: int) -> np.ndarray:
        block, start = self.blocks[index], self._starts[index]
        return vector[start : start + block.size].reshape(len(block.stages), len(block.kept))
