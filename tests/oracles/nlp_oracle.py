"""The controller's problem, written out from its definition for IPOPT. It uses nothing of the package.

A function here is `f(x, u, p, m)`, where `m` is the module that has its sines and roots: NumPy or CasADi.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi
import numpy as np

import mpcsolve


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
