"""The weight of a quadratic cost, which may differ from stage to stage."""

from functools import partial
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_sound_weights
from mpcsolve._base.array_types import Array, at_entry, held
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.stage_arguments import as_stack
from mpcsolve.models.algebra import Algebra, Matrix


class Weight:
    """Entry 0 of the `matrices` is for u₀ or x₁, and the last is held. Dense ones are one array."""

    def __init__(self, matrices: Any) -> None:
        self.matrices = matrices
        self.last = matrices[-1]

    def at(self, entry: Any) -> Matrix:
        return at_entry(self.matrices, entry)

    @cached_property
    def pattern(self) -> Matrix:
        """A matrix that has an entry wherever any stage's has one."""
        if isinstance(self.matrices, np.ndarray):
            return np.abs(self.matrices).sum(axis=0)
        return sum(map(abs, self.matrices[1:]), abs(self.matrices[0]))

    def costs(self, errors: Array) -> Array:
        """Of the errors of successive stages, from the first."""
        if len(self.matrices) == 1:
            return half_squares(errors, self.last)
        if isinstance(self.matrices, np.ndarray):
            return 0.5 * np.einsum("ki,kij,kj->k", errors, held(self.matrices, len(errors)), errors)
        return np.array([half_squares(error[None], self.at(k))[0] for k, error in enumerate(errors)])


def as_stage_weight(name: str, value: Any, size: int, stages: range, algebra: Algebra) -> Weight:
    screen = None if algebra.is_sparse else partial(as_sound_weights, size=size)
    return Weight(as_stack(name, value, stages, lambda label, each: algebra.as_weight(label, each, size), screen))


def half_squares(errors: Array, weight: Matrix) -> Array:
    return 0.5 * np.sum(errors @ weight * errors, axis=1)
