"""The steady state that comes nearest to the references: the target of offset-free tracking.

Nearest means first in the outputs, then in the states and then in the inputs, each by its weight. So Q and R can damp
the loop without pulling the outputs off their setpoint.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mpcsolve.backends import Riccati
from mpcsolve.backends.contract import Array
from mpcsolve.models.arrays import square_root
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.rows import RowBlock
from mpcsolve.problems.scaling import natural_units
from mpcsolve.problems.stagewise import StageData, StagewiseQP
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.solvers import Auto
from mpcsolve.solvers.contract import Status

_RANK = 1e-10
# Where limits get in the way, the first priority is worth a million times the second.
_PRIORITIES = 1.0, 1e-6, 1e-7, 1e-8
_NEWTON_STEPS, _SETTLED = 60, 1e-6


class SteadyStates:
    """A steady state is s = (x, u). `solve` replaces the references in rows of data by it and by its outputs."""

    def __init__(self, formulation: Formulation, maps: DataMaps) -> None:
        self._formulation, self._model, self._columns = formulation, formulation.model, maps.columns
        nx, nu = self._model.n_states, self._model.n_inputs
        self._signals = slice(maps.columns["x_ref"].start, maps.columns["u_ref"].stop)
        self._roots = [square_root(weight) for weight in (formulation.Qy, formulation.Q, formulation.R)]
        self._limits = [
            limit.rows
            for limit in formulation.limits
            if len(limit.rows.kept) and not limit.is_rate and limit.stages.start <= 1
        ]
        is_hard = np.concatenate([np.zeros(0, bool), *(np.isinf(rows.soft_l1) for rows in self._limits)])
        lower, upper = np.hstack([np.zeros((2, 0)), *([rows.lower, rows.upper] for rows in self._limits)])
        self._kept = np.flatnonzero(is_hard & (np.isfinite(lower) | np.isfinite(upper)))
        self._lower, self._upper = lower[self._kept], upper[self._kept]

        reference = np.concatenate([formulation.x_ref[-1], formulation.u_ref[-1]])
        p = np.zeros(self._model.n_params) if formulation.p is None else formulation.p[-1]
        F, C, G = (np.where(np.abs(pair[1]) < 1e50, pair[1], 0.0) for pair in self._tangents(reference, p))
        weights = np.append(
            (formulation.Q + C.T @ formulation.Qy @ C).diagonal(), (formulation.R + formulation.R_delta).diagonal()
        )
        self._unit = natural_units(F[None], weights, weights[:nx], nx + 20)[0]
        self._nearest: _NearestWithin | None = None
        if isinstance(self._model, LinearModel):
            self._map, pick = np.eye(maps.size), maps.pick
            s, self._free, self._metric = self._settle(F, C, -maps.forcing(0), pick["y_ref"], self._map[self._signals])
            self._map[self._signals], self._map[self._columns["y_ref"]] = s, (C @ s[:nx])[: len(pick["y_ref"])]
            self._map, self._C, self._G = self._map.T.copy(), C[: len(pick["y_ref"])], G
        if len(self._kept):  # so that no step compiles
            free, metric = (
                (self._free, self._metric)
                if isinstance(self._model, LinearModel)
                else (np.eye(nx + nu)[:, nx:], np.eye(nu))
            )
            self._pose_nearest(G, free, metric)

    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        """A nonlinear model's steady states are sought from each of `starts` in turn. False if one is not found."""
        if isinstance(self._model, LinearModel):
            np.matmul(given, self._map, out=out)
            if self._nearest:
                self._keep_within_limits(out)
            return True
        out[:] = given
        for first, end in _runs(given):
            found = (self._iterate(given[first], start) for start in (*starts, given[first, self._signals]))
            if (s := next((each for each in found if each is not None), None)) is None:
                return False
            starts, out[first:end, self._signals] = [s, *starts[-1:]], s
            if self._formulation.weighs_outputs:
                p = given[first, self._columns["p"]]
                out[first:end, self._columns["y_ref"]] = self._model._linearised_output(s[: self._model.n_states], p)[0]
        return True

    def _keep_within_limits(self, rows: Array) -> None:
        values = rows[:, self._signals] @ self._G.T
        if not ((values < self._lower) | (values > self._upper)).any():
            return
        assert self._nearest
        for first, end in _runs(values):
            s = rows[first:end, self._signals]
            s += self._free @ self._nearest.move(values[first])
            rows[first:end, self._columns["y_ref"]] = s[:, : self._model.n_states] @ self._C.T

    def _iterate(self, row: Array, s: Array) -> Array | None:
        """Gauss-Newton steps, halved where the model is not finite."""
        nx, (p, load, y_ref) = self._model.n_states, (row[self._columns[name]] for name in ("p", "load", "y_ref"))
        step = np.zeros(len(s))
        for _ in range(_NEWTON_STEPS):
            (value, F), (y, C), (values, G) = tangents = self._tangents(s + step, p)
            if not all(np.abs(part).max(initial=0) < 1e50 for pair in tangents for part in pair):
                if not step.any():
                    break
                step /= 2
                continue
            s = s + step
            errors = s[:nx] - value - load, y_ref - y[: len(y_ref)], row[self._signals] - s
            step, free, metric = self._settle(F, C, *(error[:, None] for error in errors))
            step, values = step[:, 0], values + G @ step[:, 0]
            if ((values < self._lower) | (values > self._upper)).any() and (
                nearest := self._pose_nearest(G, free, metric)
            ):
                step += free @ nearest.move(values)
            if np.abs(step / self._unit).max() <= _SETTLED * np.abs(s / self._unit).max() + 1e-14:
                return s + step
        return None

    def _tangents(self, s: Array, p: Array) -> list[tuple[Array, Array]]:
        """The values and the Jacobians of the model's step, of the outputs and of the hard rows."""
        model, nx, nu = self._model, self._model.n_states, self._model.n_inputs
        x, u, n_acting = s[:nx], s[nx:], model._lag.n_acting
        if isinstance(model, LinearModel):
            step, outputs = (x, model._dynamics()[0]), (x, model._output_matrices()[0])
        else:
            step = model._step.linearise(x, np.tile(u, n_acting), p)
            unweighted = np.zeros(model.n_outputs), np.zeros((model.n_outputs, nx))
            outputs = model._linearised_output(x, p) if self._formulation.weighs_outputs else unweighted
        F = np.hstack([step[1][:, :nx], step[1][:, nx:].reshape(nx, n_acting, nu).sum(axis=1)])
        rows = [
            each.function.linearise(x, u, p) if each.function else (each.matrix @ s, each.matrix)
            for each in self._limits
        ]
        values, G = (np.concatenate(parts)[self._kept] for parts in zip((s[:0], F[:0]), *rows, strict=True))
        return [(step[0], F), outputs, (values, G)]

    def _settle(self, F: Array, C: Array, drift: Array, y: Array, point: Array) -> tuple[Array, Array, Array]:
        """Solve F s − x = drift, and then by priority C x = y and s = point, for each column of those.

        Also return the directions in which a steady state can move, and the cost of moving along them.
        """
        nx, unit, (on_outputs, on_states, on_inputs) = len(F), self._unit, self._roots
        signals = np.diag(unit)
        wishes = [(on_outputs @ C @ signals[:nx], on_outputs @ y)] if len(y) else []
        wishes += [
            (on_states @ signals[:nx], on_states @ point[:nx]),
            (on_inputs @ signals[nx:], on_inputs @ point[nx:]),
        ]
        wishes = [wish for wish in wishes if wish[0].any()] + [(np.eye(len(unit)), point / unit[:, None])]
        balance = (F @ signals - signals[:nx]) / unit[:nx, None], drift / unit[:nx, None]
        s, free = _least_squares(*balance, np.zeros(point.shape), np.eye(len(unit)))
        open_directions = free = np.where(np.abs(free) > _RANK, free, 0.0)
        metric = np.zeros((free.shape[1],) * 2)
        for (matrix, wanted), priority in zip(wishes, _PRIORITIES, strict=False):
            if open_directions.size:
                s, open_directions = _least_squares(matrix, wanted, s, open_directions)
            metric += priority / np.sum(matrix**2) * (matrix @ free).T @ (matrix @ free)
        return s * unit[:, None], free * unit[:, None], metric

    def _pose_nearest(self, G: Array, free: Array, metric: Array) -> "_NearestWithin":
        """The QP whose state is the rows' values, and whose one input moves the steady state."""
        count, size = len(G), free.shape[1]
        hessians = np.zeros((2, count + size, count + size))
        hessians[0, count:, count:] = (metric + metric.T) / 2
        rows = RowBlock(
            np.eye(count, count + size), range(1, 2), self._lower, self._upper, np.zeros(count), np.full(count, np.inf)
        )
        data = StageData(
            np.hstack([np.eye(count), G @ free])[None], hessians, np.arange(2), [rows], 0.0, np.zeros(1, np.int64)
        )
        if self._nearest and self._nearest.problem.has_structure_of(data):
            self._nearest.run.revise(self._nearest.problem.assign(data))
        else:
            self._nearest = _NearestWithin(data)
        return self._nearest


class _NearestWithin:
    def __init__(self, data: StageData) -> None:
        self.problem = StagewiseQP(*data)
        self.run = Auto()._prepare(self.problem, Riccati(), 1e-9, None)

    def move(self, values: Array) -> Array:
        """The cheapest move that brings these values within their limits. No move, if there is no such steady state."""
        move = self.problem.split(self.problem.iterate.point)[1][0]
        is_solved = self.problem.load_state(values) and self.run.solve() is Status.SOLVED
        return move if is_solved else np.zeros(len(move))


def _least_squares(matrix: Array, wanted: Array, s: Array, free: Array) -> tuple[Array, Array]:
    """Move s along `free` until matrix @ s is nearest to `wanted`. Also return the directions that remain free."""
    U, sizes, Vt = np.linalg.svd(matrix @ free)
    rank = np.count_nonzero(sizes > _RANK * np.abs(matrix).max())
    return s + free @ Vt[:rank].T @ (U[:, :rank].T @ (wanted - matrix @ s) / sizes[:rank, None]), free @ Vt[rank:].T


def _runs(rows: Array) -> list[tuple[int, int]]:
    """The first and the end of each run of equal rows."""
    edges = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]
    return list(pairwise(edges))
