"""Where the solves of a nonlinear program start, and the natural units that are found there."""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers, held
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.sqp_steps import Start, extrapolate, keep_start, load_multipliers, load_start
from mpcsolve.problems.horizon_nlp import HorizonNLP
from mpcsolve.problems.natural_units import usable
from mpcsolve.problems.nonlinear_units import SavedUnits, Units, move_about
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.solvers.nonlinear.variable_bounds import VariableBounds

_IMPLICIT_STEPS = 8  # of Newton's method, for a stage in reverse time


class _Source(enum.Enum):
    """Which point the problem's present units belong to."""

    PLAN = enum.auto()
    COLD_START = enum.auto()  # that of this step
    OTHER = enum.auto()


_PLAN = _Source.PLAN


class Memory:
    """A copy of the iterate, moved on by one sample."""

    def __init__(self, start: Start) -> None:
        self.start = start
        self.keep, self.load = keep_start.bind(start), load_start.bind(start)


class Starts:
    """`shift` is the number of stages that pass between two samples. Call `follow_problem` before any use.

    At each stage the input of stage `in_force` acts, and other inputs have no effect. States beyond the plant's begin
    with the input before.

    A step calls `begin_step`, solves, and calls `keep_plan` if it is accepted. A solve may find other units than those
    of the plan. They replace those only with `keep_plan`, so a step that fails leaves no trace.
    """

    translates_plan = False  # whether `load_plan` moves all the plant's states by the error in the predicted x₀

    def __init__(self, problem: HorizonNLP, shift: int, in_force: Integers) -> None:
        self._problem = problem
        self._shift = shift
        qp = problem.qp
        self._x, self._u, _ = qp.split(qp.iterate.point)
        self._initial_rhs = qp.program.rhs[qp.parameter]
        self._n_plant = problem.functions.sizes[0]
        self._in_force = in_force
        places: Any = np.arange(len(qp.iterate.point))
        self._point_source, self._row_source = places.copy(), np.arange(qp.n_rows)
        for source, place in zip(qp.split(self._point_source), qp.split(places), strict=True):
            source[:] = place[np.minimum(np.arange(len(place)) + shift, len(place) - 1)]
        stages = np.arange(qp.horizon)
        later = in_force[np.minimum(stages + shift, qp.horizon - 1)]
        qp.split(self._point_source)[1][:] = qp.split(places)[1][np.where(in_force == stages, later, stages)]
        for _ in range(min(shift, qp.horizon)):
            self._row_source = qp.table.successor[self._row_source]
        self._plan = self.new_memory(with_previous=not shift)
        plans = self._plan.start.point, self._plan.start.previous
        self._extrapolate = extrapolate.bind(qp.program, qp.iterate.point, *plans, self._initial_rhs)
        self._load_multipliers = load_multipliers.bind(self._plan.start)
        self._has_previous = False
        self.reset()

    def reset(self) -> None:
        """Forget the plan and its units, so that the next solve starts cold."""
        self.has_plan = False
        self._is_current = False  # whether the iterate is the plan, and the program is linearised there
        self._units_source = _Source.OTHER
        self._plan_units: SavedUnits | None = None  # while others stand in for them

    def follow_problem(self, x_guess: Array | None, u_guess: Array | None) -> None:
        """Take the guesses, whose last rows are held, and the problem's present weights."""
        qp = self._problem.qp
        self._x_guess, self._u_guess = (None if rows is None else held(rows, qp.horizon) for rows in (x_guess, u_guess))
        self._bounds = VariableBounds(qp.program)
        self._units = Units(self._problem, self._bounds)

    def new_memory(self, with_previous: bool = False) -> Memory:
        iterate = self._problem.iterate
        point, multipliers = operand(len(iterate.point)), operand(len(iterate.multipliers))
        sources = {"point_source": self._point_source, "row_source": self._row_source}
        return Memory(
            Start(
                rows=self._problem.program.rows,
                iterate=iterate,
                point=point,
                previous=operand(len(point) * with_previous),
                multipliers=multipliers,
                **sources,
            )
        )

    def begin_step(self, has_new_data: bool, has_new_limits: bool = False) -> None:
        """Give the problem the units of the plan, or without any those of the cold start.

        Call this once the step's data are loaded. `has_new_data` says whether more than x₀ and limits has changed.
        """
        if has_new_data:
            self._is_current = False
        elif has_new_limits and self._is_current:
            self._load_multipliers()
        if self._units_source is _PLAN:
            return
        if self._plan_units:
            self._units.restore(self._plan_units)
            self._units_source = _PLAN
        else:
            self._find_cold_units()

    def keep_plan(self) -> None:
        """Make the iterate the plan, together with its units and its linearisation."""
        self._plan.keep()
        self._has_previous = self.has_plan and not self._shift
        self.has_plan = True
        self._is_current = not self._shift
        self._units_source = _PLAN

    def adopt_plan(self, point: Array, multipliers: Array) -> None:
        """Start afresh with a stored solution as the plan. It has neither units nor a linearisation."""
        self.reset()
        self._problem.iterate.point[:] = point
        self._problem.iterate.multipliers[:] = multipliers
        self._plan.keep()
        self._has_previous = False
        self.has_plan = True

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        """Start from the last plan. Return whether the program is already linearised there.

        A plan that is not shifted keeps its old x₀, so that its linearisation holds. The first step then moves x₀.
        Where the plans move smoothly, their trend is a better start and worth a new linearisation.
        """
        is_current, self._is_current = self._is_current, False
        if not is_current:
            self._plan.load()
            if self.translates_plan:
                self._x[:, : self._n_plant] -= (self._x[0] + self._initial_rhs)[: self._n_plant]
            if self._shift:
                self.fix_initial_state()
        return not (may_extrapolate and self._has_previous and self._extrapolate()) and is_current

    @contextmanager
    def without_plan(self) -> Iterator[None]:
        """Set the plan and its units aside. They serve the next solve again, unless another plan is kept."""
        self._find_cold_units()
        self.has_plan = False
        try:
            yield
        finally:
            self.has_plan = True

    @contextmanager
    def from_iterate(self) -> Iterator[None]:
        """Set the plan and the guesses aside, and let the iterate's states and inputs be the cold start."""
        before = self._x_guess, self._u_guess, self.has_plan
        try:
            self._x_guess = self._x[1:, : self._n_plant].copy()
            self._u_guess = self._u.copy()
            self.has_plan = False
            yield
        finally:
            self._x_guess, self._u_guess, self.has_plan = before

    def has_outdated_plan(self) -> bool:
        """Whether its multipliers and its units belong to prices of quite another size. Call after `begin_step`."""
        return self.has_plan and not self._units.suit_prices()

    def prediction_error(self) -> float:
        """How far the measured state is from the plan's first, in natural units."""
        n = self._n_plant
        error = abs((self._plan.start.point[:n] + self._initial_rhs[:n]) * self._problem.program.inverse_unit[:n])
        return float(error[error.argmax()])

    def fix_initial_state(self) -> None:
        np.negative(self._initial_rhs, out=self._x[0])

    def cold_starts(self) -> Iterator[bool]:
        """The guess and a simulation with its inputs, and then the same for a scattered guess."""
        for scatter in False, True:
            if self._units_source is not _Source.COLD_START:
                self._find_cold_units()
            self.load_cold(scatter)
            yield scatter
            if isinstance(self._problem, StagewiseNLP):  # a sparse program has no forward form
                self.load_cold(scatter)
                self._roll_out(self._problem)
                self._find_units(_Source.OTHER)
                yield scatter

    def load_cold(self, scatter: bool = False) -> None:
        """Start from the guesses. Without, the states stay where they are and the inputs are at their reference."""
        iterate, qp = self._problem.iterate, self._problem.qp
        z, target = iterate.point[: qp.n_variables], qp.program.target
        self._is_current = False
        iterate.point[:] = iterate.multipliers[:] = 0.0
        z[:] = target
        self._x[:] = -self._initial_rhs
        if self._x_guess is not None:
            self._x[1:, : self._n_plant] = self._x_guess
        if self._u_guess is not None:
            self._u[:] = self._u_guess
        lower, upper = self._bounds.present()
        z.clip(lower, upper, out=z)
        if qp.n_states > self._n_plant:
            self._x[1:, self._n_plant : self._n_plant + qp.n_inputs] = self._u[self._in_force]
        if scatter:
            move_about(z, self._units.size, lower, upper)
        self.fix_initial_state()

    def _roll_out(self, problem: StagewiseNLP) -> None:
        """Replace the iterate's states by a simulation with its inputs, kept within their bounds.

        A plant that runs away is held where it last was finite.
        """
        x = self._x
        lower, upper = (problem.qp.split(np.append(each, x))[0] for each in self._bounds.present())
        for k, defect in enumerate(problem.expansion.defect):
            problem.qp.deadline.check()
            x[k + 1] = x[k]
            for _ in range(_IMPLICIT_STEPS if problem.is_reverse else 1):
                problem.linearise_stages(k, k + 1)
                x[k + 1] = np.clip(x[k + 1] + usable(defect), lower[k + 1], upper[k + 1])

    def renew_units(self, has_travelled: bool) -> bool:
        """Find the units at the iterate, if the plan has gone where those that it has are stale."""
        if is_stale := self._units.are_stale(has_travelled):
            self._find_units(_Source.OTHER)
        return is_stale

    def _find_cold_units(self) -> None:
        self.load_cold()
        self._find_units(_Source.COLD_START)

    def _find_units(self, source: _Source) -> None:
        """At the iterate."""
        if self._units_source is _PLAN:
            self._plan_units = self._units.saved()
        self._units_source = _Source.OTHER  # should the search be interrupted
        self._units.find()
        self._units_source = source
