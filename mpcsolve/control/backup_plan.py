"""What a step returns when its own problem was not solved."""

from typing import NamedTuple

from mpcsolve._base.array_types import Array
from mpcsolve.control.solution import Solution
from mpcsolve.reformulation.input_history import InputHistory


class BackupPlan(NamedTuple):
    plan: Solution | None = None  # the last good one
    age: int = 0  # the steps that have failed since

    def next_input(self, history: InputHistory, stages_per_sample: float) -> Array:
        if self.plan is None:
            return history.clip(history.past[0])
        stage = int((self.age + 1) * stages_per_sample + 1e-9)
        return history.clip(self.plan.u[min(stage, len(self.plan.u) - 1)])
