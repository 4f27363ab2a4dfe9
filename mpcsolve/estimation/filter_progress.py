"""What an estimator remembers from one step to the next."""

from typing import NamedTuple

from mpcsolve._base.array_types import Array
from mpcsolve.estimation.estimate import Outcome


class Step(NamedTuple):
    """The checked arguments of one call of `step`."""

    values: list[float]  # y, then u, then p
    has_input: bool  # whether u was given


class Checkpoint(NamedTuple):
    progress: "Progress"  # without checkpoints of its own
    steps: tuple[Step, ...]  # those that followed, up to the next checkpoint


class Progress(NamedTuple):
    """All that the next step depends on. No step changes these arrays."""

    count: int  # type: ignore[assignment]  # the samples so far
    samples: Array  # those of the last window
    prior: Array  # of its first sample
    next_prior: Array  # of the next window's
    sent: Array  # under a delay: the last inputs, newest first, of which the oldest stands for all before it
    point: Array | None = None  # the last solution
    multipliers: Array | None = None
    units: Array | None = None
    outcome: Outcome | None = None
    checkpoints: tuple[Checkpoint, ...] = ()  # for a nonlinear model; see `estimation.outliers`

    def checkpoints_after(self, step: Step, interval: int) -> tuple[Checkpoint, ...]:
        """The last two, `interval` steps apart, so that at least so many steps can be taken again."""
        kept = self.checkpoints
        if kept and len(kept[-1].steps) < interval:
            return *kept[:-1], Checkpoint(kept[-1].progress, (*kept[-1].steps, step))
        return *kept[-1:], Checkpoint(self._replace(checkpoints=()), (step,))
