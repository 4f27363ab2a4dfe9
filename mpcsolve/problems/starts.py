"""Where the solves of a nonlinear program start, and the natural units that are found there."""

from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.sqp import Start, extrapolate, keep_start, load_start
from mpcsolve.kernels.tiles import operand
from mpcsolve.problems.functions import HorizonNLP
from mpcsolve.problems.scaling import units_of_gain, usable
from mpcsolve.problems.stagewise import held

_SCATTER = 0.1  # of a signal's size


def move_about(z: Array, size: Array, lower: Array, upper: Array) -> None:
    """Move each entry by an irregular share of its size, inwards where it would leave its bounds."""
    move = _SCATTER * np.minimum(size, upper - lower) * np.sin(np.arange(1.0, z.size + 1) ** 2).reshape(z.shape)
    z += np.where((lower < z + move) & (z + move < upper), move, -move)


class Memory:
    """A copy of the iterate, moved on by one sample."""

    def __init__(self, start: Start) -> None:
        self.start = start
        self.keep, self.load = keep_start.bind(start), load_start.bind(start)


class Starts:
    """`shift` is the number of stages that pass between two samples. Call `follow_problem` before any use.

    The inputs from stage `n_moves` on have no effect. States beyond the plant's begin with the input before.
    """

    translates_plan = False  # whether `load_plan` moves all the plant's states by the error in the predicted x₀

    def __init__(self, problem: HorizonNLP, shift: int, n_moves: int) -> None:
        self._problem, self._shift, qp = problem, shift, problem.qp
        self._x, self._u, _ = qp.split(qp.iterate.point)
        self._initial_rhs, self._n_plant = qp.program.rhs[qp.parameter], problem.functions.sizes[0]
        self._moves = self._u[:n_moves]
        places: Any = np.arange(len(qp.iterate.point))
        self._point_source, self._row_source = places.copy(), np.arange(qp.n_rows)
        for source, place in zip(qp.split(self._point_source), qp.split(places), strict=True):
            source[:] = place[np.minimum(np.arange(len(place)) + shift, len(place) - 1)]
        moves, later = qp.split(self._point_source)[1][:n_moves], np.minimum(np.arange(n_moves) + shift, n_moves - 1)
        moves[:] = qp.split(places)[1][later]
        for _ in range(min(shift, qp.horizon)):
            self._row_source = qp.table.successor[self._row_source]
        self._plan = self.new_memory(with_previous=not shift)
        plans = self._plan.start.point, self._plan.start.previous
        self._extrapolate = extrapolate.bind(qp.program, qp.iterate.point, *plans, self._initial_rhs)
        self._has_previous = False
        self.has_plan = self.has_units = False
        self.is_current = False  # whether the iterate is the plan, and the program is linearised there

    def follow_problem(self, x_guess: Array | None, u_guess: Array | None) -> None:
        """Take the guesses, whose last rows are held, and the problem's present bounds and weights."""
        qp, weights = self._problem.qp, self._problem.tracking_diagonal
        self._x_guess, self._u_guess = (None if rows is None else held(rows, qp.horizon) for rows in (x_guess, u_guess))
        rows, n = qp.program.rows, qp.n_variables
        self._lower, self._upper = np.full(n, -np.inf), np.full(n, np.inf)
        hard = np.flatnonzero(np.isinf(rows.soft_l1[: rows.n_bounds]))
        np.maximum.at(self._lower, rows.column[hard], rows.lower[hard])
        np.minimum.at(self._upper, rows.column[hard], rows.upper[hard])
        # The change of each variable that the quadratic weights price at one, or just one.
        self._unit_guess = np.minimum(np.where(weights > 0, weights, 1.0) ** -0.5, 1.0)

    def new_memory(self, with_previous: bool = False) -> Memory:
        iterate = self._problem.iterate
        point, multipliers = operand(len(iterate.point)), operand(len(iterate.multipliers))
        sources = {"point_source": self._point_source, "row_source": self._row_source}
        return Memory(
            Start(
                iterate=iterate,
                point=point,
                previous=operand(len(point) * with_previous),
                multipliers=multipliers,
                **sources,
            )
        )

    def keep_plan(self, is_own: bool = True) -> None:
        """Keep the iterate. If it `is_own`, and not a stored solution, the units and the linearisation are its own."""
        self._plan.keep()
        self._has_previous = self.has_plan and not self._shift
        self.has_plan, self.has_units, self.is_current = True, is_own, is_own and not self._shift

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        """Start from the last plan. Return whether the program is already linearised there.

        A plan that is not shifted keeps its old x₀, so that its linearisation holds. The first step then moves x₀.
        Where the plans move smoothly, their trend is a better start and worth a new linearisation.
        """
        is_current, self.is_current = self.is_current, False
        if not is_current:
            self._plan.load()
            if self.translates_plan:
                self._x[:, : self._n_plant] -= (self._x[0] + self._initial_rhs)[: self._n_plant]
            if self._shift:
                self.fix_initial_state()
        return not (may_extrapolate and self._has_previous and self._extrapolate()) and is_current

    def fix_initial_state(self) -> None:
        np.negative(self._initial_rhs, out=self._x[0])

    def load_cold(self, scatter: bool = False) -> None:
        """Start from the guesses. Without, the states stay where they are and the inputs are at their reference."""
        iterate, qp = self._problem.iterate, self._problem.qp
        z, target = iterate.point[: qp.n_variables], qp.program.target
        self.is_current = False
        iterate.point[:] = iterate.multipliers[:] = 0.0
        z[:] = target
        self._x[:] = -self._initial_rhs
        if self._x_guess is not None:
            self._x[1:, : self._n_plant] = self._x_guess
        if self._u_guess is not None:
            self._u[:] = self._u_guess
        np.clip(z, self._lower, self._upper, out=z)
        if qp.n_states > self._n_plant:
            self._x[1:, self._n_plant : self._n_plant + qp.n_inputs] = held(self._moves, qp.horizon)
        if scatter:
            size = np.maximum(np.abs(z), np.abs(target))
            move_about(z, np.where(size > 1e-9 * self._unit_guess, size, self._unit_guess), self._lower, self._upper)
        self.fix_initial_state()

    def find_units(self) -> None:
        """Take the natural units from the expansion at points scattered about the cold start.

        At the start itself a derivative often vanishes, as a pendulum's does at rest, and would make a unit infinite.
        """
        program = self._problem.program
        self.load_cold(scatter=True)
        program.unit[:] = program.inverse_unit[:] = 1.0
        self._problem.linearise()
        self._problem.curve()
        with np.errstate(all="ignore"):
            unit, reach = self._signal_units()
            program.rows.unit[:] = self._row_units(reach)
        self._problem.assign_units(unit)

    def _signal_units(self) -> tuple[Array, Array]:
        qp = self._problem.qp
        size, span = np.abs(qp.iterate.point[: qp.n_variables]), self._upper - self._lower
        # A linear cost has no curvature. It gets the one that would double its slope over the signal's size.
        curvature = usable(
            np.maximum(np.abs(self._problem.diagonal()), np.abs(qp.program.gradient) / np.maximum(size, 1.0))
        )
        weights, sizes = (
            np.append(each, np.zeros(qp.n_inputs)).reshape(qp.horizon + 1, -1)
            for each in (curvature, np.where(span < 1e6 * np.maximum(size, 1.0), span, size))
        )
        running, terminal = weights[:-1].mean(axis=0), weights[-1, : qp.n_states]
        return units_of_gain(self._problem.gain(), running, terminal, qp.horizon, sizes.max(axis=0))

    def _row_units(self, reach: Array) -> Array:
        """A row has the same unit at every stage: the largest of them."""
        qp, rows = self._problem.qp, self._problem.program.rows
        squares = usable(rows.coefficient * reach[rows.column % len(reach)]) ** 2
        size = np.sqrt(np.bincount(owners_of(rows.start), squares, qp.n_rows))
        qp.table.pack([np.broadcast_to(part.max(axis=0), part.shape) for part in qp.table.unpack(size)], size)
        return np.where(size > 0, size, 1.0)
