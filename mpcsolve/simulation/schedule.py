"""References and disturbances over the time of a simulation."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_reference, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.signals import SIGNALS, check_has, sizes_of

Schedule = ArrayLike | Callable[[float], ArrayLike] | None
# From a sample's number to the rows of the `SIGNALS` that its step takes.
References = Callable[[int], list[Array | None]]


def reference_schedule(formulation: Formulation, given: Sequence[Schedule], preview: bool) -> References:
    horizon = formulation.horizon
    dt = formulation.sample_time
    stride = (formulation.model.dt or 1.0) / dt  # samples per stage

    def schedule(name: str, reference: Any, size: int, lead: int) -> Callable[[int], Array | None]:
        if reference is None:
            return lambda k: None
        check_has(name, size)
        if not callable(reference):
            rows = as_reference(name, reference, size)
            if stride == 1 or len(rows) == 1:
                return lambda k: rows[min(k, len(rows) - 1) :][:horizon]
            ahead = np.rint((lead + np.arange(horizon)) * stride - lead).clip(0, len(rows)).astype(np.int64)
            return lambda k: rows[np.minimum(k + ahead, len(rows) - 1)]
        if not preview:
            return lambda k: as_reference(f"{name}(t)", reference(k * dt), size)
        at_sample = lru_cache(horizon)(lambda k: as_vector(f"{name}(t)", reference(k * dt), size, spread=True))
        return lambda k: np.array([at_sample(k + (lead + stage) * stride) for stage in range(horizon)])

    sizes = sizes_of(formulation.model).items()
    schedules = [
        schedule(name, each, size, SIGNALS[name].lead) for (name, size), each in zip(sizes, given, strict=True)
    ]
    return lambda k: [each(k) for each in schedules]
