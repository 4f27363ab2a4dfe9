"""A linear controller gives the same answer in any units, about any origin, and at any price of an exact penalty.

The problem is solved in units near one, where Clarabel judges it, and again as a user might state it.
"""

from dataclasses import replace

import numpy as np

from mpcsolve import SolverError, Status
from mpcsolve.solvers import AIHS
from tests.generators.random_plants import FEATURES, Case, random_case

CHANGES = "units", "origin", "both", "penalty"
SOLVERS = "auto", "auto", "auto", "interior_point", "interior_point", "active_set", AIHS()
SPREAD, ORIGIN = 9, 1e7
# Plans agree to this share of their size, and a problem this near to the edge of feasibility may go either way.
ACCURACY, EDGE = 1e-4, 1e-5


def problem(seed):
    """A case in units near one."""
    rng = np.random.default_rng([seed, 18])
    features = {name for name in FEATURES if rng.random() < 0.35}
    extra = rng.choice(["dare", "offset_free", "unweighted", ""], p=[0.12, 0.12, 0.16, 0.6])
    features -= {"varying"} if extra else set()
    case = random_case(seed, features, tight=rng.choice([0, 0, 0.15]), may_mix_soft=False)
    params, plant = dict(case.params), dict(case.plant)
    if plant["C"].ndim == 3 and "y" in features:  # its outputs would need another origin at each stage
        case = random_case(seed, features - {"varying"}, tight=0, may_mix_soft=False)
        params, plant = dict(case.params), dict(case.plant)
    if extra == "dare":
        params["Qf"] = "dare"
    elif extra == "offset_free":
        params["offset_free"] = True
    elif extra == "unweighted":
        _leave_signals_unweighted(plant, params, rng)
    x0 = case.x0 + (rng.random() < 0.3) * rng.choice([0.1, 1, 5]) * rng.normal(size=len(case.x0))
    return Case(plant, params, x0, case.step)


def _leave_signals_unweighted(plant, params, rng):
    """The cost sees neither the last states, of which some run by themselves, nor an input that moves only those."""
    nx, nu = plant["B"].shape
    seen, A, B = rng.integers(1, nx + 1), plant["A"].copy(), plant["B"].copy()
    A[:seen, seen:] = 0
    if rng.random() < 0.5 and seen < nx:
        A[-1, :-1] = B[-1] = 0
    R = 10 ** rng.uniform(-2, 1, nu)
    if nu > 1:
        B[:seen, -1] = R[-1] = 0
    if "dt" in plant:
        A -= max(np.linalg.eigvals(A).real.max(), 0) * np.eye(nx)
    else:
        A /= max(np.abs(np.linalg.eigvals(A)).max(), 1)
    plant |= {"A": A, "B": B}
    params |= {"Q": 10 ** rng.uniform(-2, 1, nx) * (np.arange(nx) < seen), "R": R}
    for name in "Qy", "Qf", "R_delta":
        params.pop(name, None)


def about(case, x, u):
    """The same problem for states and inputs that are larger by so much. References without a weight stay away."""
    plant, params, step, N = dict(case.plant), dict(case.params), dict(case.step), case.params["horizon"]
    if "dt" in plant:  # a further disturbance, of one, carries the offset
        plant["E"] = np.column_stack([plant.get("E", np.zeros((len(x), 0))), -plant["A"] @ x - plant["B"] @ u])
        params.setdefault("p", np.zeros((1, plant["E"].shape[1] - 1)))
        for values in params, step:
            values |= {"p": np.column_stack([values["p"], np.ones(len(values["p"]))])} if "p" in values else {}
    else:
        plant["offset"] = plant["offset"] + (x - plant["A"] @ x - plant["B"] @ u)
    origins = {"x": x, "u": u, "y": plant["C"] @ x, "du": 0}
    for signal, weights in ("x", ["Q", "Qf"]), ("u", ["R"]), ("y", ["Qy"]):
        if any(params.get(name) is not None for name in [*weights, "offset_free"]):
            params.setdefault(f"{signal}_ref", np.zeros((1, np.shape(origins[signal])[-1])))
    for values in params, step:
        for name in values:
            if name.endswith(("_min", "_max", "_ref", "_prev")):
                value, origin = values[name], origins[name.split("_")[0]]
                if np.ndim(origin) == 2:
                    value = value[np.minimum(np.arange(N), len(value) - 1)]
                values[name] = value + origin
    moves = [sum(M @ z for M, z in ((c.C, x), (c.D, u)) if M is not None) for c in params["constraints"]]
    params["constraints"] = [
        replace(each, lower=each.lower + move, upper=each.upper + move)
        for each, move in zip(params["constraints"], moves, strict=True)
    ]
    return Case(plant, params, case.x0 + x, step)


def at_price(case, price):
    """With one exact penalty on the limits of either states or outputs, and on the constraints that were soft."""
    params = {name: value for name, value in case.params.items() if not name.startswith("soft")}
    params |= {"soft_l1": price} if ("x_max" in params) != ("y_max" in params) else {}
    params["constraints"] = [
        replace(each, soft=None, soft_l1=price) if each.soft or each.soft_l1 else each for each in params["constraints"]
    ]
    return replace(case, params=params)


def stepped(case, **choices):
    """The solution of a step, which takes the fast path if it can."""
    mpc = case.controller(**choices)
    try:
        u = mpc.step(case.x0, **case.step)
    except SolverError as error:
        return error.solution
    assert np.array_equal(u, mpc.solution_.u[0])
    return mpc.solution_


def restated(seed):
    """The case, the same as the user states it, and the way back from that one's (x, u)."""
    rng, change, case = np.random.default_rng([seed, 19]), CHANGES[seed % len(CHANGES)], problem(seed)
    model = case.model
    counts = model.n_states, model.n_inputs, model.n_outputs, ()
    spread = SPREAD * (change in ("units", "both") or (change == "penalty" and rng.random() < 0.5))
    sizes = [10 ** rng.uniform(-spread, spread, count) for count in counts]
    far = ORIGIN * (change in ("origin", "both"))
    x, u = (far * rng.choice([-1, 0, 1], count) * rng.uniform(0.5, 1, count) for count in counts[:2])
    stated = about(case, x, u) if far else case
    if change == "penalty":
        case, stated = at_price(case, 1e5), at_price(case, 10 ** rng.uniform(10, 16))
    return case, stated.in_units(*sizes), lambda plan: (plan.x / sizes[0] - x, plan.u / sizes[1] - u)


def judge(seed, **choices):
    """Return the status, and what is wrong with it if anything."""
    choices = {"solver": SOLVERS[seed % len(SOLVERS)]} | choices
    case, stated, way_back = restated(seed)
    try:
        plain = stepped(case, **choices)
    except ValueError as refusal:
        assert "stabilise" in str(refusal)
        return "REFUSED", ""
    found, is_penalty = stepped(stated, **choices), CHANGES[seed % len(CHANGES)] == "penalty"
    # The oracle knows neither the infinite horizon nor the offset-free target, but it knows their limits.
    is_known = not (isinstance(case.params.get("Qf"), str) or "offset_free" in case.params)
    oracle = (case if is_known else replace(case, params=case.params | {"Qf": None})).oracle
    name = found.status.name
    if found.status is Status.SOLVED:
        x, u = way_back(found)
        violation = oracle.evaluate(case.x0, x, u, **case.given)[1]
        if not violation <= 1e-6 * max(1, np.abs(x).max()) + 1e-13 * np.abs(u).max():
            return name, f"wrong: violation {violation:.1e}"
    if Status.INFEASIBLE in (plain.status, found.status) or found.status is not plain.status:
        widening = oracle.least_widening(case.x0, **case.given)
        if found.status is Status.INFEASIBLE and widening < -1e-8:
            return name, f"wrong: the limits leave room of {-widening:.1e}"
        # The active-set method alone may fail where rows are nearly dependent, and that hangs on rounding.
        may_fail = choices["solver"] == "active_set" or plain.status not in (Status.SOLVED, Status.INFEASIBLE)
        is_changed = found.status is not plain.status and abs(widening) > EDGE and not may_fail
        return name, f"{plain.status.name} in plain units" if is_changed else ""
    if found.status is not Status.SOLVED:
        return name, ""
    return name, _fault_of_plan(case, oracle, plain, x, u, is_known, is_penalty)


def cost_norm(oracle, x, u):
    """Plans are compared in the norm of the cost's Hessian, which sees just the part that is unique."""
    z = np.concatenate([x.ravel(), u.ravel()])
    return np.sqrt(abs(z @ oracle.H @ z + (oracle.M @ z) @ oracle.W @ (oracle.M @ z)))


def _fault_of_plan(case, oracle, plain, x, u, is_known, is_penalty):
    if is_known:
        best = oracle.solve(case.x0, **case.given)
        if best.status == "Solved" and not plain.cost <= best.cost * (1 + 1e-5) + 1e-8:
            return f"wrong: cost {plain.cost:.9g} in plain units, against Clarabel's {best.cost:.9g}"
    size = 1 + cost_norm(oracle, plain.x, plain.u)
    distance = cost_norm(oracle, x - plain.x, u - plain.u) / size
    if distance <= ACCURACY:
        return ""
    if is_penalty:  # the lower price is not exact if the higher one buys a smaller violation
        free = at_price(replace(case, params=oracle.params), 0.0).oracle
        free.is_soft = oracle.is_soft
        paid = [
            oracle.evaluate(case.x0, *plan, **case.given)[0] - free.evaluate(case.x0, *plan, **case.given)[0]
            for plan in ((x, u), (plain.x, plain.u))
        ]
        if paid[0] < paid[1] - 1e-7:
            return ""
    # Half the squared distance from the optimum is at most the gap, so such a move is within the tolerance.
    is_within_gap = distance * size <= 2 * np.sqrt(2 * plain.gap * abs(plain.cost))
    return "wrong: " * (not is_within_gap) + f"the plan has moved by {distance:.1e}"
