"""How far a first input is from being optimal, where more than one may be.

With one solution z of a convex QP, the others are z + d for the feasible d with P d = 0 and qᵀd = 0. So the nearest
of them is found by a linear program.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve.comparison.peer_forms import violations_of
from mpcsolve.problems.stagewise_qp import StagewiseQP

_EXACT = 1e-9  # of an input's natural unit: the exact solution is no better itself


class OptimalSet:
    """Of the `qpsolvers.Problem` that `stages` has become. `plan` is a solution without its violations."""

    has_shown_another = False  # whether some input was much nearer to another solution than to the plan

    def __init__(self, qp: Any, plan: Array, stages: StagewiseQP) -> None:
        self._qp = qp
        self._plan = plan
        self._is_one_point = stages.is_definite
        self._unit = stages.program.unit[stages.n_states : stages.n_variables]

    def distance(self, u: Array) -> float:
        """The largest entry of the difference from the nearest optimal first input."""
        difference = u - self._plan[: len(u)]
        distance = float(np.abs(difference).max())
        if self._is_one_point or not np.abs(difference / self._unit[: len(u)]).max() > _EXACT:
            return distance
        share = self._least_share(difference, distance)
        self.has_shown_another |= share < 0.5
        return share * distance

    def _least_share(self, difference: Array, distance: float) -> float:
        """Of that distance. The variables are it and the move d, in natural units and relative to the difference."""
        from scipy.optimize import linprog

        unit, equalities, inequalities, slack, room = self._moves
        nu = len(difference)
        size = np.abs(difference / unit[:nu]).max()
        first = sparse.eye_array(nu, len(unit)) * (unit * size / distance)
        on_share = np.append(np.zeros(len(slack)), -np.ones(2 * nu))[:, None]
        result = linprog(
            np.append(np.zeros(len(unit)), 1.0),
            sparse.hstack([sparse.vstack([inequalities, first, -first]), on_share]),
            np.concatenate([slack / size, difference / distance, -difference / distance]),
            sparse.hstack([equalities, np.zeros((equalities.shape[0], 1))]),
            np.zeros(equalities.shape[0]),
            np.vstack([room / size, [0.0, 1.0]]),
        )
        return float(result.fun) if result.success else 1.0

    @cached_property
    def _moves(self) -> tuple[Array, Any, Any, Array, Array]:
        """The variables' units, and in those a move's equalities, its inequalities, their slack, and its bounds."""
        qp = self._qp
        z = np.append(self._plan, violations_of(self._plan, qp))
        G, h = (sparse.csr_array((0, len(z))), np.zeros(0)) if qp.G is None else (sparse.csr_array(qp.G), qp.h)
        staged = len(self._plan)
        of_violations = abs(G[:, staged:].T) @ (abs(G[:, :staged]) @ self._unit)
        unit = np.append(self._unit, np.where(of_violations > 0, of_violations, 1.0))
        in_force = np.flatnonzero(np.isfinite(h))
        inequalities, sizes = _normalised(sparse.vstack([G[in_force], qp.q[None]]), unit)
        slack = np.append(np.maximum(h - G @ z, 0.0)[in_force], 0.0) / sizes
        equalities = sparse.vstack([sparse.csr_array(qp.A)[np.flatnonzero(np.isfinite(qp.b))], qp.P])
        room = np.column_stack([np.minimum(qp.lb - z, 0.0), np.maximum(qp.ub - z, 0.0)]) / unit[:, None]
        return unit, _normalised(equalities, unit)[0], inequalities, slack, room


def _normalised(rows: Any, unit: Array) -> tuple[Any, Array]:
    """For variables in these units, and each divided by its size."""
    scaled = sparse.csr_array(rows) @ sparse.diags_array(unit)
    sizes = abs(scaled).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1.0
    return sparse.diags_array(1 / sizes) @ scaled, sizes
