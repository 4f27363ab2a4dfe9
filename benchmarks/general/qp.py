"""`solve_qp` and PIQP on the public sets, with residuals and gap under 1e-6: python -m benchmarks.general.qp"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
import piqp
import qpsolvers
from scipy import sparse

from benchmarks.general import qp_sets
from benchmarks.report import environment
from mpcsolve import Status, solve_qp

TOLERANCE = 1e-6
PIQP_OPTIONS = {"eps_abs": TOLERANCE, "eps_rel": 0, "eps_duality_gap_abs": TOLERANCE, "eps_duality_gap_rel": 0}
SHIFTS = 10.0, 0.01, 0.0  # seconds; the first is qpbenchmark's


def ours(problem: qpsolvers.Problem) -> tuple[Any, bool]:
    solution = solve_qp(problem, tol=TOLERANCE)
    return solution, solution.status is Status.SOLVED


def peer(problem: qpsolvers.Problem) -> tuple[Any, bool]:
    solution = qpsolvers.solve_problem(problem, "piqp", check_duality_gap=True, **PIQP_OPTIONS)
    return solution, bool(solution.found)


def measure(problem: qpsolvers.Problem, solvers: list[Callable]) -> list[tuple[float, bool, float]]:
    """For each solver: its median time, whether it claims a solution, and its error. They take turns."""
    times: list[list[float]] = [[] for _ in solvers]
    while len(times[0]) < 5 and sum(map(sum, times)) < 2:
        answers = []
        for solve, taken in zip(solvers, times, strict=True):
            start = perf_counter()
            answers.append(solve(problem))
            taken.append(perf_counter() - start)
    return [
        (float(np.median(taken)), claims, qp_sets.largest_error(problem, answer) if claims else np.inf)
        for taken, (answer, claims) in zip(times, answers, strict=True)
    ]


def rescaled(problem: qpsolvers.Problem, seed: int) -> qpsolvers.Problem:
    """The same problem with its variables in another order, and other units for them, its rows and its cost."""
    rng, (P, q, G, h, A, b, lb, ub) = np.random.default_rng(seed), problem.unpack()
    unit, order, price = 10 ** rng.uniform(-1, 1, len(q)), rng.permutation(len(q)), 10 ** rng.uniform(-2, 0)
    change, rows = sparse.diags(unit).tocsc()[:, order], []
    for matrix, limit in (G, h), (A, b):
        scale = None if matrix is None else 10 ** rng.uniform(-1, 1, len(limit))
        rows += [None, None] if matrix is None else [(sparse.diags(scale) @ matrix @ change).tocsc(), scale * limit]
    P = price * change.T @ P @ change
    return qpsolvers.Problem(
        ((P + P.T) / 2).tocsc(), price * change.T @ q, *rows, (lb / unit)[order], (ub / unit)[order]
    )


def problems(name: str) -> Iterator[tuple[str, qpsolvers.Problem]]:
    if name == "dense":
        rng = np.random.default_rng(0)
        for n, m in (200, 400), (1000, 1000), (50, 20_000):
            root = rng.normal(size=(n, n))
            yield (
                f"{n}x{m}",
                qpsolvers.Problem(root @ root.T / n, rng.normal(size=n), rng.normal(size=(m, n)), np.ones(m)),
            )
        return
    for seed, path in enumerate(qp_sets.paths("maros_meszaros" if name == "rescaled" else name)):
        yield path.stem, rescaled(qp_sets.load(path), seed) if name == "rescaled" else qp_sets.load(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=[*qp_sets.SETS], help='also "dense", and "rescaled": in other units')
    parser.add_argument("--each", action="store_true", help="print a line for every problem")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(environment({"piqp": piqp.__version__}))
    solve_qp([[1]], [1], [[1]], [-2])
    for name in options.sets:
        results = {}
        for label, problem in problems(name):
            results[label] = measure(problem, [ours, peer])
            if options.each:
                print(label, *(f"{1e3 * seconds:.2f} ms, error {error:.0e};" for seconds, _, error in results[label]))
        if not results:
            raise SystemExit(f"MPCSOLVE_SETS must name a folder that holds {name}.")
        seconds, claims, errors = np.array(list(results.values())).T
        print(f"### {name}: {len(results)} problems\n")
        for index, solver in enumerate(("mpcsolve", "PIQP")):
            missed = [label for label, error in zip(results, errors[index], strict=True) if not error < TOLERANCE]
            wrong = int(((claims[index] > 0) & ~(errors[index] < TOLERANCE)).sum())
            print(
                f"- {solver}: {len(results) - len(missed)} solved, {wrong} wrongly claimed. Missed: {', '.join(missed)}"
            )
        for shift in SHIFTS:
            mine, theirs = 1e3 * (np.exp(np.log(seconds + shift).mean(axis=1)) - shift)
            print(f"- Geometric mean, shifted by {shift:g} s: {mine:.3g} ms over {theirs:.3g} ms = {mine / theirs:.2f}")
        print()


if __name__ == "__main__":
    main()
