"""qpOASES, a parametric active-set method, on the condensed form, hot-started through CasADi.

CasADi hands over the matrices at every call, so qpOASES refactors them for the kept working set.
Called from C++ with fixed matrices it would be faster, above all on the large cases.
"""

import contextlib
import io

import casadi
import numpy as np

from benchmarks.cases import Array, Case
from benchmarks.condensed_form import MovingBounds, condensed_form
from benchmarks.peers import TOLERANCE

LABEL = "qpOASES (CasADi)"

# qpOASES' own preset for MPC, which CasADi does not offer by name.
MPC_OPTIONS = {
    "enableRamping": False,
    "enableFarBounds": True,
    "enableFlippingBounds": False,
    "enableRegularisation": True,
    "enableNZCTests": False,
    "enableDriftCorrection": 0,
    "enableEqualities": True,
    "initialStatusBounds": "inactive",
    "numRegularisationSteps": 1,
    "numRefinementSteps": 0,
}


def version() -> str:
    return casadi.__version__


class Controller:
    def __init__(self, case: Case) -> None:
        qp = condensed_form(case)
        self._bounds = bounds = MovingBounds(qp, case)
        self._w = np.zeros(len(qp.H))
        shapes = {"h": casadi.Sparsity.dense(*qp.H.shape), "a": casadi.Sparsity.dense(*qp.G.shape)}
        options = MPC_OPTIONS | {"terminationTolerance": TOLERANCE, "printLevel": "none", "error_on_fail": False}
        with contextlib.redirect_stdout(io.StringIO()):  # The licence banner ignores the print level.
            self._solver = casadi.conic("mpc", "qpoases", shapes, options)
            self._buffer, self._solve = self._solver.buffer()

        # The buffer holds bare pointers, so these arrays must live as long as it does.
        self._arguments = {
            "h": qp.H.ravel(order="F"),
            "a": qp.G.ravel(order="F"),
            "lbx": np.full(len(qp.H), -np.inf),
            "ubx": np.full(len(qp.H), np.inf),
            "lba": bounds.lower[qp.n_simple :],
            "uba": bounds.upper[qp.n_simple :],
        }
        for name, array in self._arguments.items():
            self._buffer.set_arg(self._solver.index_in(name), memoryview(array))
        self._buffer.set_res(self._solver.index_out("x"), memoryview(self._w))
        self._simple_bounds = [
            (self._arguments["lbx"][: qp.n_simple], bounds.lower[: qp.n_simple]),
            (self._arguments["ubx"][: qp.n_simple], bounds.upper[: qp.n_simple]),
        ]

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        bounds = self._bounds
        bounds.update(x, x_ref)
        for argument, values in self._simple_bounds:
            argument[:] = values
        self._solve()
        return bounds.first_input(self._w) if self._buffer.stats()["success"] else None

    def iterations(self) -> int:
        return self._buffer.stats()["iter_count"]
