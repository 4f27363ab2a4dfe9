"""Sufficient tests that a stage-wise cost is strictly convex along the dynamics, so that it needs no regularisation."""

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.stage_products import Stages


def next_state_shows_every_input(stages: Stages, unit: Array) -> NDArray[np.bool_]:
    """Whether R + BᵀQB is definite at each stage, with no weight between x and u. If so, the problem is too."""
    nx, at = stages.dynamics.shape[1], stages.hessian_at
    if stages.hessian[:, nx:, :nx].any():
        return np.zeros(len(at) - 1, bool)
    (own, moving, following), group = np.unique([at[:-1], stages.dynamics_at, at[1:]], return_inverse=True, axis=1)
    B = stages.dynamics[moving, :, nx:]
    curvature = stages.hessian[own, nx:, nx:] + B.mT @ stages.hessian[following, :nx, :nx] @ B
    return np.linalg.eigvalsh(curvature * np.outer(unit[nx:], unit[nx:]))[group.ravel(), 0] > 1e-6


def penalises_every_input(hessians: Array, nx: int, unit: Array) -> bool:
    """Whether each stage's cost is strictly convex in u for given x, which makes the whole problem so."""
    return bool(np.linalg.eigvalsh(hessians[:, nx:, nx:] * np.outer(unit[nx:], unit[nx:])).min() > 1e-10)
