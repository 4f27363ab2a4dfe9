"""List the sides and the equalities of a barrier method; see `Sides`."""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.runtime.jit import brief
from mpcsolve.kernels.runtime.views import Indices, Vector


@brief
def list_sides(
    rows: Rows, is_late: Indices, equalities: Indices, row: Indices, sign: Vector, limit: Vector, unit: Vector
) -> tuple[int, int, int]:
    """As far as the vectors have room. Return the numbers of equalities, of sides, and of those that come early.

    The sides of the rows that are marked as late come last. In either part the upper ones come first.
    """
    n_equalities = n_sides = n_early = 0
    for group in range(4):
        for i in range(len(rows.lower)):
            value = -rows.lower[i] if group % 2 else rows.upper[i]
            if value == math.inf or is_late[i] != group // 2:
                continue
            if rows.lower[i] != rows.upper[i] or rows.soft_l1[i] < math.inf:
                if n_sides < len(row):
                    row[n_sides], sign[n_sides] = i, 1.0 - 2.0 * (group % 2)
                    limit[n_sides], unit[n_sides] = value, rows.unit[i]
                n_sides += 1
                n_early += group < 2
            elif group % 2:
                if n_equalities < len(equalities):
                    equalities[n_equalities] = i
                n_equalities += 1
    return n_equalities, n_sides, n_early
