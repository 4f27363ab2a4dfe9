"""A controller with linear costs gives the optimum in any units, about any origin, and at any scale of its prices.

HiGHS judges a linear program in units near one, and Clarabel any other. The controller gets it as a user might state
it. Mostly its constructor has costs of zero, and it has taken a step at quite other prices before. Sometimes its
bounds too come with the step, and those of the constructor have nothing to do with its units.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mpcsolve import MPCController, SolverError, Status
from tests.generators.priced_problems import KINDS, priced_case
from tests.generators.varying_data import BOUNDS
from tests.properties.linear_units import about

SOLVERS = "auto", "interior_point", "active_set"
COSTS = "x_cost", "u_cost"
SPREAD, ORIGIN = 9, 1e6
# Costs agree to this share of what is at stake, and a problem this near to the edge of feasibility may go either way.
ACCURACY, EDGE = 2e-6, 1e-5


def restated(case, rng):
    """The case as a user states it, and the way back from that one's (x, u)."""
    model = case.model
    counts = model.n_states, model.n_inputs, model.n_outputs, ()
    spread = rng.choice([0, SPREAD])
    sizes = [10 ** rng.uniform(-spread, spread, count) for count in counts]
    far = rng.choice([0, 0, 300, ORIGIN])
    x, u = (far * rng.choice([-1, 0, 1], count) * rng.uniform(0.5, 1, count) for count in counts[:2])
    stated = (about(case, x, u) if far else case).in_units(*sizes)
    costs = {
        name: case.params[name] * sizes[3] / size
        for name, size in zip(COSTS, sizes, strict=False)
        if name in case.params
    }
    return replace(stated, params=stated.params | costs), lambda plan: (plan.x / sizes[0] - x, plan.u / sizes[1] - u)


def stepped(case, rng, **choices):
    costs = {name: case.params[name] for name in COSTS if name in case.params and rng.random() < 0.8}
    bounds = {name: case.params[name] for name in BOUNDS if name in case.params} if rng.random() < 0.3 else {}
    unrelated = {
        name: np.where(np.isfinite(rows).any(axis=0), 7.0, np.inf) * (1 if name.endswith("max") else -1)
        for name, rows in bounds.items()
    }
    mpc = MPCController(**case.params | dict.fromkeys(costs, 0.0) | unrelated | choices).fit(case.model)
    if rng.random() < 0.5:
        factor = rng.choice([0, 1, -1, 1e-9, 1e9])
        with contextlib.suppress(SolverError):
            mpc.step(case.x0, **case.step, **{name: factor * rows for name, rows in costs.items()})
    try:
        mpc.step(case.x0, **case.step, **costs, **bounds)
    except SolverError as error:
        return error.solution
    return mpc.solution_


def _highs(q, rows, equal_to, at_most, bounds=(None, None)):
    count = len(equal_to)
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    return linprog(q, rows[count:], at_most, rows[:count], equal_to, bounds, options=options)


def best_plan(case):
    """The (x, u) of the optimum, or None."""
    oracle = case.oracle
    target, P, q, blocks, equal_to, at_most = oracle.pose(case.x0, **case.given)
    if P.count_nonzero():
        answer = oracle.solve(case.x0, **case.given)
        return (answer.x, answer.u) if answer.status == "Solved" else None
    result = _highs(q, sparse.bmat(blocks, format="csr"), equal_to, at_most)
    return oracle.split(result.x[: oracle.n] + target) if result.status == 0 else None


def steepest_ray(case):
    """The least slope of the cost along directions of size one that nothing stops. Negative if it is unbounded."""
    _, P, q, blocks, equal_to, at_most = case.oracle.pose(case.x0, **case.given)
    rows = sparse.vstack([P / (abs(P).max() or 1), sparse.bmat(blocks)], format="csr")
    return _highs(q, rows, np.zeros(len(q) + len(equal_to)), 0 * at_most, (-1, 1)).fun


def fault_of(case, status, x, u):
    """What is wrong with this outcome, if anything."""
    oracle = case.oracle
    if status in (Status.SOLVED, Status.UNBOUNDED):
        cost, violation = oracle.evaluate(case.x0, x, u, **case.given)
        size = max(1, np.abs(x).max(), np.abs(u).max())
        if not violation <= 1e-6 * size:
            return f"wrong: violation {violation:.1e}"
    if status is Status.UNBOUNDED:
        return "" if steepest_ray(case) < 0 else "wrong: it has no ray"
    if status is not Status.SOLVED:
        widening = oracle.least_widening(case.x0, **case.given)
        if status is Status.INFEASIBLE:
            return f"wrong: the limits leave room of {-widening:.1e}" if widening < -1e-8 else ""
        return "" if 0 < widening < EDGE else "undecided"
    best = best_plan(case)
    if best is None:
        return "wrong: it has a ray" if steepest_ray(case) < -1e-6 else ""
    least = oracle.evaluate(case.x0, *best, **case.given)[0]
    paid = oracle.q @ np.concatenate([each.ravel() for each in best])
    # A far origin leaves the plan nine digits, and a penalty charges for the rest.
    at_stake = abs(least - paid) + (np.abs(oracle.q).max() or 1) * size + 1e-2 * oracle.l1.sum()
    return "" if cost - least <= ACCURACY * at_stake else f"wrong: cost {cost:.9g} against {least:.9g}"


def judge(seed, **choices):
    """Return the status, and what is wrong with it if anything."""
    rng, kind = np.random.default_rng([seed, 22]), KINDS[seed % len(KINDS)]
    choices = {"solver": SOLVERS[seed % len(SOLVERS)]} | choices
    case = priced_case(seed, kind)
    stated, way_back = restated(case, rng)
    found = stepped(stated, rng, **choices)
    fault = fault_of(case, found.status, *way_back(found))
    return found.status.name, fault and f"{fault} ({kind}, {choices['solver']})"
