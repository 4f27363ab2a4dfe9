"""Where the solves of a nonlinear window start."""

from collections.abc import Iterator

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.sqp_steps import Start
from mpcsolve.problems.nonlinear_units import move_about
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.problems.starts import Memory


class Guess:
    """The `StartingPoints` of the solvers. A cold start has the guessed states, without noise and multipliers."""

    translates_plan = False  # a window has no measured state to follow

    def __init__(self, qp: StagewiseQP, lead: int, limits: Array) -> None:
        self._qp, self._lead, self._limits, self.has_plan = qp, lead, limits, False
        self.point, self.multipliers = operand(len(qp.iterate.point)), operand(qp.n_rows)
        self.states, self.noises, _ = qp.split(self.point)
        self.spread = np.ones(qp.n_states)  # about how far each state is from its guess
        self._initial_state, self._initial_rhs = qp.iterate.point[: qp.n_states], qp.program.rhs[qp.parameter]

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        self._qp.iterate.point[:], self._qp.iterate.multipliers[:] = self.point, self.multipliers
        self.fix_initial_state()
        return False

    def load_cold(self, scatter: bool = False) -> None:
        iterate = self._qp.iterate
        iterate.point[:] = iterate.multipliers[:] = 0.0
        x = self._qp.split(iterate.point)[0]
        x[:], x[: self._lead] = self.states, -self._initial_rhs
        if scatter:
            move_about(x[self._lead :], self.spread, *self._limits)

    def take_iterate(self) -> None:
        """Let the iterate's states be the cold start, until the window's next `load`."""
        self.states[:] = self._qp.split(self._qp.iterate.point)[0]
        self.has_plan = False

    def cold_starts(self) -> Iterator[bool]:
        for scatter in False, True:
            self.load_cold(scatter)
            yield scatter

    def renew_units(self, has_travelled: bool) -> bool:
        """The window finds them."""
        return False

    def fix_initial_state(self) -> None:
        np.negative(self._initial_rhs, out=self._initial_state)

    def new_memory(self) -> Memory:
        """The solvers keep a start there, but load it only in a controller."""
        nothing, nowhere = operand(0), np.zeros(0, np.int64)
        vectors = dict.fromkeys(["point", "previous", "multipliers"], nothing)
        return Memory(Start(iterate=self._qp.iterate, **vectors, point_source=nowhere, row_source=nowhere))
