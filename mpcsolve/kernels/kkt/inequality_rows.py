"""The inequality rows lower <= G z <= upper of a quadratic program."""

from mpcsolve.kernels.linalg.dense import add_multiple, fill
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector


class Rows(Struct):
    """G in compressed sparse rows, with limits and penalties.

    A violation s of a row costs ½·soft·s² + soft_l1·s. A hard row is one whose `soft_l1` is infinite.
    """

    start: Indices
    column: Indices  # ascending within a row
    coefficient: Vector
    n_bounds: int  # so many leading rows are single variables with coefficient one
    lower: Vector
    upper: Vector
    soft: Vector
    soft_l1: Vector
    unit: Vector  # a change of each row's value that costs about one
    offset: Vector  # empty, unless the rows are the tangents G z + offset of nonlinear ones
    # Counts the changes to the limits between solves. Any may then have become infinite, finite or equal to its other.
    revision: int = 0


class Sides(Struct):
    """Each finite limit of a row, as  sign·value <= limit.  A hard row with equal limits is an equality instead."""

    rows: Rows
    equalities: Indices
    row: Indices
    sign: Vector
    limit: Vector
    unit: Vector


@inline
def row_value(rows: Rows, i: int, z: Vector) -> float:
    total = 0.0
    entry = rows.start[i]
    while entry < rows.start[i + 1]:
        total += rows.coefficient[entry] * z[rows.column[entry]]
        entry += 1
    return total


@routine
def evaluate_rows(rows: Rows, z: Vector, values: Vector) -> None:
    """values = G z."""
    n_bounds = rows.n_bounds
    for i in range(n_bounds):
        values[i] = z[rows.column[i]]
    entry = n_bounds
    for i in range(n_bounds, len(values)):
        total = 0.0
        end = rows.start[i + 1]
        while entry < end:
            total += rows.coefficient[entry] * z[rows.column[entry]]
            entry += 1
        values[i] = total


@inline
def add_offsets(rows: Rows, values: Vector) -> None:
    add_multiple(values[: len(rows.offset)], 1.0, rows.offset)


@inline
def subtract_row(rows: Rows, i: int, factor: float, out: Vector) -> None:
    """out -= factor * G[i]."""
    for entry in range(rows.start[i], rows.start[i + 1]):
        out[rows.column[entry]] -= factor * rows.coefficient[entry]


@routine
def subtract_rows(rows: Rows, factors: Vector, out: Vector) -> None:
    """out -= Gᵀ factors."""
    n_bounds = rows.n_bounds
    for i in range(n_bounds):
        out[rows.column[i]] -= factors[i]
    for i in range(n_bounds, len(factors)):
        subtract_row(rows, i, factors[i], out)


@kernel
def row_values(rows: Rows, z: Vector, values: Vector) -> None:
    evaluate_rows(rows, z, values)


@kernel
def row_gradient(rows: Rows, out: Vector, i: int) -> None:
    """out = G[i], padded with zeros."""
    fill(out, 0.0)
    subtract_row(rows, i, -1.0, out)


@kernel
def multiplier_rhs(rows: Rows, multipliers: Vector, out: Vector) -> None:
    """out = −Gᵀ multipliers, padded with zeros."""
    fill(out, 0.0)
    subtract_rows(rows, multipliers, out)
