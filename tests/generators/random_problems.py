"""Seeded random control problems."""

import numpy as np

from mpcsolve import LinearConstraint, LinearModel


def semidefinite(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T


def random_problem(seed, horizon=None, feasible=True):
    """Return (model, controller parameters, x0).

    Limits are placed around a trajectory of the model, so the problem is feasible, often with no room to spare. With
    `feasible=False` the initial state is then moved, which makes many of them infeasible.
    """
    rng = np.random.default_rng(seed)
    nx, nu = rng.integers(1, 9), rng.integers(1, 5)
    N = int(horizon or rng.choice([1, 2, 3, 5, 10, 20, 40]))

    def chance(probability):
        return rng.random() < probability

    A = rng.normal(size=(nx, nx))
    A *= rng.choice([0.7, 1.0, 1.1, 1.4]) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(nx, nu))
    if chance(0.2):
        A, B = A + 0.05 * rng.normal(size=(N, nx, nx)), B + 0.05 * rng.normal(size=(N, nx, nu))
    model = LinearModel(A, B, offset=0.1 * rng.normal(size=(N, nx) if chance(0.5) else nx) if chance(0.3) else None)

    x, u = _stabilised_trajectory(rng, model, N)

    def limits(values, tight=0.2):
        margin = rng.exponential(0.3, (2, values.shape[1])) * (rng.random((2, values.shape[1])) > tight)
        margin[rng.random(margin.shape) < 0.25] = np.inf
        return values.min(axis=0) - margin[0], values.max(axis=0) + margin[1]

    def penalties():
        return [{}, {}, {"soft": 10.0 ** rng.integers(0, 5)}, {"soft_l1": 10.0 ** rng.integers(-1, 4)}][
            rng.integers(4)
        ] | ({"soft": 30.0, "soft_l1": 3.0} if chance(0.15) else {})

    params = {
        "horizon": N,
        "Q": semidefinite(rng, nx, rng.integers(1, nx + 1)) if chance(0.6) else rng.exponential(3, nx),
        "R": semidefinite(rng, nu, rng.integers(0, nu + 1)) if chance(0.2) else 10 ** rng.uniform(-3, 1, nu),
        "Qf": 10 * semidefinite(rng, nx, nx) if chance(0.3) else None,
        "x_ref": 3 * rng.normal(size=(rng.choice([1, N]), nx)) if chance(0.7) else None,
        "u_ref": rng.normal(size=nu) if chance(0.3) else None,
        "constraints": [],
    }
    if chance(0.85):
        params["u_min"], params["u_max"] = limits(u)
    if chance(0.7):
        params["x_min"], params["x_max"] = limits(x[1:])
        params |= penalties()
    if chance(0.4):
        C, D = rng.normal(size=(3, nx)), rng.normal(size=(3, nu))
        params["constraints"].append(LinearConstraint(C, D, *limits(x[:-1] @ C.T + u @ D.T), **penalties()))
    if chance(0.3):
        C = rng.normal(size=(2, nx))
        params["constraints"].append(LinearConstraint(C, None, *limits(x[1:] @ C.T), **penalties()))
    if chance(0.3):
        C = rng.normal(size=(rng.integers(1, nx + 1), nx))
        bounds = (C @ x[-1],) * 2 if chance(0.5) else limits(x[-1:] @ C.T)
        params["constraints"].append(LinearConstraint(C, None, *bounds, terminal=True, **penalties()))
    if params["constraints"] and chance(0.15):
        params["constraints"].append(params["constraints"][0])
    return model, params, x[0] if feasible else x[0] + rng.normal(size=nx) * rng.choice([0.01, 1, 5])


def _stabilised_trajectory(rng, model, N):
    """A trajectory under noisy LQR feedback, which stays bounded when the plant is unstable."""
    nx, nu = model.n_states, model.n_inputs
    A, B = np.broadcast_to(model.A, (N, nx, nx)), np.broadcast_to(model.B, (N, nx, nu))
    P, gains = np.eye(nx), []
    for a, b in zip(A[::-1], B[::-1], strict=True):
        gains.insert(0, -np.linalg.solve(np.eye(nu) + b.T @ P @ b, b.T @ P @ a))
        closed = a + b @ gains[0]
        P = np.eye(nx) + gains[0].T @ gains[0] + closed.T @ P @ closed
    x, u = [rng.normal(size=nx)], []
    for a, b, offset, gain in zip(A, B, np.broadcast_to(model.offset, (N, nx)), gains, strict=True):
        u.append(gain @ x[-1] + 0.2 * rng.normal(size=nu))
        x.append(a @ x[-1] + b @ u[-1] + offset)
    return np.array(x), np.array(u)
