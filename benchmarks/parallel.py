"""Time one Newton step of the parallel backends against the serial Riccati recursion, as the horizon grows."""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Mapping, Sequence

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # BLAS threads would linger on the second core

import numpy as np
from matplotlib.figure import Figure

import mpcsolve
from benchmarks import report
from benchmarks.timing import seconds_of
from mpcsolve.backends import CyclicReduction, ParallelRiccati, Riccati, TreeReduction

SIZES = (20, 20), (15, 10)
HORIZONS = [2**power for power in range(4, 15)]
BACKENDS = ParallelRiccati, TreeReduction, CyclicReduction
# Seconds for each backend's name, one entry per horizon.
Curves = Mapping[str, Sequence[float]]


def controller(nx: int, nu: int, horizon: int, **options: object) -> mpcsolve.MPCController:
    """A lightly damped plant with weak inputs. Segments skip work once a closed loop has decayed, which this denies."""
    rng = np.random.default_rng(0)
    A, B = 0.999 * np.linalg.qr(rng.normal(size=(nx, nx)))[0], 0.002 * rng.normal(size=(nx, nu))
    return mpcsolve.MPCController(horizon, 1, 1, u_min=-1, u_max=1, memory_limit=np.inf, **options).fit(A, B)


class Step:
    """The arguments of one factorisation and one solve."""

    def __init__(self, nx: int, nu: int, horizon: int) -> None:
        self.problem = problem = controller(nx, nu, horizon, solver="interior_point", backend="riccati")._session.qp
        rng = np.random.default_rng(1)
        self.to_factor = 10 ** rng.uniform(-2, 2, problem.n_rows), np.zeros(problem.n_variables)
        rhs = rng.normal(size=problem.n_variables + problem.n_equalities)
        self.to_solve, self._expected = (rhs, np.zeros(len(rhs))), np.zeros(len(rhs))
        self.on(Riccati())()
        self._expected[:] = self.to_solve[1]

    def on(self, backend: mpcsolve.NewtonStepBackend) -> Callable[[], object]:
        system = backend.prepare(self.problem)
        return lambda: (system.factor(*self.to_factor), system.solve(*self.to_solve))

    def verify(self) -> None:
        np.testing.assert_allclose(self.to_solve[1], self._expected, atol=1e-8 * np.abs(self._expected).max())


def wall_clock(step: Step, threads: int, rounds: int) -> dict[str, float]:
    """Medians over rounds in which the backends take turns, each for a few steps in a row as under a solver."""
    runs = {"Riccati": step.on(Riccati())} | {each.__name__: step.on(each(threads=threads)) for each in BACKENDS}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            times[name] += [seconds_of(run) for _ in range(max(1, min(10, 4096 // step.problem.horizon)))]
            step.verify()
            time.sleep(0.005)  # until this backend's helper has left the other core
    return {name: statistics.median(each) for name, each in times.items()}


def critical_path(step: Step, backend: mpcsolve.NewtonStepBackend, rounds: int) -> float:
    """Run the tasks one at a time, and sum over the levels the median time of the slowest."""
    system = backend.prepare(step.problem)
    level_end = system.task_queue.level_end
    arguments = [step.to_factor if 3 * task < len(level_end) else step.to_solve for task in range(len(level_end))]
    times = [
        [seconds_of(system.run, 0, task, task + 1, *each) for task, each in enumerate(arguments)] for _ in range(rounds)
    ]
    step.verify()
    return float(np.maximum.reduceat(np.median(times, axis=0), [0, *np.unique(level_end)[:-1]]).sum())


def plot(results: Mapping[tuple[int, int], tuple[Curves, Curves]], horizons: Sequence[int], threads: int) -> Figure:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    rows = figure.subplots(2, len(results), sharex=True, sharey="row", squeeze=False)
    styles = dict(zip([each.__name__ for each in BACKENDS], ["o-", "s--", "^-."], strict=True))
    for ((nx, nu), (wall, path)), upper, lower in zip(results.items(), *rows, strict=True):
        upper.axhline(1, color="black", linewidth=1)
        lower.plot(horizons, 1e6 * np.array(wall["Riccati"]), color="black", label="Riccati, serial")
        for name, style in styles.items():
            upper.plot(horizons, np.divide(wall["Riccati"], wall[name]), style, markersize=4)
            lower.plot(horizons, 1e6 * np.array(path[name]), style, markersize=4, label=name)
        upper.set(title=f"{nx} states, {nu} inputs: measured on {threads} threads", ylim=(0, None))
        lower.set(title="critical path: a projection for many cores", xlabel="horizon N", yscale="log")
        lower.set_xscale("log", base=2)
        lower.set_xticks(horizons[::2], map(str, horizons[::2]))
        upper.grid(alpha=0.3), lower.grid(alpha=0.3)
    rows[0, 0].set(ylabel="speed over that of Riccati", ylim=(0, 1.1 * max(axes.dataLim.y1 for axes in rows[0])))
    rows[1, 0].set_ylabel("factorisation and solve [µs]")
    figure.legend(*rows[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.parallel", description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=HORIZONS)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--plot", default="parallel.png", help="where to save the figure")
    options = parser.parse_args()

    print(report.environment({}, options.threads))
    names, results = [each.__name__ for each in BACKENDS], {}
    for nx, nu in SIZES:
        wall, path = results[nx, nu] = {name: [] for name in ["Riccati", *names]}, {name: [] for name in names}
        columns = ["N", "Riccati µs", *(f"{name} speed-up" for name in names), *(f"{name} path µs" for name in names)]
        print(f"### {nx} states, {nu} inputs\n\n| {' | '.join(columns)} |\n|{' ---: |' * len(columns)}")
        for horizon in options.horizons:
            step = Step(nx, nu, horizon)
            for name, taken in wall_clock(step, options.threads, options.rounds).items():
                wall[name].append(taken)
            for each in BACKENDS:
                path[each.__name__].append(critical_path(step, each(threads=1, segment=2), options.rounds))
            serial = wall["Riccati"][-1]
            cells = [str(horizon), f"{1e6 * serial:.0f}", *(f"{serial / wall[name][-1]:.2f}" for name in names)]
            print(f"| {' | '.join(cells + [f'{1e6 * path[name][-1]:.0f}' for name in names])} |", flush=True)
        print()
    plot(results, options.horizons, options.threads).savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
