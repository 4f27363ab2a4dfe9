"""The distribution of the step time over a million steps, with nothing filtered and the garbage collector on."""

import argparse
from time import perf_counter

import numpy as np

from benchmarks import cases, report

PERCENTILES = 50, 99, 99.9, 99.99, 100


def step_times(case: cases.Case, steps: int) -> np.ndarray:
    """The plant jumps to a random state every 30 steps, and the reference goes through those of the case."""
    mpc, rng, seconds = case.controller(), np.random.default_rng(0), np.full(steps, 0.0)
    box, references = np.abs(list(case.resets.values())).max(axis=0), list(case.x_ref)
    for k in range(steps):
        if k % cases.STEPS_PER_EPISODE == 0:
            x = rng.uniform(-box, box)
        x_ref = references[k % len(references)]
        start = perf_counter()
        u = mpc.step(x, x_ref=x_ref)
        seconds[k] = perf_counter() - start
        x = case.A @ x + case.B @ u
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    steps = parser.parse_args().steps
    print(report.environment({}))
    print("| µs | mean |", " | ".join(f"{each}%" for each in PERCENTILES), "|")
    for name in "aircraft", "quadrotor_box_20", "masses_10":
        times = report.MICROSECONDS * step_times(cases.CASES[name](), steps)
        print(
            f"| {name} |", " | ".join(f"{each:.1f}" for each in (times.mean(), *np.percentile(times, PERCENTILES))), "|"
        )


if __name__ == "__main__":
    main()
