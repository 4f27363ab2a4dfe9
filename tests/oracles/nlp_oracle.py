"""The controller's problem, written out from its definition for IPOPT. It uses nothing of the package.

A function here is `f(x, u, p, m)`, where `m` is the module that has its sines and roots: NumPy or CasADi.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi
import numpy as np

import mpcsolve
from tests.oracles.linear_oracle import held_stages, limit_rows, matrices, matrix, per_stage


@dataclass
class Rows:
    g: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    stages: str = "states"  # or "inputs" or "terminal"
    soft: Any = None
    soft_l1: Any = None


@dataclass
class Cost:
    function: Any
    stages: str = "states"
    weight: Any = None  # a matrix makes it a least-squares cost


@dataclass
class Case:
    f: Any
    x0: Any
    n_inputs: int
    dt: float
    horizon: int
    settings: dict
    integrator: str = "rk4"
    substeps: int = 1
    rows: list = field(default_factory=list)
    costs: list = field(default_factory=list)
    p: Any = ()

    def model(self):
        n_params = np.atleast_2d(self.p).shape[1]
        options = {"dt": self.dt, "integrator": self.integrator, "substeps": self.substeps, "n_params": n_params}
        return mpcsolve.NonlinearModel(_in_numpy(self.f), len(self.x0), self.n_inputs, **options)

    def controller(self, **overrides):
        constraints = [
            mpcsolve.NonlinearConstraint(
                _in_numpy(r.g), r.lower, r.upper, terminal=r.stages == "terminal", soft=r.soft, soft_l1=r.soft_l1
            )
            for r in self.rows
        ]
        costs = [
            mpcsolve.NonlinearCost(_in_numpy(c.function), terminal=c.stages == "terminal")
            if c.weight is None
            else mpcsolve.LeastSquaresCost(_in_numpy(c.function), c.weight, terminal=c.stages == "terminal")
            for c in self.costs
        ]
        settings = {"constraints": constraints, "costs": costs, "p": self.p if np.size(self.p) else None}
        return mpcsolve.MPCController(self.horizon, **settings | self.settings | overrides).fit(self.model())

    def integrate(self, x, u, p, h):
        def f(x):
            return _column(self.f(x, u, p, casadi))

        name, h = self.integrator.removeprefix("reverse_"), h / self.substeps
        for _ in range(self.substeps):
            k1 = f(x)
            if name == "discrete":
                x = k1
            elif name == "euler":
                x = x + h * k1
            elif name == "heun":
                x = x + h / 2 * (k1 + f(x + h * k1))
            else:
                k2 = f(x + h / 2 * k1)
                k3 = f(x + h / 2 * k2)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3))
        return x

    @cached_property
    def ipopt(self):
        return Ipopt(self)


def _in_numpy(function):
    return lambda x, u, p=(): function(x, u, p, np)


def _column(values):
    return casadi.vertcat(*values) if isinstance(values, list) else values


class Ipopt:
    """If it `is_warm`, each solve starts near the end of the central path, from the last one's multipliers."""

    def __init__(self, case, is_warm=False):
        N, nx, nu, given = case.horizon, len(case.x0), case.n_inputs, case.settings
        self.case, self.opti = case, (opti := casadi.Opti())
        self.x, self.u = x, u = opti.variable(nx, N), opti.variable(nu, N)
        self.x0, self.x_ref = opti.parameter(nx), opti.parameter(nx)
        x, rows = casadi.horzcat(self.x0, x), np.atleast_2d(case.p)
        p = [rows[min(k, len(rows) - 1)] for k in range(N)]

        def vector(name, size, default):
            value = np.broadcast_to(np.array(given.get(name), object), size)
            return np.array([default if entry is None else entry for entry in value], float)

        self.u_ref, self.limits = vector("u_ref", nu, 0), (vector("u_min", nu, -np.inf), vector("u_max", nu, np.inf))
        Q, R = vector("Q", nx, 0), vector("R", nu, 0)
        Qf = vector("Qf", nx, 0) if "Qf" in given else Q
        self.cost = 0
        for k in range(N):
            self.cost += casadi.dot((Qf if k == N - 1 else Q) / 2, (x[:, k + 1] - self.x_ref) ** 2)
            self.cost += casadi.dot(R / 2, (u[:, k] - self.u_ref) ** 2)
            if case.integrator.startswith("reverse"):
                opti.subject_to(x[:, k] == case.integrate(x[:, k + 1], u[:, k], p[k], -case.dt))
            else:
                opti.subject_to(x[:, k + 1] == case.integrate(x[:, k], u[:, k], p[k], case.dt))
            self.limit(u[:, k], *self.limits)
            bounds = vector("x_min", nx, -np.inf), vector("x_max", nx, np.inf)
            self.limit(x[:, k + 1], *bounds, given.get("soft"), given.get("soft_l1"))
            for each in case.rows + case.costs:
                if each.stages != "terminal" or k == N - 1:
                    arguments = x[:, k + (each.stages != "inputs")], u[:, k], p[k], casadi
                    if isinstance(each, Rows):
                        self.limit(_column(each.g(*arguments)), each.lower, each.upper, each.soft, each.soft_l1)
                    else:
                        value = _column(each.function(*arguments))
                        self.cost += value if each.weight is None else casadi.bilin(each.weight, value) / 2
        opti.minimize(self.cost)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0, "max_iter": 3000}
        shared = {"expand": True, "print_time": False, "detect_simple_bounds": True, "show_eval_warnings": False}
        self.is_warm = is_warm
        if is_warm:
            pushes = "bound_push", "slack_bound_push", "mult_bound_push"
            options |= {"warm_start_init_point": "yes", "mu_init": 1e-9} | {f"warm_start_{n}": 1e-9 for n in pushes}
            shared["oracle_options"] = {"cse": True}
        opti.solver("ipopt", shared, options)

    def limit(self, values, lower, upper, soft=None, soft_l1=None):
        size = values.numel()
        for i, low, high in zip(range(size), np.broadcast_to(lower, size), np.broadcast_to(upper, size), strict=True):
            if low == high and not (soft or soft_l1):
                self.opti.subject_to(values[i] == low)
                continue
            for sign, limit in (1, high), (-1, -low):
                if np.isfinite(limit) and (soft or soft_l1):
                    violation = self.opti.variable()
                    self.opti.subject_to([violation >= 0, sign * values[i] - violation <= limit])
                    self.cost += 0.5 * (soft or 0) * violation**2 + (soft_l1 or 0) * violation
                elif np.isfinite(limit):
                    self.opti.subject_to(values[i] <= limit if sign > 0 else values[i] >= -limit)

    def solve(self, x0, x_ref=None, start=None):
        """The cost, x and u, from the controller's cold start or from the plan (x, u) in `start`."""
        opti, N = self.opti, self.case.horizon
        x_ref = self.case.settings.get("x_ref", 0) if x_ref is None else x_ref
        opti.set_value(self.x0, x0)
        opti.set_value(self.x_ref, np.broadcast_to(x_ref, len(x0)))
        x, u = start or (np.tile(x0, (N + 1, 1)), np.tile(self.u_ref.clip(*self.limits), (N, 1)))
        opti.set_initial(self.x, x[1:].T)
        opti.set_initial(self.u, u.T)
        found = opti.solve()
        if self.is_warm:
            opti.set_initial(found.value_variables())
            opti.set_initial(opti.lam_g, found.value(opti.lam_g))
        x, u = (np.reshape(found.value(each), each.shape).T for each in (self.x, self.u))
        return found.value(self.cost), np.vstack([x0, x]), u


class ByStage:
    """The problem for a controller's `params`, all of which may vary by stage, with rates, outputs, blocks and a delay.

    Of the `case` only the plant counts. The `output` takes (x, m), and the function of a constraint (x, u).
    `past` has the inputs so far, newest first, and its last row is held.
    """

    def __init__(self, case, params, x0, past, output=None, delay=0.0):
        N, nx, nu, get = params["horizon"], len(x0), case.n_inputs, params.get
        self._moves = np.setdiff1d(np.arange(N), held_stages(get("control_horizon"), N))
        states, moves = casadi.SX.sym("x", nx, N), casadi.SX.sym("u", nu, len(self._moves))
        self._z = casadi.veccat(states, moves)
        x = [casadi.SX(x0), *casadi.horzsplit(states)]
        y = [_column(output(each, casadi)) if output else each for each in x[1:]]
        past = np.atleast_2d(past)

        def u(k):
            if k < 0:
                return casadi.SX(past[min(-k, len(past)) - 1])
            return moves[:, np.searchsorted(self._moves, k, "right") - 1]

        self._rows = []  # values, lower and upper limits, and the two penalties
        whole, fraction = int(delay / case.dt + 1e-9), (delay / case.dt + 1e-9) % 1 - 1e-9
        for k in range(N):
            parts = [(u(k - whole - 1), fraction)] * bool(fraction > 1e-6) + [(u(k - whole), 1 - fraction)]
            way = -1 if case.integrator.startswith("reverse") else 1
            start, end = x[k : k + 2][::way]
            for acting, share in parts[::way]:
                start = case.integrate(start, acting, (), float(way * share * case.dt))
            self._limit([start - end], 0, 0)

        inputs, rates = [u(k) for k in range(N)], [u(k) - u(k - 1) for k in range(N)]
        self._cost = 0
        for name, weight, values in ("x", "Q", x[1:]), ("u", "R", inputs), ("y", "Qy", y), ("du", "R_delta", rates):
            size = values[0].numel()
            weights = matrices(get(weight), size, N)
            weights[-1] = matrix(params["Qf"], nx) if name == "x" and "Qf" in params else weights[-1]
            references, prices = (per_stage(get(f"{name}_{kind}"), N, size) for kind in ("ref", "cost"))
            for value, W, reference, price in zip(values, weights, references, prices, strict=True):
                self._cost += casadi.bilin(casadi.DM(W), value - reference) / 2 + casadi.dot(casadi.SX(price), value)
            penalties = (get("soft"), get("soft_l1")) if name in "xy" else ()
            self._limit(values, get(f"{name}_min"), get(f"{name}_max"), *penalties)
        for each in get("constraints", ()):
            self._limit(_constraint_values(each, x, inputs), each.lower, each.upper, each.soft, each.soft_l1)

    def _limit(self, values, lower, upper, soft=None, soft_l1=None):
        given = (lower, -np.inf), (upper, np.inf), (soft, 0), (soft_l1, 0)
        numbers = [limit_rows(value, values[0].numel(), missing, len(values)).ravel() for value, missing in given]
        self._rows.append((casadi.vertcat(*values), *numbers))

    def _stacked(self):
        values, *numbers = zip(*self._rows, strict=True)
        return casadi.vertcat(*values), *map(np.concatenate, numbers)

    def _point(self, x, u):
        return np.append(x[1:], u[self._moves])

    def evaluate(self, x, u):
        """The cost of a plan, and its largest violation of the dynamics, the blocks and the hard limits."""
        values, lower, upper, soft, soft_l1 = self._stacked()
        cost, values = (
            each.full().ravel() for each in casadi.Function("f", [self._z], [self._cost, values])(self._point(x, u))
        )
        excess = np.maximum(np.maximum(values - upper, lower - values), 0)
        changes = np.delete(np.diff(u, axis=0, prepend=u[:1]), self._moves, axis=0)
        violation = max(excess[soft + soft_l1 == 0].max(), np.abs(changes).max(initial=0))
        return cost[0] + soft @ excess**2 / 2 + soft_l1 @ excess, violation

    def least_cost_near(self, x, u, radius=0.02):
        """Among the plans within this distance of that one. NaN if IPOPT fails."""
        values, lower, upper, soft, soft_l1 = self._stacked()
        is_limited, is_soft = np.isfinite(lower) | np.isfinite(upper), soft + soft_l1 > 0
        gives = np.flatnonzero(is_limited & is_soft)
        above, below = casadi.SX.sym("s", len(gives)), casadi.SX.sym("s", len(gives))
        cost = self._cost + casadi.dot(above**2 + below**2, soft[gives] / 2) + casadi.dot(above + below, soft_l1[gives])
        for place, row in enumerate(gives.tolist()):
            values[row] += below[place] - above[place]
        # Equal limits may repeat each other, which IPOPT takes only as inequalities. The dynamics come first.
        slack = 1e-10 * (np.arange(len(lower)) >= x[1:].size)
        problem = {"x": casadi.vertcat(self._z, above, below), "f": cost, "g": values[np.flatnonzero(is_limited)]}
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0, "max_iter": 300}
        solver = casadi.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": options})
        z, none = self._point(x, u), np.zeros(2 * len(gives))
        found = solver(
            x0=np.append(z, none),
            lbx=np.append(z - radius, none),
            ubx=np.append(z + radius, none + np.inf),
            lbg=(lower - slack)[is_limited],
            ubg=(upper + slack)[is_limited],
        )
        return float(found["f"]) if solver.stats()["success"] else np.nan


def _constraint_values(constraint, x, u):
    """At each of its stages."""
    if isinstance(constraint, mpcsolve.NonlinearConstraint):
        if casadi.depends_on(_column(constraint.g(x[1], probe := casadi.SX.sym("u", u[0].numel()))), probe):
            return [_column(constraint.g(*pair)) for pair in zip(x, u, strict=False)]
        return [_column(constraint.g(each, None)) for each in x[-1 if constraint.terminal else 1 :]]

    def times(stack, signals):
        stack = np.reshape(stack, (-1, *np.atleast_2d(stack).shape[-2:]))
        return [casadi.DM(stack[min(k, len(stack) - 1)]) @ each for k, each in enumerate(signals)]

    if constraint.D is None:
        return times(constraint.C, x[-1 if constraint.terminal else 1 :])
    on_states = [0] * len(u) if constraint.C is None else times(constraint.C, x[:-1])
    return [first + second for first, second in zip(on_states, times(constraint.D, u), strict=True)]
