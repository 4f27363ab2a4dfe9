"""The inputs that take whole values."""

import numbers
import reprlib
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.stage_arguments import at_stage
from mpcsolve.reformulation.limits import Limit

# A block with this limit has a row, and the natural units take no notice of it. A step then loads the real limit.
_ROOM = 1e19


def as_integer_inputs(value: Any, names: Sequence[str]) -> tuple[int, ...]:
    """Their indices in order, from indices or names."""
    if value is None:
        return ()
    is_one = isinstance(value, str | bytes) or not np.iterable(value)
    if not is_one and (isinstance(value, Mapping) or not isinstance(value, Sized)):
        raise ValueError(f"integer_inputs must be a list of indices or names, got {type(value).__name__}")
    indices: set[int] = set()
    for each in [value] if is_one else value:
        index = _index_of(each.item() if isinstance(each, np.ndarray | np.generic) and not each.ndim else each, names)
        if index in indices:
            raise ValueError(f"integer_inputs lists input {index} twice. It takes indices or names, and no mask.")
        indices.add(index)
    return tuple(sorted(indices))


def _index_of(entry: Any, names: Sequence[str]) -> int:
    if isinstance(entry, str):
        if entry not in names:
            raise ValueError(f"integer_inputs names {entry!r}, but the model's inputs are {reprlib.repr(list(names))}")
        return list(names).index(entry)
    if isinstance(entry, bool):
        raise ValueError(f"integer_inputs must list indices or names, got {entry}. For a mask, use np.flatnonzero.")
    if not (isinstance(entry, numbers.Real) and entry in range(len(names))):
        raise ValueError(
            f"integer_inputs must list names, or indices from 0 to {len(names) - 1}, got {reprlib.repr(entry)}"
        )
    return int(float(entry))


def round_inward(limits: Array, whole: Sequence[int]) -> Array:
    """Lower and upper limits, whose last axis is for the inputs."""
    if not whole:
        return limits
    rounded = np.array(limits)
    rounded[0][..., whole] = np.ceil(rounded[0][..., whole])
    rounded[1][..., whole] = np.floor(rounded[1][..., whole])
    return rounded


def nearest_whole(u: Array, bounds: Array, reach: Array, whole: Sequence[int]) -> Array:
    """Round these inputs, into the limits that their rates can `reach` and then into their `bounds`, which prevail."""
    rounded = u.round().clip(*round_inward(reach, whole)).clip(*round_inward(bounds, whole))
    return np.where(np.isin(np.arange(len(u)), whole), rounded + 0.0, u)


def for_branching(bounds: Limit, whole: Sequence[int]) -> Limit:
    """Check the bounds of the inputs, and give every input a row: for the branches, or for a proximal term."""
    lower, upper = round_inward(bounds.given, whole)
    if (lower > upper).any():
        row, index = np.argwhere(lower > upper)[0]
        raise ValueError(
            f"u_min and u_max must have a whole number between them for integer_inputs, got "
            f"{bounds.given[0, row, index]:g} and {bounds.given[1, row, index]:g} {at_stage(bounds.stages, row, index)}"
        )
    rows = bounds.rows
    is_free = np.isinf(rows.lower) & np.isinf(rows.upper)
    return replace(bounds, blocks=[replace(rows, upper=np.where(is_free, _ROOM, rows.upper))])
