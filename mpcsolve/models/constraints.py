"""Linear constraints on states and inputs, and the l1 cost, which is one with a price."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_limits, as_penalties, as_vector
from mpcsolve._base.scalar_arguments import as_scalar
from mpcsolve.models.algebra import Algebra, Matrix
from mpcsolve.problems.row_blocks import RowBlock


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """lower <= C x + D u <= upper. Equal limits make an equality.

    It holds at stages 0…N-1 when D is given, at stages 1…N when not, and at stage N alone when `terminal` is set.
    With `soft` or `soft_l1`, a violation s of one row costs ½·soft·s² + soft_l1·s. `name` appears in messages.
    """

    C: ArrayLike | None = None
    D: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    terminal: bool = False
    soft: ArrayLike | None = None
    soft_l1: ArrayLike | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_matrices(self, "constraint")
        if self.lower is None and self.upper is None:
            raise ValueError("LinearConstraint needs lower, upper or both, got neither")

    def _rows(self, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra) -> RowBlock:
        matrix, stages = _matrix_and_stages(self, label, n_states, n_inputs, horizon, algebra)
        limits = as_limits((f"{label}.lower", f"{label}.upper"), self.lower, self.upper, count := matrix.shape[0])
        return RowBlock(matrix, stages, *limits, *as_penalties(f"{label}.", self.soft, self.soft_l1, count))


@dataclass(frozen=True, eq=False)
class L1Cost:
    """weight·‖C x + D u‖₁, with one weight or one for each row. It makes many of those values exactly zero.

    A number for C or D is that multiple of the identity.
    It is summed over stages 0…N-1 when D is given, over stages 1…N when not, and is that of stage N if `terminal`.
    """

    C: ArrayLike | None = None
    D: ArrayLike | None = None
    weight: ArrayLike = 1.0
    _: KW_ONLY
    terminal: bool = False

    def __post_init__(self) -> None:
        _check_matrices(self, "cost")

    def _rows(self, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra) -> RowBlock:
        """Soft rows that hold the values at zero."""
        given = (_number_or_matrix(self.C), n_states), (_number_or_matrix(self.D), n_inputs)
        C, D = (float(M) * algebra.eye(size, size) if isinstance(M, Real) else M for M, size in given)
        matrix, stages = _matrix_and_stages(replace(self, C=C, D=D), label, n_states, n_inputs, horizon, algebra)
        zeros = np.zeros(matrix.shape[0])
        weight = as_vector(f"{label}.weight", self.weight, len(zeros), spread=True)
        if weight.min() < 0:
            raise ValueError(f"{label}.weight must not be negative, got {weight.min():g}")
        return RowBlock(matrix, stages, zeros, zeros, zeros, weight)


def _number_or_matrix(value: Any) -> Any:
    return value if getattr(value, "ndim", 0) else as_scalar(value)


def _check_matrices(term: LinearConstraint | L1Cost, kind: str) -> None:
    if term.C is None and term.D is None:
        raise ValueError(f"{type(term).__name__} needs C, D or both, got neither")
    if term.terminal and term.D is not None:
        raise ValueError(f"D must be None in a terminal {kind}, because the last stage has no input")


def _matrix_and_stages(
    term: LinearConstraint | L1Cost, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra
) -> tuple[Matrix, range]:
    C = None if term.C is None else algebra.as_matrix(f"{label}.C", term.C, None, n_states)
    if term.D is None:
        assert C is not None
        return algebra.padded(C, C.shape[0], n_states + n_inputs), range(horizon if term.terminal else 1, horizon + 1)
    D = algebra.as_matrix(f"{label}.D", term.D, None if C is None else C.shape[0], n_inputs)
    return algebra.hstack([algebra.zeros(D.shape[0], n_states) if C is None else C, D]), range(horizon)
