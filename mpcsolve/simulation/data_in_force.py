"""The limits and the linear costs that were in force at each sample of a closed loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUND_SIDES, BOUNDS
from mpcsolve.reformulation.signals import COSTS
from mpcsolve.simulation.schedule import Schedules


class DataInForce:
    """`limits` has the lower and upper side of each of the formulation's, and `costs` those that it has.

    Row k is that of step k's first stage. What has no schedule is the constructor's first row, and takes no memory.
    """

    def __init__(self, formulation: Formulation, schedules: Schedules, steps: int) -> None:
        def rows(default: Array, is_scheduled: bool) -> Array:
            repeated = np.broadcast_to(default[0].copy(), (steps, default.shape[1]))
            return repeated.copy() if is_scheduled else repeated

        self._formulation = formulation
        self._schedules = schedules
        self.costs = {
            name: rows(formulation.defaults[name], name in schedules.costs) for name in COSTS if formulation.sizes[name]
        }
        self.limits = [
            (rows(limit.given[0], (index, 0) in schedules.sides), rows(limit.given[1], (index, 1) in schedules.sides))
            for index, limit in enumerate(formulation.limits)
        ]

    @staticmethod
    def numbers_per_step(formulation: Formulation, schedules: Schedules) -> int:
        """With the values of the constraints, and what their penalties take to compute."""
        limits = formulation.limits
        count = sum(formulation.sizes[name] for name in schedules.costs)
        count += sum(limits[index].shape[1] for index, _ in schedules.sides)
        return count + 3 * sum(limit.shape[1] for limit in limits[len(BOUNDS) :])

    def record(self, k: int, varying: Mapping[str, Any]) -> None:
        schedules = self._schedules
        for name, each in schedules.costs.items():
            self.costs[name][k] = each.in_force(k, varying[name])
        for (index, side), each in schedules.sides.items():
            self.limits[index][side][k] = each.in_force(k, schedules.side_of(varying, index, side))

    def varies(self, index: int) -> bool:
        return any((side != side[0]).any() for side in self.limits[index] if side.strides[0])

    def by_keyword(self) -> dict[str, Any]:
        """As the attributes of a `ClosedLoop`."""
        limits = self._formulation.limits
        bounds = {
            name: self.limits[index][side]
            for name, (index, side) in BOUND_SIDES.items()
            if np.isfinite(limits[index].given[side]).any()
        }
        constraints = range(len(BOUNDS), len(BOUNDS) + self._formulation.n_constraints)
        return bounds | self.costs | {"limits": {limits[index].name: self.limits[index] for index in constraints}}
