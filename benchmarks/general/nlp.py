"""`solve_nlp` and IPOPT on the problems of Hock and Schittkowski: python -m benchmarks.general.nlp"""

import casadi
import numpy as np

from benchmarks.general.hock_schittkowski import CASES, Case
from mpcsolve import Status, solve_nlp
from mpcsolve.symbolic.tracing import trace_expression


def ours(case: Case) -> tuple[np.ndarray, bool, int]:
    solution = solve_nlp(**case.arguments)
    return solution.x, solution.status is Status.SOLVED, solution.iterations


def ipopt(case: Case) -> tuple[np.ndarray, bool, int]:
    """With its defaults, but for bounds that it may not relax."""
    given, x = case.arguments, casadi.SX.sym("x", len(case.x0))
    functions = {"f": given["f"], "g": given.get("constraints", lambda x: [])}
    problem = {"x": x} | {name: trace_expression(name, function, x) for name, function in functions.items()}
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    solver = casadi.nlpsol(
        "solver", "ipopt", problem, {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    )
    limits = {"lbx": case.lb, "ubx": case.ub, "lbg": given.get("lower"), "ubg": given.get("upper")}
    result = solver(x0=case.x0, **{name: value for name, value in limits.items() if value is not None})
    return result["x"].full().ravel(), solver.stats()["success"], solver.stats()["iter_count"]


if __name__ == "__main__":
    for label, solve in ("mpcsolve", ours), ("IPOPT", ipopt):
        results = {number: solve(case) for number, case in CASES.items()}
        missed = [
            number for number, (x, claims, _) in results.items() if not (claims and CASES[number].is_reached_at(x))
        ]
        halves = [30 - len(set(missed) & set(list(CASES)[start::2])) for start in (0, 1)]
        print(f"{label}: {len(CASES) - len(missed)} of {len(CASES)}; {halves[0]} and {halves[1]} of every second one.")
        print(f"  Median of {np.median([result[2] for result in results.values()]):g} iterations.")
        for number in missed:
            x, claims, _ = results[number]
            case = CASES[number]
            print(f"  {number}: {'ends' if claims else 'fails'} at {case.f(*x):.7g}, for {case.optimum:.7g}")
