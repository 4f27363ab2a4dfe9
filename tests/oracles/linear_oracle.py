"""The controller's problem written out again from its documented equations, and solved by Clarabel.

Nothing here uses the package's own formulation: there is no remembered input and no prediction. Rates and delays are
couplings between stages, and held inputs are equalities.
"""

from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from mpcsolve import LinearModel


def matrix(weight, size):
    weight = np.asarray(0.0 if weight is None else weight, float)
    return weight if weight.ndim == 2 else np.diag(np.broadcast_to(weight, size))


def matrices(weight, size, count):
    """One for each stage."""
    given = list(weight) if np.ndim(weight) == 3 else [weight]
    return [matrix(given[min(k, len(given) - 1)], size) for k in range(count)]


def limit_rows(value, size, missing, count):
    """One row for each stage."""
    given = np.array(value, dtype=object)
    given = given.reshape(-1, size) if given.size > size else [given.ravel()]
    return per_stage([vector(row, size, missing) for row in given], count, size)


def held_stages(control_horizon, horizon):
    if control_horizon is None or np.ndim(control_horizon) == 0:
        return np.arange(control_horizon or horizon, horizon)
    return np.setdiff1d(np.arange(horizon), np.cumsum([0, *control_horizon[:-1]]))


def vector(value, size, missing):
    entries = np.broadcast_to(np.array(value, dtype=object), size)
    return np.array([missing if entry is None else entry for entry in entries], float)


def per_stage(rows, horizon, size):
    rows = np.zeros((1, size)) if rows is None else np.asarray(rows, float).reshape(-1, size)
    return rows[np.minimum(np.arange(horizon), len(rows) - 1)]


def multipliers_of(solution):
    bounds = solution.du_multipliers, solution.u_multipliers, solution.x_multipliers[1:], solution.y_multipliers[1:]
    return [*bounds, *solution.constraint_multipliers, *solution.l1_multipliers]


@dataclass
class Answer:
    status: str
    cost: float
    x: np.ndarray
    u: np.ndarray


class Oracle:
    """The variables are z = (x₀…x_N, u₀…u_{N-1}), then the weighted errors, then one violation for each soft limit.

    `older` is the part of B that acts a sample later under a fractional delay. A step's `past` inputs are newest
    first, and the last is repeated. Bounds and linear costs that a step gives must be among the `params`.
    """

    def __init__(self, model, params, older=None):
        self.model, self.params, self.N, get = model, params, params["horizon"], params.get
        N, nx, nu, ny = self.N, model.n_states, model.n_inputs, model.C.shape[-2]
        self.nx, self.nu, self.ny, self.n = nx, nu, ny, (N + 1) * nx + N * nu
        self.delay = int(model.delay / (model.dt or 1) + 1e-6)
        Q, R = matrices(get("Q"), nx, N), matrices(get("R"), nu, N)
        Qf = Q[-1] if get("Qf") is None else matrix(params["Qf"], nx)
        self.H = sparse.block_diag([0 * Qf, *Q[:-1], Qf, *R], format="csr")
        prices = per_stage(get("x_cost"), N, nx), per_stage(get("u_cost"), N, nu)
        self.q = np.concatenate([np.zeros(nx), *map(np.ravel, prices)])

        def diagonal(matrices, *shape):
            return sparse.block_diag(list(np.broadcast_to(matrices, (N, *shape))), format="csr")

        def inputs(lag):
            """uₖ₋lag for each k, as far as that is a variable."""
            return sparse.csr_matrix(np.eye(N * nu, k=-lag * nu)) @ sparse.eye(N * nu, self.n, k=(N + 1) * nx)

        older = 0 * model.B if older is None else older
        self.taps = {self.delay: diagonal(model.B - older, nx, nu), self.delay + 1: diagonal(older, nx, nu)}
        now, following = sparse.eye(N * nx, self.n), sparse.eye(N * nx, self.n, k=nx)
        steps = following - diagonal(model.A, nx, nx) @ now - sum(B @ inputs(lag) for lag, B in self.taps.items())
        outputs, rates = diagonal(model.C, ny, nx) @ following, inputs(0) - inputs(1)
        held = np.add.outer(nu * held_stages(get("control_horizon"), N), np.arange(nu)).ravel()
        self.E = sparse.vstack([sparse.eye(nx, self.n), steps, rates.tocsr()[held]]).tocsr()
        self.W = sparse.block_diag(matrices(get("Qy"), ny, N) + matrices(get("R_delta"), nu, N), format="csr")
        self.is_weighted = self.W.diagonal() > 0
        self.M, self.W = (
            sparse.vstack([outputs, rates]).tocsr()[self.is_weighted],
            self.W[self.is_weighted][:, self.is_weighted],
        )

        early, late, penalties = range(N), range(1, N + 1), (get("soft"), get("soft_l1"))
        parts = [
            self._rows("du", rates, early, get("du_min"), get("du_max")),
            self._rows("u", inputs(0), early, get("u_min"), get("u_max")),
            self._rows("x", following, late, get("x_min"), get("x_max"), *penalties),
        ]
        if get("y_min") is not None or get("y_max") is not None:
            parts.append(self._rows("y", outputs, late, get("y_min"), get("y_max"), *penalties))
        priced = [
            SimpleNamespace(**vars(c), lower=0, upper=0, soft=None, soft_l1=c.weight, name="l1")
            for c in get("costs") or []
        ]
        for index, c in enumerate([*(get("constraints") or []), *priced]):
            stages = [N] if c.terminal else late if c.D is None else early
            count = np.atleast_2d(c.C if c.D is None else c.D).shape[-2]
            G = sparse.lil_matrix((len(stages) * count, self.n))
            for M, size, first in (c.C, nx, 0), (c.D, nu, (N + 1) * nx):
                given = [] if M is None else np.reshape(M, (-1, count, size))
                for line, k in enumerate(stages if len(given) else ()):
                    block = np.s_[line * count : (line + 1) * count, first + k * size : first + (k + 1) * size]
                    G[block] = given[min(line, len(given) - 1)]
            parts.append(self._rows(c.name or f"constraints[{index}]", G, stages, c.lower, c.upper, c.soft, c.soft_l1))
        self.G, self.labels = sparse.vstack([part[0] for part in parts]).tocsr(), [a for p in parts for a in p[5]]
        self.lower, self.upper, self.soft, self.l1 = (np.concatenate([p[i] for p in parts]) for i in range(1, 5))
        self.is_soft = self.soft + self.l1 > 0

    @staticmethod
    def _rows(name, G, stages, lower, upper, soft=None, l1=None):
        count, values = G.shape[0] // len(stages), ((lower, -np.inf), (upper, np.inf), (soft, 0), (l1, 0))
        labels = [(name, row, stage) for stage in stages for row in range(count)]
        return G, *(limit_rows(value, count, missing, len(stages)).ravel() for value, missing in values), labels

    def keep_only(self, conflict):
        """Drop every limit that a solution's `conflict` does not name."""
        for side, limits, none in ("lower", self.lower, -np.inf), ("upper", self.upper, np.inf):
            named = {
                (each.limit.removesuffix("_min").removesuffix("_max"), each.row, stage)
                for each in conflict
                for stage in each.stages
                if each.side == side
            }
            limits[[label not in named for label in self.labels]] = none
        return self

    def admit(self, x0, x, u, **step):
        """Move the hard limits just so far that this trajectory meets them."""
        values, (*_, lower, upper) = self.G @ np.concatenate([x.ravel(), u.ravel()]), self._vectors(x0, **step)
        self.lower -= np.maximum(lower - values, 0) * ~self.is_soft
        self.upper += np.maximum(values - upper, 0) * ~self.is_soft
        return self

    def _vectors(self, x0, x_ref=None, u_ref=None, y_ref=None, p=None, past=None):
        """The target of z, that of M z, the right-hand side of E z, and the lower and upper limits of G z."""
        N, nx, nu, model = self.N, self.nx, self.nu, self.model

        def rows(name, given, size):
            return per_stage(self.params.get(name) if given is None else given, N, size)

        if past is None:
            sides = ("u_min", -np.inf), ("u_max", np.inf)
            past = np.clip(0, *(limit_rows(self.params.get(name), nu, none, 1) for name, none in sides))
        past = per_stage(past, self.delay + 1, nu)
        forcing = np.broadcast_to(model.offset, (N, nx)).ravel()
        if model.E is not None:
            forcing = forcing + (model.E @ rows("p", p, model.n_params)[:, :, None]).ravel()
        for lag, B in self.taps.items():
            forcing = forcing + B @ np.vstack([past[:lag][::-1], np.zeros((N, nu))])[:N].ravel()
        first_rate = np.pad(past[0], (0, len(self.lower) - nu))
        return (
            np.concatenate([np.zeros(nx), rows("x_ref", x_ref, nx).ravel(), rows("u_ref", u_ref, nu).ravel()]),
            np.concatenate([rows("y_ref", y_ref, self.ny).ravel(), first_rate[: N * nu]])[self.is_weighted],
            np.concatenate([x0, forcing, np.zeros(self.E.shape[0] - (N + 1) * nx)]),
            self.lower + first_rate,
            self.upper + first_rate,
        )

    def evaluate(self, x0, x, u, **step):
        """The cost of a trajectory, and its largest violation of the dynamics and the hard rows."""
        z, (target, aim, e, lower, upper) = np.concatenate([x.ravel(), u.ravel()]), self._vectors(x0, **step)
        error, missed, values = z - target, self.M @ z - aim, self.G @ z
        s = np.maximum(np.maximum(values - upper, lower - values), 0)
        cost = 0.5 * (error @ self.H @ error + missed @ self.W @ missed + self.soft @ s**2) + self.l1 @ s + self.q @ z
        return cost, max(np.abs(self.E @ z - e).max(), s[~self.is_soft].max(initial=0))

    def optimality_error(self, x0, x, u, multipliers, **step):
        """How far these multipliers are from proving the trajectory optimal: by stationarity, and by the duality gap.

        `multipliers` are in the order of `multipliers_of`. Both errors are relative, beyond the rounding of their sums.
        """
        z, (target, aim, _, lower, upper) = np.concatenate([x.ravel(), u.ravel()]), self._vectors(x0, **step)
        has_outputs = any(label[0] == "y" for label in self.labels)
        y = np.concatenate([part.ravel() for index, part in enumerate(multipliers) if index != 3 or has_outputs])
        slope, values = self.H @ (z - target) + self.M.T @ (self.W @ (self.M @ z - aim)) + self.q, self.G @ z
        free, noise = null_space(self.E.toarray()), 1e-12 * (abs(self.G.T) @ np.abs(y)).max() + 1e-10
        imbalance = np.abs(free.T @ (slope + self.G.T @ y)).max(initial=0) - noise

        s = np.maximum(np.maximum(values - upper, lower - values), 0) * self.is_soft
        short = np.where(y > 0, upper, np.where(y < 0, lower, values)) - values
        beyond = np.maximum(np.abs(y) - self.l1 * (1 + 1e-9), 0) * self.is_soft
        conjugate = np.divide(beyond**2, 2 * self.soft, out=np.where(beyond > 0, np.inf, 0.0), where=self.soft > 0)
        gap = np.maximum(y * short + conjugate + 0.5 * self.soft * s**2 + self.l1 * s, 0).sum() - noise
        return max(imbalance / (np.abs(slope).max() + 1e-12), gap / (abs(self.evaluate(x0, x, u, **step)[0]) + 1e-12))

    def solve(self, x0, **step):
        target, *problem = self.pose(x0, **step)
        result = _clarabel(*problem)
        cost = result.obj_val + self.q @ target
        return Answer(str(result.status), cost, *self.split(np.array(result.x)[: self.n] + target))

    def split(self, z):
        return z[: (self.N + 1) * self.nx].reshape(-1, self.nx), z[(self.N + 1) * self.nx :].reshape(-1, self.nu)

    def pose(self, x0, **step):
        """The references, and a problem in the deviation from them, whose relative gap is that of the true cost."""
        target, aim, e, lower, upper = self._vectors(x0, **step)
        lower, upper = lower - self.G @ target, upper - self.G @ target
        is_equality = (self.lower == self.upper) & ~self.is_soft
        up, down = (np.flatnonzero(np.isfinite(limit) & ~is_equality) for limit in (upper, lower))
        row = np.concatenate([up, down])
        relief = -sparse.eye(len(row), format="csc")[:, self.is_soft[row]]
        soft_rows, count, n_errors = row[self.is_soft[row]], relief.shape[1], len(aim)
        equalities = [e - self.E @ target, upper[is_equality], aim - self.M @ target]
        return (
            target,
            sparse.block_diag([self.H, self.W, sparse.diags(self.soft[soft_rows])]),
            np.concatenate([self.q, np.zeros(n_errors), self.l1[soft_rows]]),
            [
                [sparse.vstack([self.E, self.G[is_equality]]), None, None],
                [self.M, -sparse.eye(n_errors), None],
                [sparse.vstack([self.G[up], -self.G[down]]), None, relief],
                [None, None, -sparse.eye(count)],
            ],
            np.concatenate(equalities),
            np.concatenate([upper[up], -lower[down], np.zeros(count)]),
        )

    def least_widening(self, x0, widened=None, **step):
        """How far the `widened` rows, or all hard ones, must give way for there to be a plan: at least −1.

        It is infinite if that is not enough, and NaN if Clarabel cannot say.
        """
        _, _, e, lower, upper = self._vectors(x0, **step)
        up, down = (np.flatnonzero(np.isfinite(limit) & ~self.is_soft) for limit in (upper, lower))
        gives = np.array([widened is None or self.labels[i][0] in widened for i in [*up, *down]], float)
        result = _clarabel(
            sparse.csr_matrix((self.n + 1, self.n + 1)),
            np.append(np.zeros(self.n), 1.0),
            [[self.E, None], [sparse.vstack([self.G[up], -self.G[down]]), -gives[:, None]], [None, -np.ones((1, 1))]],
            e,
            np.concatenate([upper[up], -lower[down], [1.0]]),
        )
        return {"Solved": result.obj_val, "PrimalInfeasible": np.inf}.get(
            str(result.status).removeprefix("Almost"), np.nan
        )


def solve_tree(tree, params, x0, **step):
    """As the paper has it: each scenario is a whole problem, and equalities forbid its inputs to anticipate."""
    N, depth = params["horizon"], tree.robust_horizon
    paths, posed, shares = list(product(range(len(tree.models)), repeat=depth)), [], []
    for path in paths:
        acting = [tree.models[path[min(k, depth - 1)]] for k in range(N)]
        A, B, C, offset = (np.array([getattr(model, name) for model in acting]) for name in ("A", "B", "C", "offset"))
        E = None if acting[0].E is None else np.array([model.E for model in acting])
        oracle = Oracle(LinearModel(A, B, C, E=E, offset=offset, dt=acting[0].dt, delay=acting[0].delay), params)
        posed.append(oracle.pose(x0, **step))
        shares.append(np.prod(tree.probabilities[list(path)]))
    targets, P, q, blocks, equal_to, at_most = zip(*posed, strict=True)
    size, count, nu = len(q[0]), len(equal_to[0]), oracle.nu
    rows, pick = [sparse.bmat(each, format="csr") for each in blocks], sparse.eye(size * len(paths), format="csr")
    common = [
        pick[j * size + (N + 1) * oracle.nx + k * nu :][:nu]
        - pick[(j + 1) * size + (N + 1) * oracle.nx + k * nu :][:nu]
        for j in range(len(paths) - 1)
        for k in range(depth)
        if paths[j][:k] == paths[j + 1][:k]
    ]
    equalities, inequalities = (sparse.block_diag([each[part] for each in rows]) for part in np.s_[:count, count:])
    result = _clarabel(
        sparse.block_diag([share * each for share, each in zip(shares, P, strict=True)]),
        np.ravel(np.array(shares)[:, None] * q),
        [[each] for each in (*common, equalities, inequalities)],
        np.concatenate([np.zeros(nu * len(common)), *equal_to]),
        np.concatenate(at_most),
    )
    x, u = zip(*map(oracle.split, np.reshape(result.x, (len(paths), size))[:, : oracle.n] + targets), strict=True)
    return Answer(str(result.status), result.obj_val + oracle.q @ targets[0], np.array(x), np.array(u))


def _clarabel(P, q, blocks, equal_to, at_most):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-10, 1e-10
    cones = [clarabel.ZeroConeT(len(equal_to)), clarabel.NonnegativeConeT(len(at_most))]
    A, b = sparse.bmat(blocks, format="csc"), np.concatenate([equal_to, at_most])
    return clarabel.DefaultSolver(sparse.triu(P, format="csc"), q, A, b, cones, settings).solve()
