"""Load a step's arguments into a problem that has been reformulated."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.control.delay_prediction import Prediction, Transit
from mpcsolve.control.disturbance_observer import Observer
from mpcsolve.control.feed import Feed, Load, Memory
from mpcsolve.kernels.linalg.tiles import as_operand, operand
from mpcsolve.kernels.mpc import data_loading as kernels
from mpcsolve.kernels.nlp.expansion import Expansion
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.steady_state import steady_states_of

_NO_PREDICTION = (
    "The state, or a function of it, is not finite by the time that the inputs in transit have acted. Check x, u_prev "
    "and the delay."
)
_NO_TARGET = (
    "offset_free found no steady state of the model near the references. Give x_ref and u_ref near one that the plant "
    "can hold."
)


class LiftedFeed(Feed):
    """The arguments go into a table with a row for each sample ahead, which `kernels.mpc.data_loading` turns into the
    problem.

    If it `may_be_barred`, a step can fail for a reason that the solver does not see.
    """

    def __init__(self, augmentation: Augmentation, problem: StagewiseQP, expansion: Expansion | None) -> None:
        self._augmentation, layout, formulation = augmentation, augmentation.layout, augmentation.formulation
        maps, horizon, skipped = DataMaps(augmentation), layout.horizon, layout.skipped
        self._columns, self._given = maps.columns, np.zeros((skipped + horizon, maps.size))
        self._given[:, maps.columns["one"]] = 1.0
        self.observer = Observer(formulation) if formulation.observer_gain else None
        self._steady_states = steady_states_of(formulation, maps) if self.observer else None
        self._data = self._given.copy() if self.observer else self._given
        self.transit = Transit(layout, maps.columns) if skipped else None
        self.prediction = self.kept_prediction = Prediction(operand(skipped + 1, layout.n_plant), self._data[:skipped])
        self._x, self.may_be_barred = self.prediction.states[0], bool(self.observer or self.transit or maps.needs_drift)
        super().__init__(augmentation, problem)

        (stack, map_at), predictors = maps.of_steps(), maps.predictors()
        self._predicts = bool(skipped and not len(predictors))
        self._drift_for = np.full(maps.size, np.nan) if maps.needs_drift else None
        work = kernels.Feed(
            program=problem.program,
            data=self._data,
            posed=np.full((horizon, maps.size), np.nan),
            maps=as_operand(stack),
            map_at=map_at,
            mapped=operand(stack.shape[2]),
            gradient=expansion.tracking_gradient if expansion else problem.program.gradient,
            constants=expansion.tracking_constant if expansion else operand(horizon + 1),
            parameters=expansion.parameters if expansion else operand(horizon, 0),
            states=self.prediction.states,
            predictors=as_operand(predictors),
            past=self.history.struct.past,
            n_inputs=layout.n_inputs,
            n_states=layout.n_states,
        )
        self._pose = kernels.pose.bind(work)

    def load(self, x: Any, x_ref: Any, u_ref: Any, y_ref: Any, p: Any, u_prev: Any) -> bool:
        """Return whether more than the problem's initial state has changed."""
        Feed.load(self, x, x_ref, u_ref, y_ref, p, u_prev)
        self.obstacle = ""
        if self.observer:
            self._aim_at_steady_states(self.observer)
        if self._drift_for is not None:
            self._find_drift(self._drift_for)
        if self.transit is None:
            return self._pose()
        if self._predicts:
            self.transit.predict(self.prediction, self.history.past)
        has_changed, states = self._pose(), self.prediction.states
        if not self.transit.is_finite(self.prediction):
            states[1:], self.obstacle = self._x, _NO_PREDICTION
            self._problem.program.rhs[self._problem.parameter][: len(self._x)] = -self._x
        return has_changed

    def broken_limits(self, tol: float, extent: float) -> list[Array] | None:
        if self.transit is None:
            return None
        return self.transit.violations(self.prediction, tol, extent, self._problem.program.unit)

    def accept(self) -> None:
        """Keep what the solution of this step is made of."""
        if self.transit:
            self.kept_prediction = Prediction(self.prediction.states.copy(), self.prediction.data.copy())
        if self.observer:
            self.observer.accept()

    def memory(self) -> Memory:
        if self.observer is None:
            return super().memory()
        return Memory(self.history.applied(), self.observer.state.copy(), self.observer.second)

    def remember(self, memory: Memory) -> None:
        super().remember(memory)
        if self.observer:
            self.observer.restore(memory.observer, memory.second_estimate)

    def advance(self, u: Array) -> None:
        super().advance(u)
        if self.observer:
            self.observer.accept()

    def _loaders(self) -> tuple[Load, dict[str, Load]]:
        layout, loads = self._augmentation.layout, {}
        for name in "x_ref", "u_ref", "y_ref", "p":
            if (table := self._given[:, self._columns[name]]).size:
                columns = kernels.Columns(table=table, lead=layout.skipped * (name == "u_ref"), horizon=layout.horizon)
                loads[name] = kernels.load_rows.bind(columns)
        return kernels.load_vector.bind(self._x), loads

    def _aim_at_steady_states(self, observer: Observer) -> None:
        assert self._steady_states
        given, columns, past = self._given, self._columns, self.history.past
        observer.observe(self._x, given[0, columns["p"]], past)
        given[:, columns["load"]] = observer.load
        starts = [observer.last_target] * observer.has_last + [np.concatenate([self._x, past[0]])]
        if not self._steady_states.solve(given, self._data, starts):
            self.obstacle = _NO_TARGET
        observer.target[:] = self._data[self._augmentation.layout.skipped, : len(observer.target)]

    def _find_drift(self, known: Array) -> None:
        augmentation, model, row, columns = (
            self._augmentation,
            self._augmentation.formulation.model,
            self._data[-1],
            self._columns,
        )
        assert isinstance(model, NonlinearModel)
        if np.array_equal(row, known):
            return
        (F, C), (x, u, p) = augmentation.tangent, (row[columns[name]] for name in ("x_ref", "u_ref", "p"))
        with np.errstate(all="ignore"):
            drift = model._linearised(x, u, p)[0] - F @ np.concatenate([x, np.tile(u, model._lag.n_acting)])
            bias = model._linearised_output(x, p)[0] - C @ x if augmentation.formulation.weighs_outputs else x[:0]
        if np.isfinite(drift).all() and np.isfinite(bias).all():
            row[columns["drift"]], row[columns["bias"]] = drift, bias
            known[:] = row
        else:
            self.obstacle = 'Qf="dare" needs the model at the last x_ref, u_ref and p, where it is not finite.'


def feed_for(augmentation: Augmentation, problem: StagewiseQP, expansion: Expansion | None = None) -> Feed:
    return Feed(augmentation, problem) if augmentation.layout.is_plain else LiftedFeed(augmentation, problem, expansion)
