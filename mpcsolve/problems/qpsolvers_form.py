"""A stage-wise problem in the form that general QP solvers take."""

import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpcsolve.problems.qp_vectors import hard_bounds
from mpcsolve.problems.stagewise_qp import StagewiseQP


class Sides(NamedTuple):
    """What each of a problem's rows has. A hard row with equal limits is an equality, unless it is a plain bound."""

    has_upper: NDArray[np.bool_]
    has_lower: NDArray[np.bool_]
    is_equality: NDArray[np.bool_]
    falls_short: bool  # whether some limit without a row fails

    @classmethod
    def of(cls, problem: StagewiseQP, shortfall: float = 0.0) -> "Sides":
        """Under the limits that it has now."""
        rows = problem.program.rows
        is_equality = np.isinf(rows.soft_l1) & ~_is_bound(problem) & (rows.lower == rows.upper)
        has_upper, has_lower = np.isfinite([rows.upper, rows.lower]) & ~is_equality
        return cls(has_upper, has_lower, is_equality, shortfall > 0)

    def union(self, other: "Sides") -> "Sides":
        return Sides._make(map(operator.or_, self, other))


class QpsolversForm:
    """A `qpsolvers.Problem` in (u₀, x₁, u₁, …, x_N), followed by one violation for each side of a soft row.

    The initial state is substituted, and the constant of the cost is left out. The matrices have a row for each of the
    `sides`, so that they can serve many steps. Where a step lacks one, its entry of h or b is infinite.
    `is_bounded` says which variables may have a lower bound, and which an upper one.
    """

    def __init__(self, problem: StagewiseQP, sides: Sides) -> None:
        self._problem = problem
        nx, rows = problem.n_states, problem.program.rows
        H, E, G = problem.matrices()
        self._of_x0 = H[nx:, :nx], E[nx:, :nx], G[:, :nx]
        H, E, G = H[nx:, nx:], E[nx:, nx:], G[:, nx:]

        self._bound_of = hard_bounds(rows, problem.n_variables)[nx:]
        self._equalities = np.flatnonzero(sides.is_equality)
        self._falls_short = sides.falls_short
        self._is_lower, self._row = is_lower, row = np.nonzero(np.array(sides[:2]) & ~_is_bound(problem))
        soft_sides = np.flatnonzero(np.isfinite(rows.soft_l1[row]))
        self._soft_rows = row[soft_sides]
        count = len(soft_sides)
        has_bound = np.pad([sides.has_lower, sides.has_upper], ((0, 0), (0, 1)))[:, self._bound_of]
        self.is_bounded = np.hstack([has_bound, np.tile([[True], [False]], count)])

        relief = sparse.csr_array((-np.ones(count), (soft_sides, np.arange(count))), shape=(len(row), count))
        signed = sparse.hstack([sparse.diags_array(1.0 - 2.0 * is_lower) @ G[row], relief])
        equalities = sparse.vstack([E, G[self._equalities]])
        self._P = sparse.csc_matrix(sparse.block_diag([H, sparse.diags_array(rows.soft[self._soft_rows])]))
        self._G = sparse.csc_matrix(
            sparse.vstack([signed, sparse.csr_array((int(sides.falls_short), signed.shape[1]))])
        )
        self._A = sparse.csc_matrix(sparse.hstack([equalities, sparse.csr_array((equalities.shape[0], count))]))

    def problem(self, shortfall: float = 0.0) -> Any:
        """With the vectors that the stage-wise problem has now. A `shortfall` becomes the row 0 ≤ −shortfall."""
        from qpsolvers import Problem

        problem = self._problem
        nx, n, program, rows = problem.n_states, problem.n_variables, problem.program, problem.program.rows
        x0 = -program.rhs[n : n + nx]
        on_cost, on_dynamics, on_rows = (matrix @ x0 for matrix in self._of_x0)
        lower, upper = rows.lower - on_rows, rows.upper - on_rows
        is_equality = Sides.of(problem).is_equality
        h = np.where(is_equality, np.inf, [upper, -lower])[self._is_lower, self._row]
        h = np.append(h, [-shortfall or np.inf] * self._falls_short)
        count = len(self._soft_rows)
        return Problem(
            P=self._P,
            q=np.concatenate([on_cost - program.rhs[nx:n], rows.soft_l1[self._soft_rows]]),
            G=self._G if len(h) else None,
            h=h if len(h) else None,
            A=self._A,
            b=np.append(program.rhs[n + nx :] - on_dynamics, np.where(is_equality, upper, np.inf)[self._equalities]),
            lb=np.concatenate([np.append(lower, -np.inf)[self._bound_of], np.zeros(count)]),
            ub=np.concatenate([np.append(upper, np.inf)[self._bound_of], np.full(count, np.inf)]),
        )


def _is_bound(problem: StagewiseQP) -> NDArray[np.bool_]:
    """The rows that become lb and ub."""
    bound_of = hard_bounds(problem.program.rows, problem.n_variables)[problem.n_states :]
    is_bound = np.zeros(problem.n_rows, bool)
    is_bound[bound_of[bound_of >= 0]] = True
    return is_bound
