"""Linear problems whose data vary, under every solver and backend and as scenario trees, against Clarabel.

The limits and costs are given to the constructor, or to a step that follows some with quite other ones. Some
problems have no weights, and some are posed in other units.
"""

import contextlib
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from mpcsolve import LinearModel, MPCController, ScenarioTree, SolverError, Status
from mpcsolve.backends import CliqueTree
from mpcsolve.solvers import AIHS, IHS, SQP, NonlinearInteriorPoint
from mpcsolve.solvers.registry import EXACT_BACKENDS
from tests.generators.random_plants import FEATURES
from tests.generators.varying_data import ByStep, by_step, scrambled, varying_case
from tests.oracles.linear_oracle import held_stages, solve_tree

CHAINS = (
    *({"solver": solver, "backend": backend} for solver in ("auto", "interior_point") for backend in EXACT_BACKENDS),
    *({"solver": solver} for solver in ("active_set", "aihs", "rti", SQP(), NonlinearInteriorPoint())),
    {"solver": IHS(segment=9)},
    {"solver": AIHS(segment=3, polish_iterations=2)},
    {"backend": "lagged_riccati"},
    {"backend": "jacobi"},
)
TREES = {}, {"solver": "interior_point", "backend": CliqueTree(threads=2)}, {"backend": "sparse_lu"}


def _plan(case, model, options, rng):
    given = by_step(case) if rng.random() < 0.7 else ByStep(model, case.params, case.step)
    mpc = MPCController(**given.params, **options).fit(model)
    for _ in range(rng.integers(3) * ("limits" in given.step)):
        with contextlib.suppress(SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of a real-time iteration
            mpc.step(case.x0, **scrambled(given.step, rng))
    past = np.tile(case.step["u_prev"], (max(case.model._lag.depth, 1), 1))
    return mpc.solve(case.x0, **given.step | {"u_prev": past})


def _plan_in_units(case, options, rng):
    model, width = case.model, 5 * (rng.random() < 0.5)
    x, u, y, (cost,) = (
        10 ** rng.uniform(-width, width, n) for n in (model.n_states, model.n_inputs, model.n_outputs, 1)
    )
    posed = case.in_units(x, u, y, cost)
    plan = _plan(posed, posed.model, options, rng)
    return SimpleNamespace(status=plan.status, x=plan.x / x, u=plan.u / u, cost=plan.cost / cost, gap=plan.gap)


def _perhaps_without_weights(case, rng):
    if "u_cost" not in case.params or rng.random() < 0.6:
        return case
    weights = "Q", "Qf", "R", "Qy", "R_delta"
    return replace(case, params={name: value for name, value in case.params.items() if name not in weights})


def _tree_about(case, rng):
    """The limits suit the first model. The other is near it, and may leave no plan."""
    names = sorted(case.plant.keys() - {"delay"})
    other = case.plant | {name: case.plant[name] + 0.01 * rng.normal(size=case.plant[name].shape) for name in names}
    depth = int(min(rng.integers(1, 4), case.params["horizon"]))
    return ScenarioTree([case.model, LinearModel(**other)], [0.7, 0.3], robust_horizon=depth)


def _fault_in_tree(case, tree, plan):
    answer = solve_tree(tree, case.params, case.x0, **case.given)
    if answer.status not in ("Solved", "PrimalInfeasible"):
        return f"Clarabel ended with {answer.status}"
    if (plan.status is Status.SOLVED) != (answer.status == "Solved"):
        return f"wrong {plan.status.name}"
    if plan.status is Status.INFEASIBLE:
        return ""
    u = plan.scenarios.u
    held = held_stages(case.params.get("control_horizon"), case.params["horizon"])
    if not np.allclose(u[:, held], u[:, held - 1], atol=1e-7):
        return "wrong inputs, which are not held"
    return _fault_in_cost(plan.cost, answer.cost, plan)


def _fault_in_chain(case, plan):
    oracle = case.oracle
    if plan.status is Status.INFEASIBLE:
        return "wrong INFEASIBLE"
    cost, violation = oracle.evaluate(case.x0, plan.x, plan.u, **case.given)
    if not violation < 1e-6 * (1 + np.abs(plan.x).max()):
        return f"wrong plan, by {violation:.1e}"
    answer = oracle.solve(case.x0, **case.given)
    least = min(answer.cost, cost) if answer.status == "Solved" else cost
    return _fault_in_cost(plan.cost, cost, plan) or _fault_in_cost(cost, least, plan)


def _fault_in_cost(cost, expected, plan):
    """An approximate plan may be as far off as its gap says."""
    share = max(1e-5, plan.gap if plan.status is Status.APPROXIMATE else 0.0)
    is_near = abs(cost - expected) <= share * abs(expected) + 1e-6 * (1 + np.abs(plan.x).max())
    return "" if is_near else f"wrong cost {cost:.9g}, beside {expected:.9g}"


def judge(seed, options=None):
    rng = np.random.default_rng([seed, 22])
    place = seed % len(CHAINS + TREES)
    options = options or (CHAINS + TREES)[place]
    if is_tree := place >= len(CHAINS):
        features = [name for name in FEATURES if rng.random() < 0.4 and name not in ("fraction", "varying")]
        case = _perhaps_without_weights(varying_case(seed, features=features), rng)
        tree = _tree_about(case, rng)
        plan = _plan(case, tree, options, rng)
    else:
        case = _perhaps_without_weights(varying_case(seed), rng)
        plan = _plan_in_units(case, options, rng)
    is_solved = plan.status is (Status.APPROXIMATE if options.get("solver") == "rti" else Status.SOLVED)
    if is_solved or plan.status is Status.INFEASIBLE:
        fault = _fault_in_tree(case, tree, plan) if is_tree else _fault_in_chain(case, plan)
    else:
        fault = f"failed with {plan.status.name}"
    return "SOLVED" if is_solved else plan.status.name, fault and f"{fault} ({'tree, ' * is_tree}{options})"
