"""The Jacobi backend on the heat plate: against Riccati, against the grid, and its convergence factors."""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
from time import perf_counter

import numpy as np

from benchmarks import report
from mpcsolve import ClosedLoop, MPCController, plants
from mpcsolve.backends import Jacobi
from mpcsolve.solvers import NonlinearInteriorPoint

# The thesis multiplies its cost by the stage's 5 s, so that its γ of 0.5 is 0.1 here.
THESIS = Jacobi(regularization=0.1, state_iterations=2, input_iterations=2, sweeps=1)
BARRIER = {"solver": NonlinearInteriorPoint(barrier=100, final_barrier=100), "tol": 1e-4}
EXACT_BLOCKS = {"state_iterations": 7, "input_iterations": 5}
FIRST_FIT = """
import time, mpcsolve
mpcsolve.plants.heat_plate(5).controller()
start = time.perf_counter()
plate = mpcsolve.plants.heat_plate({grid})
traced = time.perf_counter()
plate.controller()
print(traced - start, time.perf_counter() - traced)
"""


def replay(controllers: list[MPCController], loop: ClosedLoop, repeats: int = 3) -> list[tuple[float, float]]:
    """The mean seconds and iterations of a step. They take turns of 20 steps, and each step's median counts."""
    seconds, iterations = np.zeros((2, len(controllers), repeats, len(loop.u)))
    for repeat in range(repeats):
        for first in range(0, len(loop.u), 20):
            for index, mpc in enumerate(controllers):
                for k in range(first, min(first + 20, len(loop.u))):
                    start = perf_counter()
                    (mpc if k else mpc.reset()).step(loop.x[k], x_ref=loop.x_ref[k], u_ref=loop.u_ref[k])
                    seconds[index, repeat, k] = perf_counter() - start
                    iterations[index, repeat, k] = mpc.solution_.iterations
    return list(zip(np.median(seconds, axis=1).mean(axis=1), iterations.mean(axis=(1, 2)), strict=True))


def against_riccati() -> None:
    plate = plants.heat_plate()
    print("| solver | backend | ms per iteration | iterations | ms per step | ratios | largest difference, K |")
    for name, shared in ("default", {}), ("fixed barrier", BARRIER):
        backends = {"Riccati": "riccati", "Jacobi()": "jacobi", "the thesis' options": THESIS}
        loops = [plate.run(backend=backend, **shared) for backend in backends.values()]
        results = replay([plate.controller(backend=backend, **shared) for backend in backends.values()], loops[0])
        for label, loop, (step, count) in zip(backends, loops, results, strict=True):
            ratios = f"{results[0][0] / results[0][1] / (step / count):.0f} and {results[0][0] / step:.1f}"
            apart = max(abs(loop.x - loops[0].x).max(), abs(loop.u - loops[0].u).max())
            print(
                f"| {name} | {label} | {1e3 * step / count:.3g} | {count:.1f} |",
                f"{1e3 * step:.3g} | {ratios} | {apart:.0e} |",
            )


def against_grid() -> None:
    print(
        "| grid | states | µs per sweep and state: two lower iterations | default | sweeps | ms per step |",
        "kB per state | s to trace | s to fit |",
    )
    for grid in 13, 21, 29, 41:
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, "-c", FIRST_FIT.format(grid=grid)]
            output = subprocess.check_output(command, env=os.environ | {"XDG_CACHE_HOME": empty}, text=True)
        plate = plants.heat_plate(grid)
        loop, n = plate.run(10), plate.model.n_states
        tracemalloc.start()
        mpc = plate.controller()
        mpc.step(plate.x0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        fixed, default = replay([plate.controller(backend=Jacobi(state_iterations=2)), mpc], loop)
        cells = [f"{1e6 * step / count / n:.2f}" for step, count in (fixed, default)]
        cells += [f"{default[1]:.0f}", f"{1e3 * default[0]:.0f}", f"{peak / 1e3 / n:.0f}"]
        print(f"| {grid} | {n} |", " | ".join(cells + [f"{float(each):.1f}" for each in output.split()]), "|")


def factors(plot: str | None) -> None:
    plate, curves = plants.heat_plate(), {}
    loop, steps = plate.run(**BARRIER), range(0, 200, 10)
    print("| horizon, s | γ | symmetric, exact blocks | with two lower iterations |")
    for horizon in 20, 4:
        mpc, found = plate.controller(horizon=horizon, **BARRIER), []
        gammas = (0.0, 0.1, 0.5)
        for k in steps:
            mpc.step(loop.x[k], x_ref=loop.x_ref[k], u_ref=loop.u_ref[k])
            lowers = EXACT_BLOCKS, {"state_iterations": 2, "input_iterations": 2}
            backends = [Jacobi(regularization=gamma, **lower) for gamma in gammas for lower in lowers]
            found.append([mpc.convergence_factor(backend, fixed_reference=True) for backend in backends])
        for gamma, (exact, rough) in zip(gammas, np.transpose(found).reshape(len(gammas), 2, -1), strict=True):
            curves[horizon, gamma] = exact
            print(
                f"| {5 * horizon} | {gamma} |", *(f"{each.min():.2f} to {each.max():.2f} |" for each in (exact, rough))
            )

    mpc, methods = plate.controller(**BARRIER), ("jacobi", "forward", "backward")
    mpc.step(loop.x[100])
    print("\n| γ | " + " | ".join(methods) + " | their rates over Jacobi's |")
    for gamma in 0.0, 0.1:
        backends = [Jacobi(method, regularization=gamma, **EXACT_BLOCKS) for method in methods]
        found = [mpc.convergence_factor(backend, fixed_reference=True) for backend in backends]
        rates = " and ".join(f"{np.log(each) / np.log(found[0]):.2f}" for each in found[1:])
        print(f"| {gamma} |", " | ".join(f"{each:.3f}" for each in found), f"| {rates} |")
    for method in methods:
        run = plate.run(backend=Jacobi(method, regularization=0.1, accelerate=False))
        print(f"{method}: {run.iterations.mean():.0f} plain sweeps per step")
    if plot:
        _draw(5 * np.array(steps), curves, plot)


def _draw(t: np.ndarray, curves: dict[tuple[int, float], np.ndarray], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 2.8), layout="constrained")
    ax, colours = figure.add_subplot(), {0.0: "#D55E00", 0.1: "#0072B2", 0.5: "#009E73"}
    for (horizon, gamma), curve in curves.items():
        ax.plot(t, curve, "-" if horizon == 20 else "--", color=colours[gamma], label=f"{5 * horizon} s, γ = {gamma:g}")
    ax.axhline(1, color="black", linewidth=0.6)
    ax.set(xlabel="time [s]", ylabel="convergence factor", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["riccati", "grid", "factors"])
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()
    print(report.environment({}))
    {"riccati": against_riccati, "grid": against_grid, "factors": lambda: factors(args.plot)}[args.part]()


if __name__ == "__main__":
    main()
