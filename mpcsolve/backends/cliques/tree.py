"""Lay a clique tree out for the kernels: assign each term to a clique, and give each vertex its place there."""

from typing import Any

import numpy as np

from mpcsolve.backends.cliques.branches import tasks_for
from mpcsolve.backends.cliques.equalities import assign_equalities
from mpcsolve.backends.cliques.pattern import Homes, Integers, Pattern, grouped, starts_of
from mpcsolve.kernels.chordal import count_shared, list_shared, postorder, stack_up
from mpcsolve.kernels.cliques import Cliques
from mpcsolve.kernels.tiles import LANES, operand

_LEAST_DUAL_PIVOT = 1e-24  # in natural units
# A thread is not worth waking for fewer multiplications than this. A clique's overhead counts as so many.
_WORK_PER_THREAD, _OVERHEAD = 150_000, 500


class Tree:
    """`order` has the vertices in an order of elimination that agrees with `homes`. `threads` is the most to use."""

    def __init__(self, pattern: Pattern, homes: Homes, order: Integers, threads: int, may_save_threads: bool) -> None:
        self._pattern, count = pattern, len(homes.parent)
        self.home, self.parent = homes = _in_postorder(homes)
        self._equalities = assign_equalities(pattern, homes)
        self.is_reduced = bool(self._equalities.reductions)
        self._order_vertices(order)
        fields = self._place_terms()
        shared, rest, size = self.n_shared, self._rest, self._size
        work = (size.astype(float) ** 3 - shared.astype(float) ** 3) / 6 + 4.0 * size**2 + _OVERHEAD
        self.work = float(work.sum())
        threads = min(threads, max(int(self.work // _WORK_PER_THREAD), 1)) if may_save_threads else threads
        fields |= self._place_equalities() | self._plan(tasks_for(self.parent, work, threads))
        self.threads = min(threads, max(self.n_tasks - 1, 1))

        basic = size - rest
        factor_at = starts_of((rest - shared) * rest + basic * (basic + rest * fields["has_cross"]))
        self.factor_size = int(factor_at[-1])
        pattern.check_memory(8.0 * (self.factor_size + self.front_size + fields["vector_start"][-1]))
        first_child = np.full(count + 1, -1)
        first_child[self.parent[::-1]] = np.arange(count)[::-1]
        self.cliques = Cliques(
            parent=self.parent,
            n_basic=basic,
            is_leaf=(first_child[:-1] < 0).astype(np.int64),
            is_first_child=(first_child[self.parent] == np.arange(count)).astype(np.int64),
            private_start=self._private_start,
            vertex=self._vertex,
            floor=self._floors(),
            rows=pattern.rows,
            factor_at=factor_at,
            **fields,
        )
        self.load_values()

    def load_values(self) -> None:
        """Take the problem's present matrices. Reduced equalities stay as they were."""
        (hessian, links), cliques = self._pattern.values(), self.cliques
        np.take(np.concatenate([hessian, links, [-1.0]]), self._entry_source, out=cliques.entry)
        if len(self._basis_source):
            cliques.basis[self._basis_place] = links[self._basis_source]

    def members(self) -> list[Integers]:
        """The vertices of each clique, as places in (z, λ): the shared ones, and then its own."""
        cliques, found = self.cliques, [np.zeros(0, np.int64)] * (len(self.parent) + 1)
        for c in reversed(range(len(self.parent))):
            places = cliques.place_in_parent[cliques.shared_start[c] : cliques.shared_start[c + 1]]
            own = cliques.vertex[cliques.private_start[c] : cliques.private_start[c + 1]]
            found[c] = np.append(found[self.parent[c]][places], own)
        return found[:-1]

    def _order_vertices(self, order: Integers) -> None:
        """Within a clique, the basic variables are eliminated first. The last of them is that of its last equality."""
        (_, is_plain, reductions), count = self._equalities, len(self.parent)
        basic = np.concatenate([self._pattern.defines[is_plain], *(each.basic for each in reductions.values())])
        is_free = np.ones(len(self.home), bool)
        is_free[basic] = False
        order = np.append(basic[::-1], order[is_free[order]])
        self._private_start, by_clique = grouped(self.home[order], count)
        self._n_basic, self._eliminated = np.bincount(self.home[basic], minlength=count), order[by_clique]
        self._position = np.full(len(self.home), -1)
        self._position[self._eliminated] = np.arange(len(order))
        home = self.home[self._eliminated]
        self._own_place = self._private_start[home + 1] - 1 - np.arange(len(order))
        self._vertex = self._eliminated[self._private_start[home] + self._own_place]

    def _embed(self, uses: list[tuple[Integers, Integers]]) -> tuple[list[Integers], dict[str, Any]]:
        """Each use is of some vertices by some cliques. Find the separators, and return the places of the vertices."""
        count, home = len(self.parent), self.home[self._eliminated]
        start, order = grouped(self._position[np.concatenate([vertices for _, vertices in uses])], len(home))
        user, self.n_shared = np.concatenate([cliques for cliques, _ in uses])[order], np.zeros(count, np.int64)
        count_shared(start, user, home, self.parent, self.n_shared, np.full(count, -1))
        shared_start = starts_of(self.n_shared)
        self._size = self.n_shared + np.diff(self._private_start)
        self._rest, self._home_place = self._size - self._n_basic, self.n_shared[home] + self._own_place
        found, places, above = (np.empty(size, np.int64) for size in (len(user), len(user), shared_start[-1]))
        left, seen = self.n_shared.copy(), np.full(count, -1)
        list_shared(start, user, home, self._home_place, self.parent, shared_start, left, seen, found, above)
        places[order] = found
        ends = np.cumsum([len(vertices) for _, vertices in uses]).tolist()
        parts = [places[begin:end] for begin, end in zip([0, *ends], ends, strict=False)]
        return parts, {"shared_start": shared_start, "place_in_parent": above}

    def _place_terms(self) -> dict[str, Any]:
        """A term goes to the first clique that eliminates one of its vertices."""
        pattern, (owner, is_plain, reductions), home = self._pattern, self._equalities, self.home
        n, count, links, rows = pattern.n_variables, len(self.parent), pattern.links, pattern.rows
        loose, loose_links = np.flatnonzero(owner < 0), np.flatnonzero(owner[links.row] < 0)
        one = np.concatenate([pattern.hessian.row, n + links.row[loose_links], n + loose])
        other = np.concatenate([pattern.hessian.column, links.column[loose_links], pattern.defines[loose]])
        first, second = np.minimum(a := self._position[one], b := self._position[other]), np.maximum(a, b)
        entry_clique = home[self._eliminated[first]]

        general = rows.n_bounds + np.flatnonzero(np.diff(rows.start[rows.n_bounds :]))
        columns, begins = rows.column[rows.n_bounds :], rows.start[general] - rows.n_bounds
        row_clique = np.minimum.reduceat(home[columns], begins) if len(general) else general
        column_clique = np.repeat(row_clique, rows.start[general + 1] - rows.start[general])
        self._basis_source = held = np.flatnonzero(is_plain[links.row])
        uses = [(entry_clique, self._eliminated[second]), (column_clique, columns)]
        uses += [(owner[links.row[held]], links.column[held])]
        uses += [(np.full(len(each.others), clique), each.others) for clique, each in reductions.items()]
        (across, column_place, *self._link_places), fields = self._embed(uses)

        down, rest, shared_start = self._home_place[first], self._rest, fields["shared_start"]
        has_cross = np.zeros(count + 1, np.int64)
        has_cross[entry_clique[(down >= rest[entry_clique]) & (across < rest[entry_clique])]] = 1
        children = np.flatnonzero(self.n_shared)
        spans = [(self.parent[children], fields["place_in_parent"], shared_start[children])]
        for clique, places, at in [*spans, (row_clique, column_place, begins)]:
            if len(clique):
                least, most = np.minimum.reduceat(places, at), np.maximum.reduceat(places, at)
                has_cross[clique[(least < rest[clique]) & (most >= rest[clique])]] = 1
        (entry_start, order), (row_start, by_clique) = grouped(entry_clique, count), grouped(row_clique, count)
        n_hessian = len(pattern.hessian.row)
        sources = np.arange(n_hessian), n_hessian + loose_links, np.full(len(loose), n_hessian + len(links.row))
        self._entry_source = np.concatenate(sources)[order]
        return fields | {
            "has_cross": has_cross[:-1],
            "entry_start": entry_start,
            "entry_place": (down * _padded(self._size)[entry_clique] + across)[order],
            "entry": np.empty(len(order)),
            "row_start": row_start,
            "row": general[by_clique],
            "column_place": np.append(np.zeros(rows.n_bounds, np.int64), column_place),
        }

    def _place_equalities(self) -> dict[str, Any]:
        pattern, (owner, _, reductions), count = self._pattern, self._equalities, len(self.parent)
        held, rest, basic = np.flatnonzero(owner >= 0), self._rest, self._n_basic
        equality_start, order = grouped(owner[held], count)
        length, passed_at, transform_at = self._size + np.diff(equality_start), *np.full((2, count), -1)
        defined = pattern.defines[pattern.links.row[self._basis_source]]
        line = self._home_place[self._position[defined]] - rest[self.home[defined]]
        model = self._first_alike(self.home[defined], line, self._link_places[0])
        basis_at = starts_of(2 * basic * rest * (model == np.arange(count)))
        basis_at, end = basis_at[model], basis_at[-1]
        basis = operand(end + sum(each.T.size for each in reductions.values()))

        def places(clique: Any, line: Integers, column: Integers) -> Integers:
            """In F and in its transpose."""
            first, height, width = basis_at[clique], basic[clique], rest[clique]
            return np.array([first + line * width + column, first + height * (width + column) + line])

        self._basis_place = places(self.home[defined], line, self._link_places[0])
        for (clique, (solved, _, F, T)), columns in zip(reductions.items(), self._link_places[1:], strict=True):
            basis[places(clique, np.arange(len(F))[:, None], columns)] = F
            # The vectors hold the right-hand sides negated, and so must those passed up.
            basis[end : end + T.size] = (T * np.where(np.arange(len(T)) < len(solved), -1.0, 1.0)[:, None]).ravel()
            transform_at[clique], end = end, end + T.size
            if len(T) > len(solved):
                passed_at[clique] = length[self.parent[clique]]
                length[self.parent[clique]] += len(T) - len(solved)
        self.longest_vector = int(length.max())
        return {
            "equality_start": equality_start,
            "equality": pattern.n_variables + held[order],
            "passed_at": passed_at,
            "transform_at": transform_at,
            "basis_at": basis_at,
            "basis": basis,
            "vector_start": starts_of(length),
        }

    def _first_alike(self, clique: Integers, line: Integers, column: Integers) -> Integers:
        """For each clique, the first with the same F, which has these entries. Sharing it keeps F in the cache."""
        if self._pattern.varies or self.is_reduced or not len(clique):
            return np.arange(len(self.parent))
        values = self._pattern.values()[1][self._basis_source].view(np.int64)
        digests = _scramble(self._n_basic << 32 | self._rest)
        np.add.at(digests, clique, _scramble(_scramble(line << 32 | column) ^ values))
        _, first, kind = np.unique(digests, return_index=True, return_inverse=True)
        return first[kind]

    def _plan(self, task: Integers) -> dict[str, Any]:
        """The tasks, and the places of the matrices that they work on."""
        count, self.n_tasks = len(task), int(task.max()) + 1
        tops = np.flatnonzero((self.parent >= 0) & (task[self.parent] != task))
        listed = np.sort(np.append(np.arange(count), tops))
        keys = task[listed]
        keys[tops + np.arange(len(tops))] = self.n_tasks - 1
        task_start, order = grouped(keys, self.n_tasks)
        stack, at, peak = np.empty(count, np.int64), np.full(count, -1), np.zeros(4 * self.n_tasks, np.int64)
        stack_up(self.parent, task, self._size * _padded(self._size), stack, at, peak)
        bases = starts_of(peak[1::2] + 2 * LANES)
        self.front_size = int(bases[-1])
        return {"task": task, "task_start": task_start, "sequence": listed[order], "front_at": bases[stack] + at}

    def _floors(self) -> Any:
        """With multipliers as vertices, or with reduced equalities, a small pivot need not mean a singular system."""
        n, vertex = self._pattern.n_variables, self._vertex
        if vertex.max() < n and not self.is_reduced:
            return np.zeros(0)
        squares = self._pattern.unit[vertex] ** 2
        return np.where(vertex < n, self._pattern.least_pivot / squares, -_LEAST_DUAL_PIVOT * squares)


def _in_postorder(homes: Homes) -> Homes:
    count = len(homes.parent)
    number, parent = np.full(count + 1, -1), np.empty(count, np.int64)
    postorder(homes.parent, number[:-1], np.ones(count, np.int64))
    parent[number[:-1]] = number[homes.parent]
    return Homes(number[homes.home], parent)


def _scramble(numbers: Integers) -> Integers:
    """A hash of 64 bits."""
    bits = numbers.view(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits.view(np.int64)


def _padded(length: Integers) -> Integers:
    return (length + LANES - 1) & -LANES
