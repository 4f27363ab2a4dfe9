"""The options of the parallel backends, and the tree of segments that they lead to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.scalar_arguments import as_count, check_field, optional
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend
from mpcsolve.backends.threads import available_threads

# A thread is not worth waking for a factorisation of fewer multiplications than this.
_WORK_PER_THREAD = 300_000


@dataclass(frozen=True)
class Partition:
    """Segments, numbered level by level up to the root. A leaf's children are stages; another's are segments."""

    threads: int
    level_sizes: list[int]
    first: NDArray[np.int64]  # each segment's first child
    stop: NDArray[np.int64]  # the child after its last


@dataclass(frozen=True)
class ParallelBackend(NewtonStepBackend):
    """A backend that reduces segments of the horizon side by side, and then segments of the results."""

    threads: int | None = None
    segment: int | None = None

    _capabilities = Capabilities(needs_stages=True)
    # The time for a stage of the last segment, as a share of that for a stage of another.
    _last_segment_cost = 1.0

    def __post_init__(self) -> None:
        check_field(self, "threads", optional(as_count))
        check_field(self, "segment", optional(as_count), least=2)

    def _threads(self, horizon: int, width: int) -> int:
        useful = horizon * (width**3 + 1000) // _WORK_PER_THREAD
        return min(int(self.threads or max(1, min(available_threads(), useful))), horizon + 1)

    def _most_segments(self, horizon: int, width: int) -> int:
        """An upper bound on the size of the tree."""
        total = count = horizon // int(self.segment) + 1 if self.segment else max(self._threads(horizon, width), 2)
        while count > 1:
            count = -(-count // int(self.segment or 2))
            total += count
        return total

    def _partition(self, horizon: int, width: int) -> Partition:
        """The terminal stage is a child like any other, so there are horizon + 1 of them."""
        threads = self._threads(horizon, width)
        length = min(int(self.segment or 2), horizon + 1)
        if self.segment:
            starts = np.arange(0, horizon + 1, length)
        else:
            count = max(threads, 2)
            starts = np.unique(np.arange(count) * (horizon + 1) // (count - 1 + 1 / self._last_segment_cost))
        first = [starts.astype(np.int64)]
        stop = [horizon + 1]
        done = 0
        while len(first[-1]) > 1:
            stop.append(done + len(first[-1]))
            first.append(np.arange(done, stop[-1], length))
            done = stop[-1]
        stops = [np.append(level[1:], end) for level, end in zip(first, stop, strict=True)]
        return Partition(min(threads, len(starts)), [*map(len, first)], np.concatenate(first), np.concatenate(stops))
