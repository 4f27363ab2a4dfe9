"""Solve sampled problems from cold, and count the iterations."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from benchmarks.cases import Array, Case
from benchmarks.peers import osqp, qpoases
from mpcsolve.solvers import AIHS

# Returns the seconds, the iterations, and the passes among which the seconds are shared.
ColdSolve = Callable[[Array, Array], tuple[float, int, int]]
OSQP_TOLERANCE = 1e-3  # its default


def ours(case: Case, solver: object) -> ColdSolve:
    mpc = case.controller(solver=solver, backend="riccati")

    def solve(x: Array, x_ref: Array) -> tuple[float, int, int]:
        solution = mpc.solve(x, x_ref=x_ref)
        assert solution.status.name in ("SOLVED", "APPROXIMATE"), solution.message
        # The other methods make one more pass, for their starting point.
        return solution.solve_time, solution.iterations, solution.iterations + (not isinstance(solver, AIHS))

    return solve


def with_qpoases(case: Case) -> ColdSolve:
    peer, origin = qpoases.Controller(case), np.zeros(case.n_states)

    def solve(x: Array, x_ref: Array) -> tuple[float, int, int]:
        peer.step(origin, origin)  # this empties the working set
        start = perf_counter()
        assert peer.step(x, x_ref) is not None
        seconds, iterations = perf_counter() - start, peer.iterations()
        return seconds, iterations, iterations + 1

    return solve


def with_osqp(case: Case) -> ColdSolve:
    peer = osqp.Controller(case, eps_abs=OSQP_TOLERANCE, eps_rel=OSQP_TOLERANCE, warm_starting=False)

    def solve(x: Array, x_ref: Array) -> tuple[float, int, int]:
        start = perf_counter()
        assert peer.step(x, x_ref) is not None
        return perf_counter() - start, peer.iterations(), peer.iterations()

    return solve


def measure(solvers: dict[str, ColdSolve], samples: list[tuple[Array, Array]], repeats: int) -> dict[str, Array]:
    """For each solver, rows of microseconds per iteration, iterations and microseconds, with an entry per sample.

    The solvers take turns on batches of samples, so that a drift in the machine's speed reaches them all.
    """
    results: dict[str, list[tuple[float, int, float]]] = {name: [] for name in solvers}
    for first in range(0, len(samples), 20):
        for name, solve in solvers.items():
            for sample in samples[first : first + 20]:
                seconds, iterations, passes = min(solve(*sample) for _ in range(repeats))
                results[name].append((1e6 * seconds / passes, iterations, 1e6 * seconds))
    return {name: np.array(each).T for name, each in results.items()}
