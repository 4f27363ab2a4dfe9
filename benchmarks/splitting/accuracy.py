"""How near AIHS comes to the solution, before and after polishing."""

from dataclasses import replace

import numpy as np

from benchmarks.cases import Array
from benchmarks.splitting.setups import AGGRESSIVE, Setup

VARIANTS = {
    "before polishing": {},
    "1 iteration": {"polish_iterations": 1},
    "5 iterations": {"polish_iterations": 5},
    "exact polish": {"polish": True},
}
DELTAS, ITERATIONS = (0, 0.001, 0.1, 0.25, 1), (20, 40, 60, 80, 100)
# Table 3.1 of the thesis: for each number of iterations, the largest and the mean suboptimality in percent by delta.
THESIS = {
    20: ((15.1, 3.0, 15.3, 21.3, 30.2), (0.44, 0.16, 0.38, 0.50, 0.65)),
    40: ((101.0, 3.8, 3.2, 4.4, 6.1), (0.40, 0.16, 0.15, 0.16, 0.19)),
    60: ((13.1, 3.2, 2.0, 2.3, 2.8), (0.32, 0.15, 0.13, 0.13, 0.14)),
    80: ((10.1, 6.4, 1.8, 1.9, 2.0), (0.28, 0.16, 0.13, 0.13, 0.13)),
    100: ((9.6, 2.2, 1.7, 1.8, 1.8), (0.31, 0.15, 0.13, 0.13, 0.13)),
}


def _solutions(setup: Setup, horizon: int, count: int, **options: object) -> list:
    mpc = setup.at(horizon).controller(**options)
    return [mpc.solve(x, x_ref=x_ref) for x, x_ref in setup.samples(count)]


def _exact(setup: Setup, horizon: int, count: int) -> list:
    solutions = _solutions(setup, horizon, count, solver="active_set", tol=1e-9)
    assert all(each.status.name == "SOLVED" for each in solutions)
    return solutions


def errors(setup: Setup, horizon: int, count: int) -> dict[str, Array]:
    """For each variant, a row of Euclidean errors of the inputs and a row of relative errors of the cost."""
    exact, results = _exact(setup, horizon, count), {}
    for name, options in VARIANTS.items():
        found = _solutions(setup, horizon, count, solver=replace(setup.solver, **options))
        assert all(each.status.name == ("SOLVED" if "polish" in options else "APPROXIMATE") for each in found)
        pairs = zip(found, exact, strict=True)
        results[name] = np.array([(np.linalg.norm(a.u - b.u), abs(a.cost / b.cost - 1)) for a, b in pairs]).T
    return results


def suboptimality(count: int, alpha: float) -> Array:
    """(3.34) in percent under aggressive weights, indexed by iterations, delta and sample."""
    horizon = AGGRESSIVE.case.horizon

    def costs(iterations: int, delta: float) -> list[float]:
        solver = replace(AGGRESSIVE.solver, delta=delta, alpha=alpha)
        return [each.cost for each in _solutions(AGGRESSIVE, horizon, count, solver=solver, max_iter=iterations)]

    best = [each.cost for each in _exact(AGGRESSIVE, horizon, count)]
    return 100 * (np.array([[costs(iterations, delta) for delta in DELTAS] for iterations in ITERATIONS]) / best - 1)
