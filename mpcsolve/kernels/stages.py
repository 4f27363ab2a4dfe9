"""Products with the matrices of a stage-wise problem.

The variables are z = (x₀, u₀, x₁, u₁, …, x_N), and E z = (−x₀, A x₀ + B u₀ − x₁, …). A point is z followed by the
multipliers λ₀ … λ_N of those equalities.
"""

from mpcsolve.kernels.dense import multiply
from mpcsolve.kernels.jit import inline, kernel
from mpcsolve.kernels.structs import Struct
from mpcsolve.kernels.views import Indices, Stack, Vector, as_rows


class Stages(Struct):
    """Each distinct matrix is stored once, and a stage holds its index."""

    dynamics: Stack  # [A B]
    dynamics_transposed: Stack
    dynamics_at: Indices  # one per stage 0…N-1
    hessian: Stack  # over (x, u); the last stage uses only the x block
    hessian_at: Indices  # one per stage 0…N
    is_dense: Indices  # for each Hessian, whether it has entries off the diagonal
    diagonal: Vector  # of H, one per variable
    deviation: Vector  # scratch, one per variable


@inline
def _end_of_run(index: Indices, start: int) -> int:
    """The first stage after `start` that has another matrix. The stages before it share one product."""
    end = start + 1
    while end < len(index) and index[end] == index[start]:
        end += 1
    return end


@kernel
def apply_stages(stages: Stages, origin: Vector, curved: Vector, coupled: Vector, point: Vector) -> None:
    """curved = H (z − origin) and coupled = (Eᵀλ, E z)."""
    horizon, n = len(stages.dynamics_at), len(curved)
    _, nx, width = stages.dynamics.shape
    last, deviation = horizon * width, stages.deviation

    for i in range(n):
        deviation[i] = point[i] - origin[i]
        curved[i] = stages.diagonal[i] * deviation[i]
    k = 0
    while k <= horizon:
        end, size = (_end_of_run(stages.hessian_at[:horizon], k), width) if k < horizon else (k + 1, nx)
        if stages.is_dense[stages.hessian_at[k]]:
            out = as_rows(curved[k * width :], end - k, size)
            block = stages.hessian[stages.hessian_at[k]]
            multiply(out, 1.0, as_rows(deviation[k * width :], end - k, size), block, 0.0, out, False)
        k = end

    z, costate = as_rows(point, horizon, width), as_rows(point[n:], horizon + 1, nx)
    following = as_rows(point[nx:], horizon, width)[:, width - nx :]
    pulled, mapped = as_rows(coupled, horizon, width), as_rows(coupled[n + nx :], horizon, nx)
    k = 0
    while k < horizon:
        end, at = _end_of_run(stages.dynamics_at, k), stages.dynamics_at[k]
        multiply(mapped[k:end], 1.0, z[k:end], stages.dynamics_transposed[at], -1.0, following[k:end], False)
        on_states, on_inputs = pulled[k:end, :nx], pulled[k:end, nx:]
        multiply(on_states, 1.0, costate[k + 1 :], stages.dynamics[at], -1.0, costate[k:], False)
        multiply(on_inputs, 1.0, costate[k + 1 :], stages.dynamics[at, :, nx:], 0.0, on_inputs, False)
        k = end
    for i in range(nx):
        coupled[last + i] = -costate[horizon, i]
        coupled[n + i] = -point[i]
