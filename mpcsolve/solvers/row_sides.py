"""List the finite limits of the rows, for the barrier methods."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve.kernels.kkt.inequality_rows import Rows


def sides_of(rows: Rows, comes_last: NDArray[np.bool_]) -> dict[str, Any]:
    """The fields of `kernels.kkt.inequality_rows.Sides`, with the sides of the marked rows at the end."""
    is_equality = np.isinf(rows.soft_l1) & (rows.lower == rows.upper)
    limits = np.stack([rows.upper, -rows.lower])
    is_lower, row = np.nonzero(np.isfinite(limits) & ~is_equality)
    order = np.argsort(comes_last[row], kind="stable")
    is_lower = is_lower[order]
    row = row[order]
    return {
        "rows": rows,
        "equalities": np.flatnonzero(is_equality),
        "row": row,
        "sign": 1.0 - 2.0 * is_lower,
        "limit": limits[is_lower, row],
        "unit": rows.unit[row],
    }
