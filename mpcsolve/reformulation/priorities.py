"""Choose among the steady states s = (x, u) of a linear model, or of a nonlinear model's linearisation.

The best is nearest to the references first in the outputs, then in the states and then in the inputs, each by its
weight. So Q and R can damp the loop without pulling the outputs off their setpoint. An integrator that no weight sees
may run on if the outputs and the states ask for that, but not to please the inputs.

Weights that differ from stage to stage count by their mean over the horizon. Linear costs do not count.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from mpcsolve._base.array_arguments import square_root
from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.backends import Riccati
from mpcsolve.kernels.mpc.data_loading import write_vector
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.problems.stagewise_qp import StageData, StagewiseQP
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.modes import RANK, least_squares, scaled_for, slow_units, what_must_rest
from mpcsolve.reformulation.weights import Weight
from mpcsolve.solvers import Auto


class Priority(NamedTuple):
    """A move from the best steady state leaves the error `error + matrix @ move`. It may go along `free`."""

    matrix: Array
    error: Array
    free: Array


class Choice(NamedTuple):
    nearest: Array  # the smallest s that is a steady state
    best: Array
    priorities: list[Priority]


class Priorities:
    """`unit` has the size of each signal, for a model near this [A B] and C."""

    def __init__(self, formulation: Formulation, F: Array, C: Array) -> None:
        Q, Qy, R = (_mean(weight, formulation.horizon) for weight in (formulation.Q, formulation.Qy, formulation.R))
        self.Qy = Qy
        Q = Q if Q.any() or formulation.Qf is None else formulation.Qf
        self._roots = [square_root(weight) for weight in (Qy, Q, R)]
        self.unit = slow_units(F, block_diag(Q + C.T @ Qy @ C, R))
        self._sees_all = bool(self._roots[1].any(axis=1).all())

    def choose(self, F: Array, C: Array, forcing: Array, y: Array, point: Array) -> Choice:
        """Solve F s + forcing = x, and then by priority C x = y and s = point, for each column of those."""
        nx = len(F)
        unit = self.unit[:, None]
        on_outputs, on_states, on_inputs = self._roots
        signals = np.diag(self.unit)
        wishes = [(on_outputs @ C @ signals[:nx], on_outputs @ y)] if len(y) else []
        wishes.append((on_states @ signals[:nx], on_states @ point[:nx]))
        motion = (F - np.eye(*F.shape)) @ signals / unit[:nx]
        forcing = forcing / unit[:nx]
        rows = np.eye(nx)
        if not self._sees_all:
            rows = what_must_rest(motion[:, :nx], np.vstack([matrix[:, :nx] for matrix, _ in wishes]))
            wishes += [(motion, -forcing)] * (len(rows) < nx)
        wishes += [(on_inputs @ signals[nx:], on_inputs @ point[nx:]), (np.eye(len(unit)), point / unit)]

        rows = scaled_for(rows, motion)
        inverse, free = least_squares(rows @ motion, 1.0)
        nearest = s = -inverse @ rows @ forcing
        weighed = []
        for matrix, wanted in wishes:
            if not free.size:
                break
            free = np.where(np.abs(free) > 1e-3 * RANK, free, 0.0)
            inverse, still_free = least_squares(matrix @ free, np.abs(matrix).max())
            if still_free.shape[1] < free.shape[1]:
                weighed.append((matrix, wanted, free))
                s = s + free @ inverse @ (wanted - matrix @ s)
                free = free @ still_free
        priorities = [Priority(matrix / unit.T, matrix @ s - wanted, free * unit) for matrix, wanted, free in weighed]
        return Choice(nearest * unit, s * unit, priorities)


def _mean(weight: Weight, horizon: int) -> Array:
    return weight.last + sum(each - weight.last for each in weight.matrices[:-1]) / horizon


class WithinLimits:
    """Moves the best steady state until the rows G s that are `chosen` are within their limits.

    The `widest` lower and upper ones say which sides the rows can have.
    Each priority in turn is a QP of one stage, whose state is the rows' values and the priority's error.
    """

    def __init__(self, widest: Array, chosen: NDArray[np.int64]) -> None:
        self._chosen = chosen
        self._lower, self._upper = widest[:, chosen]
        self._stages: dict[int, _Stage] = {}
        self._choice: Choice | None = None
        self._posed: Array | None = None

    def pose(self, G: Array, choice: Choice) -> None:
        if choice is self._choice and G is self._posed:
            return
        self._choice = None
        self._G = G[self._chosen]
        count = len(self._chosen)
        for index, (matrix, _, free) in enumerate(choice.priorities):
            effect = np.vstack([self._G, matrix]) @ free
            nx, size = effect.shape
            hard = (np.zeros(count), np.full(count, np.inf))
            hessians = np.zeros((2, nx + size, nx + size))
            hessians[1, count:nx, count:nx] = np.eye(len(matrix))
            rows = RowBlock(np.eye(count, nx + size), range(1, 2), self._lower, self._upper, *hard)
            data = StageData(
                np.hstack([np.eye(nx), effect])[None], hessians, np.arange(2), [rows], 0.0, np.zeros(1, int)
            )
            if index in self._stages and (stage := self._stages[index]).problem.has_structure_of(data):
                stage.assign(data)
            else:
                self._stages[index] = _Stage(data)
        self._choice, self._posed = choice, G

    def move(self, values: Array, column: Array, lower: Array, upper: Array) -> Array | None:
        """For the steady state `choice.best @ column`, whose rows have these values. None if none meets the limits."""
        assert self._choice
        move = np.zeros(self._G.shape[1])
        for index, (matrix, error, free) in enumerate(self._choice.priorities):
            stage = self._stages[index]
            stage.limit(lower, upper, self._chosen)
            state = [values[self._chosen] + self._G @ move, error @ column + matrix @ move]
            if stage.write_rhs(-np.concatenate(state)) and stage.run.solve() is Status.SOLVED:
                move += free @ stage.input
            elif index == 0:
                return None
        return move


class _Stage:
    def __init__(self, data: StageData) -> None:
        self.problem = StagewiseQP(*data)
        self.run = Auto()._prepare(self.problem, Riccati(), 1e-8, None)
        self.write_rhs = write_vector.bind(self.problem.program.rhs[self.problem.parameter])
        self.input = self.problem.split(self.problem.iterate.point)[1][0]
        self._limits = b""  # those that the rows were last given

    def assign(self, data: StageData) -> None:
        self._limits = b""
        self.problem.assign(data)
        self.run.revise(has_new_matrices=True)

    def limit(self, lower: Array, upper: Array, chosen: NDArray[np.int64]) -> None:
        if (limits := lower.tobytes() + upper.tobytes()) != self._limits:
            rows = self.problem.program.rows
            rows.lower[:], rows.upper[:] = lower[chosen], upper[chosen]
            rows.revision += 1
            self._limits = limits
