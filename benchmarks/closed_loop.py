"""Time mpcsolve and its peers on the same closed-loop sequence of MPC problems, and print Markdown tables."""

import argparse
import importlib
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType

# BLAS reads these once, when NumPy loads it.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

from benchmarks import cases, collection, peers, report, timing
from benchmarks.exact import exact_trajectory


def main() -> None:
    options = parse_options()
    modules = import_peers(options.peers)
    if not modules:
        sys.exit("None of the peers is installed.")
    solvers = [timing.our_solver(options.solver, returns_plan) for returns_plan in (False, True)]
    solvers += [timing.peer_solver(module.LABEL, module.Controller) for module in modules]

    print(report.environment({module.LABEL: module.version() for module in modules}))
    table = report.collection_table if options.collection or options.random else report.case_tables
    printed, drawn = itertools.tee(compare(solvers, options))
    for line in table(printed):
        print(line, flush=True)
    if options.plot:
        report.plot(list(drawn), options.plot)


def compare(solvers: Sequence[timing.Solver], options: argparse.Namespace) -> Iterator[report.Comparison]:
    load = collection.load if options.collection else lambda name: cases.CASES[name]()
    for case in map(cases.random_plant, range(options.random)) if options.random else map(load, options.cases):
        case = cases.without_continuity(case) if options.cold else case
        exact = exact_trajectory(case)
        ours, with_plan, *others = timing.measure(solvers, case, exact, options.repeats, options.budget)
        yield report.Comparison(case, len(exact.x), float(exact.is_active.mean()), ours, with_plan, others)


def import_peers(names: Sequence[str]) -> list[ModuleType]:
    modules = []
    for name in names:
        try:
            modules.append(importlib.import_module(f"benchmarks.peers.{name}"))
        except ImportError as error:
            print(f"Skipping {name}: {error}", file=sys.stderr)
    return modules


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.closed_loop", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"from {', '.join(cases.CASES)}, or from the collection (default: all)")
    add("--collection", action="store_true", help="use the problems in $MPCSOLVE_SETS/mpcbenchmarking")
    add("--random", type=int, default=0, metavar="N", help="use so many seeded random plants")
    add("--cold", action="store_true", help="start every step from a new random state")
    add("--plot", metavar="FILE", help="draw the mean and worst times")
    add("--peers", nargs="+", choices=peers.NAMES, default=peers.NAMES, help="solvers to compare with (default: all)")
    add("--solver", default="auto", help="the `solver` of mpcsolve's controller (default: auto)")
    add("--repeats", type=int, default=5, help="runs of each loop, of which each step's median counts (default: 5)")
    add("--budget", type=float, default=4.0, help="seconds of solving for one solver on one case (default: 4)")
    options = parser.parse_args()

    known = collection.names() if options.collection else list(cases.CASES)
    if not known:
        parser.error("--collection needs MPCSOLVE_SETS to name a folder with mpcbenchmarking/*.json")
    if unknown := [name for name in options.cases if name not in known]:
        parser.error(f"unknown cases {', '.join(unknown)}; choose from {', '.join(known)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    options.cases = options.cases or known
    return options


if __name__ == "__main__":
    main()
