"""List the finite limits of the rows, for the barrier methods."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve.kernels.kkt.inequality_rows import Rows, Sides
from mpcsolve.kernels.qp.side_listing import list_sides
from mpcsolve.kernels.runtime.resizing import Resizer


def no_sides(rows: Rows) -> dict[str, Any]:
    """The fields of a `Sides`, for a `SideList` to fill."""
    numbers = dict.fromkeys(("sign", "limit", "unit"), np.zeros(0))
    return {"rows": rows, "equalities": np.zeros(0, np.int64), "row": np.zeros(0, np.int64), **numbers}


class SideList:
    """Keeps `sides` in line with its rows, with the sides of the marked ones at the end.

    The struct stays the same however many there are. So do its `other` vectors, which have an entry for each side.
    """

    def __init__(self, sides: Sides, comes_last: NDArray[np.bool_], *other: str) -> None:
        self._sides = sides
        self._list = list_sides.bind(sides.rows, comes_last.astype(np.int64))
        self._equalities = Resizer(sides, "equalities")
        self._each_side = Resizer(sides, "row", "sign", "limit", "unit", *other)

    def follow(self) -> int:
        """Take the present limits and units. Return how many sides come before those of the marked rows."""
        sides = self._sides
        n_equalities, n_sides, n_early = self._list(sides.equalities, sides.row, sides.sign, sides.limit, sides.unit)
        if self._equalities.resize(n_equalities) | self._each_side.resize(n_sides):
            self._list(sides.equalities, sides.row, sides.sign, sides.limit, sides.unit)
        return n_early
