"""A clique tree as the kernels see it, and the factors of its cliques.

A clique's vertices are, in this order: those that it shares with its parent, its free ones and its basic ones. A vertex
is a variable, or the multiplier of an equality that no one clique holds. The basic variables follow from the others by
the clique's equalities, x_b = F x + d. The free vertices are eliminated by an LDLᵀ factorisation, from the last to the
first. What is left on the shared ones is the message to the parent.
"""

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.kernels.runtime.jit import inline
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.task_queue import TaskQueue
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector, as_rows


class Cliques(Struct):
    """The cliques are in postorder. Each `_start` divides the arrays below it among them."""

    parent: Indices
    n_basic: Indices
    is_leaf: Indices
    is_first_child: Indices
    has_cross: Indices  # whether its matrix joins basic vertices to others

    shared_start: Indices
    place_in_parent: Indices
    private_start: Indices
    vertex: Indices  # the place in (z, λ) of each free and basic one
    floor: Vector  # its least pivot, negative for a multiplier; empty if a small pivot is a breakdown

    entry_start: Indices
    entry_place: Indices  # in the flat matrix of the clique
    entry: Vector
    rows: Rows
    row_start: Indices
    row: Indices  # those that are not bounds
    column_place: Indices  # for each of their coefficients

    # A clique's equalities are its own, and then those that its children pass up.
    equality_start: Indices
    equality: Indices  # the place in (z, λ) of each one of its own
    passed_at: Indices  # where in the parent's vector those go that it cannot meet itself
    transform_at: Indices  # of T, which takes their negated right-hand side to d and to that of the passed; or −1 for I
    basis_at: Indices  # of F, and then of its transpose
    basis: Vector  # holds those matrices

    front_at: Indices
    factor_at: Indices
    vector_start: Indices  # a clique's vector has an entry for each vertex and each equality

    task: Indices  # a branch, or the trunk, which is the last
    task_start: Indices
    sequence: Indices  # the cliques of each task; the trunk also has the tops of the branches


class Messages(Struct):
    cliques: Cliques
    queue: TaskQueue
    n_variables: int
    diagonal: Vector  # what bounds and regularisation add, for each entry of (z, λ)
    fronts: Vector  # the matrices of the cliques at work
    factors: Vector
    inverse_pivot: Vector
    vectors: Vector
    scratch: Matrix  # a row for each thread


@inline
def sizes(cliques: Cliques, c: int) -> tuple[int, int, int]:
    """Where the shared, the free and the basic vertices end."""
    shared = cliques.shared_start[c + 1] - cliques.shared_start[c]
    size = shared + cliques.private_start[c + 1] - cliques.private_start[c]
    return shared, size - cliques.n_basic[c], size


@inline
def padded(length: int) -> int:
    return (length + LANES - 1) & -LANES


@inline
def triangle_of(work: Messages, c: int) -> Matrix:
    """The rows of Lᵀ, one for each free vertex, without their diagonal."""
    shared, rest, _ = sizes(work.cliques, c)
    return as_rows(work.factors[work.cliques.factor_at[c] :], rest - shared, rest)


@inline
def basic_blocks(work: Messages, c: int) -> tuple[Matrix, Matrix]:
    """The basic rows of the clique's matrix: their own columns, and the others if it `has_cross`."""
    shared, rest, size = sizes(work.cliques, c)
    memory = work.factors[work.cliques.factor_at[c] + (rest - shared) * rest :]
    basic = size - rest
    return as_rows(memory, basic, basic), as_rows(memory[basic * basic :], basic * work.cliques.has_cross[c], rest)


@inline
def basis_of(cliques: Cliques, c: int) -> tuple[Matrix, Matrix]:
    """F and Fᵀ."""
    _, rest, size = sizes(cliques, c)
    memory = cliques.basis[cliques.basis_at[c] :]
    basic = size - rest
    return as_rows(memory, basic, rest), as_rows(memory[basic * rest :], rest, basic)
