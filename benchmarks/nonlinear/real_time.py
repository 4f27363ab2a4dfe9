"""The manipulator's steps against its period of 1 ms, and the time that `fit` takes for each plant."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.nonlinear.scenario import FORWARD
from mpcsolve import plants

PROGRAM = """
import sys
from time import perf_counter
import mpcsolve
start = perf_counter()
benchmark = getattr(mpcsolve.plants, sys.argv[1])()
traced = perf_counter()
benchmark.controller()
print(traced - start, perf_counter() - traced)
"""


def steps() -> None:
    """Single runs in closed loop, with nothing filtered out."""
    benchmark = plants.manipulator()
    print("| solver | run | median µs | 99th percentile | worst | steps over 1 ms |\n" + "| --- " * 6 + "|")
    for solver in "auto", "rti":
        for run in 1, 2, 3:
            times = 1e6 * benchmark.run(solver=solver).solve_time
            cells = " | ".join(f"{each:.0f}" for each in (*np.percentile(times, [50, 99, 100]), np.sum(times > 1000)))
            print(f"| {solver} | {run} | {cells} |", flush=True)


def fits() -> None:
    """Each figure is from a new process."""
    with tempfile.TemporaryDirectory() as cache:

        def seconds(name: str) -> list[float]:
            said = subprocess.check_output(
                [sys.executable, "-c", PROGRAM, name], env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            return [float(each) for each in said.split()]

        print(f"With no kernels cached, the quadrotor's fit takes {seconds('quadrotor')[1]:.1f} s.")
        shutil.rmtree(Path(cache, "mpcsolve-models"))
        print("| plant | tracing s | first fit | second fit |\n" + "| --- " * 4 + "|")
        for name in FORWARD:
            (tracing, first), (_, second) = seconds(name), seconds(name)
            print(f"| {name} | {tracing:.2f} | {first:.2f} | {second:.2f} |", flush=True)


if __name__ == "__main__":
    print(report.environment({}))
    steps()
    fits()
