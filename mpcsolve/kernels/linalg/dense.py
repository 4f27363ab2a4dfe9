"""Small dense linear algebra."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpcsolve.kernels.linalg.tiles import four_rows, row_product, two_rows
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.views import I64, Matrix, StridedMatrix, Vector


@routine
def multiply(out: Matrix, alpha: float, a: StridedMatrix, b: Matrix, beta: float, base: Matrix, lower: bool) -> None:
    """out = alpha * a @ b + beta * base. With `lower`, entries above the diagonal may be left out.

    `b` must lie in an array from `operand`.
    """
    rows, columns = out.shape
    i = 0
    while i + 4 <= rows:
        four_rows(out[i:, : i + 4 if lower else columns], alpha, a[i:], b, beta, base[i:])
        i += 4
    if i + 2 <= rows:
        two_rows(out[i:], alpha, a[i:], b, beta, base[i:])
        i += 2
    if i < rows:
        row_product(out[i], alpha, a[i], b, beta, base[i])


@inline
def fill(out: Vector, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@inline
def copy(out: Vector, source: Vector) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@inline
def add_multiple(out: Vector, factor: float, vector: Vector) -> None:
    for i in range(len(out)):
        out[i] += factor * vector[i]


@inline
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def accumulate(out: Vector, vector: Vector) -> None:
    add_multiple(out, 1.0, vector)


@intrinsic
def rank(typing_context: Any, number: Any) -> Any:
    """An integer that orders numbers by magnitude, with NaN above infinity.

    A running maximum of ranks vectorises and keeps a NaN; one of the numbers themselves does neither.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.and_(builder.bitcast(args[0], I64), I64(types.int64.maxval))

    return types.int64(types.float64), emit


@intrinsic
def magnitude(typing_context: Any, integer: Any) -> Any:
    """The magnitude that has this `rank`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), emit


@inline
def largest(vector: Vector) -> float:
    """The largest magnitude; NaN if there is one."""
    top = 0
    for i in range(len(vector)):
        top = max(top, rank(vector[i]))
    return magnitude(top)


@inline
def largest_product(vector: Vector, scales: Vector) -> float:
    """The largest magnitude of `vector * scales`; NaN if there is one."""
    top = 0
    for i in range(len(vector)):
        top = max(top, rank(vector[i] * scales[i]))
    return magnitude(top)


@inline
def support(vector: Vector) -> int:
    """The length without trailing zeros."""
    length = 0
    for i in range(len(vector)):
        length = max(length, i + 1 if vector[i] != 0.0 else 0)
    return length
