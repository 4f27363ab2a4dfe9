"""The two forms in which other solvers get a step's problem: as `to_qp` gives it, or with the states eliminated.

A plan is a vector of `to_qp`'s variables: (u₀, x₁, u₁, …, x_N), followed by the violations of soft limits.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from mpcsolve._base.array_types import Array
from mpcsolve.problems.stagewise_qp import StagewiseQP

# The Hessian in the inputs has the square of the plant's growth over the horizon in its condition number.
_MAX_GROWTH = 1e3
# Without a linear penalty, the bound on a violation carries no multiplier. A guess of zero would make an active-set
# solver take it for active all the same, and be several times slower than with no guess.
_OFF_THE_BOUND = 1e-5


class SparseForm:
    """The plan itself is the unknown."""

    def pose(self, qp: Any) -> Any:
        return qp

    def to_plan(self, qp: Any, point: Array) -> Array:
        return point

    def from_plan(self, plan: Array) -> Array:
        return plan


class CondensedForm:
    """plan = basis @ point + particular @ (right-hand side of the dynamics), which meets the dynamics at any point.

    The point is normally the inputs and the violations, so that their bounds stay bounds. That basis grows as fast as
    the plant does, so an unstable plant with a long horizon gets an orthonormal one, and its input bounds become rows.
    The matrices are those of the first problem: only vectors change from step to step. `is_bounded` says which
    variables have a lower and which an upper bound in any of them.
    """

    def __init__(self, qp: Any, stages: StagewiseQP, is_bounded: NDArray[np.bool_]) -> None:
        n, nx = len(qp.q), stages.n_states
        self._n_dynamics = p = stages.n_equalities - nx
        staged, index = stages.n_variables - nx, np.arange(n)
        dynamics, is_state = qp.A[:p].toarray(), np.isin(index, stages.defines - nx)
        self._basis, self._particular = basis, particular = np.zeros((n, n - p)), np.zeros((n, p))
        if _log_growth(stages) <= math.log(_MAX_GROWTH):
            is_kept = ~is_state
            particular[is_state] = linalg.solve_triangular(dynamics[:, is_state], np.eye(p), lower=True)
            basis[is_state] = -particular[is_state] @ dynamics[:, is_kept]
            self._n_mixed = 0
        else:
            is_kept = index >= staged
            Q, R = linalg.qr(dynamics[:, :staged].T)
            particular[:staged] = linalg.solve_triangular(R[:p], Q[:, :p].T).T
            basis[:staged, : staged - p] = Q[:, p:]
            self._n_mixed = staged - p
        self._kept = np.flatnonzero(is_kept)
        basis[self._kept, np.arange(self._n_mixed, n - p)] = 1.0

        self._has_lower, self._has_upper = is_bounded & ~is_kept
        identity = sparse.eye_array(n, format="csr")
        general = [] if qp.G is None else [qp.G]
        self._rows = sparse.vstack([*general, identity[self._has_upper], -identity[self._has_lower]], format="csr")
        self._equalities = qp.A[p:]
        hessian = basis.T @ (qp.P @ basis)
        self._P, self._G, self._A = (hessian + hessian.T) / 2, self._rows @ basis, self._equalities @ basis

    @staticmethod
    def memory_needed(qp: Any, stages: StagewiseQP) -> float:
        """An estimate in bytes, with room for the copies and factors that a dense solver makes."""
        n, free = len(qp.q), len(qp.q) - stages.n_equalities + stages.n_states
        rows = (0 if qp.h is None else len(qp.h)) + len(qp.b) + np.isfinite([qp.lb, qp.ub]).sum()
        return 8.0 * (4 * n**2 + 6 * free * (free + int(rows)))

    def pose(self, qp: Any) -> Any:
        from qpsolvers import Problem

        origin, unbounded = self._origin(qp), np.full(self._n_mixed, np.inf)
        limits = np.concatenate([[] if qp.h is None else qp.h, qp.ub[self._has_upper], -qp.lb[self._has_lower]])
        return Problem(
            P=self._P,
            q=self._basis.T @ (qp.P @ origin + qp.q),
            G=self._G if len(self._G) else None,
            h=limits - self._rows @ origin if len(self._G) else None,
            A=self._A if len(self._A) else None,
            b=qp.b[self._n_dynamics :] - self._equalities @ origin if len(self._A) else None,
            lb=np.concatenate([-unbounded, qp.lb[self._kept]]),
            ub=np.concatenate([unbounded, qp.ub[self._kept]]),
        )

    def to_plan(self, qp: Any, point: Array) -> Array:
        return self._basis @ point + self._origin(qp)

    def from_plan(self, plan: Array) -> Array:
        return np.concatenate([plan @ self._basis[:, : self._n_mixed], plan[self._kept]])

    def _origin(self, qp: Any) -> Array:
        return self._particular @ qp.b[: self._n_dynamics]


def shifted(plan: Array, qp: Any, stages: StagewiseQP) -> Array:
    """The last step's plan one stage on, with the violations that it has in `qp`: the usual warm start.

    A tree of scenarios has no one next stage, and keeps its plan.
    """
    width, staged = stages.n_states + stages.n_inputs, stages.n_variables - stages.n_states
    if staged != stages.horizon * width:
        return plan
    guess = np.concatenate([plan[width:staged], plan[staged - width : staged], np.zeros(len(plan) - staged)])
    if len(plan) > staged:
        violations = violations_of(guess[:staged], qp)
        guess[staged:] = np.where((violations == 0) & (qp.q[staged:] == 0), _OFF_THE_BOUND, violations)
    return guess


def violations_of(staged: Array, qp: Any) -> Array:
    """The least with which these inputs and states meet the soft limits."""
    if len(staged) == len(qp.q):
        return np.zeros(0)
    return -qp.G[:, len(staged) :].T @ np.maximum(qp.G[:, : len(staged)] @ staged - qp.h, 0)


def _log_growth(stages: StagewiseQP) -> float:
    radii = np.abs(np.linalg.eigvals(stages.dynamics()[0])).max(axis=-1)
    return float(np.log(np.maximum(radii, 1)).sum())
