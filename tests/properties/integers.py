"""Controllers with whole-valued inputs on random problems, judged by enumeration and by HiGHS."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint as Rows
from scipy.optimize import milp

from mpcsolve import L1Cost, LinearConstraint, LinearModel, MPCController, Status
from tests.oracles.linear_oracle import Oracle, _clarabel, held_stages, limit_rows

KINDS = "quadratic", "linear", "singular"
TOL = 1e-6
_MOST_PLANS = 150


def problem(seed):
    """A model, the parameters, a state and the input before, in units near one."""
    rng, kind = np.random.default_rng([seed, 21_000]), KINDS[seed % 3]

    def may(chance):
        return rng.random() < chance

    nx, nu = rng.integers(1, 4, 2)
    whole = np.sort(rng.choice(nu, rng.integers(1, min(nu, 2) + 1), replace=False))
    N = int(rng.integers(3, 13) if kind == "linear" else rng.integers(2, 7 // len(whole) + 1))
    A, B, C = rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu)), rng.normal(size=(1, nx))
    A *= rng.uniform(0.5, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    x0 = 2 * rng.normal(size=nx)
    if is_lattice := may(0.2):  # plans tie, and lie exactly on their limits
        A, B, C, x0 = np.eye(nx), (2 * B).round() / 10, C.round() + 2, x0.round() / 10
    model = LinearModel(A, B, C, dt=1, delay=int(may(0.15) and N > 2))

    lower, upper = -rng.uniform(0.2, 2, (N, nu)), rng.uniform(0.2, 2, (N, nu))
    lower[:, whole] = rng.choice([0, 0, 0, -1, 3], len(whole))
    upper[:, whole] = lower[:, whole] + rng.choice([1, 1, 1, 2, 3], len(whole))
    u_prev = lower[0].round()
    if may(0.3):
        lower[:, whole] -= rng.uniform(0, 0.9, (N, len(whole)))
        upper[:, whole] += rng.uniform(-0.5, 0.9, (N, len(whole)))
    rows = slice(None if may(0.4) else 1)
    params = {"horizon": N, "u_min": lower[rows], "u_max": upper[rows], "integer_inputs": whole.tolist()}
    if kind != "linear":
        params |= {"Qy": 10 ** rng.uniform(-1, 1), "y_ref": rng.normal(size=1)}
    if kind == "quadratic":
        params |= {"Q": rng.uniform(0.1, 2, nx), "R": 10 ** rng.uniform(-3, 0, nu), "u_ref": rng.normal(size=nu)}
        params |= {"R_delta": rng.uniform(0, 2, nu)} if may(0.3) else {}
    if kind == "linear" or may(0.4):
        params["u_cost"] = rng.normal(size=(N, nu)).round(0 if is_lattice else 8)
        params |= {"x_cost": 0.3 * rng.normal(size=nx)} if may(0.3) else {}
    if may(0.25):
        params |= {"du_min": -rng.choice([1, 1.5], nu), "du_max": rng.choice([1, 1.5], nu)}
    if may(0.2):
        params["control_horizon"] = [1, 2] if N > 3 and may(0.5) else N - 1

    u = rng.uniform(lower[0], upper[0], (N, nu))
    x = np.array(list(itertools.accumulate(u, lambda x, u: A @ x + B @ u, initial=x0)))[1:]
    for name, values in {"x": x, "y": x @ C.T}.items():
        if may(0.5):
            band = np.array([values.min(axis=0), values.max(axis=0)]) + rng.uniform(-0.2, 1) * np.c_[[-1, 1]]
            params[f"{name}_min"], params[f"{name}_max"] = np.sort(band.round(1 if is_lattice else 8), axis=0)
    if may(0.5):
        params |= {"soft_l1": 10 ** rng.uniform(-1, 3)} if kind == "linear" or may(0.5) else {}
        params |= {"soft": 10 ** rng.uniform(-1, 3)} if kind != "linear" and may(0.6) else {}
    if may(0.2):
        params["costs"] = [L1Cost(rng.normal(size=(1, nx)), rng.normal(size=(1, nu)), weight=rng.uniform(0.1, 2))]
    if may(0.2):
        params["constraints"] = [LinearConstraint(None, np.ones((1, nu)), upper=np.ceil(u.sum(axis=1).mean()))]
    return model, params, x0, u_prev


def in_units(model, params, x, u, y, cost):
    """The same problem with its signals and its cost times these. Whole inputs have no other units."""
    model = LinearModel(
        x[:, None] * model.A / x, x[:, None] * model.B / u, y[:, None] * model.C / x, dt=1, delay=model.delay
    )
    factors = {"Q": cost / x**2, "R": cost / u**2, "R_delta": cost / u**2, "Qy": cost / y**2}
    factors |= {"x_cost": cost / x, "u_cost": cost / u, "y_ref": y, "u_ref": u}
    for name, size in {"u": u, "du": u, "x": x, "y": y}.items():
        factors |= {f"{name}_min": size, f"{name}_max": size}
    scaled = {name: value * factors[name] if name in factors else value for name, value in params.items()}
    scaled["constraints"] = [replace(each, D=each.D / u) for each in params.get("constraints", ())]
    scaled["costs"] = [replace(c, C=c.C / x, D=c.D / u, weight=c.weight * cost) for c in params.get("costs", ())]
    for name, power in ("soft", 2), ("soft_l1", 1):
        if name in params:
            scaled[name] = params[name] * cost / y[0] ** power
    return model, scaled


def _highs(q, columns, blocks, equal_to, at_most):
    lower = np.concatenate([equal_to, np.full(len(at_most), -np.inf)])
    rows = Rows(sparse.bmat(blocks, format="csr"), lower, np.concatenate([equal_to, at_most]))
    is_whole = np.isin(np.arange(len(q)), columns)
    options = {"mip_rel_gap": 1e-9, "presolve": False, "node_limit": 20_000}
    result = milp(q, constraints=rows, integrality=is_whole, bounds=(-np.inf, np.inf), options=options)
    return {0: result.fun, 2: np.inf}.get(result.status)


def _has_plan(model, params, conflict, x0, **step):
    """Within the limits that the conflict names."""
    oracle = Oracle(model, params | {"u_ref": None}).keep_only(conflict)
    _, _, q, *rows = oracle.pose(x0, **step)
    columns = np.arange(oracle.n - oracle.N * oracle.nu, oracle.n).reshape(oracle.N, -1)[:, params["integer_inputs"]]
    return _highs(0 * q, columns, *rows) == 0


def best_cost(model, params, x0, **step):
    """The least cost of a plan with whole inputs: infinite if there is none, and None if they are too many to list."""
    oracle = Oracle(model, params)
    N, nu = oracle.N, oracle.nu
    target, P, q, blocks, equal_to, at_most = oracle.pose(x0, **step)
    is_free = ~np.isin(np.arange(N), held_stages(params.get("control_horizon"), N))
    places = np.arange(N * nu).reshape(N, nu)[is_free][:, params["integer_inputs"]].ravel()
    columns = (N + 1) * oracle.nx + places
    if not P.count_nonzero() and not target.any():
        return _highs(q, columns, blocks, equal_to, at_most)
    lower, upper = (limit_rows(params[name], nu, np.nan, N).ravel()[places] for name in ("u_min", "u_max"))
    choices = [np.arange(np.ceil(least), most + 1e-12) for least, most in zip(lower, upper, strict=True)]
    if np.prod([len(each) for each in choices]) > _MOST_PLANS:
        return None
    blocks = [[sparse.eye(oracle.n, format="csr")[columns], None, None], *blocks]
    blocks = [[sparse.bmat(blocks, format="csc")]]
    best = np.inf
    for values in itertools.product(*choices):
        result = _clarabel(P, q, blocks, np.concatenate([values - target[columns], equal_to]), at_most)
        if str(result.status).endswith("Solved"):
            best = min(best, result.obj_val + oracle.q @ target)
    return best


def judge(seed, **choices):
    model, params, x0, u_prev = problem(seed)
    whole = params["integer_inputs"]
    rng, spread = np.random.default_rng([seed, 21_001]), 6 * (seed % 2)
    x, u, y, cost = (10 ** rng.uniform(-spread, spread, n) for n in (model.n_states, model.n_inputs, 1, ()))
    u[whole] = 1.0
    if "x_min" in params and params.keys() & {"soft", "soft_l1"}:  # one penalty serves states and outputs
        x[:] = y
    scaled_model, scaled = in_units(model, params, x, u, y, cost)
    controller = MPCController(**scaled | choices).fit(scaled_model)
    if seed % 4 > 1 and controller.solve(-x0 * x, u_prev=u_prev * u).status is Status.SOLVED:
        controller.step(-x0 * x, u_prev=u_prev * u)  # another problem's plan to start from
    solution = controller.solve(x0 * x, u_prev=u_prev * u)
    status, kind = solution.status, KINDS[seed % 3]
    if status not in (Status.SOLVED, Status.INFEASIBLE):
        return status.name, f"undecided: {solution.message} ({kind})"
    best = best_cost(model, params, x0, past=u_prev)
    fault = ""
    if status is Status.INFEASIBLE:
        if best is not None and best < np.inf:
            fault = f"a plan costs {best:.9g}"
        elif _has_plan(model, params, solution.conflict, x0, past=u_prev):
            fault = "a plan meets the limits that it names"
    else:
        true, violation = Oracle(model, params).evaluate(x0, solution.x / x, solution.u / u, past=u_prev)
        margin = 2 * TOL * abs(true) + 1e-8
        if (solution.u[:, whole] % 1).any():
            fault = "the inputs are not whole"
        elif violation > TOL * max(1, np.abs(solution.x / x).max()):
            fault = f"violation {violation:.1e}"
        elif abs(solution.cost / cost - true) > margin:
            fault = f"cost {true:.9g}, claimed as {solution.cost / cost:.9g}"
        elif best is not None and true > best + margin:
            fault = f"cost {true:.9g} against {best:.9g}"
    return status.name, fault and f"wrong: {fault} ({kind})"
