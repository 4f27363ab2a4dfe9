"""Time closed loops of linear programs whose prices move, against DAQP, PIQP and HiGHS.

Every solver gets the states of one loop that HiGHS has run. The time is that of the update, the solve and the reading
of the plan's inputs. Many plans may be optimal, so the error is that of a plan's cost, with its violations.
"""

import argparse
import gc
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import metadata
from time import perf_counter

# BLAS reads these once, when NumPy loads it.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

import daqp
import highspy
import numpy as np
import piqp
from scipy import sparse

import mpcsolve
from benchmarks import report
from benchmarks.cases import Array
from benchmarks.peers import TOLERANCE
from benchmarks.peers.daqp import SOFT
from benchmarks.peers.daqp_shifted import AT_LOWER, AT_UPPER

STEPS = 100
# From the state, the prices and the disturbances to the plan's inputs, or to None after a failure.
Step = Callable[[Array, Array, Array], Array | None]


@dataclass(frozen=True, eq=False)
class Loop:
    """x⁺ = A x + B u + E p, with 0 <= u <= u_max. The first state has limits, which are soft with a `penalty`."""

    name: str
    horizon: int
    A: Array
    B: Array
    E: Array
    u_max: float
    limits: tuple[float, float]
    penalty: float | None
    x0: Array
    prices: Array
    p: Array

    @cached_property
    def responses(self) -> tuple[Array, Array]:
        """Of the limited state at each stage: to the inputs, and to the state followed by the disturbances."""
        (nx, nu), N = self.B.shape, self.horizon
        x, lines = np.eye(nx, N * nu + nx + N, k=N * nu), []
        for k in range(N):
            x = self.A @ x
            x[:, k * nu : (k + 1) * nu] += self.B
            x[:, N * nu + nx + k] += self.E[:, 0]
            lines.append(x[0])
        return np.array(lines)[:, : N * nu].copy(), np.array(lines)[:, N * nu :].copy()

    def data(self, step: int) -> tuple[Array, Array]:
        return self.prices[step : step + self.horizon], self.p[step : step + self.horizon]

    def judge(self, x: Array, prices: Array, p: Array, u: Array) -> tuple[float, float]:
        """The cost of a plan, and its largest violation of a hard limit."""
        y = self.responses[0] @ u.ravel() + self.responses[1] @ np.append(x, p)
        beyond = np.maximum(np.maximum(self.limits[0] - y, y - self.limits[1]), 0)
        violation = max(-u.min(), u.max() - self.u_max, 0 if self.penalty else beyond.max())
        return prices.ravel() @ u.ravel() + (self.penalty or 0) * beyond.sum(), violation


def _day(samples: int, seed: int) -> tuple[Array, Array]:
    """Prices with two peaks a day and noise, and the temperature outside."""
    rng = np.random.default_rng(seed)
    angle = 2 * np.pi * np.arange(STEPS + samples)[:, None] / samples
    prices = 0.25 + 0.08 * np.sin(2 * angle - 2) - 0.04 * np.cos(angle) + 0.02 * rng.normal(size=angle.shape)
    return prices, 3 - 5 * np.cos(angle)


def heat_pump(horizon: int) -> Loop:
    """A room and its walls over one day, in hours, kW and °C."""
    dt = 24 / horizon
    model = mpcsolve.LinearModel.from_continuous([[-0.5, 0.42], [0.08, -0.09]], [[0.8, 0.08], [0.02, 0.01]], dt=dt)
    prices, outside = _day(horizon, 1)
    B, E = np.hsplit(model.B, 2)
    return Loop("heat pump", horizon, model.A, B, E, 5.0, (19, 23), 10.0, np.array([20.0, 18]), dt * prices, outside)


def battery(horizon: int) -> Loop:
    """It charges and discharges with losses, and serves a small load. In kW and kWh."""
    dt = 24 / horizon
    prices = dt * _day(horizon, 2)[0]
    B, E = dt * np.array([[0.95, -1 / 0.95]]), np.array([[-dt]])
    load = np.full(prices.shape, 0.2)
    return Loop("battery", horizon, np.eye(1), B, E, 3.0, (0, 10), None, np.array([5.0]), prices * [1, -1], load)


def start_ours(loop: Loop, solver: str = "auto") -> Step:
    model = mpcsolve.LinearModel(loop.A, loop.B, np.eye(1, len(loop.A)), E=loop.E)
    limits = {"u_min": 0, "u_max": loop.u_max, "y_min": loop.limits[0], "y_max": loop.limits[1]}
    mpc = mpcsolve.MPCController(loop.horizon, u_cost=0, **limits, soft_l1=loop.penalty, solver=solver, tol=TOLERANCE)
    mpc.fit(model)

    def step(x: Array, prices: Array, p: Array) -> Array:
        mpc.step(x, p=p, u_cost=prices)
        return mpc.solution_.u

    return step


def start_daqp(loop: Loop, *, shifts: bool, has_slacks: bool) -> Step:
    """Condensed. A Hessian of zero makes it take proximal steps. Its own soft rows keep a tiny quadratic term."""
    G, gain = loop.responses
    N, n = G.shape
    slack = np.eye(N, N * bool(loop.penalty and has_slacks))
    G = np.hstack([G, slack, -slack])
    size = G.shape[1]
    cost = np.full(size, loop.penalty or 0.0)
    cost[:n] = loop.data(0)[0].ravel()
    lower, upper = np.zeros(size + N), np.full(size + N, 1e30)
    upper[:n] = loop.u_max
    is_soft = bool(loop.penalty and not has_slacks)
    soft = np.where(is_soft & (np.arange(size + N) >= size), SOFT, 0).astype(np.intc)
    blocks = np.split(np.arange(size + N), np.arange(n, size + N, N))
    successor = np.concatenate([np.r_[each[len(each) // N :], each[-(len(each) // N) :]] for each in blocks])
    model = daqp.Model()
    model.settings = {"primal_tol": TOLERANCE}
    model.setup(np.zeros((size, size)), cost, G, upper, lower, soft)
    if is_soft:
        reciprocal, linear = np.full(size + N, 1e6), np.full(size + N, loop.penalty)
        model.soft_weights(rho_l=reciprocal, rho_u=reciprocal, w_l=linear, w_u=linear)
    multipliers = np.zeros(size + N)
    parameters = np.zeros(gain.shape[1])
    state, disturbances, priced, least, most = parameters[:-N], parameters[-N:], cost[:n], lower[size:], upper[size:]

    def step(x: Array, prices: Array, p: Array) -> Array | None:
        nonlocal multipliers
        state[...], disturbances[...], priced[...] = x, p.ravel(), prices.ravel()
        free = gain.dot(parameters)
        np.subtract(loop.limits[0], free, least)
        np.subtract(loop.limits[1], free, most)
        sense = None
        if shifts:
            shifted = multipliers[successor]
            sense = soft + AT_UPPER * (shifted > 0) + AT_LOWER * (shifted < 0)
        model.update(None, cost, None, upper, lower, sense)
        w, _, flag, info = model.solve()
        multipliers = info["lam"]
        return w[:n] if flag > 0 else None

    return step


class _SparseProgram:
    """Stage k has uₖ, xₖ₊₁ and two violations if the limits are soft. The rows are the dynamics, then those."""

    def __init__(self, loop: Loop) -> None:
        (nx, nu), N = loop.B.shape, loop.horizon
        n_slacks = 2 * bool(loop.penalty)
        width = nu + nx + n_slacks
        own, earlier = np.zeros((2, nx, width))
        own[:, : nu + nx], earlier[:, nu : nu + nx] = np.hstack([-loop.B, np.eye(nx)]), -loop.A
        self.E = sparse.csc_matrix(sparse.kron(sparse.eye(N), own) + sparse.kron(sparse.eye(N, k=-1), earlier))
        row = np.r_[np.zeros(nu), np.eye(nx)[0], [1, -1][:n_slacks]]
        self.G = sparse.csc_matrix(sparse.kron(sparse.eye(N), row[None]))[: N * bool(n_slacks)]
        self.E.eliminate_zeros()
        self.G.eliminate_zeros()
        self.row_lower, self.row_upper = (np.full(self.G.shape[0], float(limit)) for limit in loop.limits)
        lower, upper, cost = np.zeros((N, width)), np.full((N, width), np.inf), np.zeros((N, width))
        lower[:, nu : nu + nx], upper[:, :nu], cost[:, nu + nx :] = -np.inf, loop.u_max, loop.penalty or 0
        if not n_slacks:
            lower[:, nu], upper[:, nu] = loop.limits
        self.lower, self.upper, self.cost = lower.ravel(), upper.ravel(), cost.ravel()
        self.inputs = np.arange(N * width, dtype=np.int32).reshape(N, width)[:, :nu].ravel()
        self.rhs = np.zeros(N * nx)
        self._loop, self._stages = loop, self.rhs.reshape(N, nx)

    def write_rhs(self, x: Array, p: Array) -> None:
        p.dot(self._loop.E.T, self._stages)
        self._stages[0] += self._loop.A.dot(x)


def start_piqp(loop: Loop, *, kkt_solver: piqp.KKTSolver) -> Step:
    lp = _SparseProgram(loop)
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.kkt_solver = kkt_solver
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
    lp.cost[lp.inputs] = loop.data(0)[0].ravel()
    P = sparse.csc_matrix((len(lp.cost),) * 2)
    solver.setup(P, lp.cost, lp.E, lp.rhs, lp.G, lp.row_lower, lp.row_upper, lp.lower, lp.upper)

    def step(x: Array, prices: Array, p: Array) -> Array | None:
        lp.write_rhs(x, p)
        lp.cost[lp.inputs] = prices.ravel()
        solver.update(c=lp.cost, b=lp.rhs)
        return solver.result.x[lp.inputs] if solver.solve() == piqp.PIQP_SOLVED else None

    return step


def start_highs(loop: Loop) -> Step:
    """The simplex method, from the last basis."""
    lp = _SparseProgram(loop)
    rows = sparse.vstack([lp.E, lp.G], format="csr")
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "solver": "simplex", "presolve": "off", "threads": 1}.items():
        highs.setOptionValue(option, value)
    highs.addVars(len(lp.cost), lp.lower, lp.upper)
    highs.changeColsCost(len(lp.cost), np.arange(len(lp.cost), dtype=np.int32), lp.cost)
    limits = np.r_[lp.rhs, lp.row_lower], np.r_[lp.rhs, lp.row_upper]
    highs.addRows(rows.shape[0], *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
    equalities = np.arange(len(lp.rhs), dtype=np.int32)

    def step(x: Array, prices: Array, p: Array) -> Array | None:
        lp.write_rhs(x, p)
        highs.changeColsCost(len(lp.inputs), lp.inputs, prices.ravel())
        highs.changeRowsBounds(len(equalities), equalities, lp.rhs, lp.rhs)
        highs.run()
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.array(highs.getSolution().col_value)[lp.inputs] if is_solved else None

    return step


def solvers(loop: Loop) -> dict[str, Callable[[Loop], Step]]:
    starts: dict[str, Callable[[Loop], Step]] = {"mpcsolve": start_ours}
    starts["mpcsolve, interior_point"] = partial(start_ours, solver="interior_point")
    for form, has_slacks in ({", slacks": True, ", soft rows": False} if loop.penalty else {"": False}).items():
        for start, shifts in ("kept", False), ("shifted", True):
            starts[f"DAQP{form}, {start}"] = partial(start_daqp, shifts=shifts, has_slacks=has_slacks)
    starts["PIQP, multistage"] = partial(start_piqp, kkt_solver=piqp.KKTSolver.sparse_multistage)
    starts["PIQP, sparse"] = partial(start_piqp, kkt_solver=piqp.KKTSolver.sparse_ldlt)
    return starts | {"HiGHS": start_highs}


def _optimal_loop(loop: Loop) -> list[tuple[Array, float]]:
    """Each step's state and least cost."""
    solve, x, record = start_highs(loop), loop.x0, []
    for k in range(STEPS):
        prices, p = loop.data(k)
        u = solve(x, prices, p)
        if u is None:
            raise RuntimeError(f"step {k} of the {loop.name} has no solution")
        record.append((x, loop.judge(x, prices, p, u)[0]))
        x = loop.A @ x + loop.B @ u[: loop.B.shape[1]] + loop.E @ p[0]
    return record


def _run(loop: Loop, solve: Step, record: list[tuple[Array, float]]) -> Array:
    """Each step's seconds and error. That of a failed step is NaN."""
    results = []
    gc.disable()
    try:
        for k, (x, least) in enumerate(record):
            prices, p = loop.data(k)
            begin = perf_counter()
            u = solve(x, prices, p)
            seconds = perf_counter() - begin
            cost, violation = (np.nan, np.nan) if u is None else loop.judge(x, prices, p, u)
            results.append((seconds, max(abs(cost - least) / (np.abs(prices).sum() * loop.u_max), violation)))
    finally:
        gc.enable()
    return np.array(results)


def table(loops: list[Loop], repeats: int) -> Iterator[str]:
    yield from report.header(["loop", "N", "solver", "mean µs", "worst µs", "largest error", "failures", "mean / ours"])
    for loop in loops:
        record, starts = _optimal_loop(loop), solvers(loop)
        runs = np.array([[_run(loop, start(loop), record) for start in starts.values()] for _ in range(repeats)])
        times = np.median(runs[..., 0], axis=0) * report.MICROSECONDS
        for label, own, errors in zip(starts, times, runs[0, ..., 1], strict=True):
            quality = f"{np.fmax.reduce(errors):.0e}", str(np.isnan(errors).sum())
            figures = f"{own.mean():.0f}", f"{own.max():.0f}", *quality, f"{own.mean() / times[0].mean():.2f}"
            yield report.row([loop.name, str(loop.horizon), label, *figures])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.varying.linear_programs", description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=[48, 96], help="samples a day (default: 48 96)")
    parser.add_argument("--repeats", type=int, default=5, help="runs, of which each step's median counts (default: 5)")
    options = parser.parse_args()
    if min(options.repeats, *options.horizons) < 1:
        parser.error("--repeats and --horizons must be at least 1")
    print(report.environment({name: metadata.version(name) for name in ("daqp", "piqp", "highspy")}))
    for line in table([plant(N) for plant in (heat_pump, battery) for N in options.horizons], options.repeats):
        print(line, flush=True)


if __name__ == "__main__":
    main()
