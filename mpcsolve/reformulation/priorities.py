"""Choose among the steady states s = (x, u) of a linear model, or of a nonlinear model's tangent.

The best is nearest to the references first in the outputs, then in the states and then in the inputs, each by its
weight. So Q and R can damp the loop without pulling the outputs off their setpoint.
"""

from typing import NamedTuple

import numpy as np

from mpcsolve.backends import Riccati
from mpcsolve.backends.contract import Array
from mpcsolve.models.arrays import square_root
from mpcsolve.problems.rows import RowBlock
from mpcsolve.problems.scaling import natural_units
from mpcsolve.problems.stagewise import StageData, StagewiseQP
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.solvers import Auto
from mpcsolve.solvers.contract import Run, Status

_RANK = 1e-10
# Where limits get in the way, the first priority is worth a million times the second.
_WORTH = 1.0, 1e-6, 1e-7, 1e-8


class Choice(NamedTuple):
    best: Array
    free: Array  # the directions in which a steady state can move
    metric: Array  # the Hessian of the cost of moving along them


class Priorities:
    """`unit` has the natural size of each signal, for a model near this [A B] and C."""

    def __init__(self, formulation: Formulation, F: Array, C: Array) -> None:
        Q = formulation.Q if formulation.Q.any() or formulation.Qf is None else formulation.Qf
        self._roots = [square_root(weight) for weight in (formulation.Qy, Q, formulation.R)]
        on_states, on_inputs = Q + C.T @ formulation.Qy @ C, formulation.R + formulation.R_delta
        weights = np.append(on_states.diagonal(), on_inputs.diagonal())
        self.unit = natural_units(F[None], weights, on_states.diagonal(), len(F) + 20)[0]
        self._sees_all = len(_least_squares(self._roots[1] * self.unit[: len(F)])[1].T) == 0

    def choose(self, F: Array, C: Array, forcing: Array, y: Array, point: Array) -> Choice:
        """Solve F s + forcing = x, and then by priority C x = y and s = point, for each column of those."""
        nx, unit, (on_outputs, on_states, on_inputs) = len(F), self.unit[:, None], self._roots
        signals = np.diag(self.unit)
        wishes = [(on_outputs @ C @ signals[:nx], on_outputs @ y)] if len(y) else []
        wishes.append((on_states @ signals[:nx], on_states @ point[:nx]))
        motion, forcing = (F @ signals - signals[:nx]) / unit[:nx], forcing / unit[:nx]
        if not self._sees_all:
            at_rest = _what_must_rest(motion[:, :nx], [matrix[:, :nx] for matrix, _ in wishes])
            motion, forcing = at_rest @ motion, at_rest @ forcing
        wishes += [(on_inputs @ signals[nx:], on_inputs @ point[nx:]), (np.eye(len(unit)), point / unit)]

        inverse, free = _least_squares(motion)
        s, free = -inverse @ forcing, np.where(np.abs(free) > _RANK, free, 0.0)
        open_directions, metric = free, np.zeros((free.shape[1],) * 2)
        for (matrix, wanted), worth in zip((wish for wish in wishes if wish[0].any()), _WORTH, strict=False):
            if open_directions.size:
                inverse, still_open = _least_squares(matrix @ open_directions, np.abs(matrix).max())
                s, open_directions = s + open_directions @ inverse @ (wanted - matrix @ s), open_directions @ still_open
            metric += worth / np.sum(matrix**2) * (matrix @ free).T @ (matrix @ free)
        return Choice(s * unit, free * unit, (metric + metric.T) / 2)


class WithinLimits:
    """Moves a steady state until some rows are within their limits, by a QP whose state is the rows' values."""

    _run: Run

    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper = lower, upper
        self._problem: StagewiseQP | None = None

    def are_passed(self, values: Array) -> bool:
        return bool(np.count_nonzero(values < self._lower) or np.count_nonzero(values > self._upper))

    def pose(self, G: Array, choice: Choice) -> None:
        """For the rows G s."""
        count, size, self._free = len(G), choice.free.shape[1], choice.free
        hessians, dynamics = np.zeros((2, count + size, count + size)), np.hstack([np.eye(count), G @ choice.free])
        hessians[0, count:, count:], hard = choice.metric, (np.zeros(count), np.full(count, np.inf))
        rows = RowBlock(np.eye(count, count + size), range(1, 2), self._lower, self._upper, *hard)
        data = StageData(dynamics[None], hessians, np.arange(2), [rows], 0.0, np.zeros(1, np.int64))
        if self._problem and self._problem.has_structure_of(data):
            self._run.revise(self._problem.assign(data))
        else:
            problem = StagewiseQP(*data)
            self._run, self._problem = Auto()._prepare(problem, Riccati(), 1e-9, None), problem

    def move(self, values: Array) -> Array:
        """The cheapest change of a steady state that has these values. None, if no steady state meets the limits."""
        assert self._problem
        is_solved = self._problem.load_state(values) and self._run.solve() is Status.SOLVED
        move = self._problem.split(self._problem.iterate.point)[1][0]
        return self._free @ move if is_solved else np.zeros(len(self._free))


def _what_must_rest(motion: Array, seen: list[Array]) -> Array:
    """Rows that take a change of the state to its part that matters, where `motion` is A − I.

    An integrator that no weight sees may run on, as the angle of a motor does when only its speed counts.
    """
    rows, scaled = np.eye(len(motion)), [matrix / np.abs(matrix).max() for matrix in seen if matrix.any()]
    while True:
        drifting = _least_squares(np.vstack([rows @ motion, *scaled]), 1.0)[1]
        if drifting.shape[1] <= len(motion) - len(rows):
            return rows
        rows = _least_squares(drifting.T)[1].T


def _least_squares(matrix: Array, size: float | None = None) -> tuple[Array, Array]:
    """The pseudo-inverse, and a basis of the null space. What is tiny beside `size`, or its own entries, is zero."""
    U, values, Vt = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > _RANK * (size or np.abs(matrix).max(initial=0)))
    return Vt[:rank].T / values[:rank] @ U[:, :rank].T, Vt[rank:].T
