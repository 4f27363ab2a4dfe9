"""The iterations of the lagged Riccati method by degree of parallelism, and its time on one and two threads."""

import argparse
from dataclasses import replace

from benchmarks import report
from benchmarks.nonlinear.scenario import FORWARD, Scenario
from mpcsolve import NonlinearModel, plants
from mpcsolve.backends import LaggedRiccati
from mpcsolve.solvers import NonlinearInteriorPoint

METHODS = {
    '"interior_point"': {"solver": "interior_point"},
    "fixed barrier and tol of 1e-3": {"solver": NonlinearInteriorPoint(barrier=1e-3, final_barrier=1e-3), "tol": 1e-3},
    '"auto"': {},
}


def iterations() -> None:
    print("| plant | method | degree 1 | 2 | 6 | N | N over 1 | degree 1 with (5.10) |\n" + "| --- " * 8 + "|")
    for name in FORWARD:
        benchmark = getattr(plants, name)()
        backends = [LaggedRiccati(degree, threads=1) for degree in (1, 2, 6, benchmark.settings["horizon"])]
        for label, method in METHODS.items():
            *means, rough = (
                benchmark.run(backend=backend, **method).iterations.mean()
                for backend in (*backends, LaggedRiccati(1, approximate_inverse=True))
            )
            cells = " | ".join(f"{each:.2f}" for each in (*means, means[-1] / means[0], rough))
            print(f"| {name} | {label} | {cells} |", flush=True)


def threads(steps: int) -> None:
    """The manipulator's horizon of one second, in 96 stages."""
    benchmark = plants.manipulator()
    model = NonlinearModel(benchmark.model.f, 14, 7, dt=1 / 96, integrator=benchmark.model.integrator)
    scenario = Scenario("manipulator", replace(benchmark, model=model), steps, horizon=96)
    print(
        "| solver | Riccati µs | lagged, 1 thread | lagged, 2 threads | best of one over two |\n" + "| --- " * 5 + "|"
    )
    for solver in "auto", "interior_point":
        backends = "riccati", LaggedRiccati(threads=1), LaggedRiccati(threads=2)
        timings = scenario.race({str(each): scenario.ours(solver=solver, backend=each) for each in backends}, repeats=3)
        *single, double = (1e6 * timing.seconds.mean() for timing in timings.values())
        print(
            f"| {solver} | {single[0]:.0f} | {single[1]:.0f} | {double:.0f} | {min(single) / double:.2f} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["iterations", "threads"])
    parser.add_argument("--steps", type=int, default=8000, help="of the manipulator, for the table of threads")
    args = parser.parse_args()
    print(report.environment({}, threads=1 + (args.table == "threads")))
    iterations() if args.table == "iterations" else threads(args.steps)


if __name__ == "__main__":
    main()
