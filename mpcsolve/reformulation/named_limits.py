"""The argument `limits={name: (lower, upper)}` of a step or a simulation."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def as_mapping(limits: Any) -> Mapping[Any, Any]:
    if not isinstance(limits, Mapping | None):
        raise ValueError(f"limits must map names of constraints to (lower, upper), got {reprlib.repr(limits)}")
    return limits or {}


def number_of(name: Any, names: Sequence[str]) -> int:
    """Among the `names` of the constraints."""
    if (count := names.count(name)) > 1:
        raise ValueError(f"limits names {name!r}, which {count} constraints are called. Give each its own name.")
    if not count:
        known = reprlib.repr(names)
        raise ValueError(f"limits names {name!r}, but the constraints that the constructor was given are {known}")
    return names.index(name)


def as_pair(name: Any, pair: Any) -> tuple[Any, Any]:
    if pair is None:
        return None, None
    if not (isinstance(pair, tuple | list) or (isinstance(pair, np.ndarray) and pair.ndim)) or len(pair) != 2:
        raise ValueError(f"limits[{name!r}] must be a pair (lower, upper), got {reprlib.repr(pair)}")
    return pair[0], pair[1]


def side_names(name: str) -> tuple[str, str]:
    """For messages."""
    return f"limits[{name!r}]'s lower", f"limits[{name!r}]'s upper"
