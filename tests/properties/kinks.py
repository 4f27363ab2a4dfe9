"""Controllers whose plant, cost or constraint has kinks, in random units.

Every kink is an absolute value. With the sign of each one fixed, the problem is smooth. A plan is a local solution only
if IPOPT finds nothing better near it, on the pieces to either side of the kinks that it meets.
"""

import warnings
from types import SimpleNamespace

import casadi
import numpy as np

from mpcsolve import MPCController, NonlinearConstraint, NonlinearCost, NonlinearModel, Status

DT, LIMIT, RADIUS, STEPS = 0.25, 2.0, 0.02, 4
KNOTS = np.array([-3.0, -1.0, -0.3, 0.4, 1.0, 3.0])

# What the first input does to the plant, from (m, x, u, c). `m` has the kinked functions, and `c` random numbers.
DRIVES = {
    "linear": lambda m, x, u, c: u[0],
    "valve": lambda m, x, u, c: m.interp(u[0], KNOTS, np.array([-1.4, -1.0, -0.45, 0.6, 1.0, 1.0 + c[0]])),
    "rough table": lambda m, x, u, c: m.interp(u[0], KNOTS, np.cumsum(c[:6]) - c[:3].sum()),
    "saturation": lambda m, x, u, c: m.clip(u[0], -c[0], c[1]),
    "dead zone": lambda m, x, u, c: u[0] - m.clip(u[0], -0.3 * c[0], 0.3 * c[1]),
    "losses": lambda m, x, u, c: u[0] - 0.5 * c[0] * m.abs(u[0]),
    "end stop": lambda m, x, u, c: u[0] - 3 * m.maximum(x[0] - 0.5 * c[0], 0.0),
    "derating": lambda m, x, u, c: m.minimum(u[0], 1.0 - 0.5 * c[0] * x[1]),
    "spring table": lambda m, x, u, c: u[0] - m.interp(x[0], KNOTS, np.cumsum(c[:6]) - c[:3].sum()),
    "check valve": lambda m, x, u, c: m.ramp(u[0] - 0.3 * x[1]) + 0.3 * u[0],
    "drag": lambda m, x, u, c: u[0] - c[0] * x[1] * m.abs(x[1]),
}
COSTS = {
    "none": None,
    "fuel": lambda m, x, u, c: c[6] * (m.abs(u[0]) + m.abs(u[1])),
    "error": lambda m, x, u, c: c[6] * m.abs(x[0] - 0.3),
    "peak": lambda m, x, u, c: c[6] * m.maximum(m.abs(u[0]), m.abs(u[1])),
    "tariff": lambda m, x, u, c: 2 * c[6] * m.maximum(u[0] + u[1] - 0.5, 0.0),
    "thrust": lambda m, x, u, c: c[6] * m.norm(u[0], u[1]),
    "rebate": lambda m, x, u, c: 0.1 * c[6] * m.minimum(u[1], 0.0),
}
ROWS = {
    "none": None,
    "diamond": lambda m, x, u, c: m.abs(u[0]) + m.abs(u[1]),
    "larger": lambda m, x, u, c: m.maximum(u[0] + 0.2 * x[1], u[1]),
}


def in_numpy(k):
    """The kinked functions, which see their arguments in a unit of 1 / k."""
    return SimpleNamespace(
        abs=lambda s: np.abs(k * s) / k,
        maximum=lambda a, b: np.maximum(k * a, k * b) / k,
        minimum=lambda a, b: np.minimum(k * a, k * b) / k,
        clip=lambda s, low, high: np.clip(k * s, k * low, k * high) / k,
        interp=lambda s, knots, values: np.interp(k * s, k * knots, values),
        ramp=lambda s: np.where(k * s > 0, s, 0.0),
        norm=lambda a, b: np.sqrt((k * a) ** 2 + (k * b) ** 2) / k,
        sin=np.sin,
    )


class Pieces:
    """The same functions for CasADi, with a symbol for the sign of each absolute value."""

    sin = staticmethod(casadi.sin)

    def __init__(self):
        self.signs, self.arguments = [], []

    def abs(self, s):
        self.signs.append(casadi.SX.sym("sign"))
        self.arguments.append(s)
        return self.signs[-1] * s

    def maximum(self, a, b):
        return (a + b + self.abs(a - b)) / 2

    def minimum(self, a, b):
        return -self.maximum(-a, -b)

    def clip(self, s, low, high):
        return low + self.ramp(s - low) - self.ramp(s - high)

    def ramp(self, s):
        return self.maximum(s, 0.0)

    def interp(self, s, knots, values):
        bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
        return values[0] + sum(bend * self.ramp(s - knot) for bend, knot in zip(bends, knots, strict=True))

    def norm(self, a, b):
        return casadi.sqrt(a**2 + b**2 + 1e-14)


class Problem:
    """Stated in units of about one. The controller sees each signal, and the cost, times its scale."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.names = [random.choice(list(DRIVES)), "none", "none"]
        if self.names[0] == "linear" or random.random() < 0.5:
            self.names[1] = random.choice(list(COSTS)[1:])
        if random.random() < 0.25:
            self.names[2] = random.choice(list(ROWS)[1:])
        self.drive, self.cost, self.row = DRIVES[self.names[0]], COSTS[self.names[1]], ROWS[self.names[2]]
        self.c, self.horizon = random.uniform(0.2, 1.0, 8), int(random.integers(3, 16))
        self.x0, self.x_ref = random.uniform(-1, 1, 2), np.array([random.uniform(-2, 2), 0.0])
        self.Q, self.R = np.array([10 ** random.uniform(0, 1), 0.3]), 10 ** random.uniform(-1.5, 0, 2)
        self.is_heun = random.random() < 0.3
        scales = 10 ** (random.uniform(-9, 9, 6) * (random.random() < 0.7))
        self.x_scale, self.u_scale, self.cost_scale, self.kink_scale = scales[:2], scales[2:4], *scales[4:]
        self.origin = 1e7 * (random.random() < 0.2) * self.x_scale

    def rate(self, m, x, u):
        return [x[1] + 0.2 * u[1], self.drive(m, x, u, self.c) - self.c[7] * m.sin(x[0]) - 0.8 * x[1]]

    def advance(self, m, x, u):
        first = self.rate(m, x, u)
        second = self.rate(m, [x[i] + DT * first[i] for i in range(2)], u) if self.is_heun else first
        return [x[i] + DT / 2 * (first[i] + second[i]) for i in range(2)]

    def evaluate(self, m, x, inputs):
        """The cost of these inputs, and the values of the constraint."""
        total, rows = 0.0, []
        for u in inputs:
            rows += [self.row(m, x, u, self.c)] if self.row else []
            x = self.advance(m, x, u)
            total += self.cost(m, x, u, self.c) if self.cost else 0.0  # of the input alone, or of the state alone
            total += sum(self.Q[i] * (x[i] - self.x_ref[i]) ** 2 + self.R[i] * u[i] ** 2 for i in range(2)) / 2
        return total, rows

    def controller(self, **options):
        m, xs, us, cs = in_numpy(self.kink_scale), self.x_scale, self.u_scale, self.cost_scale

        def scaled(function):
            return lambda x, u: function(m, (x - self.origin) / xs, u / us, self.c)

        rate = scaled(lambda m, x, u, c: [a * b for a, b in zip(self.rate(m, x, u), xs, strict=True)])
        model = NonlinearModel(rate, 2, 2, dt=DT, integrator="heun" if self.is_heun else "euler")
        if self.cost:
            options["costs"] = [NonlinearCost(scaled(lambda *given: cs * self.cost(*given)))]
        if self.row:
            options["constraints"] = [NonlinearConstraint(scaled(self.row), upper=1.0)]
        options |= {"u_min": -LIMIT * us, "u_max": LIMIT * us, "x_ref": self.x_ref * xs + self.origin}
        return MPCController(self.horizon, cs * self.Q / xs**2, cs * self.R / us**2, **options).fit(model)


class Neighbourhood:
    def __init__(self, problem):
        self.problem, m = problem, Pieces()
        x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2, problem.horizon)
        cost, rows = problem.evaluate(m, x, casadi.horzsplit(u))
        signs, arguments = (casadi.vertcat(casadi.SX(0, 1), *each) for each in (m.signs, m.arguments))
        self.arguments = casadi.Function("s", [casadi.vec(u), x, signs], [arguments])
        limits = casadi.vertcat(signs * arguments, *(1 - row for row in rows))
        program = {"x": casadi.vec(u), "p": casadi.vertcat(x, signs), "f": cost, "g": limits}
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 100, "bound_relax_factor": 1e-9}
        self.ipopt = casadi.nlpsol("piece", "ipopt", program, {"print_time": False, "ipopt": options})

    def least_cost(self, x, inputs):
        """Of the feasible plans that IPOPT finds near this one."""
        u, least = inputs.ravel(), np.inf
        for side in -1, 1:
            signs, previous = np.ones(self.arguments.numel_out()), None
            for _ in range(len(signs) + 1):  # an argument depends on the signs before it
                if np.array_equal(signs, previous):
                    break
                s = self.arguments(u, x, signs).full().ravel()
                signs, previous = np.where(np.abs(s) < 1e-5, side, np.sign(s)), signs
            box = {"lbx": np.maximum(u - RADIUS, -LIMIT), "ubx": np.minimum(u + RADIUS, LIMIT)}
            found = self.ipopt(x0=u, p=np.append(x, signs), lbg=0, **box)["x"].full().reshape(-1, 2)
            cost, rows = self.problem.evaluate(in_numpy(1.0), x, found)
            least = min(least, cost) if max(rows, default=0) <= 1 + 1e-7 else least
        return least


def fault_of(problem, neighbourhood, x, plan):
    if plan.status is not Status.SOLVED:
        return f"{'wrong ' * (plan.status in (Status.INFEASIBLE, Status.UNBOUNDED))}{plan.status.name}"
    inputs = plan.u / problem.u_scale
    cost, rows = problem.evaluate(in_numpy(1.0), x, inputs)
    margin = 2e-5 * abs(cost) + 1e-9
    if not (np.max(rows, initial=0) <= 1 + 1e-5 and np.abs(inputs).max() <= LIMIT + 1e-5):
        return "wrong: a limit is broken"
    if not abs(plan.cost / problem.cost_scale - cost) <= margin:
        return f"wrong: the inputs cost {cost:.8g}, not {plan.cost / problem.cost_scale:.8g}"
    if (least := neighbourhood.least_cost(x, inputs)) < cost - margin:
        return f"wrong: a plan nearby costs {least:.8g}, not {cost:.8g}"
    return ""


def judge(seed, **options):
    """A cold step, and a few warm ones."""
    problem = Problem(seed)
    mpc, neighbourhood, x = problem.controller(on_failure="fallback", **options), Neighbourhood(problem), problem.x0
    for step in range(STEPS):
        with warnings.catch_warnings(action="ignore"):
            u = mpc.step(x * problem.x_scale + problem.origin) / problem.u_scale
        if fault := fault_of(problem, neighbourhood, x, mpc.solution_):
            return mpc.status_.name, f"{fault} at step {step} of {', '.join(problem.names)}"
        x = np.array(problem.advance(in_numpy(1.0), x, u))
    return mpc.status_.name, ""
