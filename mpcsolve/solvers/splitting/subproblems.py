"""The subproblems (3.10): Newton systems of a few stages, each ending in a fixed Hessian."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.workspaces import curvature
from mpcsolve.kernels.kkt.inequality_rows import multiplier_rhs, row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp.stage_sweeps import StageSweeps, sweep_stages
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import StagewiseProgram

# sweep(weights, rhs, step, alpha) writes the damped change of z, and then λ, to `step`. False after a breakdown.
Sweeps = Callable[[Array, Array, Array, float], bool]
# The least pivot of a one-stage subproblem, as a share of the input's curvature.
_PROXIMAL = 1e-10


class Segment:
    """Some stages as a problem of their own, and the places of its parts in the vectors of the whole."""

    def __init__(self, problem: StagewiseProgram, first: int, end: int, hessians: Array) -> None:
        nx, width, n = problem.n_states, problem.n_states + problem.n_inputs, problem.n_variables
        self.window, self.rows = problem.window(first, end, hessians[end])
        self.window.program.rows.unit[:] = problem.program.rows.unit[self.rows]
        self.terminal = hessians[end]
        self.is_last = end == problem.horizon
        self.first_state = slice(first * width, first * width + nx)
        self.last_state = slice(end * width, end * width + nx)
        self.variables = slice(first * width, self.last_state.stop)
        self.chosen = slice(self.first_state.stop, self.last_state.stop)  # all variables but the first state
        self.equalities = slice(n + first * nx, n + (end + 1) * nx)
        self.last_equality = slice(n + end * nx, self.equalities.stop)


def split(problem: StagewiseProgram, length: int, hessians: Array) -> list[Segment]:
    ends = [*range(0, problem.horizon, length), problem.horizon]
    return [Segment(problem, first, end, hessians) for first, end in itertools.pairwise(ends)]


class Subproblem:
    """A segment's Newton system, on the backend."""

    def __init__(self, segment: Segment, backend: NewtonStepBackend) -> None:
        window = segment.window
        self.segment = segment
        self._newton = Newton(window, backend, operand(window.n_rows))
        self._n, self._nx = window.n_variables, window.n_states
        self._rhs, self._out = (operand(self._n + window.n_equalities) for _ in range(2))
        rows = window.program.rows
        self._multipliers = operand(window.n_rows)
        self._moved = operand(len(self._rhs))
        self._has_mixed_rows = bool((rows.column < self._nx).any())
        self._find_values = row_values.bind(rows)
        self._find_rhs = multiplier_rhs.bind(rows, self._multipliers)

    def factor(self, weights: Array) -> bool:
        np.take(weights, self.segment.rows, out=self._newton.weights)
        return self._newton.factor()

    def solve_backward(self, rhs: Array, step: Array) -> None:
        """Solve from the present first state, given the multiplier at the last. Multipliers are kept in `step`."""
        segment = self.segment
        n, nx = self._n, self._nx
        self._rhs[:n] = rhs[segment.variables]
        self._rhs[n:] = rhs[segment.equalities]
        self._rhs[n : n + nx] = 0.0
        if not segment.is_last:
            np.negative(step[segment.last_equality], out=self._rhs[n - nx : n])
        self._newton.solve(self._rhs, self._out)
        step[segment.equalities.start : segment.last_equality.start] = self._out[n:-nx]
        if segment.is_last:
            step[segment.last_equality] = self._out[-nx:]

    def solve_forward(self, step: Array, alpha: float) -> None:
        """Solve again for the change of the first state that `step` has, and put the damped result there."""
        if (change := step[self.segment.first_state]).any():
            np.negative(change, out=self._rhs[self._n : self._n + self._nx])
            if self._has_mixed_rows:
                self._spare_mixed_rows(change, alpha)
            self._newton.solve(self._rhs, self._out)
        np.multiply(self._out[self._nx : self._n], alpha, out=step[self.segment.chosen])

    def _spare_mixed_rows(self, change: Array, alpha: float) -> None:
        """Make up for the damping of the input's answer to the rows that hold the first state too, which has moved."""
        self._moved[:] = 0.0
        self._moved[: self._nx] = (1 / alpha - 1) * change
        self._find_values(self._moved, self._multipliers)
        self._multipliers *= self._newton.weights
        self._find_rhs(self._moved)
        self._rhs += self._moved


def segment_sweeps(subproblems: Sequence[Subproblem]) -> Sweeps:
    def sweep(weights: Array, rhs: Array, step: Array, alpha: float) -> bool:
        for subproblem in reversed(subproblems):
            if not subproblem.factor(weights):
                return False
            subproblem.solve_backward(rhs, step)
        for subproblem in subproblems:
            subproblem.solve_forward(step, alpha)
        return True

    return sweep


def stage_sweeps(problem: StagewiseProgram, hessians: Array) -> Sweeps:
    """What `segment_sweeps` does for segments of one stage, as one kernel."""
    horizon = problem.horizon
    nx = problem.n_states
    nu = problem.n_inputs
    stages = problem.stages
    rows = problem.program.rows
    width = nx + nu
    lengths = np.diff(rows.start)
    used = np.flatnonzero(lengths)
    stage, first = np.divmod(rows.column[rows.start[used]], width)
    last = rows.column[rows.start[used + 1] - 1] % width
    group = np.where(last < nx, 3 * stage - 3, 3 * stage + 1 + (first >= nx))
    order = np.argsort(group, kind="stable")
    start = np.searchsorted(group[order], np.arange(3 * horizon + 1))
    work = StageSweeps(
        stages=stages,
        rows=rows,
        order=used[order],
        start=start,
        input_gradient=operand(len(used), nu),
        weighted=operand(len(used), nu),
        cost_to_go=operand(horizon + 1, nx, nx),
        input_rows=operand(horizon, nu, width),
        cross_columns=operand(horizon, nx, nu),
        inverse=operand(horizon, nu, nu),
        floor=_PROXIMAL * curvature(problem)[nx:],
        M=operand(nu, nu),
        reduced_rhs=operand(problem.n_variables),
        scratch=operand(3, max(nu, np.diff(start[::3]).max())),
    )
    work.cost_to_go[:] = hessians
    G = problem.matrices()[2][work.order]
    for k in range(horizon):
        F = stages.dynamics[stages.dynamics_at[k]]
        own = slice(start[3 * k], start[3 * k + 3])
        work.input_rows[k] = stages.hessian[stages.hessian_at[k], nx:] + F[:, nx:].T @ hessians[k + 1] @ F
        work.input_gradient[own] = G[own, k * width + nx : (k + 1) * width + nx] @ np.vstack([np.eye(nu), F[:, nx:]])
    work.cross_columns[:] = work.input_rows[:, :, :nx].transpose(0, 2, 1)
    return sweep_stages.bind(work)
