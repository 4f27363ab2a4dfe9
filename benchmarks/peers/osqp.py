"""OSQP, an operator-splitting method, on the sparse form. It starts each solve from the last solution."""

import numpy as np
import osqp
from scipy import sparse

from benchmarks.cases import Array, Case
from benchmarks.peers import TOLERANCE
from benchmarks.sparse_form import sparse_form

LABEL = "OSQP"
MAX_ITER = 20_000  # The default of 4000 is meant for a tolerance of 1e-3.
SETTINGS = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": MAX_ITER, "warm_starting": True, "verbose": False}


def version() -> str:
    return osqp.__version__


class Controller:
    def __init__(self, case: Case, **settings: object) -> None:
        self._qp = qp = sparse_form(case)
        self._n_inputs = case.n_inputs
        G, lower, upper = qp.inequalities()
        front = osqp.OSQP()
        infinity = front.constant("OSQP_INFTY")

        # The rows that depend on the measured state are adjacent once the first dynamics come last among E's.
        order = np.roll(np.arange(len(qp.e)), -case.n_states)
        self._limits = np.clip([np.r_[qp.e[order], lower], np.r_[qp.e[order], upper]], -infinity, infinity)
        self._lower, self._upper = self._limits
        self._moving = self._limits[:, len(qp.e) - case.n_states : len(qp.e) + len(qp.G_state)]
        self._at_origin = self._moving.copy()
        self._from_state = np.vstack([case.A, -qp.G_state])

        front.setup(
            sparse.triu(qp.P, format="csc"),
            qp.gradient(case.x_ref[0]),
            sparse.vstack([qp.E[order], G], format="csc"),
            self._lower,
            self._upper,
            **SETTINGS | settings,
        )
        # The Python front end copies every statistic after each solve, which outlasts a small solve itself.
        self._solver = front._solver
        self._solved = int(osqp.SolverStatus.OSQP_SOLVED)

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        solver = self._solver
        np.add(self._at_origin, self._from_state.dot(x), self._moving)
        solver.update_data_vec(None if x_ref is None else self._qp.gradient(x_ref), self._lower, self._upper)
        solver.solve()
        return solver.solution.x[: self._n_inputs].copy() if solver.info.status_val == self._solved else None

    def iterations(self) -> int:
        return self._solver.info.iter
