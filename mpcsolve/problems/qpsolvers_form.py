"""A stage-wise problem in the form that general QP solvers take."""

from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve.problems.qp_vectors import hard_bounds
from mpcsolve.problems.stagewise_qp import StagewiseQP


def to_qpsolvers(problem: StagewiseQP) -> Any:
    """A `qpsolvers.Problem` in (u₀, x₁, u₁, …, x_N), followed by one violation for each limit of a soft row.

    The initial state is substituted, and the constant of the cost is left out.
    """
    from qpsolvers import Problem

    nx, n, program, rows = problem.n_states, problem.n_variables, problem.program, problem.program.rows
    H, E, G = problem.matrices()
    x0 = -program.rhs[n : n + nx]
    lower, upper = rows.lower - G[:, :nx] @ x0, rows.upper - G[:, :nx] @ x0
    q, e = H[nx:, :nx] @ x0 - program.rhs[nx:n], program.rhs[n + nx :] - E[nx:, :nx] @ x0
    H, E, G = H[nx:, nx:], E[nx:, nx:], G[:, nx:]

    is_hard, is_bound = np.isinf(rows.soft_l1), np.zeros(problem.n_rows, bool)
    bound_of = hard_bounds(rows, n)[nx:]
    is_bound[bound_of[bound_of >= 0]] = True
    is_equality = is_hard & ~is_bound & (rows.lower == rows.upper)
    limits = np.stack([upper, -lower])
    is_lower, row = np.nonzero(np.isfinite(limits) & ~is_bound & ~is_equality)
    soft_sides = np.flatnonzero(~is_hard[row])
    soft_rows, count = row[soft_sides], len(soft_sides)

    relief = sparse.csr_array((-np.ones(count), (soft_sides, np.arange(count))), shape=(len(row), count))
    sides = sparse.hstack([sparse.diags_array(1.0 - 2.0 * is_lower) @ G[row], relief])
    equalities = sparse.vstack([E, G[np.flatnonzero(is_equality)]])
    return Problem(
        P=sparse.csc_matrix(sparse.block_diag([H, sparse.diags_array(rows.soft[soft_rows])])),
        q=np.concatenate([q, rows.soft_l1[soft_rows]]),
        G=sparse.csc_matrix(sides) if len(row) else None,
        h=limits[is_lower, row] if len(row) else None,
        A=sparse.csc_matrix(sparse.hstack([equalities, sparse.csr_array((equalities.shape[0], count))])),
        b=np.concatenate([e, upper[is_equality]]),
        lb=np.concatenate([np.append(lower, -np.inf)[bound_of], np.zeros(count)]),
        ub=np.concatenate([np.append(upper, np.inf)[bound_of], np.full(count, np.inf)]),
    )
