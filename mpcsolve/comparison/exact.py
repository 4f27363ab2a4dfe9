"""The solution that errors are measured against."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.control.controller import MPCController
from mpcsolve.models.linear import LinearModel
from mpcsolve.solvers import InteriorPoint
from mpcsolve.solvers.contract import Status

_TOLERANCES = 1e-9, 1e-8, 1e-7, 1e-6


class Exact:
    """A separate, polished interior-point solve on the sparse LU backend, at the first tolerance that it can meet."""

    def __init__(self, params: Mapping[str, Any], model: LinearModel) -> None:
        self._params: dict[str, Any] = {
            **params,
            "solver": InteriorPoint(polish=True),
            "backend": "sparse_lu",
            "max_iter": None,
        }
        self._model = model
        self._tolerances = sorted({min(params["tol"], _TOLERANCES[0]), *_TOLERANCES})
        self._controllers: dict[float, MPCController] = {}
        self._loosest, self._n_missing = 0.0, 0

    def first_input(self, x: Array, x_ref: Array | None, u_ref: Array | None) -> Array:
        """The optimal u₀, or NaN if no tolerance can be met."""
        for tol in self._tolerances:
            if tol not in self._controllers:
                self._controllers[tol] = MPCController(**self._params).set_params(tol=tol).fit(self._model)
            solution = self._controllers[tol].solve(x, x_ref=x_ref, u_ref=u_ref)
            if solution.status is Status.SOLVED:
                self._loosest = max(self._loosest, tol)
                return solution.u[0]
        self._n_missing += 1
        return np.full(self._model.n_inputs, np.nan)

    def notes(self) -> list[str]:
        """What the reader of the errors should know."""
        notes = []
        if self._loosest > self._tolerances[0]:
            notes.append(f"At some steps the exact solution met only a tolerance of {self._loosest:g}.")
        if self._n_missing:
            notes.append(f"The errors leave out {self._n_missing} steps at which no exact solution was found.")
        return notes
