"""The slacks, violations and steps of the primal barrier method that IHS and AIHS share."""

import numpy as np

from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.primal_barrier import PrimalBarrier
from mpcsolve.kernels.runtime.resizing import Resizer
from mpcsolve.solvers.row_sides import SideList, no_sides
from mpcsolve.solvers.solver_contract import StagewiseProgram

_STIFFNESS = 1e2  # an equality's weight, in its units
_OF_SIDES = "slack", "slack_step", "primal_residual", "weight", "shift", "dual"
_OF_SOFT_SIDES = "soft", "soft_l1", "violation", "violation_step", "compliance", "penalty_gradient"


class PrimalWorkspace:
    """The `barrier` stays the same struct whatever the limits become, so the kernels are bound to it once."""

    def __init__(self, problem: StagewiseProgram, beta: float) -> None:
        rows = problem.program.rows
        size = problem.n_variables + problem.n_equalities
        is_input = operand(size)
        problem.split(is_input)[1][:] = 1.0
        self.barrier = PrimalBarrier(
            **no_sides(rows),
            program=problem.program,
            iterate=problem.iterate,
            is_input=is_input[: problem.n_variables],
            beta=float(beta),
            **vectors(0, *_OF_SIDES, *_OF_SOFT_SIDES),
            **vectors(problem.n_rows, "row_weight", "row_work"),
            **vectors(size, "rhs", "step"),
        )
        self._sides = SideList(self.barrier, np.isinf(rows.soft_l1), *_OF_SIDES)
        self._soft_sides = Resizer(self.barrier, *_OF_SOFT_SIDES)
        self.follow_rows()

    def follow_rows(self) -> None:
        """Take their present limits and units."""
        barrier, rows = self.barrier, self.barrier.rows
        n_soft = self._sides.follow()
        self._soft_sides.resize(n_soft)
        barrier.row_weight.fill(0.0)
        if n_soft:
            barrier.soft[:], barrier.soft_l1[:] = rows.soft[barrier.row[:n_soft]], rows.soft_l1[barrier.row[:n_soft]]
        if len(barrier.equalities):
            barrier.row_weight[barrier.equalities] = _STIFFNESS / rows.unit[barrier.equalities] ** 2
