"""Nonlinear controllers whose data vary by stage, in a loop whose limits and prices change at every step.

Each step's limits lie around some trajectory from its state, so there is a plan. They are lifted here and there, and
pinch it to equalities. The controller works in other units and origins, and its last plan is judged in plain ones:
it must keep to the plant and the limits, cost what it says, and leave IPOPT nothing better nearby.
"""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np

from mpcsolve import LinearConstraint, MPCController, NonlinearConstraint, NonlinearModel, SolverError, Status
from mpcsolve._base.array_types import held
from tests.generators.random_problems import semidefinite
from tests.generators.varying_data import joined
from tests.oracles.linear_oracle import held_stages
from tests.oracles.nlp_oracle import ByStage, Case

DT = 0.1
# The slopes as functions of (x, u, m), as the oracle takes them, and the numbers of states and inputs.
PLANTS = {
    "pendulum": (lambda x, u, m: [x[1], u[0] - 2 * m.sin(x[0]) - 0.3 * x[1]], 2, 1),
    "oscillator": (lambda x, u, m: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + 2 * u[0]], 2, 1),
    "reactor": (lambda x, u, m: [u[0] - x[0] * m.exp(x[1] / 2), x[0] * m.exp(x[1] / 2) - 2 * x[1] + u[1]], 2, 2),
    "boat": (lambda x, u, m: [u[0] * m.cos(x[2] / 2) + 0.2, u[0] * m.sin(x[2] / 2) + u[1], 2 * u[1] - x[2]], 3, 2),
}
FEATURES = "rates", "outputs", "blocks", "delay", "rule", "ring", "prices", "no weights", "soft", "units", "reverse"
FEATURES += "origin", "jumps"
CHOICES = (
    {},
    {},
    {"solver": "interior_point"},
    {"backend": "jacobi"},
    {"backend": "lagged_riccati"},
    {"hessian": "gauss_newton"},
    {"backend": "parallel_riccati"},
    {"backend": "clique_tree"},
    {"solver": "interior_point", "backend": "tree_reduction"},
)
WEIGHTS = {"Q": "x", "R": "u", "Qy": "y", "R_delta": "du"}


def output(x, m=np):
    return [m.sin(x[0]) + 0.5 * x[1], x[1] + 0.2 * x[0] ** 2]


def ring(x, u):
    return [x[0] ** 2 + x[1] ** 2 + x[0]]


@cache
def _parts(name, integrator, delay):
    """The parameters are the units of x, u, y and the ring, and then the origins of x and u."""
    slopes, nx, nu = PLANTS[name]
    n = nx + nu

    def plain(x, p):
        return x * p[:nx] - p[-n:-nu]

    def f(x, u, p):
        return [slope / p[i] for i, slope in enumerate(slopes(plain(x, p), u * p[nx:n] - p[-nu:], np))]

    def y(x, u, p):
        return [value / p[n + i] for i, value in enumerate(output(plain(x, p)))]

    model = NonlinearModel(f, nx, nu, dt=DT, n_params=2 * n + 3, output=y, integrator=integrator, delay=delay)
    return model, lambda x, u, p: ring(plain(x, p), None)[0] / p[n + 2]


class Loop:
    """`params` are the constructor's, and `draw` gives a step's arguments. Both are in plain units."""

    def __init__(self, seed, features=None):
        self.rng = rng = np.random.default_rng([seed, 21])
        self.has = has = {name for name in FEATURES if rng.random() < 0.35} if features is None else set(features)
        self.name = list(PLANTS)[seed % len(PLANTS)]
        slopes, nx, nu = PLANTS[self.name]
        self.horizon = N = int(rng.choice([4, 8, 15]))
        self.delay = DT * rng.choice([0.4, 2, 2.7]) * ("delay" in has)
        integrator = "reverse_heun" if "reverse" in has else "heun"
        self.case = Case(lambda x, u, p, m: slopes(x, u, m), np.zeros(nx), nu, DT, N, {}, integrator)
        self.model, self._ring = _parts(self.name, integrator, self.delay)
        self.sizes = {"x": nx, "u": nu, "y": 2, "du": nu, "ring": 1, "rule": 2, "cost": 1}
        self.unit = {name: 10 ** (rng.uniform(-6, 6, size) * ("units" in has)) for name, size in self.sizes.items()}
        self.unit["du"] = self.unit["u"]
        self.origin = {name: rng.choice([-1e5, 0, 1e5], self.sizes[name]) * ("origin" in has) for name in "xu"}
        self.bounded = ["u", "y" if "outputs" in has else "x"] + ["du"] * ("rates" in has)
        self.priced = ["x", "u"] * bool(has & {"prices", "no weights"})

        def stack(make):
            return np.array([make() for _ in range(rng.choice([1, 2, N, N]))])

        self.params = params = {"horizon": N, "constraints": [], "u_ref": np.zeros(nu)}
        weighted = ["Q", "R"] + ["Qy"] * ("outputs" in has) + ["R_delta"] * ("rates" in has)
        for name in weighted * ("no weights" not in has):
            size = self.sizes[WEIGHTS[name]]
            params[name] = stack(lambda n=size: np.diag(10 ** rng.uniform(-1, 1, n)) + semidefinite(rng, n, 1))
        for name in self.bounded:
            params[f"{name}_min"], params[f"{name}_max"] = np.full((2, self.sizes[name]), 30.0) * [[-1], [1]]
        params |= {f"{name}_cost": np.zeros(self.sizes[name]) for name in self.priced}
        if "soft" in has:
            params[rng.choice(["soft", "soft_l1"])] = 10 ** rng.uniform(0, 3)
        if "blocks" in has:
            params["control_horizon"] = np.diff(np.unique([0, *rng.integers(1, N + 1, 4)])).tolist()
        if "rule" in has:
            C, D = (stack(lambda n=n: rng.normal(size=(2, n))) for n in (nx, nu))
            params["constraints"].append(LinearConstraint(C, D if rng.random() < 0.5 else None, -30, 30, name="rule"))
        if "ring" in has:
            params["constraints"].append(NonlinearConstraint(ring, -30, 30, name="ring"))

    def draw(self, x0, past, room=1.0):
        """`past` has the inputs so far, newest first. The bounds of the inputs leave so much `room`."""
        rng, N = self.rng, self.horizon
        u = (past[0] + 0.2 * rng.normal(size=(N, len(past[0]))).cumsum(axis=0)).clip(-1.5, 1.5)
        for k in held_stages(self.params.get("control_horizon"), N):
            u[k] = u[k - 1]
        x = self._roll_out(x0, np.vstack([past[::-1], u]))

        def limits(values, lifted=0.3, pinched=0.0, room=1.0):
            margin = room * (0.02 + rng.exponential(0.3, (2, *values.shape)))
            margin[rng.random(margin.shape) < lifted] = np.inf
            margin[:, rng.random(values.shape) < pinched] = 0.0
            return values - margin[0], values + margin[1]

        values = {"x": x[1:], "y": np.transpose(output(x[1:].T)), "du": np.diff(np.vstack([past[0], u]), axis=0)}
        step = {"x_ref": rng.uniform(-1.5, 1.5, len(x0)), "y_ref": rng.uniform(-1, 1, (N, 2)), "limits": {}}
        step["u_min"], step["u_max"] = limits(u, 0.0 if self.priced else 0.3, rng.choice([0, 0.15]), room)
        for name in self.bounded[1:]:
            step[f"{name}_min"], step[f"{name}_max"] = limits(values[name])
        size = 10 ** rng.uniform(-1, 1) if "no weights" not in self.has else 10 ** rng.uniform(-3, 3)
        step |= {f"{name}_cost": size * rng.normal(size=(N, self.sizes[name])) for name in self.priced}
        for each in self.params["constraints"]:
            if each.name == "ring":
                step["limits"]["ring"] = limits(np.transpose(ring(x[1:].T, None)), 0.5)
            else:
                step["limits"]["rule"] = limits(self._rule_at(x[1:] if each.D is None else x[:-1], u))
        return step

    def _rule_at(self, x, u):
        rule = self.params["constraints"][0]
        terms = [(held(M, self.horizon), at) for M, at in ((rule.C, x), (rule.D, u)) if M is not None]
        return sum(M @ at[..., None] for M, at in terms)[:, :, 0]

    def _roll_out(self, x0, sent):
        """By the model itself, which only has to place the limits."""
        x, first = [x0], len(sent) - self.horizon - self.model._lag.whole
        p = 1.0 * (np.arange(self.model.n_params) < len(x0) + sent.shape[1] + 3)
        for k in range(first, first + self.horizon):
            acting = sent[k - self.model._lag.n_acting + 1 : k + 1][::-1].ravel()
            x.append(self.model._follow(x[-1], acting, p))
        return np.array(x)

    def controller(self, **options):
        return MPCController(**self.in_units(self.params), **options).fit(self.model)

    def in_units(self, given):
        """The arguments of the constructor or of a step, as the controller is to have them."""
        unit, origin, cost = self.unit, self.origin, self.unit["cost"][0]
        found = dict(given, p=np.concatenate([*(unit[name] for name in ("x", "u", "y", "ring")), *origin.values()]))
        for name, value in given.items():
            signal, _, kind = name.partition("_")
            if name in WEIGHTS:
                found[name] = value * np.outer(unit[WEIGHTS[name]], unit[WEIGHTS[name]]) / cost
            elif signal == "soft":
                found[name] = value * unit[self.bounded[1]] ** (1 if kind else 2) / cost
            elif kind == "cost":
                found[name] = value * unit[signal] / cost
            elif signal in unit:
                found[name] = (value + origin.get(signal, 0.0)) / unit[signal]
        if "limits" in given:
            found["limits"] = {name: self._limits_in_units(name, pair) for name, pair in given["limits"].items()}
        if "constraints" in given:
            found["constraints"] = [self._constraint_in_units(each) for each in given["constraints"]]
        return found

    def _limits_in_units(self, name, pair):
        shift = self._rule_at(*self.origin.values()) if name == "rule" else 0.0
        return [(side + shift) / self.unit[name] for side in pair]

    def _constraint_in_units(self, each):
        unit = self.unit[each.name]
        lower, upper = self._limits_in_units(each.name, (each.lower, each.upper))
        each = replace(each, lower=lower, upper=upper)
        if each.name == "ring":
            return replace(each, g=self._ring)
        D = None if each.D is None else each.D * self.unit["u"] / unit[:, None]
        return replace(each, C=each.C * self.unit["x"] / unit[:, None], D=D)

    def samples(self, count):
        """The state, the inputs so far and the arguments of each step."""
        rng = self.rng
        x, past = rng.uniform(-0.7, 0.7, self.sizes["x"]), 0.3 * rng.normal(size=(4, self.sizes["u"]))
        for k in range(count):
            is_odd = "jumps" in self.has and k < count - 1
            step = self.draw(x, past, rng.choice([1, 1, 1e-6]) if is_odd else 1.0)
            if is_odd:
                factor = rng.choice([0, 1e-8, 1e-4, 1, 1e4, 1e8])
                step |= {f"{name}_cost": factor * step[f"{name}_cost"] for name in self.priced}
            yield x, past, step
            past = np.vstack([past[0] + 0.1 * rng.normal(size=len(past[0])), past[:-1]])
            x = self._roll_out(x, np.vstack([past[::-1], np.tile(past[0], (self.horizon - 1, 1))]))[1]

    def arguments(self, x, past, step):
        return self.in_units(step | {"x": x, "u_prev": past[: max(self.model._lag.depth, 1)][::-1]})

    def fault(self, plan, x0, past, step):
        """Of a plan that is called a solution."""
        oracle = ByStage(self.case, joined(self.params, step), x0, past, output, self.delay)
        x, u = plan.x * self.unit["x"] - self.origin["x"], plan.u * self.unit["u"] - self.origin["u"]
        stated = plan.cost * self.unit["cost"][0]
        stated -= sum((step[f"{name}_cost"] @ self.origin[name]).sum() for name in self.priced)
        cost, violation = oracle.evaluate(x, u)
        prices = sum(np.abs(step[f"{name}_cost"]).mean() for name in self.priced)
        allowed = 2e-5 * (abs(cost) + prices)
        if not violation < 1e-5:
            return f"wrong plan, by {violation:.1e}"
        if not abs(stated - cost) <= allowed:
            return f"wrong cost {stated:g}, for a plan that costs {cost:g}"
        if np.isnan(least := oracle.least_cost_near(x, u)):
            return "IPOPT failed"
        return f"wrong optimum {cost:g}, beside {least:g}" if least < cost - allowed else ""


def judge(seed, features=None, options=None):
    loop = Loop(seed, features)
    options = CHOICES[seed // len(PLANTS) % len(CHOICES)] if options is None else options
    where = f"({loop.name}, {sorted(loop.has)}, {options})"
    *earlier, last = loop.samples(1 + seed % 3)
    mpc = loop.controller(**options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            for sample in *earlier, last:
                mpc.step(**loop.arguments(*sample))
        except SolverError as error:
            return error.solution.status.name, f"failed with {error.solution.status.name} {where}"
    fault = loop.fault(mpc.solution_, *last)
    return Status.SOLVED.name, fault and f"{fault} {where}"
