"""Estimates by statsmodels, Clarabel and IPOPT, which share no code with the package."""

import casadi
import clarabel
import numpy as np
from scipy import sparse
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))


def kalman(record):
    """statsmodels' filtered and smoothed means and covariances. It has no correlation, so w and v become states."""
    (count, ny), (nx, nw) = record.Y.shape, record.G.shape[1:]
    size = nx + nw + ny
    model = KalmanSmoother(ny, size, nw + ny, tolerance=0)
    model.bind(np.ascontiguousarray(record.Y))
    transition, design = np.zeros((count, size, size)), np.zeros((count, ny, size))
    transition[:, :nx, :nx], transition[:, :nx, nx : nx + nw] = record.A, record.G
    design[:, :, :nx], design[:, :, nx + nw :] = record.C, np.eye(ny)
    model["transition"], model["design"] = transition.transpose(1, 2, 0), design.transpose(1, 2, 0)
    model["selection"], model["state_cov"] = np.eye(size)[:, nx:], np.roll(record.joint, -1, axis=0).transpose(1, 2, 0)
    model["state_intercept"] = np.pad(record.drive, ((0, 0), (0, nw + ny))).T
    start = np.zeros((size, size))
    start[:nx, :nx], start[nx:, nx:] = record.P0, record.joint[0]
    model.initialize_known(np.pad(record.x0, (0, nw + ny)), start)
    found = model.smooth()
    return [
        (mean[:nx].T, covariance[:nx, :nx].transpose(2, 0, 1))
        for mean, covariance in (
            (found.filtered_state, found.filtered_state_cov),
            (found.smoothed_state, found.smoothed_state_cov),
        )
    ]


def _program(step, output, G, joint, x0, P0, Y, bounds):
    """In CasADi's terms. The variables are the states, and independent parts of the prior and of every (w, v)."""
    (count, ny), (nx, nw) = Y.shape, G.shape[1:]
    x, parts, first = casadi.SX.sym("x", nx, count), casadi.SX.sym("e", nw + ny, count), casadi.SX.sym("s", nx)
    rows = [(x[:, 0] - x0 - root(P0) @ first, 0, 0)]
    for k in range(count):
        noise, seen = root(joint[k]) @ parts[:, k], ~np.isnan(Y[k])
        if k + 1 < count:
            rows.append((step(k, x[:, k], x[:, k + 1], G[k] @ noise[:nw]), 0, 0))
        rows.append(
            (output(k, x[:, k]) + noise[nw:] - np.nan_to_num(Y[k]), *np.outer([-1, 1], np.where(seen, 0, np.inf)))
        )
        for letter, value, applies in ("x", x[:, k], True), ("w", noise[:nw], True), ("v", noise[nw:], seen):
            sides = (
                np.where(applies, bounds.get(f"{letter}_{end}", far), far)
                for end, far in (("min", -np.inf), ("max", np.inf))
            )
            rows.append((value, *sides))
    lower, upper = (np.concatenate([np.broadcast_to(row[side], row[0].numel()) for row in rows]) for side in (1, 2))
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    z, g = casadi.veccat(x, parts, first), casadi.vertcat(*(row[0] for row in rows))[kept.tolist()]
    return z, 0.5 * casadi.sumsqr(z[nx * count :]), g, lower[kept], upper[kept]


def by_clarabel(record):
    """The states and the cost, or None if it is infeasible."""
    drive = record.drive
    z, cost, g, lower, upper = _program(
        lambda k, x, following, noise: record.A[k] @ x + drive[k] + noise - following,
        lambda k, x: record.C[k] @ x,
        *(record.G, record.joint, record.x0, record.P0, record.Y, record.bounds),
    )
    H, M, constant = casadi.Function("f", [z], [casadi.hessian(cost, z)[0], casadi.jacobian(g, z), g])(0)
    M, lower, upper = sparse.csr_array(M.sparse()), lower - constant.full().ravel(), upper - constant.full().ravel()
    fixed = lower == upper
    above, below = np.isfinite(upper) & ~fixed, np.isfinite(lower) & ~fixed
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-12, 1e-12, 1e-11
    cones = [clarabel.ZeroConeT(int(fixed.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    stacked, limits = sparse.vstack([M[fixed], M[above], -M[below]]), [upper[fixed], upper[above], -lower[below]]
    found = clarabel.DefaultSolver(
        H.sparse(), np.zeros(z.numel()), sparse.csc_matrix(stacked), np.concatenate(limits), cones, settings
    ).solve()
    if "Infeasible" in str(found.status):
        return None
    assert "Solved" in str(found.status), found.status
    return np.reshape(found.x[: len(record.Y) * len(record.x0)], (len(record.Y), -1)), found.obj_val


def by_ipopt(step, output, G, joint, x0, P0, Y, bounds, start):
    """`step(k, x, following, noise)` is zero along a trajectory."""
    G, joint = (np.broadcast_to(each, (len(Y), *np.shape(each)[-2:])) for each in (G, joint))
    z, cost, g, lower, upper = _program(step, output, G, joint, x0, P0, Y, bounds)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    solver = casadi.nlpsol("s", "ipopt", {"x": z, "f": cost, "g": g}, {"print_time": False, "ipopt": options})
    found = solver(x0=np.pad(start.ravel(), (0, z.numel() - start.size)), lbg=lower, ubg=upper)
    assert solver.stats()["success"]
    return found["x"].full()[: start.size].reshape(start.shape), float(found["f"])
