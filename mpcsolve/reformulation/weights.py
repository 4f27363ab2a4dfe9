"""The weight of a quadratic cost, which may differ from stage to stage."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.stage_arguments import as_stack
from mpcsolve.models.algebra import Algebra, Matrix


class Weight:
    """Entry 0 of the `matrices` is for u₀ or x₁, and the last is held."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.matrices = matrices
        self.last = matrices[-1]

    def at(self, entry: int) -> Matrix:
        return self.matrices[min(entry, len(self.matrices) - 1)]

    @cached_property
    def pattern(self) -> Matrix:
        """A matrix that has an entry wherever any stage's has one."""
        return sum(map(abs, self.matrices[1:]), abs(self.matrices[0]))

    def costs(self, errors: Array) -> Array:
        """Of the errors of successive stages, from the first."""
        if len(self.matrices) == 1:
            return half_squares(errors, self.last)
        return np.array([half_squares(error[None], self.at(k))[0] for k, error in enumerate(errors)])


def as_stage_weight(name: str, value: Any, size: int, stages: range, algebra: Algebra) -> Weight:
    return Weight(as_stack(name, value, stages, lambda label, each: algebra.as_weight(label, each, size)))


def half_squares(errors: Array, weight: Matrix) -> Array:
    return 0.5 * np.sum(errors @ weight * errors, axis=1)
