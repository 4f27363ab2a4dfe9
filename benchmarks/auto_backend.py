"""Where two threads make a whole step faster: the measurement behind backend="auto"."""

import os
import time

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # BLAS threads would linger on the second core

import numpy as np

from benchmarks import report
from mpcsolve import plants
from mpcsolve.backends import ParallelRiccati, Riccati

CASES = [
    ("aircraft", plants.aircraft(), (300, 1000, 3000, 10_000)),
    ("quadrotor", plants.linear_quadrotor(), (100, 300, 1000, 3000)),
    ("10 masses", plants.mass_chain(10), (30, 100, 300, 1000, 3000)),
    ("20 masses", plants.mass_chain(20), (10, 30, 100, 300, 1000)),
    ("40 masses", plants.mass_chain(40), (10, 30, 100, 300)),
]
STEPS, ROUNDS = 4, 7


def speed_up(plant: plants.Benchmark, horizon: int, solver: str) -> float:
    """The median over rounds of the serial time over the parallel time, for the first steps of the plant's scenario."""
    pair = [plant.controller(horizon=horizon, solver=solver, backend=each) for each in (Riccati(), ParallelRiccati(2))]
    ratios = []
    for _ in range(ROUNDS):
        totals = []
        for mpc in pair:
            totals.append(mpc.simulate(plant.x0, STEPS, x_ref=plant.x_ref, progress=False).solve_time.sum())
            time.sleep(0.005)
        ratios.append(totals[0] / totals[1])
    return float(np.median(ratios))


def main() -> None:
    print(report.environment({}, threads=2))
    print("| plant | horizon | N (nx + nu)³ | interior_point | auto |\n| --- | ---: | ---: | ---: | ---: |")
    for name, plant, horizons in CASES:
        for horizon in horizons:
            work = horizon * (plant.model.n_states + plant.model.n_inputs) ** 3
            ratios = (f"{speed_up(plant, horizon, solver):.2f}" for solver in ("interior_point", "auto"))
            print(f"| {name} | {horizon} | {work:.1e} | {' | '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
