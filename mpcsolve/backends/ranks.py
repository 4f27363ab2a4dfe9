"""Talk to the other MPI ranks, in such a way that a failure on one is raised on all.

Every exchange opens with a meeting, at which each rank says what it has come for. A rank that has failed, or whose
program has ended, comes to say that instead. So no rank ever waits for a message that will not be sent.
"""

import atexit
import functools
import os
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_types import Array

_FAILED, _ENDED = -1.0, -2.0
_NOT_INSTALLED = (
    'backend="mpi" needs mpi4py and an MPI library. Install the mpi extra with `pip install ".[mpi]"` in the folder of '
    "mpcsolve, or `pip install mpi4py mpich`. On a cluster that has its own MPI, install only mpi4py."
)
_OUT_OF_STEP = (
    "the MPI ranks have gone different ways. All must make the same calls in the same order, with the same "
    "settings and seeds, and with the same data unless a record is given in_parts."
)
_give_way = getattr(os, "sched_yield", functools.partial(time.sleep, 0))


@functools.cache
def world() -> "Ranks":
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second, if it finds no library
        raise ImportError(_NOT_INSTALLED) from error
    ranks = Ranks(MPI)
    atexit.register(ranks.take_leave)
    return ranks


class Ranks:
    """`send`, `receive` and `pass_along` belong inside an `exchange`. Every rank must call the other methods."""

    def __init__(self, library: Any) -> None:
        self._library = library
        self._comm = library.COMM_WORLD.Dup()
        self.rank, self.size = self._comm.rank, self._comm.size
        self.is_first, self.is_last = self.rank == 0, self.rank == self.size - 1
        self._purposes = np.zeros(2)
        self._is_waiting = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception in this block on any rank is raised on every rank."""
        try:
            yield
        except Exception as error:
            if self._is_waiting:
                self._abort()
            if not vars(error).get("_is_on_all_ranks"):
                if not self._meet(_FAILED):
                    self._comm.allgather(_portable(error))
                vars(error)["_is_on_all_ranks"] = True
            raise
        self._attend("done")

    @contextmanager
    def exchange(self, purpose: str) -> Iterator[None]:
        """The others count on this block's messages, so it must allocate nothing large and must not fail."""
        self._attend(purpose)
        try:
            yield
        except Exception:
            self._abort()

    def largest(self, values: ArrayLike) -> Array:
        """Entry by entry. NaN counts as the largest."""
        result = self._reduce(np.where(np.isnan(values), np.inf, np.minimum(values, sys.float_info.max)), "MAX")
        return np.where(result == np.inf, np.nan, np.where(result == sys.float_info.max, np.inf, result))

    def total(self, values: ArrayLike) -> Array:
        return self._reduce(values, "SUM")

    def collect(self, value: Any) -> list[Any]:
        """Each rank's small Python object."""
        with self.exchange("collect"):
            return list(self._comm.allgather(value))

    def complete(self, whole: Array, edges: Sequence[int]) -> None:
        """Rank r has the rows from `edges[r]` to `edges[r + 1]` of a contiguous array. Give every rank all of them."""
        flat = whole.reshape(-1)
        starts = np.multiply(edges, whole[0].size)
        with self.exchange(f"complete {whole.shape}"):
            layout = [flat, (np.diff(starts), starts[:-1]), self._library.DOUBLE]
            self._wait(self._comm.Iallgatherv(self._library.IN_PLACE, layout))

    def send(self, message: Array, rank: int) -> None:
        self._wait(self._comm.Isend(message, rank))

    def receive(self, message: Array, rank: int) -> None:
        self._wait(self._comm.Irecv(message, rank))

    def pass_along(self, message: Array, direction: int) -> Array:
        """Send to the next rank (+1) or the one before (−1), and return what comes: zeros at the end of the line."""
        target, source = (self.rank + step for step in (direction, -direction))
        sent = np.ascontiguousarray(message)
        received = np.zeros(message.shape)
        request = self._comm.Isend(sent, target if 0 <= target < self.size else self._library.PROC_NULL)
        if 0 <= source < self.size:
            self.receive(received, source)
        self._wait(request)
        return received

    def take_leave(self) -> None:
        """At the end of the program: answer the ranks that still call, until all have ended."""
        if self._library.Is_finalized():
            return
        if self._is_waiting:  # interrupted, with a message under way
            self._comm.Abort(1)
        while not self._meet(_ENDED):
            self._comm.allgather(_portable(RuntimeError("another MPI rank has ended without making this call")))

    def _reduce(self, values: ArrayLike, operation: str) -> Array:
        result = np.array(values, float)
        with self.exchange(f"{operation} {result.shape}"):
            self._wait(self._comm.Iallreduce(self._library.IN_PLACE, result, getattr(self._library, operation)))
        return result

    def _attend(self, purpose: str) -> None:
        if self._meet(zlib.crc32(purpose.encode())):
            return
        errors = self._comm.allgather(None)
        error: Exception = RuntimeError(_OUT_OF_STEP)
        if culprits := [rank for rank, each in enumerate(errors) if each]:
            error = pickle.loads(errors[culprits[0]])
            error.add_note(f"This happened on MPI rank {culprits[0]}.")
        vars(error)["_is_on_all_ranks"] = True
        raise error

    def _meet(self, purpose: float) -> bool:
        """Whether all ranks have come for the same. If not, they must now gather their errors."""
        self._purposes[:] = purpose, -purpose
        self._wait(self._comm.Iallreduce(self._library.IN_PLACE, self._purposes, self._library.MAX))
        return bool(self._purposes[0] == -self._purposes[1])

    def _wait(self, request: Any) -> None:
        """MPI's own wait would keep the processor from a rank that shares it, and would not heed Ctrl-C."""
        self._is_waiting = True
        while not request.Test():
            _give_way()
        self._is_waiting = False

    def _abort(self) -> NoReturn:
        traceback.print_exc()
        self._comm.Abort(1)
        raise SystemExit(1)


def _portable(error: Exception) -> bytes:
    try:
        pickle.loads(pickled := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return pickled
