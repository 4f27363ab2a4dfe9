"""The record of a simulation."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpcsolve.backends.contract import Array
from mpcsolve.control.formulation import Model
from mpcsolve.solvers.contract import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ClosedLoop:
    """Input `u[k]` acts from time `t[k]` to `t[k+1]`, and takes the state from `x[k]` to `x[k+1]`."""

    t: Array  # (steps+1,), in seconds, or in samples if the model has no dt
    x: Array  # (steps+1, n_states)
    u: Array  # (steps, n_inputs)
    x_ref: Array  # (steps, n_states): what x[k+1] was meant to be
    u_ref: Array  # (steps, n_inputs)
    stage_cost: Array  # (steps,): the running cost of u[k] and x[k+1], with the penalties of soft state bounds
    solve_time: Array  # (steps,): seconds in each step
    iterations: NDArray[np.int64]  # (steps,)
    status: list[Status]
    _model: Model = field(kw_only=True)
    _x_limits: tuple[Array, Array] = field(kw_only=True)
    _u_limits: tuple[Array, Array] = field(kw_only=True)

    @property
    def cost(self) -> float:
        """The cost that the closed loop incurred: the sum of `stage_cost`."""
        return float(self.stage_cost.sum())

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw states, inputs, references, bounds and solve time.

        With `path`, the figure is saved there. Without, it is a pyplot figure, which `plt.show()` and notebooks show.
        """
        from mpcsolve.plotting import Signals, plot_closed_loop

        model = self._model
        states = Signals(model.state_names, self.x, self.x_ref, *self._x_limits)
        inputs = Signals(model.input_names, self.u, self.u_ref, *self._u_limits)
        return plot_closed_loop(self.t, "s" if model.dt else "samples", states, inputs, self.solve_time, path)

    def __repr__(self) -> str:
        microseconds = 1e6 * self.solve_time
        return (
            f"<ClosedLoop: {len(self.u)} steps, cost {self.cost:.6g}, "
            f"step time {microseconds.mean():.1f} us mean and {microseconds.max():.1f} us worst>"
        )
