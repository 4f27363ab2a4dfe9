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
    """A model, the `settings` of its controller, and a scenario: `steps` samples from `x0`.

    The scenario follows `x_ref` and `u_ref`. `plant` is what the scenario simulates, if that is not the model.
    """

    model: Model
    settings: Mapping[str, Any]
    x0: Array
    steps: int
    x_ref: Schedule = None
    plant: Model | None = None
    u_ref: Schedule = None

    def controller(self, **overrides: Any) -> MPCController:
        """The fitted controller, with any of its parameters replaced."""
        return MPCController(**copy.deepcopy(self.settings)).set_params(**overrides).fit(self.model)

    def run(self, steps: int | None = None, **overrides: Any) -> ClosedLoop:
        """Simulate the scenario, with any of the controller's parameters replaced."""
        references = {name: getattr(self, name) for name in ("x_ref", "u_ref") if name not in overrides}
        plant = None if "sample_time" in overrides else self.plant
        return self.controller(**overrides).simulate(
            self.x0, self.steps if steps is None else steps, plant=plant, **references
        )


def setpoint(setpoints: list[list[float]], period: float, t: float) -> list[float]:
    """Each setpoint in turn for `period` seconds, and then the last one."""
    return setpoints[min(int(t / period + 1e-9), len(setpoints) - 1)]
