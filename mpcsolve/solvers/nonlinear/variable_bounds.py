"""The hard bounds of a program's variables, as two vectors."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.solvers.limit_watch import LimitWatch


def variable_bounds(program: Program) -> tuple[Array, Array]:
    """The lower and the upper ones, infinite where there is none."""
    rows, n = program.rows, len(program.target)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    hard = np.flatnonzero(np.isinf(rows.soft_l1[: rows.n_bounds]))
    np.maximum.at(lower, rows.column[hard], rows.lower[hard])
    np.minimum.at(upper, rows.column[hard], rows.upper[hard])
    return lower, upper


class VariableBounds:
    """Finds them again only when the limits have changed."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._limits = LimitWatch(program.rows)
        self._bounds = variable_bounds(program)

    def present(self) -> tuple[Array, Array]:
        if self._limits.have_moved():
            self._bounds = variable_bounds(self._program)
            self._limits.catch_up()
        return self._bounds
