"""Lists of lists, stored as one array of items and the place where each list starts."""

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.kernels.linalg.chordal import group_by


def grouped(keys: Integers, count: int) -> tuple[Integers, Integers]:
    """Where each key's group starts, and the stable order that sorts the keys."""
    start = np.zeros(count + 2, np.int64)
    order = np.empty(len(keys), np.int64)
    group_by(np.ascontiguousarray(keys, np.int64), start, order)
    return start[:-1], order


def starts_of(lengths: Integers) -> Integers:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def owners_of(start: Integers) -> Integers:
    """The list that each item of a list of lists belongs to."""
    return np.repeat(np.arange(len(start) - 1), start[1:] - start[:-1])


def norms_of(owner: Integers, items: Array, count: int = 0) -> Array:
    """The Euclidean norm of each of `count` lists, such as the rows of a sparse matrix. See `owners_of`."""
    return np.sqrt(np.bincount(owner, items**2, count))
