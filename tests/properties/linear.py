"""Linear controllers on random problems of five kinds, judged by Clarabel and by direct evaluation."""

import itertools
from dataclasses import replace

import numpy as np

from mpcsolve import LinearConstraint, Status
from tests.generators.random_plants import random_case
from tests.oracles.linear_oracle import multipliers_of

KINDS = "ordinary", "infeasible", "barely feasible", "degenerate", "badly scaled"
TOL = 1e-6


def problem(seed):
    """A case in units near one, and the sizes of (x, u, y, cost) in which the controller gets it."""
    rng, kind = np.random.default_rng([seed, 20_000]), KINDS[seed % 5]
    case = random_case(seed, tight=0.9 if kind == "degenerate" else 0.15, may_mix_soft=False)
    if kind == "infeasible" or (kind == "badly scaled" and rng.random() < 0.3):
        case = replace(case, x0=case.x0 + rng.choice([0.1, 1, 5]) * rng.normal(size=len(case.x0)))
    if kind in ("infeasible", "barely feasible"):
        case = replace(case, params={name: value for name, value in case.params.items() if not name.startswith("soft")})
    if kind == "barely feasible":
        case = _at_the_edge(case, rng)
    if kind == "degenerate":
        case = _degenerate(case, rng)
    model, spread = case.model, 6 * (kind == "badly scaled")
    return case, [10 ** rng.uniform(-spread, spread, n) for n in (model.n_states, model.n_inputs, model.n_outputs, ())]


def _at_the_edge(case, rng):
    """Move the state and output bounds to where a plan just exists, or just does not."""
    params = {"x_min": -np.ones(len(case.x0)), "x_max": np.ones(len(case.x0))} | case.params
    widening = replace(case, params=params).oracle.least_widening(case.x0, ("x", "y"), **case.given)
    if not np.isfinite(widening):
        return case
    widening += rng.choice([1e-2, 1e-4, 1e-6, 1e-8, 0, -1e-8, -1e-6, -1e-4])
    for name in {"x", "y"} & {name.removesuffix("_max") for name in params}:
        upper = params[f"{name}_max"] = params[f"{name}_max"] + widening
        params[f"{name}_min"] = np.minimum(params[f"{name}_min"] - widening, upper)
    return replace(case, params=params)


def _degenerate(case, rng):
    """Repeat rows, restate bounds as rows, add an empty row, and put a limit just where the optimum is."""
    model, params, rows = case.model, case.params, list(case.params["constraints"]) * 2
    if "u_min" in params:
        rows.append(LinearConstraint(None, 3 * np.eye(model.n_inputs), 3 * params["u_min"], 3 * params["u_max"]))
    rows.append(LinearConstraint(np.zeros((1, model.n_states)), upper=0))
    answer, C = case.oracle.solve(case.x0, **case.given), rng.normal(size=(2, model.n_states))
    if answer.status == "Solved":
        rows.append(LinearConstraint(C, upper=(answer.x[1:] @ C.T).max(axis=0)))
    return replace(case, params=params | {"constraints": rows})


def judge(seed, **choices):
    case, (x, u, y, cost) = problem(seed)
    scaled, oracle = case.in_units(x, u, y, cost), case.oracle
    solution = scaled.controller(**choices).solve(scaled.x0, **scaled.step)
    fault = ""
    if solution.status is Status.SOLVED:
        sizes = itertools.chain([u, u, x, y], itertools.repeat(1))
        multipliers = [part * size / cost for part, size in zip(multipliers_of(solution), sizes, strict=False)]
        fault = _fault_of_plan(case, solution.x / x, solution.u / u, solution.cost / cost, multipliers)
    elif solution.status is Status.INFEASIBLE:
        widening = oracle.keep_only(solution.conflict).least_widening(case.x0, **case.given)
        fault = "" if widening > 0 else f"the limits that it names leave room of {-widening:.1e}"
    if fault:
        return solution.status.name, f"wrong: {fault} ({KINDS[seed % 5]})"
    is_decided = solution.status in (Status.SOLVED, Status.INFEASIBLE)
    return solution.status.name, "" if is_decided else f"undecided ({KINDS[seed % 5]})"


def _fault_of_plan(case, x, u, claimed, multipliers):
    """The plan must be feasible and have the cost claimed, and Clarabel must find no cheaper one.

    At the edge of feasibility Clarabel may find none at all. The multipliers must then prove the plan optimal.
    """
    oracle = case.oracle
    cost, violation = oracle.evaluate(case.x0, x, u, **case.given)
    size = max(1, np.abs(x).max(), np.abs(u).max())
    if not violation <= TOL * size:
        return f"violation {violation:.1e}"
    if not abs(claimed - cost) <= TOL * cost + 1e-9:
        return f"cost {cost:.9g}, claimed as {claimed:.9g}"
    answer = oracle.admit(case.x0, x, u, **case.given).solve(case.x0, **case.given)
    with np.errstate(all="ignore"):
        best, theirs = oracle.evaluate(case.x0, answer.x, answer.u, **case.given)
    if cost <= best * (1 + 2 * TOL) + 1e-9 and theirs < TOL * size:
        return ""
    error = oracle.optimality_error(case.x0, x, u, multipliers, **case.given)
    if error <= 2 * TOL:
        return ""
    return f"cost {cost:.9g} against {best:.9g}, violations {violation:.1e} and {theirs:.1e}, optimality {error:.1e}"
