"""Solve each clique's equalities for some of its own variables, and pass the rest up.

This is section 2.5 of Hansson and Khoshfetrat Pakazad. It depends on E alone, so it is done once. Going backwards in
time there is nothing to compute, because each equality defines a state of its own clique.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.cliques.pattern import Homes, Pattern
from mpcsolve.backends.indices import grouped

# A combination of equalities is passed up if a clique's own variables have less than this share in it, in units.
_RANK = 1e-6


class Reduction(NamedTuple):
    """T times a clique's equalities is [x_basic − F x_others; those passed up]."""

    basic: Integers
    others: Integers
    F: Array
    T: Array


class Equalities(NamedTuple):
    owner: Integers  # the clique of each one; −1 if its multiplier is a vertex
    is_plain: np.ndarray  # whether it is held by a clique that needs no reduction
    reductions: dict[int, Reduction]


def assign_equalities(pattern: Pattern, homes: Homes) -> Equalities:
    """The cliques must be in an order of elimination."""
    home, parent = homes
    links = pattern.links
    n = pattern.n_variables
    owner = home[pattern.defines]
    if len(home) > n:  # the other equalities are on one variable each
        return Equalities(np.where(home[n:] < 0, owner, -1), home[n:] < 0, {})
    np.minimum.at(owner, links.row, home[links.column])
    defined_in = np.full(n, -1)
    defined_in[pattern.defines] = owner
    is_reduced = np.zeros(len(parent), bool)
    is_reduced[owner[owner != home[pattern.defines]]] = True
    is_reduced[owner[links.row[defined_in[links.column] == owner[links.row]]]] = True
    reductions = _reduce_upwards(pattern, homes, owner, np.flatnonzero(is_reduced).tolist())
    is_reduced[list(reductions)] = True
    return Equalities(owner, ~is_reduced[owner], reductions)


def _reduce_upwards(pattern: Pattern, homes: Homes, owner: Integers, queue: list[int]) -> dict[int, Reduction]:
    if not queue:
        return {}
    home, parent = homes
    links = pattern.links
    values = pattern.values()[1]
    (start, order), (link_start, link_order) = (grouped(keys, len(parent)) for keys in (owner, owner[links.row]))
    passed: dict[int, list[tuple[Integers, Array]]] = defaultdict(list)
    reductions: dict[int, Reduction] = {}
    while queue:
        if (clique := heapq.heappop(queue)) in reductions:
            continue
        own = order[start[clique] : start[clique + 1]]
        entries = link_order[link_start[clique] : link_start[clique + 1]]
        blocks = passed.pop(clique, [])
        columns = np.unique(np.concatenate([pattern.defines[own], links.column[entries], *(at for at, _ in blocks)]))
        C = np.zeros((len(own) + sum(len(rows) for _, rows in blocks), len(columns)))
        C[np.arange(len(own)), np.searchsorted(columns, pattern.defines[own])] = -1.0
        C[np.searchsorted(own, links.row[entries]), np.searchsorted(columns, links.column[entries])] = values[entries]
        done = len(own)
        for at, rows in blocks:
            C[done : done + len(rows), np.searchsorted(columns, at)] = rows
            done += len(rows)
        is_private = home[columns] == clique
        reductions[clique], rest = _reduce(C, columns, is_private, pattern.unit[columns])
        if len(rest):
            passed[parent[clique]].append((columns[~is_private], rest))
            heapq.heappush(queue, parent[clique])
    return reductions


def _reduce(C: Array, columns: Integers, is_private: np.ndarray, unit: Array) -> tuple[Reduction, Array]:
    """Also return the rows to pass up, over the columns that are not private."""
    C = np.where(np.isfinite(C), C, 0.0) * unit
    Q, R = np.linalg.qr(C.T)
    rotation, shares, _ = np.linalg.svd(Q[is_private].T)
    # What is left must fit the shared variables, however small its share.
    rank = max(int((shares > _RANK).sum()), len(C) - int((~is_private).sum()))
    rows = rotation.T @ Q.T
    T = solve_triangular(R, rotation).T
    basic = np.flatnonzero(is_private)[qr(rows[:rank, is_private], mode="r", pivoting=True)[1][:rank] if rank else []]
    others = np.setdiff1d(np.arange(len(columns)), basic)
    inverse = unit[basic, None] * np.linalg.inv(rows[:rank, basic])
    F, T = -inverse @ rows[:rank, others] / unit[others], block_diag(inverse, np.eye(len(C) - rank)) @ T
    return Reduction(columns[basic], columns[others], F, T), rows[rank:, ~is_private] / unit[~is_private]
