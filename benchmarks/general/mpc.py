"""The clique tree beside Riccati on chains, and beside PIQP on scenario trees and networks.

python -m benchmarks.general.mpc [chain] [tree] [network] [choice]
"""

import sys
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import piqp

from benchmarks.report import environment
from mpcsolve import LinearModel, MPCController, NetworkModel, ScenarioTree, plants
from mpcsolve.backends import CliqueTree, Riccati

Array = np.ndarray


def fastest(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Each function's least time. They take turns."""
    times = np.empty((repeats, len(functions)))
    for row in times:
        for index, function in enumerate(functions):
            start = perf_counter()
            function()
            row[index] = perf_counter() - start
    return times.min(axis=0).tolist()


def masses(count: int, stiffness: float = 1.0) -> LinearModel:
    """In a row between two walls, with a force on each."""
    springs = stiffness * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
    A = np.block([[0 * springs, np.eye(count)], [springs, 0.05 * springs]])
    return LinearModel.from_continuous(A, np.eye(2 * count, count, -count), dt=0.3)


def uncertain_masses(depth: int) -> ScenarioTree:
    return ScenarioTree([masses(3, 0.8), masses(3, 1.2)], [0.4, 0.6], robust_horizon=depth)


def row_of_carts(count: int) -> NetworkModel:
    """Each has a position, a velocity and a force, and a spring and a damper to either neighbour."""
    neighbours = {(i, j): [[0, 0], [1, 0.1]] for i in range(count) for j in (i - 1, i + 1) if 0 <= j < count}
    return NetworkModel.from_continuous([([[0, 1], [-2, -0.2]], [0, 1])] * count, neighbours, dt=0.2)


def controller(model: Any, horizon: int, **options: Any) -> MPCController:
    return MPCController(horizon, 1, 0.1, u_min=-0.5, u_max=0.5, x_min=-2, x_max=2, **options).fit(model)


def start_of(model: Any) -> Array:
    return np.random.default_rng(0).uniform(-0.7, 0.7, model.n_states)


def table(first: str, rest: str) -> None:
    print(f"\n| {first} | {rest} |\n" + "| --- " * (rest.count("|") + 2) + "|")


def beside_piqp(label: str, models: dict[int, Any], horizon: int) -> None:
    """Both solve the same QP from cold, after their set-up. All sizes take turns, so that they can be compared too."""
    pairs, solves = [], []
    for model in models.values():
        mpc, x = controller(model, horizon, solver="interior_point", backend="clique_tree"), start_of(model)
        qp, peer = mpc.to_qp(x), piqp.SparseSolver()
        peer.settings.eps_abs = peer.settings.eps_rel = 1e-6
        peer.settings.eps_duality_gap_abs = peer.settings.eps_duality_gap_rel = 1e-6
        peer.setup(qp.P, qp.q, qp.A, qp.b, None, None, None, qp.lb, qp.ub)
        pairs.append((mpc, peer))
        solves += [partial(mpc.step, x), peer.solve]
    times = np.reshape(fastest(*solves, repeats=15), (-1, 2))
    table(label, "variables | iterations | ns per iteration and variable | ms | PIQP / ours | u₀ differs by")
    for count, (mpc, peer), (ours, theirs) in zip(models, pairs, times, strict=True):
        assert peer.result.info.status == piqp.PIQP_SOLVED
        u, iterations, size = mpc.solution_.u[0], mpc.solution_.iterations, len(peer.result.x)
        print(
            f"| {count:,} | {size:,} | {iterations} | {1e9 * ours / iterations / size:.0f} | {1e3 * ours:.1f} | "
            f"{theirs / ours:.1f} | {np.abs(u - peer.result.x[: len(u)]).max():.0e} |"
        )


def tree() -> None:
    beside_piqp("scenarios", {2**depth: uncertain_masses(depth) for depth in (2, 4, 6, 8, 10)}, 20)


def network() -> None:
    beside_piqp("subsystems", {count: row_of_carts(count) for count in (12, 25, 50, 100, 200)}, 10)


def chain() -> None:
    table("states, inputs, horizon", "factor | solve | interior-point step")
    for benchmark, horizon in [
        (plants.aircraft(), 20),
        (plants.linear_quadrotor(), 20),
        (plants.linear_quadrotor(), 200),
    ] + [(plants.mass_chain(count), 30) for count in (10, 20)]:
        pair = [
            benchmark.controller(horizon=horizon, solver="interior_point", backend=b)
            for b in ("clique_tree", "riccati")
        ]
        problem = pair[0]._session.qp
        weights, zeros, rhs = np.ones(problem.n_rows), np.zeros(problem.n_variables), np.ones(len(problem.program.rhs))
        systems, out = [backend.prepare(problem) for backend in (CliqueTree(), Riccati())], rhs.copy()
        factor = fastest(*(lambda s=s, w=weights, z=zeros: s.factor(w, z) for s in systems), repeats=200)
        solve = fastest(*(lambda s=s, r=rhs, o=out: s.solve(r, o) for s in systems), repeats=200)
        loops = np.min([[benchmark.run(20, **mpc.get_params()).solve_time for mpc in pair] for _ in range(3)], axis=0)
        ratios = " | ".join(f"{ours / serial:.1f}" for ours, serial in (factor, solve, loops.sum(axis=1)))
        print(f"| {problem.n_states}, {problem.n_inputs}, {horizon} | {ratios} |", flush=True)


def choice() -> None:
    """What "auto" goes by: the mean step of a closed loop."""
    table("model", "interior point, ms | auto, ms | on Riccati: interior point | auto")
    cases = [
        (f"{count} subsystems, horizon {N}", row_of_carts(count), N) for N in (10, 30) for count in (15, 30, 60, 120)
    ]
    for label, model, horizon in cases + [
        (f"{2**depth} scenarios", uncertain_masses(depth), 20) for depth in (2, 5, 8)
    ]:
        backends = ["clique_tree", "riccati"] if isinstance(model, NetworkModel) else ["clique_tree"]
        loops = [
            controller(model, horizon, solver=solver, backend=backend).simulate(start_of(model), 15)
            for backend in backends
            for solver in ("interior_point", "auto")
        ]
        print(f"| {label} |", *(f"{1e3 * loop.solve_time.mean():.2f} |" for loop in loops), flush=True)


if __name__ == "__main__":
    print(environment({"piqp": piqp.__version__}))
    controller(uncertain_masses(1), 2)
    for name in sys.argv[1:] or ["chain", "tree", "network"]:
        {"chain": chain, "tree": tree, "network": network, "choice": choice}[name]()
