"""The disturbance observer of offset-free tracking.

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
from mpcsolve.reformulation.formulation import Formulation

_ADVICE = (
    " The disturbance estimate of offset_free is large: {:.3g} per sample on {}. If a faulty reading has caused that, "
    "later readings will wear it off, and reset() clears it at once."
)
# A load is large if over the horizon it adds up to this share of its state, or of that state's distance from a bound.
_LARGE = 0.1


class Observer:
    """`state` is all that it carries from step to step: (load, steady state, 1, x, p) of the last step, or zeros.

    `following` is the same for the step at hand, and `load` and `target` are parts of it. `second` is what `state`
    would be had the steps that have raised since been accepted, or None.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._model = model = formulation.model
        self._horizon, self._bounds = formulation.horizon, formulation.states
        self.second: Array | None = None
        self._gain, self._stages_per_sample, nx = (
            formulation.observer_gain,
            formulation.stages_per_sample,
            model.n_states,
        )
        edges = np.cumsum([nx, nx + model.n_inputs, 1, nx])
        self.state, self.following = np.zeros((2, edges[-1] + model.n_params))
        self.last_load, self.last_target, self._has_last, self._last_x, self._last_p = np.split(self.state, edges)
        self.load, self.target, one, self._x, self._p = np.split(self.following, edges)
        one[:], self._acting = 1.0, slice(model._lag.whole, model._lag.depth + 1)
        self._step = model._present_step() if isinstance(model, LinearModel) else np.zeros(0)

    @property
    def has_last(self) -> bool:
        return bool(self._has_last[0])

    def observe(self, x: Array, p: Array, past: Array) -> None:
        """`past` has the applied inputs, newest first."""
        self._x[:], self._p[:] = x, p
        if self.has_last and (shown := self._load_shown(x, past[self._acting].ravel())) is not None:
            np.add(self.last_load, self._gain * (shown - self.last_load), out=self.load)
        else:
            self.load[:] = self.last_load

    def revise(self, x: Array) -> None:
        """The last step's state was this one. A correction of both states is no motion, and so shows no load."""
        self._last_x[:] = x

    def accept(self) -> None:
        self.state[:] = self.following
        self.second = None

    def note_failure(self) -> None:
        if np.isfinite(self.following).all():
            self.second = self.following.copy()

    @contextmanager
    def from_second(self) -> Iterator[None]:
        """Within this, `observe` goes on from the second estimate."""
        first = self.state.copy()
        try:
            self.state[:] = self.second
            yield
        finally:
            self.state[:] = first

    def advice(self) -> str:
        """For the message of a failed step."""
        x, drift = self._x, self._horizon * np.abs(self.last_load)
        room = np.abs([x, x - self._bounds.lower, x - self._bounds.upper]).min(axis=0)
        excess = drift - _LARGE * room - 1e-9 * np.abs(x).max()
        i = int(excess.argmax())
        return _ADVICE.format(self.last_load[i], self._model.state_names[i]) if excess[i] > 0 else ""

    def restore(self, state: Array | None, second: Array | None) -> None:
        """From an observer with other parameters, only the load and the target can be taken."""
        self.state[:] = 0.0
        self.second = second if second is not None and len(second) == len(self.state) else None
        if state is not None and len(state):
            count = len(state) if len(state) == len(self.state) else len(self.load) + len(self.target)
            self.state[:count] = state[:count]

    def _load_shown(self, x: Array, acting: Array) -> Array | None:
        model, before = self._model, self._last_x
        if isinstance(model, LinearModel):
            return x - self._step.dot(np.concatenate([before, acting, self._last_p, self._has_last]))
        after = before + (x - before) / self._stages_per_sample  # exact at rest, whatever the sample time
        start, end = (after, before) if model._is_reverse else (before, after)
        shown = end - model._step(start, acting, self._last_p)
        return shown if np.isfinite(shown).all() else None
