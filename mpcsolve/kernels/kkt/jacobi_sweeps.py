"""The two layers of the Jacobi method: sections 6.3.4 and 6.4.4 of Deng's thesis.

The KKT matrix is K = D + L + U, with one diagonal block for each stage. A block's unknowns are an input u, the state
x that it leads to, the multipliers f = W G z of its rows, and the costate λ. Its own equations are

    F x + Fᵤ u = b_λ,    W G (u, x) − f = b_f,    Hₓ (u, x) + Gₓᵀ f + Fᵀ λ = bₓ,    Hᵤ (u, x) + Gᵤᵀ f + Fᵤᵀ λ = bᵤ.

Nothing is factored, and no two matrices are multiplied.
"""

from mpcsolve.kernels.linalg.dense import copy, fill
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector

SLICE = 4


class Sliced(Struct):
    """A sparse matrix in slices of four rows, whose entries are interleaved and padded to one length.

    Four sums then run side by side, and the loop's length hardly varies.
    """

    start: Indices
    column: Indices
    entry: Vector


class StageBlocks(Struct):
    """Vectors go block by block, and each part of a block is padded to whole slices."""

    earlier: Sliced  # L
    later: Sliced  # U
    pivots: Sliced  # the diagonals of F and Fᵀ, with their entries within `pairs`, and that of the rows' multipliers
    spatial: Sliced  # the rest of F and Fᵀ
    local: Sliced  # the rest of D
    inverse: Matrix  # of F's pivots: the diagonal, and the entry in the partner's column
    crossed: Matrix
    pairs: Indices  # a position and then its velocity, whose pivots are inverted together as in (6.39)
    input_inverse: Matrix  # one over an estimate of the diagonal of (6.37a)
    regularization: Matrix  # γ of (6.2)
    remaining: Vector  # scratch, of a block's size
    state_rhs: Vector
    trial: Vector
    first_state: int
    first_multiplier: int
    first_costate: int
    state_iterations: int = 1
    input_iterations: int = 1
    is_stiff: int = 0


@kernel
def gather(source: Vector, places: Indices, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = source[places[i]]


@routine
def _subtract(matrix: Sliced, first: int, factor: float, v: Vector, base: Vector, out: Vector) -> None:
    """out = base − factor · matrix @ v, for as many rows from `first` as `out` has."""
    start = matrix.start[first // SLICE :]
    column = matrix.column
    entry = matrix.entry
    at = start[0]
    for index in range(len(out) // SLICE):
        a = b = c = d = 0.0
        end, i = start[index + 1], SLICE * index
        while at < end:
            a += entry[at] * v[column[at]]
            b += entry[at + 1] * v[column[at + 1]]
            c += entry[at + 2] * v[column[at + 2]]
            d += entry[at + 3] * v[column[at + 3]]
            at += SLICE
        a, b, c, d = base[i] - factor * a, base[i + 1] - factor * b, base[i + 2] - factor * c, base[i + 3] - factor * d
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d


@inline
def _divide(blocks: StageBlocks, k: int, is_transposed: bool, rhs: Vector, out: Vector) -> None:
    inverse = blocks.inverse[k]
    crossed = blocks.crossed[k]
    for i in range(len(out)):
        out[i] = inverse[i] * rhs[i]
    for pair in range(0, len(blocks.pairs), 2):
        i, j = blocks.pairs[pair], blocks.pairs[pair + 1]
        out[i] += crossed[j if is_transposed else i] * rhs[j]
        out[j] += crossed[i if is_transposed else j] * rhs[i]


@routine
def _relax(blocks: StageBlocks, k: int, is_transposed: bool, rhs: Vector, step: Vector) -> None:
    """Jacobi iterations on F x = rhs, or on Fᵀ λ = rhs. From zero, the first one needs no product.

    Those of a stiff plant start as if F were −I. That is right for the slow modes, which they would find last. It is
    most wrong for the fastest mode, whose error changes sign at each iteration, so the first goes only half way.
    """
    x, costate = k * len(blocks.remaining) + blocks.first_state, k * len(blocks.remaining) + blocks.first_costate
    rows, unknown = (x, step[costate:][: len(rhs)]) if is_transposed else (costate, step[x:][: len(rhs)])
    trial = blocks.trial[: len(rhs)]
    if blocks.is_stiff:
        for i in range(len(rhs)):
            unknown[i] = -rhs[i]
        _subtract(blocks.spatial, rows, 1.0, step, rhs, trial)
        _divide(blocks, k, is_transposed, trial, unknown)
        for i in range(len(rhs)):
            unknown[i] = 0.5 * (unknown[i] - rhs[i])
    else:
        _divide(blocks, k, is_transposed, rhs, unknown)
    for _ in range(blocks.state_iterations - 1):
        _subtract(blocks.spatial, rows, 1.0, step, rhs, trial)
        _divide(blocks, k, is_transposed, trial, unknown)


@routine
def _solve_block(blocks: StageBlocks, k: int, b: Vector, step: Vector) -> None:
    """Iterate (6.40) on the input. After each new input, (6.37b) gives the rest."""
    first, x, f, costate = k * len(b), blocks.first_state, blocks.first_multiplier, blocks.first_costate
    u = step[first : first + x]
    state_rhs = blocks.state_rhs[: f - x]
    residual = blocks.state_rhs[:x]
    fill(u, 0.0)
    copy(state_rhs, b[costate:])
    for iteration in range(blocks.input_iterations + 1):
        if iteration:
            _subtract(blocks.local, first, 1.0, step, b, residual)
            for j in range(x):
                u[j] += blocks.input_inverse[k, j] * (residual[j] - blocks.regularization[k, j] * u[j])
            _subtract(blocks.local, first + costate, 1.0, step, b[costate:], state_rhs)
        _relax(blocks, k, False, state_rhs, step)
        multipliers = step[first + f : first + costate]
        _subtract(blocks.local, first + f, 1.0, step, b[f:], multipliers)
        for i in range(len(multipliers)):
            multipliers[i] = -multipliers[i]
        _subtract(blocks.local, first + x, 1.0, step, b[x:], state_rhs)
        _relax(blocks, k, True, state_rhs, step)


@kernel
def sweep(blocks: StageBlocks, is_backward: bool, earlier: float, later: float, rhs: Vector, step: Vector) -> None:
    """Solve each block in turn, given these shares of what `step` then has for the earlier and the later ones."""
    b = blocks.remaining
    count = len(blocks.inverse)
    for turn in range(count):
        k = count - 1 - turn if is_backward else turn
        copy(b, rhs[k * len(b) :])
        if earlier:
            _subtract(blocks.earlier, k * len(b), earlier, step, b, b)
        if later:
            _subtract(blocks.later, k * len(b), later, step, b, b)
        _solve_block(blocks, k, b, step)


@kernel
def apply_blocks(blocks: StageBlocks, step: Vector, out: Vector) -> None:
    """out = K step."""
    size = len(blocks.remaining)
    for first in range(0, len(out), size):
        part = out[first : first + size]
        fill(part, 0.0)
        _subtract(blocks.earlier, first, -1.0, step, part, part)
        _subtract(blocks.later, first, -1.0, step, part, part)
        _subtract(blocks.pivots, first, -1.0, step, part, part)
        _subtract(blocks.spatial, first, -1.0, step, part, part)
        _subtract(blocks.local, first, -1.0, step, part, part)


@kernel
def shrink_state_errors(blocks: StageBlocks, error: Vector) -> None:
    """What one iteration of the lower layer leaves of an error in every block's states."""
    size = len(blocks.remaining)
    trial = blocks.trial[: blocks.first_multiplier - blocks.first_state]
    for k in range(len(blocks.inverse)):
        fill(trial, 0.0)
        _subtract(blocks.spatial, k * size + blocks.first_costate, 1.0, error, trial, trial)
        _divide(blocks, k, False, trial, error[k * size + blocks.first_state :][: len(trial)])
