"""`solve_nlp` on programs whose answer is known by construction, as they are built and in other units or origins.

A verdict is judged in the units in which the program was built, where its numbers are near one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpcsolve import Status, solve_nlp

KINDS = "convex", "convex", "warm", "linear cost", "valley", "sphere", "infeasible", "unbounded"
FRAMES = "as built", "units", "origin", "units and origin", "one unit"
INF = np.inf


@dataclass(frozen=True)
class Program:
    """`best` is the only local solution, if the status is SOLVED."""

    f: Callable
    start: np.ndarray
    best: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    rows: Callable | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    status: Status = Status.SOLVED


def _bounds(rng, best):
    """Some are active, and `force` is the sum of their multipliers."""
    n = len(best)
    side = rng.choice([-1, 0, 0, 0, 1], n)
    lb = np.where(side < 0, best, np.where(rng.random(n) < 0.5, best - rng.uniform(0.2, 3, n), -INF))
    ub = np.where(side > 0, best, np.where(rng.random(n) < 0.5, best + rng.uniform(0.2, 3, n), INF))
    return lb, ub, side * rng.uniform(0.2, 2, n)


def _convex(rng, has_curvature=True):
    """Balls and planes, about a point at which the optimality conditions are made to hold."""
    n = rng.integers(1, 7)
    best = rng.normal(size=n) * (rng.random(n) < 0.8)
    lb, ub, force = _bounds(rng, best)
    free = int(np.sum(force == 0))
    n_active = rng.integers(min(free, 2) + 1) if has_curvature else min(free, 1)
    centres = best + rng.normal(size=(n_active + rng.integers(3), n))
    planes = rng.normal(size=(rng.integers(max(free - n_active - 1, 0) + 1), n))
    is_active = np.arange(len(centres)) < n_active
    radii = np.sum((best - centres) ** 2, axis=1) + np.where(is_active, 0, rng.uniform(0.5, 5, len(centres)))
    force = force + (is_active * rng.uniform(0.2, 2, len(centres))) @ (2 * (best - centres))
    force += rng.normal(size=len(planes)) @ planes
    A, weights = rng.normal(size=(n, n)) / np.sqrt(n), rng.uniform(0.1, 1, (3, n)) * has_curvature
    slope = -force - weights[0] * np.exp(A @ best) @ A - 2 * weights[1] * best - 4 * weights[2] * best**3

    def f(x):
        return slope @ x + weights[0] @ np.exp(A @ x) + weights[1] @ x**2 + weights[2] @ x**4

    def rows(x):
        return [*(np.sum((x - centre) ** 2) for centre in centres), *(plane @ x for plane in planes)]

    start = rng.normal(size=n) * rng.choice([0, 1, 3])
    lower, upper = np.append(np.full(len(centres), -INF), planes @ best), np.append(radii, planes @ best)
    return Program(f, start, best, lb, ub, *((rows, lower, upper) if len(upper) else ()))


def _valley(rng):
    """Rosenbrock's curved valley, of any steepness."""
    steepness, end = 10 ** rng.uniform(0, 3), rng.uniform(-1.5, 1.5)
    best, room = np.array([end, end**2]), rng.choice([5, INF], (2, 2))
    start = rng.uniform(-2, 2, 2)
    return Program(lambda x: steepness * (x[1] - x[0] ** 2) ** 2 + (x[0] - end) ** 2, start, best, -room[0], room[1])


def _sphere(rng):
    """The lowest point of a sphere, whose only other stationary point is the highest."""
    n = rng.integers(2, 6)
    slope, centre, free = rng.normal(size=n), rng.normal(size=n), np.full(n, INF)
    best, start = centre - slope / np.linalg.norm(slope), centre + rng.normal(size=n) * rng.choice([0, 1, 1, 3])
    return Program(
        lambda x: slope @ x, start, best, -free, free, lambda x: [np.sum((x - centre) ** 2)], *np.ones((2, 1))
    )


def _infeasible(rng):
    """Two balls that do not meet."""
    program = _convex(rng)
    n = len(program.best)
    away = rng.normal(size=n)
    centres = program.best, program.best + away / np.linalg.norm(away) * (2 + 10 ** rng.uniform(-2, 0.5))
    rows = {"rows": lambda x: [np.sum((x - each) ** 2) for each in centres], "lower": -INF * np.ones(2)}
    return replace(program, **rows, upper=np.ones(2), status=Status.INFEASIBLE)


def _unbounded(rng):
    """A convex program with a further variable that only lowers the cost."""
    program, price = _convex(rng), rng.uniform(0.2, 2)
    rows = program.rows and (lambda x: program.rows(x[:-1]))
    lb, ub = np.append(program.lb, rng.choice([0, -INF])), np.append(program.ub, INF)
    start, best = np.append(program.start, rng.choice([0, 1])), np.append(program.best, 0)
    changes = {"start": start, "best": best, "lb": lb, "ub": ub, "rows": rows, "status": Status.UNBOUNDED}
    return replace(program, f=lambda x: program.f(x[:-1]) - price * x[-1], **changes)


def _warm(rng):
    program = _convex(rng)
    return replace(
        program, start=program.best + rng.choice([0, 1e-13, 1e-9, 1e-5]) * rng.normal(size=len(program.best))
    )


_MAKERS = {"convex": _convex, "warm": _warm, "linear cost": lambda rng: _convex(rng, has_curvature=False)}
_MAKERS |= {"valley": _valley, "sphere": _sphere, "infeasible": _infeasible, "unbounded": _unbounded}


def solve(program, frame, rng):
    """The solver sees (x + origin) / unit, and each row and the cost times a factor."""
    n, m = len(program.best), len(program.upper) if program.rows else 0
    factors = 10 ** rng.uniform(-9, 9, n + m + 1) if "units" in frame else np.ones(n + m + 1)
    if frame == "one unit":
        factors[rng.integers(n + m + 1)] = rng.choice([1e-9, 1e9])
    unit, on_rows, on_cost = factors[:n], factors[n:-1], factors[-1]
    origin = rng.choice([-1e7, 0, 1e7, 1e7], n) * ("origin" in frame)
    arguments = {name: (getattr(program, name) + origin) / unit for name in ("lb", "ub")}
    if program.rows:
        arguments["constraints"] = lambda z: [*map(np.multiply, on_rows, program.rows(z * unit - origin))]
        arguments |= {"lower": on_rows * program.lower, "upper": on_rows * program.upper}
    found = solve_nlp(lambda z: on_cost * program.f(z * unit - origin), (program.start + origin) / unit, **arguments)
    return found, found.x * unit - origin


def judge(seed):
    rng = np.random.default_rng([seed, 5])
    kind, frame = KINDS[seed % len(KINDS)], FRAMES[seed // len(KINDS) % len(FRAMES)]
    program = _MAKERS[kind](rng)
    found, x = solve(program, frame, rng)
    name, where = found.status.name, f"{kind}, {frame}"
    if found.status is not program.status:
        is_verdict = found.status in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED)
        return name, f"{'wrong' if is_verdict else 'failed with'} {name} ({where})"
    error = np.abs(x - program.best).max()
    return name, f"wrong x, by {error:.1e} ({where})" if name == "SOLVED" and not error < 1e-3 else ""
