"""The solve of the Riccati recursion, for small stages whose factors serve many right-hand sides.

There `solve_riccati` mostly waits, since each of its small products needs the one before. With the gains multiplied
into the dynamics, each sweep has one product to a stage. For a right-hand side (q, r), and s = r + Bᵀp⁺:

    backward   (r, p⁺) → (p, s) − (q, r)        p = q + Kᵀr + (A + B K)ᵀp⁺
    forward    (x, s) → (u, x⁺)                 u = K x + M_uu⁻¹ s

Each of these pairs lies side by side in a vector that is laid out as z is, so both sweeps work in place.
"""

import math

from mpcsolve.kernels.kkt.riccati_recursion import VECTORS, RiccatiWork, cost_to_go, dual_part, solve_riccati
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest, support
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.indirect_calls import indirect
from mpcsolve.kernels.runtime.jit import brief, inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Stack, Vector

# `row_product` holds so many sums in registers before it writes any, so they may replace its operand.
WIDEST = 16
# Forming M_uu⁻¹ magnifies rounding by about its diagonal over the square of T's. Beyond this it is not formed.
_MOST_DEPENDENT = 30.0
_solve = indirect(solve_riccati)


class FeedbackForm(Struct):
    riccati: RiccatiWork
    solve_riccati: int  # its address
    backward: Stack  # at the places of the chain's factors; empty if the stages are too large
    forward: Stack
    swept: Vector  # (p, s) of each stage
    # The last defects that were not all zero, the same in the places of the states, and what they add to (q, r).
    known: Vector
    defects: Vector
    shifts: Vector
    is_closed: int = 0  # whether the two stacks are for the present factors


@brief
def close_loop(loop: FeedbackForm) -> None:
    """Follow the chain's factors, unless accuracy would be lost."""
    chain = loop.riccati.chain
    stages = chain.blocks.stages
    _, nu, width = chain.backward.shape
    nx = width - nu
    loop.is_closed = len(loop.forward) > 0
    fill(loop.known, math.nan)
    for k in range(len(loop.forward)):
        if chain.factor_at[k] != k:
            continue
        F, gains = stages.dynamics[stages.dynamics_at[k]], chain.forward[k]
        backward, forward = loop.backward[k], loop.forward[k]
        for i in range(width):
            for j in range(nu):
                if i < nx:
                    backward[j, i] = forward[i, j] = gains[i, j]
                    backward[nu + i, nx + j] = F[i, nx + j]
                else:
                    total, at = 0.0, 0
                    while at < nu:
                        total += gains[nx + at, i - nx] * gains[nx + at, j]
                        at += 1
                    forward[i, j] = total
            if i >= nx and not forward[i, i - nx] <= _MOST_DEPENDENT * gains[i, i - nx] ** 2:
                loop.is_closed = 0
            transposed, following = stages.dynamics_transposed[stages.dynamics_at[k]], forward[i, nu:]
            row_product(following, 1.0, forward[i, :nu], transposed[nx:], 1.0 * (i < nx), transposed[i])
            for j in range(nx if i < nx else 0):
                backward[nu + j, i] = following[j]


@inline
def _follow_defects(loop: FeedbackForm, given: Vector) -> None:
    """They come from the model's offset, and so seldom change. The first stage's are x₀, which has no part here."""
    chain = loop.riccati.chain
    stages = chain.blocks.stages
    horizon, nu, width = chain.backward.shape
    nx = width - nu
    has_changed = False
    for i in range(nx, len(given)):
        has_changed |= loop.known[i] != given[i]
        loop.known[i] = given[i]
    for k in range(horizon if has_changed else 0):
        defect, moved = loop.defects[(k + 1) * width :][:nx], loop.riccati.scratch[VECTORS, 0, :nx]
        copy(defect, given[(k + 1) * nx :])
        row_product(moved, 1.0, defect, cost_to_go(chain, k + 1), 0.0, moved)
        shift = loop.shifts[k * width :][:width]
        row_product(shift, 1.0, moved, stages.dynamics[stages.dynamics_at[k]], 0.0, shift)


@kernel
def solve_in_feedback_form(loop: FeedbackForm, rhs: Vector, out: Vector) -> None:
    """The same as `solve_riccati`, but for rounding."""
    if not loop.is_closed:
        _solve(loop.solve_riccati, (loop.riccati, rhs, out))
        return
    chain = loop.riccati.chain
    horizon, nu, width = chain.backward.shape
    nx, n = width - nu, len(loop.swept)
    swept, defects = loop.swept, loop.defects
    costate = dual_part(chain, out)
    has_defect = largest(rhs[n + nx :]) != 0.0
    copy(swept, rhs)
    if has_defect:
        _follow_defects(loop, rhs[n:])
        add_multiple(swept, 1.0, loop.shifts)
    for k in range(min((support(swept) + width - 1) // width, horizon) - 1, -1, -1):
        stage = swept[k * width :][:width]
        row_product(stage, 1.0, swept[k * width + nx :][:width], loop.backward[chain.factor_at[k]], 1.0, stage)
    copy(out[:n], swept)
    for i in range(nx):
        out[i] = -rhs[n + i]
    sign = -1.0 if has_defect else 0.0
    for k in range(horizon + 1):
        at, first = chain.factor_at[k], k * width
        if k < horizon:
            following = out[first + nx :][:width]
            row_product(following, 1.0, out[first:][:width], loop.forward[at], sign, defects[first + nx :])
        row_product(costate[k], 1.0, out[first:][:nx], chain.cost_to_go[at], -1.0, swept[first:])
