"""DAQP started from the last working set moved one stage on.

The move saves iterations but costs a new factorisation, so it wins on some cases and loses on others.
"""

import numpy as np

from benchmarks.cases import Array, Case
from benchmarks.peers import daqp

LABEL = "DAQP, shifted"
AT_UPPER, AT_LOWER = np.intc(1), np.intc(3)

version = daqp.version


class Controller(daqp.Controller):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._multipliers = np.zeros(len(self._sense))

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        bounds = self._bounds
        bounds.update(x, x_ref)
        shifted = self._multipliers[self._qp.successor]
        sense = self._sense + AT_UPPER * (shifted > 0) + AT_LOWER * (shifted < 0)
        if self._model.update(None, None, None, bounds.upper, bounds.lower, sense) < 0:
            return None
        w, _, flag, info = self._model.solve()
        self._multipliers = info["lam"]
        return bounds.first_input(w) if flag > 0 else None
