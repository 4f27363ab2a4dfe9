"""Predict the states that the inputs in the delay line have already decided: x₁ to x_d under a delay of d samples.

They are no variables of the problem, but their costs count and their limits hold.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array, held
from mpcsolve.kernels.kkt.kkt_conditions import OWN_SHARE, PLAN_SHARE, ROUNDING
from mpcsolve.kernels.linalg.tiles import as_operand, operand
from mpcsolve.kernels.mpc.data_loading import Predictor, predict
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.reformulation.build_cache import twin_of
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.layout import Layout
from mpcsolve.reformulation.limits import excess as excess_over
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.symbolic.graph import LOCK

_NOT_FINITE = (
    "The state, or a function of it, is not finite by the time that the inputs in transit have acted. Check x, u_prev "
    "and the delay."
)


class Prediction(NamedTuple):
    """`rows[k]` has the step data of the step to `states[k + 1]`."""

    states: Array
    rows: Array


class DelayPrediction:
    """`prediction` is that of the step at hand, and `accepted` that of the last accepted plan."""

    def __init__(self, data: StepData, layout: Layout, maps: DataMaps, table: Array) -> None:
        self._data = data
        self._limits = data.limits
        self._take_terms(layout)
        self._columns = layout.columns
        self.prediction = Prediction(operand(layout.n_predicted + 1, layout.n_plant), table[: layout.n_predicted])
        self.accepted = Prediction(*map(np.copy, self.prediction))
        model = self._formulation.model
        self._terms = [term for term in self._formulation.terms if 0 < term.stages.start <= layout.n_predicted]
        self._functions = [(each.function, each.stages) for each in self._terms]
        self._functions += [(each.function.select(each.kept), each.stages) for _, each in self._pieces if each.function]
        if isinstance(model, NonlinearModel) and model.output and self._formulation.weighs_outputs:
            self._functions.append((model.output, range(1, layout.n_predicted + 1)))
        self._roll_out: Any = None
        self._predict: Any = None
        if isinstance(model, LinearModel):
            self._matrices = as_operand(maps.predictors())
            predictor = Predictor(
                measured=data.x,
                past=data.history.struct.past,
                matrices=self._matrices,
                n_inputs=layout.n_inputs,
                **self.prediction._asdict(),
            )
            self._predict = predict.bind(predictor)
        else:
            self._roll_out = _roll_out(model, layout.n_predicted)

    def revised(self, layout: Layout, maps: DataMaps) -> "DelayPrediction":
        """For other numbers of a linear problem. It takes over the workspace, and this one can still `complete`."""
        revised = twin_of(self)
        revised._take_terms(layout)
        self._matrices[:] = maps.predictors()
        return revised

    def _take_terms(self, layout: Layout) -> None:
        self._layout = layout
        self._formulation = layout.formulation
        # The pieces of limits that begin within these stages, each with its limit's number.
        self._pieces = [
            (index, piece)
            for index, limit in enumerate(self._formulation.limits)
            for block in limit.blocks
            if limit.has_room and limit.stages.start and block.stages.start <= layout.n_predicted
            for piece in block.within(block.stages[: layout.n_predicted + 1 - block.stages.start]).pieces
        ]
        self._hard = [(index, piece) for index, piece in self._pieces if np.isinf(piece.soft_l1[piece.kept]).any()]

    def predict(self) -> str:
        """The states, and the costs and constraints at them, must be finite."""
        is_finite = (self._predict or self._simulate)()
        prediction = self.prediction
        for function, stages in self._functions:
            is_finite = is_finite and bool(np.isfinite(function.at_rows(*self._at(prediction, stages))).all())
        if is_finite:
            return ""
        prediction.states[1:] = self._data.x
        return _NOT_FINITE

    def accept(self) -> None:
        self.accepted.states[:], self.accepted.rows[:] = self.prediction

    def _simulate(self) -> bool:
        """For a nonlinear model. Return whether the states could be found."""
        states, rows = self.prediction
        model = self._formulation.model
        count = len(rows)
        states[0] = self._data.x
        assert isinstance(model, NonlinearModel)
        acting = np.hstack([self._data.history.past[age : count + age][::-1] for age in range(model._lag.n_acting)])
        p, load = rows[:, self._columns["p"]], rows[:, self._columns["load"]]
        load = load if load.size else np.zeros((count, model.n_states))
        if self._roll_out:
            states[1:] = self._roll_out(states[0], acting.T, p.T, load.T).full().T
        else:
            try:
                for k in range(count):
                    states[k + 1] = model._follow(states[k] - load[k], acting[k], p[k])
            except ValueError:
                return False
        return bool(np.isfinite(states[-1]).all())

    def violations(self, tol: float, extent: float, unit: Array) -> list[Array] | None:
        """By how much each hard limit is passed, if any is by more than the solved problem's own rows may be."""
        found = None
        states = self.prediction.states
        for index, piece, lines, excess in self._excesses(self.prediction, self._hard, self._limits.values):
            if np.count_nonzero(excess):
                matrix = np.abs(piece.matrix[:, : states.shape[1]])
                sizes = np.maximum(OWN_SHARE * np.ptp(states, axis=0), PLAN_SHARE * extent * unit[: states.shape[1]])
                lower, upper = self._limits.of(index)[:, lines]
                width = np.where(upper > lower, upper - lower, np.inf)
                terms = matrix @ np.abs(states).max(axis=0) + np.abs(np.where(excess > 0, upper, lower))
                allowed = tol * np.fmin(matrix @ sizes, width) + ROUNDING * terms
                if (is_passed := (np.abs(excess) > allowed) & np.isinf(piece.soft_l1)).any():
                    found = found or [np.zeros(limit.shape) for limit in self._formulation.limits]
                    found[index][lines] = excess * is_passed
        return found

    def complete(self, prediction: Prediction, limits: Array, multipliers: list[Array]) -> float:
        """Return the cost of these states, and write the multipliers of their soft limits among the others."""
        formulation = self._formulation
        columns = self._columns
        states, rows = prediction
        cost = formulation.Q.costs(states[1:] - rows[:, columns["x_ref"]]).sum()
        if formulation.sizes["x_cost"]:
            cost += (states[1:] * rows[:, columns["x_cost"]])[: formulation.horizon].sum()
        if formulation.weighs_outputs:
            y = self._outputs(*self._at(prediction, range(1, len(states))))
            cost += formulation.Qy.costs(y - rows[:, columns["y_ref"]]).sum()
        cost += sum(term.costs(*self._at(prediction, term.stages)).sum() for term in self._terms)
        for index, _, lines, excess in self._excesses(prediction, self._pieces, limits):
            cost += formulation.limits[index].penalty(excess).sum()
            multipliers[index][lines] = formulation.limits[index].multipliers(excess)
        return float(cost)

    def _at(self, prediction: Prediction, stages: range) -> tuple[Array, Array, Array]:
        """The arguments of a function of the state, at those of these stages that are predicted."""
        x = prediction.states[stages.start : stages.stop]
        p = prediction.rows[stages.start - 1 : stages.stop - 1, self._columns["p"]]
        return x, np.zeros((len(x), self._layout.n_inputs)), p

    def _outputs(self, x: Array, u: Array, p: Array) -> Array:
        model = self._formulation.model
        if not isinstance(model, LinearModel):
            return model._outputs(x, u, p)
        return np.einsum("kij,kj->ki", held(model._output_matrices(), len(x)), x)

    def _excesses(
        self, prediction: Prediction, pieces: list[tuple[int, RowBlock]], limits: Array
    ) -> Iterator[tuple[int, RowBlock, slice, Array]]:
        """For each piece, also its lines among those of its limit, and its excess there."""
        for index, piece in pieces:
            x = prediction.states[piece.stages.start : piece.stages.stop]
            limit = self._formulation.limits[index]
            if piece.function:
                values = piece.function.at_rows(*self._at(prediction, piece.stages))
            else:
                values = x @ piece.matrix[:, : x.shape[1]].T
            first = piece.stages.start - limit.rows.stages.start
            lines = slice(first, first + len(x))
            yield index, piece, lines, excess_over(values, self._limits.layout.of(index, limits)[:, lines])


def _roll_out(model: NonlinearModel, count: int) -> Any:
    """All samples in one call, which an implicit integrator cannot have."""
    import casadi

    if model._is_reverse:
        return None
    with LOCK:
        arguments = model._step.symbols()
        load = model._step.symbols()[0]
        return casadi.Function("f", [*arguments, load], [model._step.function(*arguments) + load]).mapaccum(count)
