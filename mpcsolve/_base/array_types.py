"""The types of arrays, and rows that are held."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


def held(rows: Array, count: int) -> Array:
    """So many rows, of which the last one given is held."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def at_entry(stack: Sequence[Any] | Array, entry: Any) -> Any:
    """One matrix of a stack whose last is held. For an array of entries a stack, unless one matrix serves all."""
    if len(stack) == 1:
        return stack[0]
    return stack[min(entry, len(stack) - 1)] if isinstance(entry, int) else np.take(stack, entry, 0, mode="clip")


def without_repeats(array: Any) -> Any:
    """A broadcast view may stand for more numbers than memory holds."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)] if 0 in array.strides else array


def irregular(size: int, pattern: int = 0) -> Array:
    """Fixed numbers between −1 and 1, which no symmetry of a problem will share. Each `pattern` gives others."""
    return np.sin((np.arange(1.0, size + 1) + 1000 * pattern) ** 2)
