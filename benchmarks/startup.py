"""Time new processes from `import mpcsolve` to the first input, with an empty kernel cache and with a full one."""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks import report

PROGRAM = """
from time import perf_counter
start = perf_counter()
import mpcsolve
aircraft = mpcsolve.plants.aircraft()
aircraft.controller().step(aircraft.x0)
print(perf_counter() - start)
"""


def seconds_to_first_input(cache: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def main() -> None:
    print(report.environment({}))
    with tempfile.TemporaryDirectory() as cache:
        print(f"First process, compiling: {seconds_to_first_input(cache):.1f} s")
        later = [seconds_to_first_input(cache) for _ in range(5)]
    print(f"Later processes: {statistics.median(later):.2f} s in the median of five, {max(later):.2f} s at worst")


if __name__ == "__main__":
    main()
