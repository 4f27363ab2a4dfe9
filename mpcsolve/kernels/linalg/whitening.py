"""Inverse square roots of many small covariances, which NumPy takes ten times as long for."""

import math

from mpcsolve.kernels.linalg.dense import fill
from mpcsolve.kernels.linalg.elimination import eliminate
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.views import Vector, as_rows


@kernel
def whiten(flat_stack: Vector, column: Vector) -> None:
    """Replace each R of a stack, which lies in an `operand`, by the upper triangular W with WᵀW = R⁻¹.

    `column` is scratch for one column. A matrix that is not definite becomes NaN.
    """
    size = len(column)
    for first in range(0, len(flat_stack), size * size):
        if not eliminate(as_rows(flat_stack[first:], size, size), column[:0], column):
            fill(flat_stack[first : first + size * size], math.nan)
