"""`solve_qp` on programs whose answer is known by construction, as they are built and in other units or origins.

A verdict is always judged in the units in which the program was built, where its numbers are near one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mpcsolve import Status, solve_qp
from tests.generators.random_qps import random_qp, spoilt_qp

KINDS = "degenerate", "unique", "unused penalty", "used penalty", "copies", "no interior", "infeasible", "unbounded"
FRAMES = "as built", "units", "origin", "units and origin", "one unit"


@dataclass(frozen=True)
class Program:
    """`best` is a solution, if there is one. A solution's cost may exceed its cost by a small share of `cost_scale`."""

    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    status: Status = Status.SOLVED
    best: np.ndarray | None = None
    is_unique: bool = False
    cost_scale: float = 1.0

    def violation(self, x):
        return np.concatenate([self.G @ x - self.h, abs(self.A @ x - self.b), self.lb - x, x - self.ub, [0]]).max()


@dataclass(frozen=True)
class Frame:
    """The solver sees (x + origin) / unit, and the rows and the cost times these factors."""

    origin: np.ndarray
    unit: np.ndarray
    on_G: np.ndarray
    on_A: np.ndarray
    on_cost: float

    def arguments(self, qp):
        origin, unit = self.origin, self.unit
        return {
            "P": self.on_cost * qp.P * np.outer(unit, unit),
            "q": self.on_cost * (qp.q - qp.P @ origin) * unit,
            "G": self.on_G[:, None] * qp.G * unit,
            "h": self.on_G * (qp.h + qp.G @ origin),
            "A": self.on_A[:, None] * qp.A * unit,
            "b": self.on_A * (qp.b + qp.A @ origin),
            "lb": (qp.lb + origin) / unit,
            "ub": (qp.ub + origin) / unit,
        }


def _read(arguments, **known):
    n, parts = len(arguments["q"]), {}
    for name, value in arguments.items():
        value = np.zeros((0, n)[: 1 + name.isupper()]) if value is None else value
        parts[name] = value.toarray() if sparse.issparse(value) else value
    return Program(**parts, **known)


def _degenerate(seed, largest):
    arguments, _, x = random_qp(seed, largest, orders=0, with_point=True)
    qp = _read(arguments, best=x)
    return replace(qp, cost_scale=1 + abs(qp.P @ x + qp.q).sum())


def _unique(seed, rng):
    """With a definite P, or at a vertex of a linear program where every active limit has a multiplier."""
    if rng.random() < 0.5:
        qp = _degenerate(seed, 25)
        return replace(qp, P=qp.P + np.eye(len(qp.q)), q=qp.q - qp.best, is_unique=True)
    n = int(rng.integers(1, 12))
    x, spare = rng.normal(size=n), int(rng.integers(0, 2 * n))
    G = np.vstack([np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(spare, n))])
    h = G @ x + np.append(np.zeros(n), rng.exponential(size=spare))
    q, room = -G[:n].T @ rng.uniform(0.2, 2, n), rng.choice([1, 10, 1e12, np.inf], (2, 1)) * rng.uniform(1, 2, (2, n))
    equalities = np.zeros((0, n)), np.zeros(0)
    return Program(np.zeros((n, n)), q, G, h, *equalities, x - room[0], x + room[1], Status.SOLVED, x, True, n)


def _penalised(qp, rng, is_used):
    """Slacks at a huge price relax some rows. An exact penalty leaves them at zero, unless a bound forces them up."""
    n, price = len(qp.q), 10 ** rng.uniform(6, 12)
    on_G, on_A = (np.eye(len(M))[:, rng.random(len(M)) < rng.choice([0.3, 1])] for M in (qp.G, qp.A))
    count = on_G.shape[1] + 2 * on_A.shape[1] + 1
    G = np.hstack([qp.G, -on_G, np.zeros((len(qp.G), count - on_G.shape[1]))])
    A = np.hstack([qp.A, np.zeros((len(qp.A), on_G.shape[1])), on_A, -on_A, np.zeros((len(qp.A), 1))])
    P = np.zeros((n + count, n + count))
    P[:n, :n], P[n:, n:] = qp.P, price * np.eye(count) * (rng.random() < 0.3)
    q, h, best = np.append(qp.q, np.full(count, price)), qp.h, np.append(qp.best, np.zeros(count))
    lb, ub = np.append(qp.lb, np.zeros(count)), np.append(qp.ub, np.full(count, np.inf))
    if is_used:  # the first variable is asked to go 1 below a bound at its optimum
        G, h = np.vstack([G, np.eye(n + count)[0] - np.eye(n + count)[-1]]), np.append(h, best[0] - 1)
        lb[0], best[-1] = best[0], 1.0
    return replace(qp, P=P, q=q, G=G, h=h, A=A, lb=lb, ub=ub, best=best)


def _with_copies(qp, rng):
    """Multiples and sums of rows that hold with equality, rounded to some decimals. They still hold at `best`."""
    rows = np.vstack([qp.A, qp.G[abs(qp.G @ qp.best - qp.h) < 1e-12]])
    for _ in range(rng.integers(1, 4) if len(rows) else 0):
        is_equality = len(qp.A) > 0 and rng.random() < 0.5
        source = qp.A if is_equality else rows
        row = source[rng.integers(len(source), size=rng.integers(1, 3))].sum(axis=0) / rng.choice([1, 3, 7])
        row = row.round(rng.choice([8, 9, 10, 12, 14, 16]))
        if is_equality:
            qp = replace(qp, A=np.vstack([qp.A, row]), b=np.append(qp.b, row @ qp.best))
        else:
            qp = replace(qp, G=np.vstack([qp.G, row]), h=np.append(qp.h, row @ qp.best))
    return qp


def _without_interior(qp, rng):
    """Inequalities that sum to zero can only hold with equality."""
    rows = rng.normal(size=(rng.integers(1, 4), len(qp.q))).round(1)
    rows = np.vstack([rows, -rows.sum(axis=0)])
    return replace(qp, G=np.vstack([qp.G, rows]), h=np.append(qp.h, rows @ qp.best))


def program(seed):
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    if kind in ("infeasible", "unbounded"):
        return _read(spoilt_qp(int(rng.integers(2**30)), kind, 25, orders=0), status=Status[kind.upper()])
    qp = _degenerate(seed, 40) if kind == "degenerate" else _unique(seed, rng)
    if kind.endswith("penalty"):
        return _penalised(qp, rng, kind == "used penalty")
    if kind == "copies":
        return _with_copies(qp, rng)
    return _without_interior(qp, rng) if kind == "no interior" else qp


def frame(seed, qp):
    rng, name, n = np.random.default_rng([seed, 2]), FRAMES[seed % len(FRAMES)], len(qp.q)
    origin = 1e7 * rng.choice([-1, 0, 1, 1], n) * rng.uniform(0.5, 1, n) * ("origin" in name)
    origin[np.diag(qp.P) > 1e5] = 0.0  # or the rounding of q would swamp the rest of the cost
    sizes = n, len(qp.G), len(qp.A), ()
    if name == "one unit":
        unit, on_G, on_A, on_cost = (np.full(size, 10.0 ** rng.choice([-9, 0, 9])) for size in sizes)
    else:
        unit, on_G, on_A, on_cost = (10 ** (rng.uniform(-9, 9, size) * ("units" in name)) for size in sizes)
    if qp.status is Status.INFEASIBLE:
        # Within any tolerance, x >= 1 + 1e-10 and x <= 1 both hold. So rows far from the origin are not shrunk.
        on_G, on_A = (on.clip(1) if origin.any() else on for on in (on_G, on_A))
    return Frame(origin, unit, on_G, on_A, on_cost)


def judge(seed):
    qp = program(seed)
    seen = frame(seed, qp)
    found = solve_qp(**seen.arguments(qp))
    if found.status not in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
        return found.status.name, f"no verdict on a program that is {qp.status.name}"
    fault = _fault_of_verdict(qp, seen, found)
    return found.status.name, fault and f"wrong: {fault}"


def _fault_of_verdict(qp, seen, found):
    x = found.x * seen.unit - seen.origin
    if found.status is not qp.status:
        return f"the program is {qp.status.name}"
    if qp.status is Status.INFEASIBLE:
        return _fault_of_certificate(qp, found.z * seen.on_G, found.y * seen.on_A, found.z_box / seen.unit)
    if qp.status is Status.UNBOUNDED:
        return _fault_of_ray(qp, x, found.ray * seen.unit)
    return _fault_of_point(qp, x)


def _fault_of_point(qp, x):
    step, size = x - qp.best, max(1, abs(qp.best).max())
    # Where the solutions are unbounded, x may be far out, and the rounding of the data counts for more.
    if not qp.violation(x) <= 2e-6 * size + 1e-13 * abs(x).max():
        return f"violation {qp.violation(x):.1e}"
    gradient = qp.P @ qp.best + qp.q
    is_ordinary = abs(gradient) < 1e5
    excess = gradient[is_ordinary] @ step[is_ordinary] + 0.5 * step @ qp.P @ step
    if not excess <= qp.cost_scale * (1e-5 * size + 1e-8 * abs(step).max()) + 1e-14 * abs(step) @ abs(qp.P) @ abs(step):
        return f"the cost is {excess:.1e} too high"
    if qp.is_unique and not abs(step).max() <= 1e-3 * size:
        return f"x is off by {abs(step).max():.1e}"
    return ""


def _fault_of_certificate(qp, z, y, z_box):
    left, terms = qp.G.T @ z + qp.A.T @ y + z_box, abs(qp.G.T) @ z + abs(qp.A.T) @ abs(y)
    support = qp.h @ z + qp.b @ y + np.where(z_box > 0, qp.ub, np.where(z_box < 0, qp.lb, 0)) @ z_box
    return "" if (z >= 0).all() and (abs(left) <= 1e-9 * terms).all() and support < 0 else "the certificate is false"


def _fault_of_ray(qp, x, ray):
    if not qp.violation(x) <= 2e-6 * max(1, abs(x).max()):
        return f"violation {qp.violation(x):.1e}"
    M = np.vstack([qp.G, qp.A, -qp.A, qp.P, -qp.P])
    is_free = (ray[np.isfinite(qp.lb)] >= 0).all() and (ray[np.isfinite(qp.ub)] <= 0).all()
    return "" if is_free and (M @ ray <= 1e-8 * abs(M) @ abs(ray)).all() and qp.q @ ray < 0 else "the ray is false"
