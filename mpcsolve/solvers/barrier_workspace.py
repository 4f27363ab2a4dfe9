"""The slacks, duals and steps of a primal-dual interior-point method, for the convex and the nonlinear loop."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.interior_point_steps import Barrier
from mpcsolve.kernels.runtime.resizing import Resizer
from mpcsolve.solvers.row_sides import SideList, no_sides
from mpcsolve.solvers.solver_contract import QuadraticProgram

_OF_SIDES = "compliance", "primal_residual", "weight", "shift"
_OF_PAIRS = "slack", "dual", "slack_step", "dual_step", "complementarity"


class BarrierWorkspace:
    """The `barrier` stays the same struct whatever the limits become, so the kernels are bound to it once."""

    def __init__(self, problem: QuadraticProgram, weights: Array) -> None:
        rows = problem.program.rows
        size = problem.n_variables + problem.n_equalities
        self.barrier = Barrier(
            **no_sides(rows),
            iterate=problem.iterate,
            row_weight=weights,
            rhs=operand(size),
            step=operand(size),
            **vectors(0, *_OF_SIDES, *_OF_PAIRS),
            **vectors(problem.n_rows, "row_work", "multiplier_step"),
        )
        has_l1 = np.isfinite(rows.soft_l1) & (rows.soft_l1 > 0)
        self._sides = SideList(self.barrier, has_l1, *_OF_SIDES)
        self._pairs = Resizer(self.barrier, *_OF_PAIRS)
        self.follow_rows()

    def follow_rows(self) -> None:
        """Take their present limits, penalties and units."""
        barrier = self.barrier
        n_without_l1 = self._sides.follow()
        self._pairs.resize(2 * len(barrier.row) - n_without_l1)
        soft = barrier.rows.soft[barrier.row]
        barrier.compliance.fill(0.0)
        np.divide(1.0, soft, out=barrier.compliance, where=soft > 0)
