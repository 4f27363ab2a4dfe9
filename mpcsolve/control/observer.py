"""The disturbance observer of offset-free tracking.

The model gains a constant load on every state, x⁺ = f(x, u, p) + load. Since the state is measured, each sample shows
the load that would explain it, and the estimate moves a share of the way there. Once the loop is at rest the model
with its load is therefore exact, whatever made it wrong (Pannocchia and Rawlings' argument for offset-free MPC).
"""

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.formulation import Formulation


class Observer:
    """`state` is all that it carries from step to step: zeros, or (1, load, x, p, steady state) of the last step.

    `following` is the same for the step at hand, and `load` and `target` are parts of it.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._model = model = formulation.model
        self._gain, self._stages_per_sample, nx = (
            formulation.observer_gain,
            formulation.stages_per_sample,
            model.n_states,
        )
        self.state, self.following = np.zeros((2, 1 + 3 * nx + model.n_params + model.n_inputs))
        edges = np.cumsum([1, nx, nx, model.n_params])
        _, self.last_load, self._last_x, self._last_p, self.last_target = np.split(self.state, edges)
        _, self.load, self._x, self._p, self.target = np.split(self.following, edges)
        self.following[0], self._acting = 1.0, slice(model._lag.whole, model._lag.depth + 1)
        self._step = model._present_step() if isinstance(model, LinearModel) else np.zeros(0)

    def observe(self, x: Array, p: Array, past: Array) -> None:
        """`past` has the applied inputs, newest first."""
        self._x[:], self._p[:], self.load[:] = x, p, self.last_load
        if self.state[0]:
            shown = self._load_shown(x, past[self._acting].ravel())
            if np.isfinite(shown).all():
                self.load += self._gain * (shown - self.last_load)

    def accept(self) -> None:
        self.state[:] = self.following

    def _load_shown(self, x: Array, acting: Array) -> Array:
        model, before = self._model, self._last_x
        if isinstance(model, LinearModel):
            return x - self._step @ np.concatenate([before, acting, self._last_p, [1.0]])
        after = before + (x - before) / self._stages_per_sample  # exact at rest, whatever the sample time
        start, end = (after, before) if model._is_reverse else (before, after)
        return end - model._step(start, acting, self._last_p)
