"""One solver's way through a sequence of problems."""

import contextlib
import io
import warnings
from time import perf_counter
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.comparison.peer_forms import CondensedForm, SparseForm, shifted
from mpcsolve.comparison.peers import NotSolved, Peer
from mpcsolve.problems.stagewise_qp import StagewiseQP


class Trial:
    """Records the seconds of each step, and its first input, which is NaN if the step failed."""

    def __init__(self, peer: Peer, form: SparseForm | CondensedForm, stages: StagewiseQP, steps: int) -> None:
        self._peer, self._form, self._stages = peer, form, stages
        self.times, self.inputs = np.zeros(steps), np.full((steps, stages.n_inputs), np.nan)
        self.note = ""
        self._plan: Array | None = None

    def warm_up(self, qp: Any) -> None:
        """Load the solver's code by solving this problem, and keep nothing that would help to solve it again."""
        self._attempt(qp)
        self._forget()

    def step(self, k: int, qp: Any) -> None:
        self.times[k], outcome = self._attempt(qp)
        if isinstance(outcome, str):
            self.note = self.note or f"first failed at step {k}: {' '.join(outcome.split())}"
            self._forget()
        else:
            self._plan, self.inputs[k] = outcome, outcome[: self._stages.n_inputs]

    def _attempt(self, qp: Any) -> tuple[float, Array | str]:
        """The seconds that the solver took, and its plan or the reason why it has none."""
        peer, form, seconds = self._peer, self._form, 0.0
        guess = None if self._plan is None else form.from_plan(shifted(self._plan, qp, self._stages))
        problem = form.pose(qp)
        # Solvers report through warnings and print whatever their options say. The table is the place for that.
        with warnings.catch_warnings(record=True, action="always") as said, contextlib.redirect_stdout(io.StringIO()):
            try:
                solve = peer.load(problem, guess)
                start = perf_counter()
                try:
                    result = solve()
                finally:
                    seconds = perf_counter() - start
                point = peer.read(result)
            except NotSolved as error:
                return seconds, str(error) or (str(said[-1].message) if said else "it found no solution")
            except Exception as error:
                return seconds, f"{type(error).__name__}: {error}"
        if point.shape != problem.q.shape or not np.isfinite(point).all():
            return seconds, "its solution is not a vector of finite numbers"
        return seconds, form.to_plan(qp, point)

    def _forget(self) -> None:
        self._plan = None
        self._peer.reset()
