"""Say so when a simulation ends with an offset that the controller cannot see."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve._base.notices import warn

_BLOCKS = 4  # the last quarter of a run is judged in so many parts
_LEAST_BLOCK = 2  # samples
_STEADY = 0.1  # of an offset: how much it may vary between the blocks
_VISIBLE = 1e-3  # of the range that the signal has covered
_ROUNDING = 1e-9


def warn_of_unseen_offset(names: Sequence[str], true: Array, believed: Array, is_tracked: NDArray[np.bool_]) -> None:
    """The arrays have a row per sample: what the signals were, and what the controller took them for."""
    length = len(true) // (4 * _BLOCKS)
    if length < _LEAST_BLOCK or not (np.isfinite(true).all() and np.isfinite(believed).all()):
        return
    means = (true - believed)[-_BLOCKS * length :].reshape(_BLOCKS, length, -1).mean(axis=1)
    offset, size = means[-1], np.abs(means[-1])
    least = _VISIBLE * np.maximum(np.ptp(true, axis=0), np.ptp(believed, axis=0)) + _ROUNDING * np.abs(true).max()
    found = np.flatnonzero(is_tracked & (size > least) & (np.ptp(means, axis=0) < _STEADY * size))
    if len(found):
        listed = ", ".join(f"{names[i]} by {offset[i]:.3g}" for i in found[:3]) + " and more" * (len(found) > 3)
        warn(
            f"offset_free cannot remove an offset that the measurements do not show: at the end of this run the plant "
            f"differs from what the controller sees, in {listed}. Measure what is tracked, and give it to an estimator."
        )
