"""HPIPM started from the last primal and dual solution, with a cold solve where that fails."""

import ctypes

from benchmarks.cases import Array, Case
from benchmarks.peers import hpipm

LABEL = "HPIPM, warm"
COLD, PRIMAL_AND_DUAL = 0, 2

version = hpipm.version


class Controller(hpipm.Controller):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._warm = False

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        u = super().step(x, x_ref)
        if u is None and self._warm:
            self._start_warm(False)
            u = super().step(x, None)
        if u is not None and not self._warm:
            self._start_warm(True)
        return u

    def _start_warm(self, warm: bool) -> None:
        self._warm = warm
        self._set_option("warm_start", ctypes.c_int(PRIMAL_AND_DUAL if warm else COLD))
