"""Where the solves of a nonlinear window start."""

from collections.abc import Iterator

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.sqp_steps import Start
from mpcsolve.problems.nonlinear_units import move_about
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.problems.starts import Memory


class InitialGuess:
    """The `StartingPoints` of the solvers. A cold start has the guessed states, without noise and multipliers."""

    translates_plan = False  # a window has no measured state to follow

    def __init__(self, qp: StagewiseQP, n_prior_stages: int, limits: Array) -> None:
        self._qp = qp
        self._n_prior_stages = n_prior_stages
        self._limits = limits
        self.has_plan = False
        self.point = operand(len(qp.iterate.point))
        self.multipliers = operand(qp.n_rows)
        self.states, self.noises, _ = qp.split(self.point)
        self.distance = np.ones(qp.n_states)  # about how far each state is from its guess
        self._initial_state = qp.iterate.point[: qp.n_states]
        self._initial_rhs = qp.program.rhs[qp.parameter]

    def load_plan(self, may_extrapolate: bool = False) -> bool:
        self._qp.iterate.point[:] = self.point
        self._qp.iterate.multipliers[:] = self.multipliers
        self.fix_initial_state()
        return False

    def load_cold(self, scatter: bool = False) -> None:
        iterate = self._qp.iterate
        iterate.point[:] = iterate.multipliers[:] = 0.0
        x = self._qp.split(iterate.point)[0]
        x[:] = self.states
        x[: self._n_prior_stages] = -self._initial_rhs
        if scatter:
            move_about(x[self._n_prior_stages :], self.distance, *self._limits)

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

    def prediction_error(self) -> float:
        return 0.0

    def fix_initial_state(self) -> None:
        np.negative(self._initial_rhs, out=self._initial_state)

    def new_memory(self) -> Memory:
        """The solvers keep a start there, but load it only in a controller."""
        nothing = operand(0)
        nowhere = np.zeros(0, np.int64)
        vectors = dict.fromkeys(["point", "previous", "multipliers"], nothing)
        rows, iterate = self._qp.program.rows, self._qp.iterate
        return Memory(Start(rows=rows, iterate=iterate, **vectors, point_source=nowhere, row_source=nowhere))
