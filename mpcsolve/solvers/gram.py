"""Columns of the Gram matrix G K⁻¹ Gᵀ, each of which is one Newton solve."""

import numpy as np

from mpcsolve.kernels.rows import row_force, row_values
from mpcsolve.kernels.tiles import operand
from mpcsolve.solvers.contract import QuadraticProgram
from mpcsolve.solvers.newton import Newton


class GramCache:
    """Holds all the columns if they fit in `memory` bytes, and otherwise the most recently computed ones."""

    def __init__(self, problem: QuadraticProgram, newton: Newton, memory: float) -> None:
        m, rows = problem.n_rows, problem.program.rows
        self.size = min(m, max(2, int(memory / (8 * m + 1))))
        self.columns = operand(self.size, m)
        self.slot = np.full(m, -1)
        self._owner, self._next = np.full(self.size, -1), 0
        self._newton = newton
        self._rhs, self._response = (operand(problem.n_variables + problem.n_equalities) for _ in range(2))
        self._set_force, self._evaluate = row_force.bind(rows, self._rhs), row_values.bind(rows, self._response)

    def compute(self, row: int, keep: np.ndarray) -> None:
        """Cache this row's column, in place of one that is not in `keep`."""
        while (evicted := self._owner[self._next]) >= 0 and evicted in keep:
            self._next = (self._next + 1) % self.size
        slot, self._next = self._next, (self._next + 1) % self.size
        if evicted >= 0:
            self.slot[evicted], self._owner[slot] = -1, -1
        self._set_force(row)
        self._newton.solve(self._rhs, self._response)
        self._evaluate(self.columns[slot])
        self._owner[slot], self.slot[row] = row, slot
