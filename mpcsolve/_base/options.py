"""How problems are to be solved, as distinct from what they are."""

import math
from collections.abc import Mapping
from typing import Any

from mpcsolve._base.scalar_arguments import as_count, as_limit, as_positive


def as_time_limit(value: Any) -> float:
    return math.inf if value is None else as_limit("time_limit", value)


def iteration_limit(value: Any) -> int | None:
    return None if value is None else min(as_count("max_iter", value), 2**62)


def stopping_rule(params: Mapping[str, Any]) -> tuple[float, int | None]:
    """`tol` and `max_iter`, checked."""
    tol = as_positive("tol", params["tol"])
    if tol >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, got {tol:g}")
    return tol, iteration_limit(params["max_iter"])
