"""The memory that a piece of work takes, apart from what the test runner does meanwhile."""

import gc
import tracemalloc

RUNNER = [tracemalloc.Filter(True, f"*{package}*") for package in ("execnet?gateway_base.py", "xdist?remote.py")]


def traced(work):
    """The bytes that `work` keeps, and the most that it holds at a time.

    tracemalloc counts all threads. pytest-xdist has one that takes up to 300 kB whenever tests move between workers,
    so a measurement with its traces in it is taken again, unless that is under a hundredth of the peak.
    """
    for _ in range(20):
        gc.collect()
        tracemalloc.start()
        try:
            work()
            gc.collect()
            kept_and_peak, snapshot = tracemalloc.get_traced_memory(), tracemalloc.take_snapshot()
        finally:
            tracemalloc.stop()
        if kept_and_peak[1] > 3e7 or not snapshot.filter_traces(RUNNER).traces:
            return kept_and_peak
    raise AssertionError("the test runner disturbed every measurement")
