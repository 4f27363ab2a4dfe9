"""The subproblems (3.27) of the thesis' polishing, which keep their rows as constraints instead of as a barrier."""

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.auto import Auto
from mpcsolve.solvers.solver_contract import StagewiseProgram
from mpcsolve.solvers.splitting.subproblems import Segment


class ConstrainedSubproblem:
    """A segment as a small QP. It reads its states, and the multiplier at its end, from the whole problem's iterate."""

    def __init__(self, problem: StagewiseProgram, segment: Segment, backend: NewtonStepBackend, tol: float) -> None:
        self._whole = problem
        self.segment = segment
        self._run = Auto()._prepare(segment.window, backend, tol, None)

    def follow_limits(self) -> None:
        rows, whole = self.segment.window.program.rows, self._whole.program.rows
        rows.lower[:], rows.upper[:] = whole.lower[self.segment.rows], whole.upper[self.segment.rows]
        rows.revision += 1

    def solve(self, last_multiplier: np.ndarray) -> bool:
        """`last_multiplier` is the gradient of the later segments' cost at the present last state."""
        segment = self.segment
        window = self.segment.window
        whole = self._whole
        program = window.program
        n = window.n_variables
        point = whole.iterate.point
        program.rhs[:n] = whole.program.rhs[segment.variables]
        program.rhs[n:] = whole.program.rhs[segment.equalities]
        program.rhs[window.parameter] = -point[segment.first_state]
        if not segment.is_last:
            program.rhs[n - window.n_states : n] = segment.terminal @ point[segment.last_state] - last_multiplier
        program.gradient[:] = -program.rhs[:n]
        program.revision += 1
        window.guess[:] = 0.0
        return self._run.solve() is Status.SOLVED

    def first_multiplier(self) -> np.ndarray:
        return self.segment.window.iterate.point[self.segment.window.parameter].copy()

    def move(self, alpha: float) -> float:
        """Move the iterate this share of the way to the solution, with its multipliers. Return the change in units."""
        segment = self.segment
        window = self.segment.window
        whole = self._whole
        point = whole.iterate.point
        n, nx = window.n_variables, window.n_states
        change = alpha * (window.iterate.point[nx:n] - point[segment.chosen])
        point[segment.chosen] += change
        # The multiplier of the first state's equality is the last segment's, since that one holds the state's rows.
        skipped = nx if segment.variables.start else 0
        point[segment.equalities][skipped:] = window.iterate.point[n + skipped :]
        whole.iterate.multipliers[segment.rows] = window.iterate.multipliers
        return float(np.abs(change * whole.program.inverse_unit[segment.chosen]).max())
