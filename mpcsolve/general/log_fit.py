"""Find scales that bring products of numbers near to one. See `kernels.linalg.log_scaling`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.log_scaling import LogFit, fit_scales
from mpcsolve.kernels.linalg.tiles import operand, vectors


class Products(NamedTuple):
    """|factor| · scale[first] · scale[second] ** power. Those with a factor that is zero or not finite say nothing."""

    factor: Array
    first: Any
    second: Any
    power: float
    importance: Any = 1.0


def fitted_scales(groups: Sequence[Products], count: int, **options: Any) -> Array:
    """So many scales. One that no product has is one. The `options` are those of a `LogFit`."""
    factor, first, second, power, importance = (
        np.concatenate([np.broadcast_to(part, len(group.factor)) for part, group in zip(parts, groups, strict=True)])
        for parts in zip(*groups, strict=True)
    )
    kept = np.isfinite(factor) & (factor != 0)
    fit = LogFit(
        first=first[kept].astype(np.int64),
        second=second[kept].astype(np.int64),
        sign=power[kept],
        size=np.log(np.abs(factor[kept])),
        importance=importance[kept],
        weight=operand(int(kept.sum())),
        **vectors(count, "scale", "diagonal", "residual", "direction", "product"),
        **options,
    )
    fit_scales(fit)
    return np.exp(fit.scale.clip(-300.0, 300.0))
