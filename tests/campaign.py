"""Run the property tests on many seeds, and count the verdicts.

The exit status is 1 if any is wrong, or if a kind of problem has more than 2 + 2% undecided.
"""

import argparse
import collections
import importlib
import multiprocessing
import time

# Of every hundred problems. Those that compile a function of their own are slow, and so are few.
SHARES = {
    "linear": 24,
    "linear_units": 12,
    "linear_history": 8,
    "linear_varying": 4,
    "prices": 8,
    "integers": 3,
    "qp": 21,
    "estimator": 6.5,
    "nonlinear": 4,
    "nonlinear_varying": 1,
    "nlp": 8,
    "kinks": 0.5,
}
COLUMNS = "SOLVED", "INFEASIBLE", "UNBOUNDED", "undecided", "wrong"


def judge(task):
    """The column that a problem counts in, and its fault."""
    kind, seed = task
    try:
        status, fault = importlib.import_module(f"tests.properties.{kind}").judge(seed)
    except Exception as error:
        status, fault = "", f"wrong: raised {error!r}"
    is_decided = status in COLUMNS and not fault
    return task, "wrong" if fault.startswith("wrong") else status if is_decided else "undecided", fault or status


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=100_000, help="problems in all")
    parser.add_argument("first", nargs="?", type=int, default=0, help="the first seed of each kind")
    parser.add_argument("--only", nargs="+", choices=SHARES, default=list(SHARES), help="run the share of these kinds")
    args = parser.parse_args()
    tasks = [(kind, args.first + k) for kind in args.only for k in range(round(args.count * SHARES[kind] / 100))]
    tally, start = collections.defaultdict(collections.Counter), time.perf_counter()
    with multiprocessing.Pool() as pool:
        for (kind, seed), column, fault in pool.imap_unordered(judge, tasks, 25):
            tally[kind][column] += 1
            if column in ("undecided", "wrong"):
                print(f"{kind} {seed}: {fault}", flush=True)
    print(f"{'':<18}" + "".join(f"{column:>12}" for column in COLUMNS))
    for kind, counts in tally.items():
        print(f"{kind:<18}" + "".join(f"{counts[column]:>12}" for column in COLUMNS))
    print(f"{len(tasks)} problems in {time.perf_counter() - start:.0f} s")
    return int(any(counts["wrong"] or counts["undecided"] > 2 + 0.02 * counts.total() for counts in tally.values()))


if __name__ == "__main__":
    raise SystemExit(main())
