"""Notice that a parameter has been assigned to or edited in place, at no cost to a step."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import without_repeats

# To watch a larger array or list that a loop reads would cost more than the steps.
_MOST_ENTRIES = 10_000
_LONGEST_LIST = 100


class Parameter:
    """An ordinary attribute, except that its owner is told before it may change."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, kind: type | None = None) -> Any:
        if owner is None:
            return self
        if self._name not in vars(owner):
            raise AttributeError(f"{type(owner).__name__!r} object has no attribute {self._name!r}")
        value = vars(owner)[self._name]
        if _is_cheap_to_watch(value):
            owner._watch(self._name, value)
        return value

    def __set__(self, owner: Any, value: Any) -> None:
        owner._watch(self._name, vars(owner).get(self._name))
        vars(owner)[self._name] = value


def fingerprint(value: Any) -> Any:
    """Equal for equal numbers, lists and arrays. Any other object equals only itself."""
    if value is None or isinstance(value, float | int | str):
        return value
    if isinstance(value, np.number):
        return value.item()
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hash(without_repeats(value).tobytes())
    return _Identity(value)


def _is_cheap_to_watch(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size <= _MOST_ENTRIES
    return isinstance(value, list) and len(value) <= _LONGEST_LIST


class _Identity:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value
