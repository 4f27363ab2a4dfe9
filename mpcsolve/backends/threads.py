"""Run a backend's tasks on several threads.

These are ordinary Python threads inside kernels that release the GIL. Numba's own thread pools are not used: one aborts
when two user threads enter it, another after a fork, and their size is a global setting. A helper starts when there is
work and ends soon after the last, and no result ever waits for one to arrive.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonSystem
from mpcsolve.kernels.runtime.task_queue import COUNTERS, TaskQueue

_IDLE_SECONDS = 0.1


def available_threads() -> int:
    """The processors that this process may use, or OMP_NUM_THREADS if that is fewer, as in a worker of joblib."""
    processors = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return min(processors, int(limit) or processors) if limit.isdecimal() else processors


def task_queue_for(level_sizes: Sequence[int]) -> TaskQueue:
    """The queue of a tree with so many segments on each level, from the leaves to the root."""
    return task_queue_of([*level_sizes, *level_sizes, *reversed(level_sizes)])


def task_queue_of(sizes: Sequence[int], owners: Sequence[int] = ()) -> TaskQueue:
    """A queue with levels of so many tasks."""
    return TaskQueue(
        counters=np.full(COUNTERS, 0),
        level_end=np.repeat(np.cumsum(sizes), sizes),
        owner=np.array(owners, np.int64),
        yield_function=_yield_function(),
    )


@functools.cache
def _yield_function() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class ThreadedSystem(NewtonSystem):
    """`run(thread, begin, end, first, second)` is a kernel that takes tasks from `queue`; see `task_queue`."""

    follows_problem = _holds_units = True

    def __init__(self, queue: TaskQueue, run: Callable[..., None], threads: int) -> None:
        self.queue = queue
        self.run = run
        self._n_segments = len(queue.level_end) // 3
        self._helpers = [_Helper(run, number) for number in range(1, threads)]

    def factor(self, weights: Array, regularization: Array) -> bool:
        self._lead(0, self._n_segments, weights, regularization)
        self.needs_refinement = bool(self.queue.is_inexact)
        return not self.queue.has_failed

    def solve(self, rhs: Array, out: Array) -> None:
        self._lead(self._n_segments, 3 * self._n_segments, rhs, out)

    def _lead(self, begin: int, end: int, first: Array, second: Array) -> None:
        for helper in self._helpers:
            helper.invite()
        self.run(0, begin, end, first, second)


class _Helper:
    """At most one thread with this number. A lock says if it runs, since after Ctrl-C `Thread.is_alive` may not."""

    def __init__(self, run: Callable[..., None], number: int) -> None:
        self._run = run
        self._number = number
        self._process = 0
        self._is_working = False

    def invite(self) -> None:
        if self._process != os.getpid():  # no thread survives a fork
            self._taken = threading.Lock()
            self._invitations: SimpleQueue[None] = SimpleQueue()
            self._process = os.getpid()
        if not self._taken.locked():
            with contextlib.suppress(RuntimeError):  # the system has no more threads, or Python is shutting down
                threading.Thread(target=self._serve, name="mpcsolve", daemon=True).start()
        elif not self._is_working and self._invitations.empty():
            self._invitations.put(None)

    def _serve(self) -> None:
        if not self._taken.acquire(blocking=False):
            return
        nothing = np.zeros(0)
        try:
            while True:
                self._is_working = True
                self._run(self._number, 0, 0, nothing, nothing)
                self._is_working = False
                self._invitations.get(timeout=_IDLE_SECONDS)
        except Empty:
            pass
        finally:
            self._taken.release()
