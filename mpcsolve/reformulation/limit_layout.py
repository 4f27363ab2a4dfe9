"""Where each limit's numbers lie among the `LimitData.values`."""

from itertools import accumulate

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import INPUTS, RATES


class LimitLayout:
    """The values have a part for each of the user's limits, and then two that follow from those.

    The first is for the bounds of inputs that are held, and the second for rate bounds per stage. This holds no numbers
    and never changes, so a solution may keep it.
    """

    def __init__(self, formulation: Formulation) -> None:
        limits = formulation.limits
        horizon = formulation.horizon
        nu = formulation.model.n_inputs
        self.holds = formulation.blocking.holds
        self._given = [limit.shape for limit in limits]
        self._shapes = [limit.shape if limit.has_room else (1, limit.shape[1]) for limit in limits]
        is_stretched = formulation.stages_per_sample != 1 and limits[RATES].has_room
        self._shapes += [(horizon * self.holds, nu), (horizon * is_stretched, nu)]
        self.edges = [0, *accumulate(lines * size for lines, size in self._shapes)]
        self._loaded = list(range(len(limits)))  # the part that each limit's rows take
        self._loaded[INPUTS] = len(limits) if self.holds else INPUTS
        self._loaded[RATES] = len(limits) + 1 if is_stretched else RATES

    def of(self, index: int, values: Array) -> Array:
        """A view of one part's lower and upper side. Each has a row for each stage, or one if nothing is limited."""
        return values[:, self.edges[index] : self.edges[index + 1]].reshape(2, *self._shapes[index])

    def input_bounds(self, values: Array) -> Array:
        """Those that an input must meet from the stage at which it begins to act."""
        return self.of(self._loaded[INPUTS], values)

    def input_places(self) -> tuple[int, int]:
        """Where those begin, and how far each stage's lie from the one before's."""
        at = self._loaded[INPUTS]
        lines, size = self._shapes[at]
        return self.edges[at], size * (lines > 1)

    def places(self) -> list[Integers]:
        """For each limit, where among the values the problem's rows find theirs."""
        return [np.arange(*self.edges[at : at + 2]).reshape(self._shapes[at]) for at in self._loaded]

    def by_limit(self, of_rows: Array, source: Integers, values: Array | None) -> list[Array]:
        """From multipliers of rows whose limits lie at `source`, to an array for each limit with a line for each stage.

        That of a block's input bounds goes to the stage with the tightest bound. Only this needs the `values`.
        """
        flat = np.zeros(self.edges[-1] + 1)  # the last is for the rows that are not the user's
        flat[source] = of_rows
        whole = [
            flat[self.edges[at] : self.edges[at + 1]].reshape(shape) if self._shapes[at] == shape else np.zeros(shape)
            for at, shape in zip(self._loaded, self._given, strict=True)
        ]
        if self.holds:
            assert values is not None
            on_inputs = whole[INPUTS]
            for stage, signal in np.argwhere(on_inputs):
                multiplier, on_inputs[stage, signal] = on_inputs[stage, signal], 0.0
                on_inputs[self.tightest(int(multiplier > 0), stage, signal, values), signal] = multiplier
        return whole

    def tightest(self, side: int, stage: int, signal: int, values: Array) -> int:
        """The first stage, from this one on, that has the bound of its block."""
        later = self.of(INPUTS, values)[side, stage:, signal]
        return stage + int((later == self.input_bounds(values)[side, stage, signal]).argmax())
