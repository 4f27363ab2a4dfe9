"""Seeded general QPs with a known optimal cost, and with every kind of degeneracy."""

import numpy as np
from scipy import sparse


def random_qp(seed, largest=120, orders=None, with_point=False):
    """The arguments of `solve_qp`, and the optimal cost. Units span so many `orders` of magnitude either way."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, largest))

    def matrix(rows):
        density = rng.choice([2 / n, 5 / n, 1.0], p=[0.4, 0.4, 0.2])
        return rng.normal(size=(rows, n)).round(rng.choice([0, 8])) * (rng.random((rows, n)) < density)

    root = matrix(int(n * rng.choice([0, 0.3, 1.5])))
    P, G, A = root.T @ root, matrix(rng.integers(0, 2 * n)), matrix(rng.integers(0, n))
    if rng.random() < 0.3:  # dependent equalities
        A = np.vstack([A, rng.integers(-1, 2, (3, len(A))) @ A])
    x = rng.normal(size=n) * 10 ** rng.uniform(-1, 2) * (rng.random(n) < 0.7)

    def side(size):
        """Slacks and multipliers. Some limits are met with no force."""
        kind = rng.choice(3, size, p=[0.55, 0.35, 0.1])
        return rng.exponential(size=size) * (kind == 0), rng.exponential(size=size) * (kind == 1)

    (slack, z), (above, up), (below, down) = side(len(G)), side(n), side(n)
    if rng.random() < 0.3:  # equalities written as two inequalities
        mirrored = G[slack == 0][:5]
        G, slack, z = np.vstack([G, -mirrored]), np.append(slack, 0 * mirrored[:, 0]), np.append(z, 0 * mirrored[:, 0])
    has_upper, has_lower = rng.random((2, n)) < rng.choice([0, 0.3, 1], (2, 1))
    q = -(P @ x + G.T @ z + A.T @ rng.normal(size=len(A)) + up * has_upper - down * has_lower)
    lb, ub = np.where(has_lower, x - below, -np.inf), np.where(has_upper, x + above, np.inf)

    orders = rng.choice([0, 1, 2]) if orders is None else orders
    unit, on_G, on_A = (10 ** rng.uniform(-orders, orders, size) for size in (n, len(G), len(A)))
    price = 10 ** rng.uniform(-orders, orders)
    P_scaled = price * P * np.outer(unit, unit)
    matrices = {"P": P_scaled, "G": on_G[:, None] * G * unit, "A": on_A[:, None] * A * unit}
    vectors = {
        "q": price * q * unit,
        "h": on_G * (G @ x + slack),
        "b": on_A * (A @ x),
        "lb": lb / unit,
        "ub": ub / unit,
    }
    qp = {name: sparse.csc_matrix(each) if seed % 2 else each for name, each in matrices.items()} | vectors
    for name, limit, rows in ("G", "h", G), ("A", "b", A):
        if not len(rows):
            qp[name] = qp[limit] = None
    cost = price * (0.5 * x @ P @ x + q @ x)
    return (qp, cost, x / unit) if with_point else (qp, cost)


def spoilt_qp(seed, kind, largest=60, orders=None):
    """A dense `random_qp` that is made "infeasible" by one more row, or "unbounded" by one more variable."""
    (qp, _), rng = random_qp(2 * seed, largest, orders), np.random.default_rng([seed, 1])
    n = len(qp["q"])
    G, h, A, b = (np.zeros((0, n)[: 1 + name.isupper()]) if qp[name] is None else qp[name] for name in "GhAb")
    if kind == "infeasible":
        z, y = rng.exponential(size=len(G)) * (rng.random(len(G)) < 0.3), rng.normal(size=len(A)) * (seed % 2)
        up = rng.random(n) * np.isfinite(qp["ub"]) * (rng.random(n) < 0.3)
        limit = z @ h + y @ b + up @ np.where(up > 0, qp["ub"], 0)
        shortfall = 10 ** rng.uniform(-3, 1) * (1 + z @ abs(h) + abs(y) @ abs(b) + abs(limit))
        return qp | {"G": np.vstack([G, -(z @ G + y @ A + up)]), "h": np.append(h, -limit - shortfall)}
    # The new variable undoes a move of the free ones.
    move = rng.normal(size=n) * np.isinf(qp["lb"]) * np.isinf(qp["ub"])
    undo = np.column_stack([np.eye(n), -move])
    G = G @ undo - np.outer(rng.random(len(G)) < 0.3, np.arange(n + 1) == n)
    q = np.append(qp["q"], -qp["q"] @ move - 10 ** rng.uniform(-2, 1) * (1 + abs(qp["q"]) @ abs(move)))
    bounds = {"lb": np.append(qp["lb"], rng.choice([0, -np.inf])), "ub": np.append(qp["ub"], np.inf)}
    return {"P": undo.T @ qp["P"] @ undo, "q": q, "G": G, "h": h, "A": A @ undo, "b": b} | bounds
