"""DAQP, a dual active-set method, on the condensed form. Its workspace keeps the working set and its factors."""

from dataclasses import replace
from importlib import metadata

import daqp
import numpy as np

from benchmarks.cases import Array, Case
from benchmarks.condensed_form import MovingBounds, condensed_form
from benchmarks.peers import TOLERANCE

LABEL = "DAQP"
SOFT = 8


def version() -> str:
    return metadata.version("daqp")


class Controller:
    def __init__(self, case: Case) -> None:
        # DAQP softens rows itself, which is cheaper than giving it slack variables.
        self._qp = qp = condensed_form(replace(case, soft=None))
        self._sense = sense = np.where(qp.state_bounds & bool(case.soft), SOFT, 0).astype(np.intc)
        self._bounds = MovingBounds(qp, case)
        self._model = daqp.Model()
        self._model.settings = {"primal_tol": TOLERANCE}
        flag, _ = self._model.setup(qp.H, None, qp.G, qp.upper, qp.lower, sense)
        if flag < 0:
            raise RuntimeError(f"DAQP could not set up {case.name}: exit flag {flag}")
        if case.soft:
            reciprocal = np.full(len(sense), 1 / case.soft)
            self._model.soft_weights(rho_l=reciprocal, rho_u=reciprocal)

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        bounds = self._bounds
        bounds.update(x, x_ref)
        flag = self._model.update(None, None, None, bounds.upper, bounds.lower)
        if flag < 0:
            # With rows that the inputs barely influence, DAQP can reject bounds that it accepts on a cold start.
            flag = self._model.update(None, None, None, bounds.upper, bounds.lower, self._sense.copy())
        if flag < 0:
            return None
        w, _, flag, _ = self._model.solve()
        return bounds.first_input(w) if flag > 0 else None
