"""The controller's problem written out again from its documented equations, and solved by Clarabel.

Nothing here uses the package's own formulation.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse


def matrix(weight, size):
    weight = np.asarray(0.0 if weight is None else weight, float)
    return weight if weight.ndim == 2 else np.diag(np.broadcast_to(weight, size))


def vector(value, size, missing):
    entries = np.broadcast_to(np.array(value, dtype=object), size)
    return np.array([missing if entry is None else entry for entry in entries], float)


def per_stage(rows, horizon, size):
    rows = np.zeros((1, size)) if rows is None else np.asarray(rows, float).reshape(-1, size)
    return rows[np.minimum(np.arange(horizon), len(rows) - 1)]


@dataclass
class Answer:
    status: str
    cost: float
    x: np.ndarray
    u: np.ndarray


class Oracle:
    """The variables are x₀…x_N, then u₀…u_{N-1}, then one violation for each soft limit."""

    def __init__(self, model, params):
        self.params, self.N = params, params["horizon"]
        N, nx, nu = self.N, model.n_states, model.n_inputs
        self.nx, self.nu, self.n = nx, nu, (N + 1) * nx + N * nu
        Q, R = matrix(params.get("Q"), nx), matrix(params.get("R"), nu)
        Qf = Q if params.get("Qf") is None else matrix(params["Qf"], nx)
        self.H = sparse.block_diag([0 * Q] + [Q] * (N - 1) + [Qf] + [R] * N, format="csr")

        A, B = np.broadcast_to(model.A, (N, nx, nx)), np.broadcast_to(model.B, (N, nx, nu))
        now, following = sparse.eye(N * nx, (N + 1) * nx), sparse.eye(N * nx, (N + 1) * nx, k=nx)
        steps = sparse.hstack([following - sparse.block_diag(list(A)) @ now, -sparse.block_diag(list(B))])
        self.E = sparse.vstack([sparse.eye(nx, self.n), steps]).tocsr()
        self.offset = np.broadcast_to(model.offset, (N, nx)).ravel()

        get, parts = params.get, []
        parts.append(self._rows(None, np.eye(nu), range(N), get("u_min"), get("u_max"), None, None))
        states = range(1, N + 1)
        parts.append(self._rows(np.eye(nx), None, states, get("x_min"), get("x_max"), get("soft"), get("soft_l1")))
        for c in get("constraints") or []:
            stages = [N] if c.terminal else states if c.D is None else range(N)
            parts.append(self._rows(c.C, c.D, stages, c.lower, c.upper, c.soft, c.soft_l1))
        self.G = sparse.vstack([part[0] for part in parts]).tocsr()
        self.lower, self.upper, self.soft, self.l1 = (np.concatenate([p[i] for p in parts]) for i in range(1, 5))
        self.is_soft = self.soft + self.l1 > 0

    def _rows(self, C, D, stages, lower, upper, soft, l1):
        count = len(np.atleast_2d(C if D is None else D))
        C = np.zeros((count, self.nx)) if C is None else np.atleast_2d(C)
        D = np.zeros((count, self.nu)) if D is None else np.atleast_2d(D)
        pick = sparse.eye(self.N + 1, format="csr")[list(stages)]
        G = sparse.hstack([sparse.kron(pick, C), sparse.kron(pick[:, : self.N], D)])
        values = (lower, -np.inf), (upper, np.inf), (soft, 0), (l1, 0)
        return G, *(np.tile(vector(value, count, missing), len(stages)) for value, missing in values)

    def target(self, x_ref=None, u_ref=None):
        x_ref = per_stage(self.params.get("x_ref") if x_ref is None else x_ref, self.N, self.nx)
        u_ref = per_stage(self.params.get("u_ref") if u_ref is None else u_ref, self.N, self.nu)
        return np.concatenate([np.zeros(self.nx), x_ref.ravel(), u_ref.ravel()])

    def evaluate(self, x0, x, u, **references):
        """The cost of a trajectory, and its largest violation of the dynamics and the hard rows."""
        z = np.concatenate([x.ravel(), u.ravel()])
        error, values = z - self.target(**references), self.G @ z
        s = np.maximum(np.maximum(values - self.upper, self.lower - values), 0)
        defect = np.abs(self.E @ z - np.concatenate([x0, self.offset])).max()
        cost = 0.5 * error @ self.H @ error + 0.5 * self.soft @ s**2 + self.l1 @ s
        return cost, max(defect, s[~self.is_soft].max(initial=0))

    def solve(self, x0, **references):
        """Solves for the deviation from the references, so that Clarabel's relative gap is that of the true cost."""
        target = self.target(**references)
        lower, upper = self.lower - self.G @ target, self.upper - self.G @ target
        is_equality = (self.lower == self.upper) & ~self.is_soft
        up, down = (np.flatnonzero(np.isfinite(limit) & ~is_equality) for limit in (upper, lower))
        row = np.concatenate([up, down])
        relief = -sparse.eye(len(row), format="csc")[:, self.is_soft[row]]
        soft_rows, count = row[self.is_soft[row]], relief.shape[1]
        equalities = sparse.vstack([self.E, self.G[is_equality]])
        constraints = sparse.vstack(
            [
                sparse.hstack([equalities, sparse.csr_matrix((equalities.shape[0], count))]),
                sparse.hstack([sparse.vstack([self.G[up], -self.G[down]]), relief]),
                sparse.hstack([sparse.csr_matrix((count, self.n)), -sparse.eye(count)]),
            ]
        )
        dynamics = np.concatenate([x0, self.offset]) - self.E @ target
        limits = np.concatenate([dynamics, upper[is_equality], upper[up], -lower[down], np.zeros(count)])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-10, 1e-10
        result = clarabel.DefaultSolver(
            sparse.triu(sparse.block_diag([self.H, sparse.diags(self.soft[soft_rows])]), format="csc"),
            np.concatenate([np.zeros(self.n), self.l1[soft_rows]]),
            constraints.tocsc(),
            limits,
            [clarabel.ZeroConeT(equalities.shape[0]), clarabel.NonnegativeConeT(len(row) + count)],
            settings,
        ).solve()
        z, split = np.array(result.x)[: self.n] + target, (self.N + 1) * self.nx
        return Answer(
            str(result.status), result.obj_val, z[:split].reshape(-1, self.nx), z[split:].reshape(-1, self.nu)
        )
