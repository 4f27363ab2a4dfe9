"""The types of arrays, and rows that are held."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


def held(rows: Array, count: int) -> Array:
    """So many rows, of which the last one given is held."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def irregular(size: int, pattern: int = 0) -> Array:
    """Fixed numbers between −1 and 1, which no symmetry of a problem will share. Each `pattern` gives others."""
    return np.sin((np.arange(1.0, size + 1) + 1000 * pattern) ** 2)
