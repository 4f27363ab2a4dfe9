"""Repeat the experiments of section 3.6 of Deng's thesis, print Markdown tables, and draw its Figures 3.2 to 3.7."""

import argparse
import os
from collections.abc import Iterable, Mapping, Sequence

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # before NumPy loads BLAS

import numpy as np
from matplotlib.figure import Figure

from benchmarks import report
from benchmarks.cases import Array
from benchmarks.peers import osqp, qpoases
from benchmarks.splitting import accuracy, cold, setups
from mpcsolve.solvers import InteriorPoint

PLANTS = {"aircraft": setups.AIRCRAFT, "quadrotor": setups.QUADROTOR}
# One entry per horizon: for each curve's name, rows of measurements with one column per sample.
Series = Sequence[Mapping[str, Array]]


def timings(setup: setups.Setup, horizon: int, count: int, repeats: int) -> dict[str, Array]:
    case = setup.at(horizon)
    solvers = {
        "AIHS": cold.ours(case, setup.solver),
        "interior point": cold.ours(case, InteriorPoint(polish=False)),
        "Newton on the barrier": cold.ours(case, setup.newton(horizon)),
        "qpOASES": cold.with_qpoases(case),
        "OSQP": cold.with_osqp(case),
        "auto": cold.ours(case, "auto"),
    }
    return cold.measure(solvers, setup.samples(count), repeats)


def table(title: str, columns: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n")
    for row in [columns, ["---"] * len(columns), *rows]:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def print_timings(title: str, results: Mapping[str, Array]) -> None:
    columns = ["solver", "mean µs per iteration", "over AIHS", "median iterations", "most", "mean µs per solve"]
    base = results["AIHS"][0].mean()
    rows = []
    for name, (times, counts, totals) in results.items():
        whole = (f"{each:.0f}" for each in (np.median(counts), counts.max(), totals.mean()))
        rows.append([name, f"{times.mean():.1f}", f"{times.mean() / base:.2f}", *whole])
    table(title, columns, rows)


def print_suboptimality(count: int, alpha: float) -> None:
    rows = []
    for iterations, percent in zip(accuracy.ITERATIONS, accuracy.suboptimality(count, alpha), strict=True):
        most, mean = accuracy.THESIS[iterations]
        rows.append([iterations, "largest", *(f"{a:.1f} ({b})" for a, b in zip(percent.max(1), most, strict=True))])
        rows.append(["", "mean", *(f"{a:.2f} ({b:.2f})" for a, b in zip(percent.mean(1), mean, strict=True))])
    columns = ["iterations", "", *(f"Δ = {delta:g}" for delta in accuracy.DELTAS)]
    table(f"Suboptimality in percent at alpha = {alpha}, with the thesis' Table 3.1 in brackets", columns, rows)


def plot(horizons: Sequence[int], speeds: Mapping[str, Series], errors: Mapping[str, Series]) -> Figure:
    figure = Figure(figsize=(10, 9), layout="constrained")
    grid = figure.subplots(3, len(speeds), sharex=True, sharey="row", squeeze=False)
    for plant, (time, count, error) in zip(speeds, grid.T, strict=True):
        time.set_title(f"{plant} (mean, shaded to largest)")
        for axes, series, row in (time, speeds[plant], 0), (count, speeds[plant], 1), (error, errors[plant], 0):
            for name, marker in zip(series[0], "os^vD", strict=False):
                if name not in ("exact polish", "auto"):
                    values = np.array([each[name][row] for each in series])
                    (line,) = axes.plot(horizons, values.mean(1), marker=marker, markersize=4, label=name)
                    axes.fill_between(horizons, values.mean(1), values.max(1), color=line.get_color(), alpha=0.12, lw=0)
            axes.set_yscale("log")
            axes.grid(alpha=0.3)
        error.set(xlabel="horizon N", xticks=horizons)
    for (left, *_, right), label in zip(grid, ["µs per iteration", "iterations", "error of the inputs"], strict=True):
        left.set_ylabel(label)
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.splitting", description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--horizons", type=int, nargs="+", default=[5, 10, 20, 30, 40])
    parser.add_argument("--repeats", type=int, default=2, help="solves of each sample, of which the fastest counts")
    parser.add_argument("--plot", default="splitting.png", help="where to save the figure")
    options = parser.parse_args()
    count, repeats = options.samples, options.repeats

    print(report.environment({peer.LABEL: peer.version() for peer in (qpoases, osqp)}))
    speeds, errors = {name: [] for name in PLANTS}, {name: [] for name in PLANTS}
    for name, setup in PLANTS.items():
        for horizon in options.horizons:
            speeds[name].append(timings(setup, horizon, count, repeats))
            errors[name].append(accuracy.errors(setup, horizon, count))
            print_timings(f"{name}, N = {horizon}", speeds[name][-1])
            rows = [[key, f"{u.mean():.1e}", f"{cost.max():.1e}"] for key, (u, cost) in errors[name][-1].items()]
            table(f"{name}, N = {horizon}: errors", ["", "inputs, mean", "cost, largest"], rows)
    chain = setups.chain()
    pair = {"AIHS": chain.solver, "interior point": InteriorPoint(polish=False), "auto": "auto"}
    solvers = {name: cold.ours(chain.case, solver) for name, solver in pair.items()}
    print_timings("40 states and 4 inputs, N = 30", cold.measure(solvers, chain.samples(count), repeats))
    for alpha in setups.AGGRESSIVE.solver.alpha, 0.9:
        print_suboptimality(count, alpha)
    plot(options.horizons, speeds, errors).savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
