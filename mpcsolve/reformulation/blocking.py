"""Move blocking: the stages at which the inputs may change, and those over which they are held."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_arguments import as_array
from mpcsolve._base.array_types import Integers
from mpcsolve._base.scalar_arguments import as_count, as_scalar


class Blocking(NamedTuple):
    """A block begins at each of the `moves`, and lasts until the next or to the end of the horizon."""

    moves: Sequence[int]
    horizon: int

    @property
    def holds(self) -> bool:
        """Whether the inputs are held at any stage."""
        return self.is_held(self.horizon - 1) or not isinstance(self.moves, range)

    def is_held(self, stage: int) -> bool:
        """Whether the input before goes on acting."""
        if isinstance(self.moves, range):
            return stage >= self.moves.stop
        return stage > 0 and self.moves[bisect_right(self.moves, stage) - 1] != stage

    def runs(self) -> list[tuple[range, bool]]:
        """The horizon in runs of stages, each with whether it is held."""
        if isinstance(self.moves, range):
            edges = [0, self.moves.stop]
        else:
            near = sorted({move + after for move in self.moves for after in (0, 1)})
            edges = [stage for stage in near if not stage or self.is_held(stage) != self.is_held(stage - 1)]
        spans = map(range, edges, [*edges[1:], self.horizon])
        return [(stages, self.is_held(stages.start)) for stages in spans if stages]

    def held_mask(self) -> NDArray[np.bool_]:
        """`is_held` for every stage."""
        return self.in_force() != np.arange(self.horizon)

    def in_force(self) -> Integers:
        """For each stage, the one whose input acts there."""
        moves = np.array(self.moves)
        return np.repeat(moves, np.diff(moves, append=self.horizon))


def as_blocking(value: Any, horizon: int) -> Blocking:
    """From `control_horizon`: None, the number of free inputs, or the lengths of the blocks."""
    value = value if getattr(value, "ndim", 0) == 1 else as_scalar(value)  # one block is not so many free inputs
    if isinstance(value, str | bytes) or not np.iterable(value):
        count = horizon if value is None else as_count("control_horizon", value)
        if count > horizon:
            raise ValueError(f"control_horizon must be at most horizon = {horizon}, got {count}")
        return Blocking(range(count), horizon)
    given = as_array("control_horizon", value)
    if not given.size or given.size != max(given.shape, default=1):
        raise ValueError(f"control_horizon must be a whole number or a list of block lengths, got shape {given.shape}")
    lengths = [as_count(f"control_horizon[{index}]", length) for index, length in enumerate(given.flat)]
    if sum(lengths) > horizon:
        raise ValueError(
            f"the blocks of control_horizon must add up to at most horizon = {horizon}, got {sum(lengths)}"
        )
    moves = (0, *accumulate(lengths[:-1]))
    return Blocking(range(len(moves)) if moves[-1] == len(moves) - 1 else moves, horizon)
