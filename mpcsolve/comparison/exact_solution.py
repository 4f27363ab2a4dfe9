"""The solution that errors are measured against."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.comparison.recorded_steps import Recording
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.session import Session
from mpcsolve.solvers import InteriorPoint

UNHURRIED = {"max_iter": None, "time_limit": None, "on_failure": "raise"}
_TOLERANCES = 1e-9, 1e-8, 1e-7, 1e-6


class Exact:
    """A separate, polished interior-point solve on the sparse LU backend, at the first tolerance that it can meet."""

    def __init__(self, fitted: Fitted) -> None:
        self._params = fitted.params | UNHURRIED | {"solver": InteriorPoint(polish=True), "backend": "sparse_lu"}
        self._model = fitted.session.formulation.given_model
        self._tolerances = sorted({min(fitted.params["tol"], _TOLERANCES[0]), *_TOLERANCES})
        self._sessions: dict[float, Session] = {}
        self._loosest = 0.0

    def plan(self, recording: Recording, k: int) -> Array | None:
        """An optimal (u₀, x₁, u₁, …, x_N) of step k, or None if no tolerance can be met."""
        for tol in self._tolerances:
            if tol not in self._sessions:
                self._sessions[tol] = Fitted(self._params | {"tol": tol}, self._model).session
            solution = self._sessions[tol].solve(*recording.recall(self._sessions[tol], k))
            if solution.status is Status.SOLVED:
                self._loosest = max(self._loosest, tol)
                qp = self._sessions[tol].qp
                return np.concatenate([solution.u[0], qp.iterate.point[qp.n_states + qp.n_inputs : qp.n_variables]])
        return None

    def notes(self) -> list[str]:
        """What the reader of the errors should know."""
        if self._loosest > self._tolerances[0]:
            return [f"At some steps the exact solution met only a tolerance of {self._loosest:g}."]
        return []
