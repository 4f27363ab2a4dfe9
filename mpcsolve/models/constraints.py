"""General linear constraints on states and inputs."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.models.arrays import as_limits, as_matrix, as_penalties
from mpcsolve.problems.rows import RowBlock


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
        if self.C is None and self.D is None:
            raise ValueError("LinearConstraint needs C, D or both, got neither")
        if self.terminal and self.D is not None:
            raise ValueError("D must be None in a terminal constraint, because the last stage has no input")
        if self.lower is None and self.upper is None:
            raise ValueError("LinearConstraint needs lower, upper or both, got neither")

    def _rows(self, label: str, n_states: int, n_inputs: int, horizon: int) -> RowBlock:
        C = None if self.C is None else as_matrix(f"{label}.C", self.C, None, n_states)
        if self.D is None:
            assert C is not None
            matrix, stages = np.pad(C, ((0, 0), (0, n_inputs))), range(horizon if self.terminal else 1, horizon + 1)
        else:
            D = as_matrix(f"{label}.D", self.D, None if C is None else len(C), n_inputs)
            matrix, stages = np.hstack([np.zeros((len(D), n_states)) if C is None else C, D]), range(horizon)
        limits = as_limits((f"{label}.lower", f"{label}.upper"), self.lower, self.upper, len(matrix))
        return RowBlock(matrix, stages, *limits, *as_penalties(f"{label}.", self.soft, self.soft_l1, len(matrix)))
