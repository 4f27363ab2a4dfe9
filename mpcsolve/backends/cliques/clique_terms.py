"""Give each term of a problem to the first clique that eliminates one of its vertices, and place it there."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.cliques.embedding import Embedding, Numbering, Use
from mpcsolve.backends.cliques.equalities import Equalities
from mpcsolve.backends.cliques.pattern import Pattern
from mpcsolve.backends.indices import grouped, starts_of
from mpcsolve.kernels.linalg.tiles import LANES, operand


class MatrixEntries:
    """Those of H, and of the equalities whose multipliers are vertices."""

    def __init__(self, pattern: Pattern, equalities: Equalities, numbering: Numbering) -> None:
        n = pattern.n_variables
        hessian = pattern.hessian
        links = pattern.links
        is_vertex = equalities.owner < 0
        loose, linked = np.flatnonzero(is_vertex), np.flatnonzero(is_vertex[links.row])
        one = numbering.position[np.concatenate([hessian.row, n + links.row[linked], n + loose])]
        other = numbering.position[np.concatenate([hessian.column, links.column[linked], pattern.defines[loose]])]
        self._earlier = numbering.order[np.minimum(one, other)]
        self.use = Use(numbering.home[self._earlier], numbering.order[np.maximum(one, other)])
        self._start, self._order = grouped(self.use.clique, len(numbering.parent))
        count = len(hessian.row)
        sources = np.arange(count), count + linked, np.full(len(loose), count + len(links.row))
        self._source = np.concatenate(sources)[self._order]
        self._values = np.empty(len(one))

    def fields(self, embedding: Embedding, column: Integers, has_cross: Integers) -> dict[str, Any]:
        clique = self.use.clique
        line = embedding.home_place[self._earlier]
        has_cross[clique[(column < embedding.rest[clique]) & (embedding.rest[clique] <= line)]] = 1
        place = line * padded(embedding.size)[clique] + column
        return {"entry_start": self._start, "entry_place": place[self._order], "entry": self._values}

    def load(self, hessian: Array, links: Array) -> None:
        np.take(np.concatenate([hessian, links, [-1.0]]), self._source, out=self._values)


class GeneralRows:
    """The rows that are not bounds."""

    def __init__(self, pattern: Pattern, numbering: Numbering) -> None:
        self._rows = rows = pattern.rows
        self._numbers = rows.n_bounds + np.flatnonzero(np.diff(rows.start[rows.n_bounds :]))
        columns = rows.column[rows.n_bounds :]
        self._begins = rows.start[self._numbers] - rows.n_bounds
        self._clique = np.minimum.reduceat(numbering.home[columns], self._begins) if len(columns) else columns
        self.use = Use(np.repeat(self._clique, np.diff(rows.start)[self._numbers]), columns)

    def fields(self, embedding: Embedding, places: Integers, has_cross: Integers) -> dict[str, Any]:
        mark_crossings(embedding, self._clique, places, self._begins, has_cross)
        start, order = grouped(self._clique, len(has_cross))
        places = np.append(np.zeros(self._rows.n_bounds, np.int64), places)
        return {"rows": self._rows, "row_start": start, "row": self._numbers[order], "column_place": places}


class HeldEqualities:
    """Those that lie within a clique, as its matrices F and T."""

    def __init__(self, pattern: Pattern, equalities: Equalities, numbering: Numbering) -> None:
        self._equalities = equalities
        self._numbering = numbering
        links = pattern.links
        self._source = np.flatnonzero(equalities.is_plain[links.row])
        self.uses = [Use(equalities.owner[links.row[self._source]], links.column[self._source])]
        self.uses += [
            Use(np.full(len(each.others), clique), each.others) for clique, each in equalities.reductions.items()
        ]

    def fields(self, pattern: Pattern, embedding: Embedding, columns: list[Integers]) -> dict[str, Any]:
        """The pattern is not kept, since it keeps the tree: only the garbage collector could free the two."""
        owner, _, reductions = self._equalities
        parent = self._numbering.parent
        held = np.flatnonzero(owner >= 0)
        height = self._numbering.n_basic
        width = embedding.rest
        equality_start, order = grouped(owner[held], len(parent))
        length = embedding.size + np.diff(equality_start)
        passed_at, transform_at = np.full((2, len(parent)), -1)
        cliques = self.uses[0].clique
        lines = embedding.home_place[pattern.defines[pattern.links.row[self._source]]] - width[cliques]
        twin = self._first_alike(pattern, height << 32 | width, cliques, lines << 32 | columns[0])
        basis_at = starts_of(2 * height * width * (twin == np.arange(len(parent))))
        basis_at, end = basis_at[twin], basis_at[-1]
        self._basis = basis = operand(end + sum(each.T.size for each in reductions.values()))

        def places(clique: Any, line: Integers, column: Integers) -> Integers:
            """In F and in its transpose."""
            first = basis_at[clique]
            return np.array(
                [first + line * width[clique] + column, first + height[clique] * (width[clique] + column) + line]
            )

        self._places = places(cliques, lines, columns[0])
        for (clique, (_, _, F, T)), its_columns in zip(reductions.items(), columns[1:], strict=True):
            basis[places(clique, np.arange(len(F))[:, None], its_columns)] = F
            # The vectors hold the right-hand sides negated, and so must those passed up.
            basis[end : end + T.size] = np.vstack([-T[: len(F)], T[len(F) :]]).ravel()
            transform_at[clique] = end
            end = end + T.size
            if len(T) > len(F):
                passed_at[clique] = length[parent[clique]]
                length[parent[clique]] += len(T) - len(F)
        return {
            "equality_start": equality_start,
            "equality": pattern.n_variables + held[order],
            "passed_at": passed_at,
            "transform_at": transform_at,
            "basis_at": basis_at,
            "basis": basis,
            "vector_start": starts_of(length),
        }

    def load(self, links: Array) -> None:
        """Reduced equalities stay as they were."""
        self._basis[self._places] = links[self._source]

    def _first_alike(self, pattern: Pattern, shape: Integers, clique: Integers, place: Integers) -> Integers:
        """For each clique, the first with the same F. Sharing it keeps F in the cache."""
        if pattern.varies or self._equalities.reductions or not len(clique):
            return np.arange(len(shape))
        digests = _scramble(shape)
        values = pattern.values()[1][self._source].view(np.int64)
        np.add.at(digests, clique, _scramble(_scramble(place) ^ values))
        _, first, kind = np.unique(digests, return_index=True, return_inverse=True)
        return first[kind]


def mark_crossings(
    embedding: Embedding, clique: Integers, places: Integers, begins: Integers, has_cross: Integers
) -> None:
    """Each `clique` has a dense term on the `places` from its entry of `begins` on."""
    if len(clique):
        least = np.minimum.reduceat(places, begins)
        most = np.maximum.reduceat(places, begins)
        has_cross[clique[(least < embedding.rest[clique]) & (embedding.rest[clique] <= most)]] = 1


def padded(length: Integers) -> Integers:
    return (length + LANES - 1) & -LANES


def _scramble(numbers: Integers) -> Integers:
    """A hash of 64 bits."""
    bits = numbers.view(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits.view(np.int64)
