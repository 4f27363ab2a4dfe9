"""Checks of the options that backends, solvers and terms are made with."""

from numbers import Integral
from typing import Any

import numpy as np


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")


def check_count(name: str, value: Any, least: int, otherwise: str = "") -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be {otherwise}an integer of at least {least}, got {value!r}")


def check_optional_count(name: str, value: Any, least: int) -> None:
    if value is not None:
        check_count(name, value, least, "None or ")
