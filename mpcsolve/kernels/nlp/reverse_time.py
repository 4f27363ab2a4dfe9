"""Put the linearisation of reverse-time dynamics, x = Φ(x⁺, u), into forward form.

With the mismatch c = Φ − x, the step obeys  Δx⁺ = A Δx + B Δu + defect,  where A = Φₓ⁻¹, B = −A Φᵤ and defect = −A c.
The multiplier of the reverse-time equation is ν = −Aᵀλ.
"""

from mpcsolve.kernels.linalg.dense import copy, dot, largest_product, multiply
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.views import Matrix, Vector, as_rows

# A diagonal pivot will do unless another is this many times larger, in natural units.
_GROWTH = 10.0


@routine
def invert(A: Matrix, inverse_unit: Vector, scratch: Matrix) -> None:
    """Gauss-Jordan elimination in place, with row exchanges. A singular matrix leaves infinities or NaN."""
    n = len(A)
    column, line, exchanged = scratch[0, :n], scratch[1:2, :n], scratch[2]
    for j in range(n):
        pivot, most = j, _GROWTH * abs(A[j, j]) * inverse_unit[j]
        for i in range(j + 1, n):
            if abs(A[i, j]) * inverse_unit[i] > most:
                pivot, most = i, abs(A[i, j]) * inverse_unit[i]
        exchanged[j] = pivot
        if pivot != j:
            for i in range(n):
                A[j, i], A[pivot, i] = A[pivot, i], A[j, i]
        scale = 1.0 / A[j, j]
        for i in range(n):
            column[i], line[0, i] = A[i, j], scale * A[j, i]
            A[i, j] = 0.0
        line[0, j] = scale
        multiply(A, -1.0, as_rows(column, n, 1), line, 1.0, A, False)
        copy(A[j], line[0])
    for j in range(n - 1, -1, -1):
        pivot = int(exchanged[j])
        if pivot != j:
            for i in range(n):
                A[i, j], A[i, pivot] = A[i, pivot], A[i, j]


@inline
def _map_mismatch(A: Matrix, mismatch: Vector, defect: Vector) -> None:
    for i in range(len(A)):
        defect[i] = -dot(A[i], mismatch)


@routine
def turn_forward(
    backward: Matrix,
    mismatch: Vector,
    may_approximate: bool,
    inverse_unit: Vector,
    F: Matrix,
    defect: Vector,
    scratch: Matrix,
) -> bool:
    """From [Φₓ Φᵤ], set F = [A B] and the defect. Return whether A is only approximate.

    The approximation is A = 2I − Φₓ, equation (5.10) of Deng's thesis. A stage where it would misjudge the defect by
    half gets the true inverse, so that a small defect always means a small mismatch.
    """
    nx = len(F)
    A, is_approximate = F[:, :nx], False
    if may_approximate:
        for i in range(nx):
            for j in range(nx):
                A[i, j] = -backward[i, j]
            A[i, i] += 2.0
        _map_mismatch(A, mismatch, defect)
        error = scratch[0, :nx]
        for i in range(nx):
            error[i] = mismatch[i] + dot(backward[i, :nx], defect)
        is_approximate = largest_product(error, inverse_unit) <= 0.5 * largest_product(mismatch, inverse_unit)
    if not is_approximate:
        for i in range(nx):
            copy(A[i], backward[i])
        invert(A, inverse_unit, scratch)
        _map_mismatch(A, mismatch, defect)
    multiply(F[:, nx:], -1.0, A, backward[:, nx:], 0.0, F[:, nx:], False)
    return is_approximate
