"""Find scales that bring products of numbers near to one. See `kernels.linalg.log_scaling`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.log_scaling import LogFit, fit_scales
from mpcsolve.kernels.linalg.tiles import vectors


class Products(NamedTuple):
    """|factor| · scale[first] · scale[second] ** power. Those with a factor that is zero or not finite say nothing."""

    factor: Array
    first: Any
    second: Any
    power: float
    importance: Any = 1.0


def fitted_scales(groups: Sequence[Products], count: int, **options: Any) -> Array:
    """So many scales. One that no product has is one. The `options` are those of a `LogFit`."""
    n_terms = sum(len(group.factor) for group in groups)
    columns = [np.empty(n_terms, dtype) for dtype in (float, np.int64, np.int64, float, float)]
    end = 0
    for group in groups:
        start = end
        end = end + len(group.factor)
        for column, values in zip(columns, group, strict=True):
            column[start:end] = values
    size, first, second, power, importance = columns
    with np.errstate(divide="ignore"):
        np.log(np.abs(size, out=size), out=size)
    # A term without importance adds nothing to the fit, and that is quicker than copying all the others.
    silent = np.flatnonzero(~np.isfinite(size))
    size[silent] = importance[silent] = 0.0
    fit = LogFit(
        first=first,
        second=second,
        sign=power,
        size=size,
        importance=importance,
        weight=np.empty(n_terms),
        **vectors(count, "scale", "diagonal", "residual", "direction", "product"),
        **options,
    )
    fit_scales(fit)
    return np.exp(fit.scale.clip(-300.0, 300.0))
