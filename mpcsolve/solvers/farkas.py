"""Turn multipliers that are running off to infinity into a proof of infeasibility.

A proof needs Gᵀy + Eᵀλ = 0 almost exactly, while an iterate's multipliers also balance the gradient of the cost. A
Newton solve in which the rows far outweigh the cost projects that part away.
"""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.inequality_rows import multiplier_rhs, row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

_STIFFNESS = 1e11
_PROJECTIONS = 3


class RayProjector:
    """Borrows `newton`, and overwrites its weights and its factorisation."""

    def __init__(self, problem: QuadraticProgram, newton: Newton) -> None:
        rows = problem.program.rows
        size = problem.n_variables + problem.n_equalities
        self._problem = problem
        self._newton = newton
        self._rows = rows
        self._ray = operand(problem.n_rows)
        self._change = operand(problem.n_rows)
        self._rhs, self._step = operand(size), operand(size)
        self._set_rhs = multiplier_rhs.bind(rows, self._ray, self._rhs)
        self._set_change = row_values.bind(rows, self._step, self._change)

    def proves_infeasible(self, estimate: Array, tolerance: float) -> bool:
        rows = self._rows
        ray = self._ray
        agree = self._problem.consensus
        with np.errstate(all="ignore"):
            ray[:] = np.where(np.isinf(rows.soft_l1), estimate, 0.0)
            for negligible in 1e-9, 1e-6, 1e-3:
                share = np.abs(ray) * rows.unit
                share /= agree.largest(share.max(initial=0.0))
                is_kept = (share > negligible) & np.isfinite(np.where(ray > 0, rows.upper, rows.lower))
                ray *= is_kept
                # Weights in proportion to the entries move each by a like share, so that few change sign.
                self._newton.weights[:] = np.where(is_kept, _STIFFNESS * share / rows.unit**2, 0.0)
                if not (agree.largest(float(is_kept.any())) and self._newton.factor()):
                    return False
                for _ in range(_PROJECTIONS):
                    self._set_rhs()
                    self._newton.solve(self._rhs, self._step)
                    self._set_change()
                    ray += self._newton.weights * self._change
                if self._problem.prove_infeasible(ray, tolerance):
                    return True
        return False
