"""The closed loops of the thesis' three plants, recorded once and then replayed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.nonlinear.problem import Array, Tracking
from mpcsolve import plants

TOLERANCE = 1e-6
# acados and fatrop take no reverse-time method as it is, so races use the thesis' methods in forward time.
FORWARD = {"quadrotor": "heun", "helicopter": "rk4", "manipulator": "euler"}
# Solvers take turns after so many steps, so that a change in the machine's speed meets all of them.
_TURN = 50

# From a state and a reference to the first input, the seconds, the iterations, and whether it converged.
Step = Callable[[Array, Array], tuple[Array, float, int, bool]]


@dataclass(frozen=True)
class Timing:
    seconds: Array  # each step's median over the repeats
    iterations: float
    error: float  # the largest difference from the recorded input
    failures: int


class Scenario:
    def __init__(
        self, name: str, benchmark: plants.Benchmark, steps: int | None, noise: float = 0.0, **overrides: Any
    ) -> None:
        self.name, self.benchmark, self._overrides = name, benchmark, overrides
        rng, steps = np.random.default_rng(0), min(steps or benchmark.steps, benchmark.steps)

        def plant(x: Array, u: Array) -> Array:
            return benchmark.plant.advance(x, u) + noise * rng.normal(size=len(x))

        controller = benchmark.controller(tol=1e-9, **overrides)
        self.loop = controller.simulate(benchmark.x0, steps, plant=plant, x_ref=benchmark.x_ref)

    def ours(self, **overrides: Any) -> Callable[[], Step]:
        """The whole call of `step` is timed."""
        controller = self.benchmark.controller(**{"tol": TOLERANCE} | self._overrides | overrides)

        def step(x: Array, x_ref: Array) -> tuple[Array, float, int, bool]:
            start = perf_counter()
            u = controller.step(x, x_ref=x_ref)
            seconds = perf_counter() - start
            return u, seconds, controller._session.last_outcome()[1], True

        return lambda: controller.reset() and step

    def peer(self, kind: Any) -> Callable[[], Step]:
        formulation = self.benchmark.controller(**self._overrides)._session.formulation
        inputs, states, model = formulation.inputs, formulation.states, formulation.model
        x, u = ca.SX.sym("x", model.n_states), ca.SX.sym("u", model.n_inputs)
        step = ca.Function("step", [x, u], [model._step.function(x, u, ca.DM(0, 1))])
        weights = formulation.Q.diagonal().copy(), formulation.R.diagonal().copy(), formulation.default("u_ref")[0]
        limits = inputs.lower, inputs.upper, states.lower, states.upper, float(states.soft.max()) or None
        solver = kind(Tracking(self.name, step, formulation.horizon, *weights, *limits, TOLERANCE))
        return lambda: solver.reset(self.loop.x[0]) or solver.step

    def race(self, starts: Mapping[str, Callable[[], Step]], repeats: int) -> dict[str, Timing]:
        """Give every solver the recorded states and references, from a cold start."""
        count = len(self.loop.u)
        records = {name: np.zeros((repeats, count, 4)) for name in starts}
        for repeat in range(repeats):
            solvers = {name: start() for name, start in starts.items()}
            for first in range(0, count, _TURN):
                for name, step in solvers.items():
                    for k in range(first, min(first + _TURN, count)):
                        u, seconds, iterations, has_converged = step(self.loop.x[k], self.loop.x_ref[k])
                        error = np.abs(u - self.loop.u[k]).max()
                        records[name][repeat, k] = seconds, iterations, error, not has_converged
        return {
            name: Timing(np.median(r[:, :, 0], axis=0), r[0, :, 1].mean(), r[0, :, 2].max(), int(r[0, :, 3].sum()))
            for name, r in records.items()
        }
