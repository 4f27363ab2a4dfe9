"""The distinct matrices of a horizon's stages, built a stack at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpcsolve.models.algebra import Matrix

Key = tuple[Any, ...]


class StageTable:
    """Stages with equal keys share a matrix, and `at` has the place of each stage's among the distinct ones.

    A key has some flags, and then `n_entries` numbers that are entries of stacks. The keys of dense matrices that
    agree in their flags are built together, from one key that has arrays for those numbers.
    """

    def __init__(self, keys: Sequence[Key], lengths: Sequence[int], n_entries: int, is_sparse: bool) -> None:
        """Each of the `keys` is for so many successive stages."""
        groups: dict[Key, list[Key]] = {}
        for key in dict.fromkeys(keys):
            groups.setdefault(key if is_sparse else key[:-n_entries], []).append(key)
        places: dict[Key, int] = {}
        self.groups: list[tuple[slice, Key]] = []
        for flags, members in groups.items():
            first = len(places)
            places.update(zip(members, range(first, first + len(members)), strict=True))
            entries = (np.array(each) for each in list(zip(*members, strict=True))[len(flags) :])
            self.groups.append((slice(first, len(places)), (*flags, *entries) if len(members) > 1 else members[0]))
        self.at = np.repeat([places[key] for key in keys], lengths)
        self._count = len(places)
        self._is_sparse = is_sparse

    def build(self, matrix_of: Callable[..., Matrix]) -> Any:
        """The distinct matrices. Given a key's members, the function returns a stack, or one matrix for all of it."""
        if self._is_sparse:
            return [matrix_of(*key) for _, key in self.groups]
        stack = None
        for places, key in self.groups:
            matrices = matrix_of(*key)
            stack = np.empty((self._count, *matrices.shape[-2:])) if stack is None else stack
            stack[places] = matrices
        return stack
