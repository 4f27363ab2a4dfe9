"""Time per iteration and memory of the interior-point method as the horizon grows, as a Markdown table."""

import tracemalloc

import mpcsolve
from benchmarks import report

PLANTS = {"aircraft": mpcsolve.plants.aircraft(), "10 masses": mpcsolve.plants.mass_chain(10)}
HORIZONS = 10, 100, 1000, 10_000


def measure(plant: mpcsolve.plants.Benchmark, horizon: int) -> tuple[int, float, float]:
    """The iterations of the plant's first step, their least time each, and the peak bytes of `fit` and that step."""
    tracemalloc.start()
    mpc = plant.controller(horizon=horizon, solver=mpcsolve.solvers.InteriorPoint(polish=False))
    mpc.step(plant.x0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = min(mpc.solve(plant.x0).solve_time for _ in range(max(5, 10_000 // horizon)))
    return mpc.solution_.iterations, seconds / mpc.solution_.iterations, peak


def main() -> None:
    print(report.environment({}))
    print("| plant | horizon | iterations | µs per iteration and stage | kB per stage |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, plant in PLANTS.items():
        plant.controller()  # loading the kernels is no part of a problem's memory
        for horizon in HORIZONS:
            iterations, seconds, peak = measure(plant, horizon)
            print(f"| {name} | {horizon} | {iterations} | {1e6 * seconds / horizon:.2f} | {peak / 1e3 / horizon:.1f} |")


if __name__ == "__main__":
    main()
