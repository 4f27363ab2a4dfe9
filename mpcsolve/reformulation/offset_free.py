"""Offset-free tracking: a disturbance observer, and steady-state targets that make up for its estimate.

The model gains a constant load on every state, x⁺ = f(x, u, p) + load. Since the state is measured, each sample shows
the load that would explain it, and the estimate moves a share of the way there. Once the loop is at rest the model
with its load is therefore exact, whatever made it wrong.

A step that raises leaves the estimate alone, so that the call can be repeated and a reading that was refused does no
harm. But the estimate may itself be why steps fail. So a second one follows their readings, for a second attempt.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.layout import Layout
from mpcsolve.reformulation.limits import STATES
from mpcsolve.reformulation.resting_limits import RestingLimits
from mpcsolve.reformulation.steady_state import steady_states_of
from mpcsolve.reformulation.step_data import StepData

_NO_TARGET = (
    "offset_free found no steady state of the model near the references. Give x_ref and u_ref near one that the plant "
    "can hold."
)
_ADVICE = (
    " The disturbance estimate of offset_free is large: {:.3g} per sample on {}. If a faulty reading has caused that, "
    "later readings will wear it off, and reset() clears it at once."
)
# A load is large if over the horizon it adds up to this share of its state, or of that state's distance from a bound.
_LARGE = 0.1


class OffsetFree:
    """`table` is that of the step data, with the best steady states in place of the references.

    `state` is all that is carried from step to step: (load, steady state, 1, x, p) of the last step, or zeros. `second`
    is what it would be had the steps that have raised since been accepted, or None.
    """

    second: Array | None = None

    def __init__(self, data: StepData, layout: Layout, maps: DataMaps) -> None:
        self._data = data
        self.follow(layout, maps)
        model = self._model
        self.table = data.table.copy()
        edges = np.cumsum([model.n_states, model.n_states + model.n_inputs, 1, model.n_states])
        self.state, self._following = np.zeros((2, edges[-1] + model.n_params))
        self.last_load, self.last_target, self._has_last, self._last_x, self._last_p = np.split(self.state, edges)
        self._load, self._target, one, self._x, self._p = np.split(self._following, edges)
        one[:] = 1.0
        self._acting = data.history.past[model._lag.whole : model._lag.depth + 1].ravel()

    def follow(self, layout: Layout, maps: DataMaps) -> None:
        """Take the numbers of a problem, which has the structure of any before it."""
        self._layout = layout
        self._formulation = layout.formulation
        self._model = model = layout.formulation.model
        self._steady_states = steady_states_of(layout.formulation, maps, RestingLimits(self._data, layout))
        self._step = model._present_step() if isinstance(model, LinearModel) else np.zeros(0)

    def aim(self) -> str:
        """Update the estimate from the measured state, and find the steady states for it."""
        data = self._data
        columns = self._layout.columns
        self._x[:] = data.x
        self._p[:] = data.table[0, columns["p"]]
        starts = [np.concatenate([data.x, data.history.past[0]])]
        self._load[:] = self.last_load
        if self._has_last[0]:
            starts.insert(0, self.last_target)
            if (shown := self._load_shown()) is not None:
                self._load += self._formulation.observer_gain * (shown - self.last_load)
        data.table[:, columns["load"]] = self._load
        data.revisions.vectors += 1
        is_found = self._steady_states.solve(data.table, self.table, starts)
        self._target[:] = self.table[self._layout.n_predicted, : len(self._target)]
        return "" if is_found else _NO_TARGET

    def revise(self, x: Array) -> None:
        """The last step's state was this one. A correction of both states is no motion, and so shows no load."""
        self._last_x[:] = x

    def accept(self) -> None:
        self.state[:] = self._following
        self.second = None

    def note_failure(self, ran_out_of_time: bool) -> None:
        if ran_out_of_time and self.second is not None:
            self.accept()  # or the first attempt might never leave time for the second
        if np.isfinite(self._following).all():
            self.second = self._following.copy()

    @contextmanager
    def from_second(self) -> Iterator[None]:
        """Within this, `aim` goes on from the second estimate."""
        first = self.state.copy()
        try:
            self.state[:] = self.second
            yield
        finally:
            self.state[:] = first

    def advice(self) -> str:
        """For the message of a failed step."""
        x = self._x
        lower, upper = self._data.limits.of(STATES)[:, 0]
        drift = self._layout.horizon * np.abs(self.last_load)
        room = np.abs([x, x - lower, x - upper]).min(axis=0)
        excess = drift - _LARGE * room - 1e-9 * np.abs(x).max()
        i = int(excess.argmax())
        return _ADVICE.format(self.last_load[i], self._model.state_names[i]) if excess[i] > 0 else ""

    def estimates(self) -> tuple[Array, Array | None]:
        return self.state.copy(), self.second

    def restore(self, state: Array | None, second: Array | None) -> None:
        """From an observer with other parameters, only the load and the target can be taken."""
        self.state[:] = 0.0
        self.second = second if second is not None and len(second) == len(self.state) else None
        if state is not None and len(state):
            count = len(state) if len(state) == len(self.state) else len(self._load) + len(self._target)
            self.state[:count] = state[:count]

    def _load_shown(self) -> Array | None:
        model = self._model
        acting = self._acting
        before, x = self._last_x, self._x
        if isinstance(model, LinearModel):
            return x - self._step.dot(np.concatenate([before, acting, self._last_p, self._has_last]))
        after = before + (x - before) / self._formulation.stages_per_sample  # exact at rest, whatever the sample time
        start, end = (after, before) if model._is_reverse else (before, after)
        shown = end - model._step(start, acting, self._last_p)
        return shown if np.isfinite(shown).all() else None
