"""Random stage-wise problems, with their matrices written out densely by other code than the package's."""

import numpy as np
from scipy.linalg import block_diag

from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.problems.stagewise_qp import StagewiseQP


def random_stagewise(seed, horizon, nx, nu):
    """Return a problem with time-varying dynamics, cross terms, a gradient and three kinds of rows, and H, E and G."""
    rng, width = np.random.default_rng(seed), nx + nu
    dynamics = rng.normal(size=(horizon, nx, width)) * 1.2 / np.sqrt(nx)
    roots = rng.normal(size=(horizon + 1, width, max(1, width - 2)))
    hessians = roots @ roots.transpose(0, 2, 1) + np.diag([0.0] * nx + [0.1] * nu)

    def block(matrix, stages):
        ones = np.ones(len(matrix))
        return RowBlock(matrix, stages, -ones, ones, 0 * ones, np.inf * ones)

    blocks = [
        block(np.eye(width)[nx:], range(horizon)),
        block(0.1 * rng.normal(size=(2, width)), range(horizon)),
        block(np.pad(0.1 * rng.normal(size=(1, nx)), ((0, 0), (0, nu))), range(horizon, horizon + 1)),
    ]
    n = horizon * width + nx
    offset, gradient = 0.1 * rng.normal(size=(horizon, nx)), 3 * rng.normal(size=n)
    problem = StagewiseQP(dynamics, hessians, np.arange(horizon + 1), blocks, offset, gradient=gradient)

    stage = np.eye(horizon + 1)
    E = -np.kron(stage, np.eye(nx, width))
    E[nx:, :-width] += block_diag(*dynamics)
    G = np.vstack([np.kron(stage[each.stages], each.matrix) for each in blocks])
    return problem, block_diag(*hessians)[:n, :n], E[:, :n], G[:, :n]
