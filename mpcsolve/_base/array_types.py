"""The types of arrays, and rows that are held."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


def held(rows: Array, count: int) -> Array:
    """So many rows, of which the last one given is held."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]
