"""Sort samples into stage groups that share their matrices, so that a long record needs few.

There are two families of groups. The matrices of a sample's MEASUREMENT depend on which outputs are missing. Those of
its DYNAMICS do so only under correlated noise. Either may vary with time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.noise import Times
from mpcsolve.models.linear import LinearModel

MEASUREMENT, DYNAMICS = FAMILIES = 0, 1
Mask = NDArray[np.bool_]
# So many samples are worked on at a time, where each needs matrices.
CHUNK = 256


def group_record(problem: EstimationProblem, is_missing: Mask) -> list[tuple[Times, Times]]:
    """For each family, a sample of each group, and the group of each sample."""
    varying = set(problem.lengths)
    times = np.arange(len(is_missing))
    is_correlated = problem.noise.is_correlated
    of_sensors = varying & {"C", "measurement_cov"}
    has_process_noise = problem.n_noise_rows or not isinstance(problem.model, LinearModel)
    each = times, times
    one = times[:1], np.zeros(len(times), np.int64)
    by_gaps = one
    if is_missing.any() and not of_sensors:
        packed: NDArray[Any] = np.ascontiguousarray(np.packbits(is_missing, axis=1))
        by_gaps = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)[1:]
    measurement = each if of_sensors or (has_process_noise and varying & {"process_cov", "cross_cov", "G"}) else by_gaps
    return [measurement, each if varying - of_sensors else measurement if is_correlated else one]


class RecentGroups:
    """The `room` groups of a moving window, which are the same in both families. The least recently used goes.

    `define` is that of the window, and `first` its first group.
    """

    def __init__(self, define: Callable[[int, int, Times, Mask], None], first: int, room: int, varies: bool) -> None:
        self._define = define
        self._free = list(range(first, first + room))
        self._varies = varies
        # A key is a sample's number if the matrices vary with time, and which of its outputs are missing.
        self._known: dict[tuple[int, bytes], int] = {}
        self._last_window: tuple[int, bytes] | None = None
        self._last: list[Times] = []

    def of(self, first: int, is_missing: Mask) -> list[Times]:
        """For a window that begins with sample number `first`."""
        window = first * self._varies, is_missing.tobytes()
        known = self._known
        size = is_missing.shape[1]
        if window == self._last_window:
            return self._last
        keys = [((first + k) * self._varies, window[1][k * size : (k + 1) * size]) for k in range(len(is_missing))]
        self._last_window = None
        for key in known.keys() & keys:
            known[key] = known.pop(key)
        for k, key in enumerate(keys):
            if key not in known:
                if not self._free:
                    self._free.append(known.pop(next(iter(known))))
                for family in FAMILIES:
                    self._define(family, self._free[-1], np.array([first + k]), ~is_missing[k : k + 1])
                known[key] = self._free.pop()
        self._last = 2 * [np.array([known[key] for key in keys])]
        self._last_window = window
        return self._last
