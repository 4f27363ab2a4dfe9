"""The disturbance observer of offset-free tracking.

The model gains a constant load on every state, x⁺ = f(x, u, p) + load. Since the state is measured, each sample shows
the load that would explain it, and the estimate moves a share of the way there. Once the loop is at rest the model
with its load is therefore exact, whatever made it wrong.
"""

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.formulation import Formulation


class Observer:
    """`state` is all that it carries from step to step: (load, steady state, 1, x, p) of the last step, or zeros.

    `following` is the same for the step at hand, and `load` and `target` are parts of it.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._model = model = formulation.model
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

    def restore(self, state: Array | None) -> None:
        """From an observer with other parameters, only the load and the target can be taken."""
        self.state[:] = 0.0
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
