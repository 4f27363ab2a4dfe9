"""Turn the numbers and flags that users pass into Python's own, or say what is wrong with them."""

import math
import numbers
import reprlib
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np


def as_scalar(value: Any) -> Any:
    """A Python number for one in an array or of another type. Anything else is returned as it is."""
    if isinstance(value, np.ndarray) and value.size == 1 and not np.ma.is_masked(value):
        value = value.flat[0]
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # the decimal that was meant, so that a delay of 0.3 is three samples of 0.1
    if isinstance(value, Decimal) and value.is_finite():
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def _size(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:  # an integer beyond the range of floats
        return math.nan


def as_count(name: str, value: Any, least: int = 1) -> int:
    value = as_scalar(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= _size(value) < math.inf or value % 1:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {reprlib.repr(value)}")
    return round(float(value))


def as_positive(name: str, value: Any) -> float:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < _size(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {reprlib.repr(value)}")
    return float(value)


def as_limit(name: str, value: Any) -> float:
    value = as_scalar(value)
    return value if isinstance(value, float) and value == math.inf else as_positive(name, value)


def as_time_limit(value: Any) -> float:
    return math.inf if value is None else as_limit("time_limit", value)


def iteration_limit(value: Any) -> int | None:
    return None if value is None else min(as_count("max_iter", value), 2**62)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")


def check_count(name: str, value: Any, least: int, otherwise: str = "") -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be {otherwise}an integer of at least {least}, got {value!r}")


def check_optional_count(name: str, value: Any, least: int) -> None:
    if value is not None:
        check_count(name, value, least, "None or ")


def stopping_rule(params: Mapping[str, Any]) -> tuple[float, int | None]:
    """`tol` and `max_iter`, checked."""
    tol = as_positive("tol", params["tol"])
    if tol >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, got {tol:g}")
    return tol, iteration_limit(params["max_iter"])
