"""Number the vertices of a clique tree, and find the separators that its terms need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Integers
from mpcsolve.backends.cliques.pattern import Homes
from mpcsolve.backends.indices import grouped, starts_of
from mpcsolve.kernels.linalg.chordal import count_shared, list_shared, postorder


def in_postorder(homes: Homes) -> Homes:
    count = len(homes.parent)
    number = np.full(count + 1, -1)
    parent = np.empty(count, np.int64)
    postorder(homes.parent, number[:-1], np.ones(count, np.int64))
    parent[number[:-1]] = number[homes.parent]
    return Homes(number[homes.home], parent)


class Numbering:
    """The order of elimination: clique by clique, the `basic` variables from the last to the first, and then the rest.

    A clique lists its own vertices the other way round. `own_place` is each one's place in that list.
    """

    def __init__(self, homes: Homes, order: Integers, basic: Integers) -> None:
        self.home, self.parent = homes
        is_free = np.ones(len(self.home), bool)
        is_free[basic] = False
        order = np.append(basic[::-1], order[is_free[order]])
        self.private_start, by_clique = grouped(self.home[order], len(self.parent))
        self.n_basic = np.bincount(self.home[basic], minlength=len(self.parent))
        self.order = order[by_clique]
        self.position, self.own_place = np.full((2, len(self.home)), -1)
        self.position[self.order] = np.arange(len(order))
        own_place = self.private_start[self.home[self.order] + 1] - 1 - np.arange(len(order))
        self.own_place[self.order] = own_place
        self.listed = self.order[self.private_start[self.home[self.order]] + own_place]


class Use(NamedTuple):
    """Each of these vertices is in a term of the clique beside it."""

    clique: Integers
    vertex: Integers


class Embedding:
    """`places` has, for each use, where its vertices are in their cliques. See `clique_factors` for the rest."""

    def __init__(self, numbering: Numbering, uses: Sequence[Use]) -> None:
        parent = numbering.parent
        count = len(numbering.parent)
        home = numbering.home[numbering.order]
        start, order = grouped(numbering.position[np.concatenate([use.vertex for use in uses])], len(home))
        user = np.concatenate([use.clique for use in uses])[order]
        self.n_shared = np.zeros(count, np.int64)
        count_shared(start, user, home, parent, self.n_shared, np.full(count, -1))
        self.shared_start = starts_of(self.n_shared)
        self.size = self.n_shared + np.diff(numbering.private_start)
        self.rest = self.size - numbering.n_basic  # where the basic vertices begin
        self.home_place = self.n_shared[numbering.home] + numbering.own_place

        self.place_in_parent = np.empty(self.shared_start[-1], np.int64)
        found, places = np.empty((2, len(user)), np.int64)
        scratch = (self.n_shared.copy(), np.full(count, -1))
        at_home = self.home_place[numbering.order]
        list_shared(start, user, home, at_home, parent, self.shared_start, *scratch, found, self.place_in_parent)
        places[order] = found
        ends = np.cumsum([len(use.vertex) for use in uses]).tolist()
        self.places = [places[begin:end] for begin, end in zip([0, *ends], ends, strict=False)]
