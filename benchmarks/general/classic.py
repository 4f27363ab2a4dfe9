"""mpcsolve and IPOPT on thirty classic problems of COPS and of optimal control, from the same seeded starts.

A start is solved if the solver says so and its point is feasible. It is best if it also has the lowest known cost.
"""

import argparse
from time import process_time
from typing import NamedTuple

import numpy as np

from benchmarks.general import cops, optimal_control
from benchmarks.general.optimal_control import Control, Transcribed
from benchmarks.general.program import Program

PROBLEMS = {make.__name__: (make, best) for make, best in (cops.PROBLEMS | optimal_control.PROBLEMS).items()}
SOLVERS = "mpcsolve", "ipopt"
_SAME_COST = 1e-5


class Result(NamedTuple):
    status: str  # "NOT_FEASIBLE" where the check refutes the solver
    is_best: bool
    cost: float
    iterations: int


def program_of(name: str) -> Program:
    problem = PROBLEMS[name][0]()
    return Transcribed(problem) if isinstance(problem, Control) else problem


def attempt(program: Program, solver: str, start: np.ndarray, best: float) -> Result:
    x, status, iterations = program.solve(start) if solver == "mpcsolve" else program.solve_by_ipopt(start)
    with np.errstate(all="ignore"):
        cost = float(program.f(x))
        if status == "SOLVED" and not program.is_feasible(x):
            status = "NOT_FEASIBLE"
    return Result(status, status == "SOLVED" and cost <= best + _SAME_COST * abs(best), cost, iterations)


def summary(results: list[Result], seconds: float) -> str:
    iterations = [result.iterations for result in results if result.status == "SOLVED"]
    median = f"{np.median(iterations):g}" if iterations else "-"
    return f"{len(iterations):>8}{sum(result.is_best for result in results):>6}{median:>12}{seconds:>9.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.general.classic", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(PROBLEMS)}")
    parser.add_argument("--starts", type=int, default=10, help="the standard start, and perturbed ones up to this many")
    parser.add_argument("--only", choices=SOLVERS, help="run one solver")
    parser.add_argument("--verbose", action="store_true", help="print the outcome of every start")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in PROBLEMS]:
        parser.error(f"no problem is named {', '.join(unknown)}; see --help")
    if args.starts < 1:
        parser.error(f"--starts must be at least 1, got {args.starts}")
    for solver in [args.only] if args.only else SOLVERS:
        print(f"{solver:<20}{'variables':>9}{'solved':>8}{'best':>6}{'iterations':>12}{'seconds':>9}  failed starts")
        everything, beginning = [], process_time()
        for name in args.names or PROBLEMS:
            program, best, started = program_of(name), PROBLEMS[name][1], process_time()
            results = [attempt(program, solver, start, best) for start in program.starts(args.starts)]
            everything += results
            failed = ", ".join(f"{k} {each.status}" for k, each in enumerate(results) if each.status != "SOLVED")
            print(f"{name:<20}{len(program.x0):>9}{summary(results, process_time() - started)}  {failed}", flush=True)
            if args.verbose:
                for k, each in enumerate(results):
                    print(f"    {k}: {each.status} at {each.cost:.8g} in {each.iterations} iterations")
        print(f"{f'all {len(everything)} starts':<29}{summary(everything, process_time() - beginning)}\n")


if __name__ == "__main__":
    main()
