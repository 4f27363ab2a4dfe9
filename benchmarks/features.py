"""What each feature adds to a step, and what `update` costs beside `fit`.

    python -m benchmarks.features

A time is the least over repeated runs, taken in turn, so that the ratios hold on a busy machine.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mpcsolve import LinearModel, MPCController, NonlinearModel, plants

REPEATS = 15


def variants(benchmark: Any) -> dict[str, tuple[Any, dict[str, Any], dict[str, Any]]]:
    """For each row: the model, the changes to the controller, and the further arguments of `simulate`."""
    model, dt, horizon = benchmark.model, benchmark.model.dt, benchmark.settings["horizon"]

    def changed(**options: Any) -> Any:
        if isinstance(model, LinearModel):
            return LinearModel(model.A, model.B, dt=dt, **options)
        return NonlinearModel(model.f, model.n_states, model.n_inputs, dt=dt, integrator="heun", **options)

    rates = {"R_delta": 0.1, "du_min": -3, "du_max": 3}
    rows = {
        "plain": (changed(), {}, {}),
        "rate weights and bounds": (changed(), rates, {}),
        "output weights": (changed(), {"Qy": 0.1}, {}),
        f"control horizon of {horizon // 4}": (changed(), {"control_horizon": horizon // 4}, {}),
        "offset-free": (changed(), {"offset_free": True}, {}),
        "time limit": (changed(), {"time_limit": 1.0}, {}),
        "delay of 5 samples": (changed(delay=5 * dt), {}, {}),
    }
    if isinstance(model, LinearModel):
        rows["a disturbance that changes at every step"] = changed(E=0.01 * model.B), {}, {"p": np.sin}
        for samples in 5, 500:
            rows[f'delay of {samples} samples, Qf="dare"'] = changed(delay=samples * dt), {"Qf": "dare"}, {}
    return rows


def step_times(benchmark: Any, steps: int) -> dict[str, float]:
    runs, settings = {}, {**benchmark.settings, "sample_time": None}
    for name, (model, changes, arguments) in variants(benchmark).items():
        runs[name] = MPCController(**settings | changes).fit(model), arguments, []
    for _ in range(REPEATS):
        for mpc, arguments, times in runs.values():
            times.append(mpc.simulate(benchmark.x0, steps, x_ref=benchmark.x_ref, **arguments).solve_time)
    return {name: float(np.min(times, axis=0).mean()) for name, (_, _, times) in runs.items()}


def update_times(benchmark: Any) -> dict[str, float]:
    """Each with the step that follows, which has to compute what the change has made stale."""
    mpc, model, settings = benchmark.controller(), benchmark.model, benchmark.settings
    actions: dict[str, Callable[[float], Any]] = {
        "fit": lambda factor: mpc.fit(model),
        "update of a bound": lambda factor: mpc.update(u_max=factor * np.array(settings["u_max"])),
        "update of a weight": lambda factor: mpc.update(Q=factor * np.array(settings["Q"])),
    }
    if isinstance(model, LinearModel):
        actions["update of the model"] = lambda factor: mpc.update(model=LinearModel(model.A, factor * model.B))
    times = dict.fromkeys(actions, np.inf)
    for factor in np.linspace(1.01, 1.1, 3 * REPEATS):
        for name, action in actions.items():
            start = time.perf_counter()
            action(factor)
            mpc.step(benchmark.x0)
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def main() -> None:
    cases = {"linear quadrotor": (plants.linear_quadrotor(), 1000), "nonlinear quadrotor": (plants.quadrotor(), 60)}
    steps = [step_times(*case) for case in cases.values()]
    for columns in steps, [update_times(benchmark) for benchmark, _ in cases.values()]:
        print(f"\n| µs (ratio to the first row) | {' | '.join(cases)} |\n| --- | --- | --- |")
        for name in columns[0]:
            cells = (
                f"{1e6 * each[name]:,.0f} ({each[name] / next(iter(each.values())):.2f})" if name in each else ""
                for each in columns
            )
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
