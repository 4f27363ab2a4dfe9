"""Turn the numbers, flags and choices that users pass into Python's own, or say what is wrong with them.

Every checker takes the argument's name and value, and returns the value to work with. NumPy scalars and arrays of one
entry stand for what they hold. True and False are not numbers, and 4.0 is a count. `expected` words the message
where the range alone would say too little.
"""

import math
import reprlib
from collections.abc import Callable, Collection
from decimal import Decimal
from numbers import Real
from typing import Any, TypeVar

import numpy as np

Checked = TypeVar("Checked")


def as_scalar(value: Any) -> Any:
    """A Python number for one in an array or of another type. Anything else is returned as it is."""
    if isinstance(value, np.ndarray) and value.size == 1 and not np.ma.is_masked(value):
        value = value.flat[0]
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # the decimal that was meant, so that a delay of 0.3 is three samples of 0.1
    if isinstance(value, Decimal) and value.is_finite():
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def as_count(name: str, value: Any, least: int = 1, *, expected: str = "") -> int:
    value = as_scalar(value)
    if not least <= _as_float(value) < math.inf or value % 1:
        raise _refusal(name, expected or f"a whole number of at least {least}", value)
    return int(value)


def as_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
    expected: str = "",
) -> float:
    """A finite number. The ends `least` and `most` belong to the range, and `above` and `below` do not."""
    value = as_scalar(value)
    number = _as_float(value)
    if above < number < below and least <= number <= most:
        return number
    ends = {"above": above, "of at least": least, "below": below, "at most": most}
    span = " and ".join(f"{words} {end:g}" for words, end in ends.items() if math.isfinite(end))
    raise _refusal(name, expected or f"a number {span}", value)


def as_positive(name: str, value: Any) -> float:
    return as_number(name, value, above=0, expected="a positive number")


def as_limit(name: str, value: Any) -> float:
    """A positive number, or infinity for no limit."""
    return math.inf if _as_float(as_scalar(value)) == math.inf else as_positive(name, value)


def as_flag(name: str, value: Any) -> bool:
    """0 and 1 will do."""
    value = as_scalar(value)
    if not isinstance(value, int) or value not in (0, 1):
        raise _refusal(name, "True or False", value)
    return bool(value)


def as_choice(name: str, value: Any, choices: Collection[str], *, expected: str = "") -> str:
    value = as_scalar(value)
    if not isinstance(value, str) or value not in choices:
        raise _refusal(name, expected or f"one of {', '.join(map(repr, choices))}", value)
    return value


def optional(checker: Callable[..., Checked]) -> Callable[..., Checked | None]:
    """The checker that also takes None, and says so."""

    def check(name: str, value: Any, **conditions: Any) -> Checked | None:
        try:
            return None if value is None else checker(name, value, **conditions)
        except ValueError as error:
            raise ValueError(str(error).replace(" must be ", " must be None or ", 1)) from None

    return check


def check_field(instance: Any, name: str, checker: Callable[..., Any], **conditions: Any) -> None:
    """Replace a field of a frozen dataclass by its checked value."""
    object.__setattr__(instance, name, checker(name, getattr(instance, name), **conditions))


def _as_float(value: Any) -> float:
    """NaN, which lies in no range, for anything but a number."""
    try:
        return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:  # an integer beyond the range of floats
        return math.nan


def _refusal(name: str, expected: str, value: Any) -> ValueError:
    return ValueError(f"{name} must be {expected}, got {reprlib.repr(value)}")
