"""The time limit of a solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class OutOfTime(Exception):
    """Ends a solve from wherever it is. Like Ctrl-C, it leaves every workspace fit for the next one."""


class Deadline:
    """`seconds` is the limit of each solve, and `at` is when the present one must end, on `perf_counter`'s clock."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        self.at = math.inf

    @property
    def has_passed(self) -> bool:
        return perf_counter() > self.at

    def check(self) -> None:
        if self.at < math.inf and perf_counter() > self.at:
            raise OutOfTime

    @contextmanager
    def lifted(self) -> Iterator[None]:
        at, self.at = self.at, math.inf
        try:
            yield
        finally:
            self.at = at
