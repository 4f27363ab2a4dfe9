"""Lay a clique tree out for the kernels: its terms, its tasks and its memory."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.memory_limit import check_factor_memory
from mpcsolve.backends.cliques.branches import tasks_for
from mpcsolve.backends.cliques.clique_terms import GeneralRows, HeldEqualities, MatrixEntries, mark_crossings, padded
from mpcsolve.backends.cliques.embedding import Embedding, Numbering, in_postorder
from mpcsolve.backends.cliques.equalities import assign_equalities
from mpcsolve.backends.cliques.pattern import Homes, Pattern
from mpcsolve.backends.indices import grouped, starts_of
from mpcsolve.kernels.kkt.clique_factors import Cliques
from mpcsolve.kernels.linalg.chordal import stack_up
from mpcsolve.kernels.linalg.tiles import LANES

_LEAST_DUAL_PIVOT = 1e-24  # in natural units
# A thread is not worth waking for fewer multiplications than this. A clique's overhead counts as so many.
_WORK_PER_THREAD, _OVERHEAD = 150_000, 500


class Tree:
    """`order` has the vertices in an order of elimination that agrees with `homes`. `threads` is the most to use."""

    def __init__(self, pattern: Pattern, homes: Homes, order: Integers, threads: int, may_save_threads: bool) -> None:
        homes = in_postorder(homes)
        equalities = assign_equalities(pattern, homes)
        self.parent = homes.parent
        reduced = equalities.reductions.values()
        self._values = pattern.values
        self.is_reduced = bool(reduced)
        basic = np.concatenate([pattern.defines[equalities.is_plain], *(each.basic for each in reduced)])
        numbering = Numbering(homes, order, basic)
        self._entries = MatrixEntries(pattern, equalities, numbering)
        rows = GeneralRows(pattern, numbering)
        self._held = HeldEqualities(pattern, equalities, numbering)
        embedding = Embedding(numbering, [self._entries.use, rows.use, *self._held.uses])
        self.n_shared, rest, size = embedding.n_shared, embedding.rest, embedding.size

        has_cross = np.zeros(len(size), np.int64)
        children = np.flatnonzero(self.n_shared)
        mark_crossings(
            embedding, self.parent[children], embedding.place_in_parent, embedding.shared_start[children], has_cross
        )
        fields = self._entries.fields(embedding, embedding.places[0], has_cross)
        fields |= rows.fields(embedding, embedding.places[1], has_cross)
        fields |= self._held.fields(pattern, embedding, embedding.places[2:])

        work = (size.astype(float) ** 3 - self.n_shared.astype(float) ** 3) / 6 + 4.0 * size**2 + _OVERHEAD
        threads = min(threads, max(int(work.sum() // _WORK_PER_THREAD), 1)) if may_save_threads else threads
        task = tasks_for(self.parent, work, threads)
        self.n_tasks = int(task.max()) + 1
        self.threads = min(threads, max(self.n_tasks - 1, 1))
        front_at, self.front_size = _place_fronts(self.parent, task, size * padded(size))
        factor_at = starts_of(
            (rest - self.n_shared) * rest + numbering.n_basic * (numbering.n_basic + rest * has_cross)
        )
        self.factor_size, self.longest_vector = int(factor_at[-1]), int(np.diff(fields["vector_start"]).max())
        check_factor_memory(
            8.0 * (self.factor_size + self.front_size + fields["vector_start"][-1]), pattern.memory_limit
        )
        self.cliques = Cliques(
            parent=self.parent,
            n_basic=numbering.n_basic,
            has_cross=has_cross,
            shared_start=embedding.shared_start,
            place_in_parent=embedding.place_in_parent,
            private_start=numbering.private_start,
            vertex=numbering.listed,
            floor=_floors(pattern, numbering.listed, self.is_reduced),
            front_at=front_at,
            factor_at=factor_at,
            **fields,
            **_schedule(self.parent, task),
        )
        self.load_values()

    def load_values(self) -> None:
        """Take the problem's present matrices."""
        hessian, links = self._values()
        self._entries.load(hessian, links)
        self._held.load(links)

    def members(self) -> list[Integers]:
        """The vertices of each clique, as places in (z, λ): the shared ones, and then its own."""
        cliques = self.cliques
        found = [np.zeros(0, np.int64)] * (len(self.parent) + 1)
        for c in reversed(range(len(self.parent))):
            places = cliques.place_in_parent[cliques.shared_start[c] : cliques.shared_start[c + 1]]
            own = cliques.vertex[cliques.private_start[c] : cliques.private_start[c + 1]]
            found[c] = np.append(found[self.parent[c]][places], own)
        return found[:-1]


def _schedule(parent: Integers, task: Integers) -> dict[str, Any]:
    """The top of a branch is listed twice: its own task eliminates it, and the trunk receives its message."""
    numbers = np.arange(len(task))
    first_child = np.full(len(task) + 1, -1)
    first_child[parent[::-1]] = numbers[::-1]
    tops = np.flatnonzero((parent >= 0) & (task[parent] != task))
    listed = np.sort(np.append(numbers, tops))
    keys = task[listed]
    keys[tops + np.arange(len(tops))] = task.max()
    task_start, order = grouped(keys, task.max() + 1)
    return {
        "task": task,
        "task_start": task_start,
        "sequence": listed[order],
        "is_leaf": (first_child[:-1] < 0).astype(np.int64),
        "is_first_child": (first_child[parent] == numbers).astype(np.int64),
    }


def _place_fronts(parent: Integers, task: Integers, size: Integers) -> tuple[Integers, int]:
    """Where each clique's matrix is while it is at work, and the room for all."""
    stack = np.empty(len(task), np.int64)
    at = np.full(len(task), -1)
    peak = np.zeros(4 * task.max() + 4, np.int64)
    stack_up(parent, task, size, stack, at, peak)
    bases = starts_of(peak[1::2] + 2 * LANES)
    return bases[stack] + at, int(bases[-1])


def _floors(pattern: Pattern, vertex: Integers, is_reduced: bool) -> Array:
    """With multipliers as vertices, or with reduced equalities, a small pivot need not mean a singular system."""
    if vertex.max() < pattern.n_variables and not is_reduced:
        return np.zeros(0)
    squares = pattern.unit[vertex] ** 2
    return np.where(vertex < pattern.n_variables, pattern.least_pivot / squares, -_LEAST_DUAL_PIVOT * squares)
