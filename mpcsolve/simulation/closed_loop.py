"""The record of a simulation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_arguments import as_names
from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.models.any_model import Model
from mpcsolve.simulation.simulated_plant import states_shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mpcsolve.plotting import Signals

# Signals that are not states, inputs or outputs: their names, their values, and their lower and upper limits.
Limited = tuple[list[str], Array, Array, Array]


@dataclass(frozen=True, eq=False, repr=False)
class ClosedLoop:
    """The record of a simulation, as `MPCController.simulate` returns it.

    Input ``u[k]`` acts from time ``t[k]`` to ``t[k+1]``, and takes the state from ``x[k]`` to ``x[k+1]``.

    Attributes
    ----------
    t : ndarray of shape (steps + 1,)
        The times in seconds, or in samples if the model has no `dt`.
    x : ndarray of shape (steps + 1, n_states)
        The plant's true states.
    u : ndarray of shape (steps, n_inputs)
        The inputs that were applied.
    y : ndarray of shape (steps + 1, n_outputs)
        The plant's outputs without noise, or the model's if the plant has none.
    x_ref : ndarray of shape (steps, n_states)
        What ``x[k+1]`` was meant to be.
    u_ref : ndarray of shape (steps, n_inputs)
        What ``u[k]`` was meant to be.
    y_ref : ndarray of shape (steps, n_outputs)
        What ``y[k+1]`` was meant to be.
    p : ndarray of shape (steps, n_params)
        The disturbances or parameters.
    stage_cost : ndarray of shape (steps,)
        The running cost of ``u[k]`` and ``x[k+1]``, with the linear costs and the penalties of soft limits.
    solve_time : ndarray of shape (steps,)
        The seconds in each of the controller's steps.
    iterations : ndarray of shape (steps,)
        The solver's iterations in each step.
    status : list of Status
        How each step ended.
    x_estimate : ndarray of shape (steps + 1, n_states) or None
        With an estimator or noise, the states that the controller was given.
    measurements : ndarray of shape (steps + 1, n_sensors) or None
        With an estimator or noise, what was measured. It is NaN where a measurement was missing.
    u_min, u_max, du_min, du_max : ndarray of shape (steps, n_inputs) or None
        The bounds on ``u[k]`` and on its change. They are infinite where lifted, and None if the controller has none.
    x_min, x_max, y_min, y_max : ndarray of shape (steps, n_states) and (steps, n_outputs), or None
        Likewise, the bounds on ``x[k+1]`` and ``y[k+1]``.
    x_cost, u_cost : ndarray of shape (steps, n_states) and (steps, n_inputs), or None
        The linear costs of ``x[k+1]`` and of ``u[k]``.
    limits : dict
        Under each constraint's name, its lower and upper limits at its first stage, with a row for each step.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> mpc = MPCController(10, Q=1, R=1e-6, u_min=-1, u_max=1).fit(LinearModel(1, 1))
    >>> loop = mpc.simulate(3.5, steps=3)
    >>> loop.x.round(2).ravel()
    array([3.5, 2.5, 1.5, 0.5])
    >>> figure = loop.plot("loop.png")
    """

    t: Array
    x: Array
    u: Array
    y: Array
    x_ref: Array
    u_ref: Array
    y_ref: Array
    p: Array
    stage_cost: Array
    solve_time: Array
    iterations: NDArray[np.int64]
    status: list[Status]
    x_estimate: Array | None = None
    measurements: Array | None = None
    u_min: Array | None = field(default=None, kw_only=True)
    u_max: Array | None = field(default=None, kw_only=True)
    du_min: Array | None = field(default=None, kw_only=True)
    du_max: Array | None = field(default=None, kw_only=True)
    x_min: Array | None = field(default=None, kw_only=True)
    x_max: Array | None = field(default=None, kw_only=True)
    y_min: Array | None = field(default=None, kw_only=True)
    y_max: Array | None = field(default=None, kw_only=True)
    x_cost: Array | None = field(default=None, kw_only=True)
    u_cost: Array | None = field(default=None, kw_only=True)
    limits: dict[str, tuple[Array, Array]] = field(default_factory=dict, kw_only=True)
    _limited: Sequence[Limited] = field(default=(), kw_only=True)
    _sensors: tuple[Sequence[str], Array] | None = field(default=None, kw_only=True)  # names, and noiseless readings
    _model: Model = field(kw_only=True)
    _tracked_states: NDArray[np.bool_] = field(kw_only=True)  # whose references mean something
    _tracked_outputs: NDArray[np.bool_] | None = field(kw_only=True)  # None if the outputs do not
    _tracked_inputs: NDArray[np.bool_] | bool = field(default=True, kw_only=True)
    _output_model: Model | None = field(default=None, kw_only=True)  # whose outputs y has

    @property
    def cost(self) -> float:
        """The cost that the closed loop incurred: the sum of `stage_cost`."""
        return float(self.stage_cost.sum())

    @property
    def _has_failed(self) -> NDArray[np.bool_]:
        return np.array([status not in SUCCESSES for status in self.status])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the run, with a panel for each signal and one for the solve time.

        It shows outputs, states, estimates, measurements, inputs and disturbances, with their references and bounds.
        Linear costs get a panel if they vary, and so do rates and constraints whose limits vary.

        Parameters
        ----------
        path : str or path-like, default=None
            The file to save the figure to. With None it is a pyplot figure, which ``plt.show()`` and notebooks show.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from mpcsolve.plotting import Signals, plot_closed_loop

        model = self._model
        by_kind = {}
        if self._tracked_outputs is not None:
            by_kind["output"] = self._output_signals(self._tracked_outputs)
        x_ref = np.where(self._tracked_states, self.x_ref, np.nan)
        is_measured = np.array_equal(np.array(self.x_estimate, float), np.array(self.measurements, float), True)
        estimates = None if is_measured else self.x_estimate
        by_kind["state"] = Signals(model.state_names, self.x, x_ref, *self._bounds("x"), estimates=estimates)
        if "output" in by_kind:
            _merge_outputs_into_states(by_kind, states_shown(self._output_model or model))
        if self._sensors and self.measurements is not None:
            _add_measurements(by_kind, *self._sensors, self.measurements)
        u_ref = np.where(self._tracked_inputs, self.u_ref, np.nan)
        by_kind["input"] = Signals(model.input_names, self.u, u_ref, *self._bounds("u"))
        if self._limited:
            by_kind |= _limited_signals(self._limited, len(self.t))
        by_kind |= _what_varies("disturbance", [([f"p[{i}]" for i in range(self.p.shape[1])], self.p)])
        priced = (model.state_names, self.x_cost), (model.input_names, self.u_cost)
        prices = [(list(map(_price_name, names)), costs) for names, costs in priced if costs is not None]
        by_kind |= _what_varies("price", prices)
        return plot_closed_loop(
            self.t, "s" if model.dt else "samples", by_kind, self.solve_time, self._has_failed, path
        )

    def _bounds(self, name: str) -> tuple[Array, Array]:
        """Those of "x", "u" or "y", which are infinite if there are none."""
        shape = len(self.u), getattr(self, name).shape[1]
        lower, upper = getattr(self, f"{name}_min"), getattr(self, f"{name}_max")
        return np.full(shape, -np.inf) if lower is None else lower, np.full(shape, np.inf) if upper is None else upper

    def _output_signals(self, is_tracked: NDArray[np.bool_]) -> Signals:
        from mpcsolve.plotting import Signals

        model = self._model
        source = self._output_model or self._model
        if source.n_outputs != model.n_outputs:  # the plant's own, of which the controller knows nothing
            return Signals.unbounded(source.output_names, self.y)
        has_names = model.output_names != as_names("", None, "y", model.n_outputs)
        y_ref = np.where(is_tracked, self.y_ref, np.nan)
        return Signals((model if has_names else source).output_names, self.y, y_ref, *self._bounds("y"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 stored one pair of bounds for the whole run."""
        state = {"limits": {}} | state
        for name in "x", "u", "y":
            for end, bound in zip(("min", "max"), state.pop(f"_{name}_limits", ()), strict=False):
                state[f"{name}_{end}"] = np.tile(bound, (len(state["u"]), 1)) if np.isfinite(bound).any() else None
        vars(self).update(state)

    def __repr__(self) -> str:
        microseconds = 1e6 * self.solve_time
        return (
            f"<ClosedLoop: {len(self.u)} steps, cost {self.cost:.6g}, "
            f"step time {microseconds.mean():.1f} us mean and {microseconds.max():.1f} us worst>"
        )


def _price_name(name: str) -> str:
    """A name may end in its unit, as "power [kW]" does."""
    return "price of " + re.sub(r" \[([^[]*)\]$", r" per \1", name)


def _what_varies(kind: str, parts: Sequence[tuple[Sequence[str], Array]]) -> dict[str, Signals]:
    """The columns of these named arrays that are not constant, if there are any."""
    from mpcsolve.plotting import Signals

    columns = [pair for names, rows in parts for pair in zip(names, rows.T, strict=True) if np.ptp(pair[1])]
    if not columns:
        return {}
    names, values = zip(*columns, strict=True)
    return {kind: Signals.unbounded(names, np.transpose(values))}


def _limited_signals(limited: Sequence[Limited], n_instants: int) -> dict[str, Signals]:
    """Some have a value at each instant, and the others over each sample."""
    from mpcsolve.plotting import Signals

    by_kind = {}
    for kind, length in ("state constraint", n_instants), ("input constraint", n_instants - 1):
        if chosen := [each for each in limited if len(each[1]) == length]:
            values, lower, upper = (np.hstack([each[part] for each in chosen]) for part in (1, 2, 3))
            by_kind[kind] = Signals(
                [name for each in chosen for name in each[0]], values, np.nan * values, lower, upper
            )
    return by_kind


def _merge_outputs_into_states(by_kind: dict[str, Signals], shown: NDArray[np.int64]) -> None:
    """An output that is a state gives that its name, its reference and its bounds, and gets no panel of its own."""
    outputs = by_kind["output"]
    states = by_kind["state"]
    names = list(states.names)
    lower = states.lower.copy()
    upper = states.upper.copy()
    references = np.full(states.references.shape, np.nan)
    merged: dict[int, int] = {}
    for output, state in enumerate(shown.tolist()):
        is_state = state >= 0 and np.array_equal(outputs.values[:, output], states.values[:, state], equal_nan=True)
        if not is_state or state in merged:
            continue
        merged[state] = output
        if (name := outputs.names[output]) not in (f"y[{output}]", names[state]):
            names[state] = name if names[state] == f"x[{state}]" else f"{name} = {names[state]}"
        references[:, state] = outputs.references[:, output]
        lower[:, state] = np.maximum(lower[:, state], outputs.lower[:, output])
        upper[:, state] = np.minimum(upper[:, state], outputs.upper[:, output])
    by_kind["state"] = replace(states, names=names, lower=lower, upper=upper, output_references=references)
    if rest := sorted(set(range(len(shown))) - set(merged.values())):
        by_kind["output"] = outputs.select(rest)
    else:
        del by_kind["output"]


def _add_measurements(by_kind: dict[str, Signals], names: Sequence[str], readings: Array, measurements: Array) -> None:
    """A sensor that reads a signal with a panel is drawn there, and any other gets its own."""
    from mpcsolve.plotting import Signals

    rest = list(range(len(names)))
    for kind, signals in by_kind.items():
        dots = np.full(signals.values.shape, np.nan)
        for column, values in enumerate(signals.values.T):
            for sensor in [each for each in rest if np.array_equal(readings[:, each], values)][:1]:
                dots[:, column] = measurements[:, sensor]
                rest.remove(sensor)
        by_kind[kind] = replace(signals, measurements=dots)
    if rest:
        unshown = Signals.unbounded([names[each] for each in rest], readings[:, rest])
        by_kind["measured output"] = replace(unshown, measurements=measurements[:, rest])
