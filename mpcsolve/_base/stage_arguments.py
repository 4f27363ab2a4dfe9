"""Arguments with a row or a matrix for each of some `stages`. The last one given is held."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve._base.array_arguments import (
    NO_BOUND,
    as_array,
    as_floats,
    check_entries,
    check_finite,
    in_rows,
    is_moderate,
    unstored_shape,
    with_nan,
)
from mpcsolve._base.array_types import Array, held


def at_stage(stages: range, row: int, index: int) -> str:
    return f"at index {index} of row {row} (stage {stages.start + row})"


def as_stage_rows(name: str, value: Any, size: int, stages: range, *, missing: float | None = None) -> Array:
    """One or more rows of `size` numbers, and none beyond the stages. `missing` is as for `as_array`."""
    try:
        array = as_floats(name, value, missing)
    except ValueError:  # if that is for an entry which is masked or None, let it be refused as a NaN, with its stage
        array = as_floats(name, with_nan(value), missing)
    rows = in_rows(name, array, size, "stage")
    if len(rows) == 1:
        check_finite(name, array, missing)
    else:
        check_finite(name, rows, missing, lambda row, index: at_stage(stages, row, index))
    return rows[: stages.stop - stages.start]


def as_limit_rows(name: str, value: Any, size: int, stages: range, none: float) -> Array:
    """One side's limits, with the infinity `none` where there is no limit."""
    if value is None:
        return np.full((1, size), none)
    rows = as_stage_rows(name, value, size, stages, missing=none)
    rows[np.abs(rows) >= NO_BOUND] = none
    return rows


def as_stage_limits(names: tuple[str, str], lower: Any, upper: Any, size: int, stages: range) -> Array:
    """The lower and the upper limits, with as many rows each."""
    sides = (
        as_limit_rows(names[0], lower, size, stages, -math.inf),
        as_limit_rows(names[1], upper, size, stages, math.inf),
    )
    count = max(map(len, sides))
    limits = np.array([side if len(side) == count else held(side, count) for side in sides])
    check_order(names, limits, stages if limits.shape[1] > 1 else None)
    return limits


def check_order(names: tuple[str, str], limits: Array, stages: range | None) -> None:
    """`stages` is None if one row stands for all."""
    low, high = limits
    if (is_crossed := low > high).any():
        row, index = np.argwhere(is_crossed)[0]
        place = f"at index {index}" if stages is None else at_stage(stages, row, index)
        pair = limits[:, row, index].tolist()
        shown = map(repr, pair) if f"{pair[0]:g}" == f"{pair[1]:g}" else map("{:g}".format, pair)
        raise ValueError(f"{names[0]} must not exceed {names[1]}, got {' > '.join(shown)} {place}")


def as_stack(
    name: str,
    value: Any,
    stages: range,
    convert: Callable[[str, Any], Any],
    screen: Callable[[Array], tuple[Array, Any]] | None = None,
) -> Any:
    """Each matrix of a stack, which has three axes, or else the one matrix.

    With a `screen` the result is an array, and otherwise a list. It converts a whole stack of finite numbers, and says
    for which matrices `convert` need not be asked.
    """
    if not _is_stack(value):
        return convert(name, value)[None] if screen else [convert(name, value)]
    if not len(value):
        raise ValueError(f"{name} must have a matrix for at least one stage, got an empty stack")
    if isinstance(value, np.ndarray) and not value.strides[0]:
        check_entries(name, value.shape)
        value = value[:1]
    count = min(len(value), stages.stop - stages.start)

    def checked(k: int) -> Any:
        return convert(f"{name}[{k}] (stage {stages.start + k})", value[k])

    is_sparse = sparse.issparse(value[0])
    given = np.zeros(0) if is_sparse else as_floats(name, value, None)
    if given.ndim > 3:
        raise ValueError(f"{name} must be a matrix, or a stack of them with three axes, got shape {given.shape}")
    if screen and given.size and is_moderate(given):
        stack, is_sound = screen(given[:count])
        for k in () if is_sound.all() else np.flatnonzero(~is_sound).tolist():
            stack[k] = checked(k)
        return stack
    matrices = [checked(k) for k in range(count)]
    if len({each.shape for each in matrices}) > 1:
        raise ValueError(f"{name} must have matrices of one shape at all stages")
    if len(value) > count and not is_sparse:
        as_array(name, value)
    return np.array(matrices) if screen else matrices


def stack_shape(value: Any, horizon: int) -> tuple[int, ...]:
    """That of the part of a stack that `as_stack` would keep, or () for anything else. Nothing is copied."""
    if not _is_stack(value):
        return ()
    if isinstance(value, np.ndarray):
        return min(len(value), horizon if value.strides[0] else 1), *value.shape[1:]
    count, *rest = unstored_shape(value) or value.shape
    return min(count, horizon), *rest


def _is_stack(value: Any) -> bool:
    depth = 0
    while isinstance(value, list | tuple) and value and depth < 3:
        value = value[0]
        depth += 1
    return depth + len(getattr(value, "shape", ())) > 2
