"""The slacks, duals and steps of a primal-dual interior-point method, for the convex and the nonlinear loop."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.interior_point_steps import Barrier
from mpcsolve.solvers.row_sides import sides_of
from mpcsolve.solvers.solver_contract import QuadraticProgram


def barrier_for(problem: QuadraticProgram, weights: Array) -> Barrier:
    rows = problem.program.rows
    size = problem.n_variables + problem.n_equalities
    has_l1 = np.isfinite(rows.soft_l1) & (rows.soft_l1 > 0)
    listed = sides_of(rows, comes_last=has_l1)
    row = listed["row"]
    sides = len(row)
    pairs = len(row) + int(has_l1[row].sum())
    return Barrier(
        **listed,
        iterate=problem.iterate,
        compliance=_compliance(rows.soft[row]),
        row_weight=weights,
        rhs=operand(size),
        step=operand(size),
        **vectors(sides, "primal_residual", "weight", "shift"),
        **vectors(pairs, "slack", "dual", "slack_step", "dual_step", "complementarity"),
        **vectors(problem.n_rows, "row_work", "multiplier_step"),
    )


def side_pattern(rows: Rows) -> bytes:
    """All that a `Barrier` is laid out by, of what can change between two solves."""
    return np.isfinite(rows.lower).tobytes() + np.isfinite(rows.upper).tobytes() + (rows.lower == rows.upper).tobytes()


def follow_rows(barrier: Barrier) -> None:
    """Take the present limits, penalties and units of the rows."""
    rows = barrier.rows
    row = barrier.row
    barrier.limit[:] = np.where(barrier.sign > 0, rows.upper[row], -rows.lower[row])
    barrier.compliance[:] = _compliance(rows.soft[row])
    barrier.unit[:] = rows.unit[row]


def _compliance(soft: Array) -> Array:
    return np.divide(1.0, soft, out=np.zeros(len(soft)), where=soft > 0)
