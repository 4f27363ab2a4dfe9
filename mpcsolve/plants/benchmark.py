"""A plant together with a controller and a scenario."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpcsolve._base.array_types import Array
from mpcsolve.control.controller import MPCController
from mpcsolve.models.any_model import Model
from mpcsolve.simulation.closed_loop import ClosedLoop
from mpcsolve.simulation.schedule import Schedule

GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A plant, the settings of its controller, and a scenario to run them in.

    Each function of `mpcsolve.plants` returns one.

    Parameters
    ----------
    model : LinearModel or NonlinearModel
        The controller's model.
    settings : mapping
        The arguments of its `MPCController`, by name.
    x0 : ndarray of shape (n_states,)
        The state in which the scenario starts.
    steps : int
        The number of samples that it lasts.
    x_ref : array_like or callable, default=None
        Its reference for the state: a vector, one row per sample, or a function of time. None is the controller's own.
    plant : LinearModel or NonlinearModel, default=None
        What it simulates. None is the model.
    u_ref : array_like or callable, default=None
        Its reference for the input, in the forms of `x_ref`.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> aircraft = plants.aircraft()
    >>> aircraft.settings["horizon"], aircraft.controller(horizon=10).horizon
    (20, 10)
    >>> aircraft.run(steps=5).u.shape
    (5, 2)
    """

    model: Model
    settings: Mapping[str, Any]
    x0: Array
    steps: int
    x_ref: Schedule = None
    plant: Model | None = None
    u_ref: Schedule = None

    def controller(self, **overrides: Any) -> MPCController:
        """Build and fit the controller.

        Parameters
        ----------
        **overrides : dict
            Parameters of `MPCController` that replace the `settings` or add to them.

        Returns
        -------
        MPCController
            A new controller, fitted to the model.
        """
        return MPCController(**copy.deepcopy(self.settings)).set_params(**overrides).fit(self.model)

    def run(self, steps: int | None = None, **overrides: Any) -> ClosedLoop:
        """Simulate the scenario with a new controller.

        Parameters
        ----------
        steps : int, default=None
            The number of samples. None is the whole scenario.
        **overrides : dict
            Parameters of `MPCController` that replace the `settings` or add to them. An `x_ref` or `u_ref` replaces the
            scenario's. With a `sample_time`, the model is simulated in place of `plant`.

        Returns
        -------
        ClosedLoop
            The record of the run.

        Raises
        ------
        SolverError
            If a step fails.
        """
        references = {name: getattr(self, name) for name in ("x_ref", "u_ref") if name not in overrides}
        plant = None if "sample_time" in overrides else self.plant
        return self.controller(**overrides).simulate(
            self.x0, self.steps if steps is None else steps, plant=plant, **references
        )


def setpoint(setpoints: list[list[float]], period: float, t: float) -> list[float]:
    """Each setpoint in turn for `period` seconds, and then the last one."""
    return setpoints[min(int(t / period + 1e-9), len(setpoints) - 1)]
