"""The covariances of the states of a stage-wise problem whose cost is a negative log-likelihood.

In the terms of `kernels.kkt.riccati_recursion`, an input given its state is Kx + Tᵀv with v of unit covariance. So

    Σ⁺ = (A + BK) Σ (A + BK)ᵀ + (BTᵀ)(BTᵀ)ᵀ

which, unlike the recursion of Rauch, Tung and Striebel, subtracts nothing and inverts no covariance.
"""

from mpcsolve.kernels.kkt.riccati_recursion import PRODUCT, STAGE, RiccatiWork
from mpcsolve.kernels.linalg.dense import copy, multiply
from mpcsolve.kernels.linalg.elimination import mirror_lower
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.views import Vector, as_rows


@kernel
def propagate_covariance(work: RiccatiWork, flat: Vector) -> None:
    """Fill in a covariance for each state from that of the first, by the factors in `work`."""
    chain = work.chain
    stages = work.chain.blocks.stages
    _, nx, width = stages.dynamics.shape
    closed_loop = work.scratch[PRODUCT, :width, :nx]
    weighted = work.scratch[STAGE, :width, :nx]
    covariances = as_rows(flat, len(flat) // nx, nx)
    for k in range(len(stages.dynamics_at)):
        transposed = stages.dynamics_transposed[stages.dynamics_at[k]]
        following = covariances[(k + 1) * nx :][:nx]
        forward = chain.forward[chain.factor_at[k]]
        multiply(closed_loop[:nx], 1.0, forward[:nx], transposed[nx:], 1.0, transposed, False)
        multiply(closed_loop[nx:], 1.0, forward[nx:], transposed[nx:], 0.0, closed_loop, False)
        multiply(weighted[:nx], 1.0, covariances[k * nx :], closed_loop, 0.0, weighted, False)
        for i in range(nx, width):
            copy(weighted[i], closed_loop[i])
        multiply(following, 1.0, closed_loop.T, weighted, 0.0, following, True)
        mirror_lower(following)
