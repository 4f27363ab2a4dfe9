"""What the units of a stage-wise problem with prices need to know of its matrices and limits."""

from typing import Any

import numpy as np

from mpcsolve.backends.indices import norms_of, owners_of
from mpcsolve.problems.natural_units import signal_ranges
from mpcsolve.solvers.price_units import PriceUnits, Sizes


def price_units_of(problem: Any) -> PriceUnits:
    """For a `StagewiseQP` that has just been given the units of its weights."""
    stages = problem.stages
    rows = problem.program.rows
    size = np.resize(signal_ranges(stages.dynamics, problem.horizon, problem.table.blocks), problem.n_variables)
    row_size = norms_of(owners_of(rows.start), rows.coefficient * size[rows.column], problem.n_rows)
    sizes = Sizes(size, np.where(row_size > 0, row_size, 1.0))
    return PriceUnits(problem, sizes, _convexity(problem), has_weights=bool(stages.hessian.any()))


def _convexity(problem: Any) -> float:
    """The least eigenvalue of R + BᵀQB in units, without Q where a weight links x and u."""
    stages = problem.stages
    nx = problem.n_states
    if not problem.is_definite:
        return 0.0
    at = stages.hessian_at
    curvature = stages.hessian[np.unique(at[:-1]), nx:, nx:]
    if not stages.hessian[:, nx:, :nx].any():
        own, moving, following = np.unique([at[:-1], stages.dynamics_at, at[1:]], axis=1)
        B = stages.dynamics[moving, :, nx:]
        curvature = stages.hessian[own, nx:, nx:] + B.mT @ stages.hessian[following, :nx, :nx] @ B
    unit = problem.program.unit[nx : nx + problem.n_inputs]
    return float(np.linalg.eigvalsh(curvature * np.outer(unit, unit)).min())
