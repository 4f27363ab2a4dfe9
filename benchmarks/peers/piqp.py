"""PIQP, a proximal interior-point method, on the sparse form with its multistage KKT solver. It has no warm start."""

import piqp

from benchmarks.cases import Array, Case
from benchmarks.peers import TOLERANCE
from benchmarks.sparse_form import sparse_form

LABEL = "PIQP"


def version() -> str:
    return piqp.__version__


class Controller:
    def __init__(self, case: Case) -> None:
        self._case = case
        self._qp = qp = sparse_form(case)
        self._e, self._lower, self._upper = qp.e.copy(), qp.lower.copy(), qp.upper.copy()
        self._rows_move = qp.G_state.any()
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
        self._solver.setup(qp.P, qp.gradient(case.x_ref[0]), qp.E, qp.e, qp.G, qp.lower, qp.upper, qp.z_min, qp.z_max)

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        case, qp = self._case, self._qp
        self._e[: len(x)] = case.A.dot(x) + case.offset
        changes = {"b": self._e}
        if x_ref is not None:
            changes["c"] = qp.gradient(x_ref)
        if self._rows_move:
            moving, from_state = slice(len(qp.G_state)), qp.G_state.dot(x)
            self._lower[moving], self._upper[moving] = qp.lower[moving] - from_state, qp.upper[moving] - from_state
            changes.update(h_l=self._lower, h_u=self._upper)
        self._solver.update(**changes)
        solved = self._solver.solve() == piqp.PIQP_SOLVED
        return self._solver.result.x[: case.n_inputs].copy() if solved else None
