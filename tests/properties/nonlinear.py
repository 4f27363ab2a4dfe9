"""Nonlinear controllers in other units and origins, and after an extreme past, beside a fresh one in plain units.

The units and origins are parameters of the model, so that each plant is compiled once. A plan is judged in plain units:
it must be what the plant does, keep to the limits, and be the plain plan or another local solution.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpcsolve import MPCController, NonlinearConstraint, NonlinearCost, NonlinearModel, SolverError, Status

FRAMES = "units", "origin", "units and origin", "one unit", "past", "units and past"
SOLVERS = "auto", "auto", "interior_point"
DT, INF = 0.1, np.inf


@dataclass(frozen=True)
class Plant:
    """Its signals are near one. With a convex problem, `f` is linear."""

    f: Callable
    nx: int
    nu: int
    cost: Callable | None = None
    constraint: Callable | None = None  # at most one
    is_convex: bool = False


PLANTS = {
    "pendulum": Plant(lambda x, u: [x[1], u[0] - 2 * np.sin(x[0]) - 0.3 * x[1]], 2, 1),
    "oscillator": Plant(lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + 2 * u[0]], 2, 1),
    "reactor": Plant(lambda x, u: [u[0] - x[0] * np.exp(x[1] / 2), x[0] * np.exp(x[1] / 2) - 2 * x[1] + u[1]], 2, 2),
    "boat": Plant(
        lambda x, u: [u[0] * np.cos(x[2] / 2) + 0.2, u[0] * np.sin(x[2] / 2) + u[1], 2 * u[1] - x[2]],
        3,
        2,
        constraint=lambda x: (x[0] ** 2 + x[1] ** 2) / 2,
    ),
    "priced tank": Plant(lambda x, u: [u[0] - np.tanh(x[0]), np.tanh(x[0]) - x[1]], 2, 1, lambda x, u: 0.3 * u[0]),
    "convex": Plant(
        lambda x, u: [x[1], u[0] - x[0]], 2, 1, lambda x, u: np.cosh(x[0]) + u[0] ** 4, lambda x: x @ x / 2, True
    ),
    "linear": Plant(lambda x, u: [x[1] + u[1], x[2], u[0] + 0.5 * x[0]], 3, 2, is_convex=True),
}


def _plain(plant, x, u, p):
    """From the signals as the controller has them. `p` is the units, the origins and the factor on the cost."""
    n = plant.nx + plant.nu
    return x * p[: plant.nx] - p[n : n + plant.nx], u * p[plant.nx : n] - p[n + plant.nx : 2 * n]


@cache
def _parts(plant):
    def f(x, u, p):
        return [slope / p[i] for i, slope in enumerate(plant.f(*_plain(plant, x, u, p)))]

    terms = {}
    if plant.cost:
        terms["costs"] = NonlinearCost(lambda x, u, p: p[-1] * plant.cost(*_plain(plant, x, u, p)))
    if plant.constraint:
        terms["constraints"] = NonlinearConstraint(lambda x, u, p: plant.constraint(_plain(plant, x, u, p)[0]), upper=1)
    return NonlinearModel(f, plant.nx, plant.nu, dt=DT, n_params=2 * (plant.nx + plant.nu) + 1), terms


class Task:
    """A random problem for a plant, in plain units."""

    def __init__(self, plant, rng):
        nx, n = plant.nx, plant.nx + plant.nu
        self.plant, self.horizon, self.solver = plant, int(rng.choice([3, 8, 20])), rng.choice(SOLVERS)
        self.weights = 10 ** rng.uniform(-1, 1, n) * np.append([1, *(rng.random(nx - 1) < 0.7)], np.full(n - nx, 0.1))
        self.limits = np.where(rng.random((2, n)) < 0.6, rng.uniform(0.5, 1.5, (2, n)), INF) * [[-1], [1]]
        self.x0, self.reference = rng.uniform(-0.7, 0.7, nx), np.append(rng.uniform(-1.5, 1.5, nx), np.zeros(n - nx))


class Posed:
    """The controller sees (signal + origin) / unit, and the cost times a factor."""

    def __init__(self, task, unit=1.0, origin=0.0, on_cost=1.0, **options):
        nx, n = task.plant.nx, len(task.weights)
        self.task, self.unit, self.origin = task, unit * np.ones(n), origin * np.ones(n)
        self.p, weights = np.concatenate([self.unit, self.origin, [on_cost]]), on_cost * task.weights * self.unit**2
        lower, upper = (task.limits + self.origin) / self.unit
        model, terms = _parts(task.plant)
        options |= {"x_min": lower[:nx], "x_max": upper[:nx], "u_min": lower[nx:], "u_max": upper[nx:], **terms}
        self.controller = MPCController(task.horizon, weights[:nx], weights[nx:], solver=task.solver, **options)
        self.controller.fit(model)

    def arguments(self, x0, reference):
        nx, reference = len(x0), (reference + self.origin) / self.unit
        x0 = (x0 + self.origin[:nx]) / self.unit[:nx]
        return {"x": x0, "x_ref": reference[:nx], "u_ref": reference[nx:], "p": self.p}

    def solve(self):
        """The status, and the plan in plain units."""
        plan = self.controller.solve(**self.arguments(self.task.x0, self.task.reference))
        return plan.status, *_plain(self.task.plant, plan.x, plan.u, self.p)

    def live_through(self, rng):
        task = self.task
        for _ in range(rng.integers(1, 4)):
            sizes = 10.0 ** rng.choice([-12, 0, 0, 1, 2, 4, 8, 12], 2)
            x0, reference = sizes[0] * rng.normal(size=len(task.x0)), sizes[1] * rng.normal(size=len(task.reference))
            try:
                self.controller.step(**self.arguments(x0, reference))
            except SolverError:
                continue


def _posed(task, frame, rng):
    n = len(task.weights)
    factors = 10 ** rng.uniform(-9, 9, n + 1) if "units" in frame else np.ones(n + 1)
    if frame == "one unit":
        factors[rng.integers(n + 1)] = rng.choice([1e-9, 1e9])
    posed = Posed(task, factors[:n], rng.choice([-1e7, 0, 1e7, 1e7], n) * ("origin" in frame), factors[n])
    if "past" in frame:
        posed.live_through(rng)
    return posed


def _flaw(task, x, u):
    """The largest defect or violation of a plan."""
    plant, nx = task.plant, task.plant.nx

    def slope(x):
        return np.array(plant.f(x, u.T))

    k1 = slope(start := x[:-1].T)
    k2 = slope(start + DT / 2 * k1)
    k3 = slope(start + DT / 2 * k2)
    defect = x[1:].T - start - DT / 6 * (k1 + 2 * k2 + 2 * k3 + slope(start + DT * k3))
    signals, excess = np.hstack([x[1:], u]), [plant.constraint(each) - 1 for each in x[:-1] if plant.constraint]
    parts = abs(defect), abs(x[0] - task.x0[:nx]), signals - task.limits[1], task.limits[0] - signals, excess
    return np.max([np.max(part, initial=0.0) for part in parts])


def judge(seed):
    rng = np.random.default_rng([seed, 6])
    name, frame = list(PLANTS)[seed % len(PLANTS)], FRAMES[seed // len(PLANTS) % len(FRAMES)]
    task = Task(PLANTS[name], rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an extreme state is beyond the integrator's stability
        (expected, _, best), (status, x, u) = Posed(task).solve(), _posed(task, frame, rng).solve()
    where = f"({name}, {frame})"
    if status is Status.SOLVED:
        if not _flaw(task, x, u) < 1e-4:
            return status.name, f"wrong plan, by {_flaw(task, x, u):.1e} {where}"
        if expected is Status.SOLVED and abs(u - best).max() > 2e-3 and not task.plant.is_convex:
            best = Posed(task, x_guess=x[1:], u_guess=u, tol=1e-9).solve()[2]
        if expected is Status.SOLVED and not abs(u - best).max() <= 2e-3:
            return status.name, f"wrong inputs, by {abs(u - best).max():.1e} {where}"
    if status is expected and status in (Status.SOLVED, Status.INFEASIBLE):
        return status.name, ""
    is_wrong = Status.UNBOUNDED in (status, expected) or {status, expected} == {Status.SOLVED, Status.INFEASIBLE}
    return status.name, f"{'wrong' if is_wrong else 'failed with'} {status.name}, beside {expected.name} {where}"
