"""Find the cliques of a chain by its stages, and those of any other problem from its sparsity graph.

The graph's vertices are the variables, and the multipliers of the equalities that join several of them. An order of
minimum degree gives the chordal embedding. Cliques are merged wherever one dense matrix is quicker than two.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mpcsolve._base.array_types import Integers
from mpcsolve._base.memory_limit import check_factor_memory
from mpcsolve.backends.cliques.pattern import Homes, Pattern
from mpcsolve.backends.indices import grouped
from mpcsolve.kernels.linalg.chordal import eliminate_graph, merge_cliques

_FEW = 8  # so few vertices may go in any order


def chain_homes(horizon: int, n_states: int, n_inputs: int, root: int) -> Homes:
    """Clique k has xₖ, uₖ and xₖ₊₁. Of the two states it eliminates the one further from x_root, which has its own."""
    stage, signal = np.divmod(np.arange(horizon * (n_states + n_inputs) + n_states), n_states + n_inputs)
    is_state = signal < n_states
    steps = np.arange(horizon)
    number = np.where(steps < root, steps, horizon - 1 + root - steps)
    home = np.append(number, horizon)[
        np.where(is_state & (stage == root), horizon, stage - (is_state & (stage > root)))
    ]
    parent = np.arange(1, horizon + 2)
    parent[max(root - 1, 0)] = horizon if root else 1
    parent[horizon] = -1
    return Homes(home, parent)


def graph_homes(pattern: Pattern) -> tuple[Homes, Integers]:
    """Also return the order of elimination. The multiplier of an equality on one variable has no home."""
    n = pattern.n_variables
    size = len(pattern.unit)
    linked = np.flatnonzero(np.bincount(pattern.links.row, minlength=size - n))
    ends = _edges(pattern, linked)
    # A multiplier follows the variable that its equality defines. Its pivot is then not zero, whatever the order.
    is_node = np.ones(size, bool)
    is_node[pattern.defines[linked]] = False
    is_node[n:] = False
    is_node[n + linked] = True
    node = np.arange(size)
    node[pattern.defines[linked]] = n + linked
    number = (np.cumsum(is_node) - 1)[node]
    rank = _minimum_degree(number[ends], int(is_node.sum()))
    vertices = np.append(np.arange(n), n + linked)
    order = vertices[grouped(rank[number[vertices]], len(rank))[1]]
    position = np.full(size, -1)
    position[order] = np.arange(len(order))

    first, second = position[ends]
    start, by_later = grouped(np.maximum(first, second), len(order))
    parent, degree, top, *scratch = np.empty((5, len(order)), np.int64)
    most = int(min(pattern.memory_limit / 8, 2**62))
    check_factor_memory(
        8.0 * eliminate_graph(start, np.minimum(first, second)[by_later], parent, degree, top, most),
        pattern.memory_limit,
    )
    merge_cliques(parent, degree, top, *scratch)
    is_top = top == np.arange(len(top))
    clique = np.append((np.cumsum(is_top) - 1)[top], -1)
    return Homes(clique[position], clique[parent[is_top]]), order


def _edges(pattern: Pattern, linked: Integers) -> Integers:
    """Two rows of vertices. An edge may be there twice, or be a loop."""
    n, rows = pattern.n_variables, pattern.rows
    parts = [pattern.hessian, (n + pattern.links.row, pattern.links.column), (n + linked, pattern.defines[linked])]
    if rows.n_bounds < len(rows.lower):
        lengths = np.diff(rows.start)
        check_factor_memory(16.0 * float(lengths.max()) ** 2, pattern.memory_limit)
        G = sparse.csr_array((np.ones(len(rows.column)), rows.column, rows.start), (len(lengths), n))
        parts.append(sparse.tril(G.T @ G).coords)
    return np.array([np.concatenate([part[end] for part in parts]) for end in (0, 1)], np.int64)


def _minimum_degree(ends: Integers, size: int) -> Integers:
    """Each node's place. Those with very many neighbours would slow the search, and go last by their degree."""
    is_edge = ends[0] != ends[1]
    degree = np.bincount(ends[:, is_edge].ravel(), minlength=size)
    is_sparse = degree <= max(10 * size**0.5, 16)
    count = int(is_sparse.sum())
    number = np.cumsum(is_sparse) - 1
    rank = number.copy()
    dense = np.flatnonzero(~is_sparse)
    rank[dense[np.argsort(degree[dense], kind="stable")]] = np.arange(count, size)
    first, second = number[ends[:, is_edge & is_sparse[ends[0]] & is_sparse[ends[1]]]]
    if count <= _FEW or not len(first):
        return rank
    # SciPy offers SuperLU's ordering only with a factorisation, so it gets a trivial one in which all is dropped.
    nodes = np.arange(count)
    places = np.append(np.minimum(first, second), nodes), np.append(np.maximum(first, second), nodes)
    matrix = sparse.csc_array((np.append(np.full(len(first), 1e-9), np.ones(count)), places), (count, count))
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factors = spilu(matrix, 1.0, 1.0, None, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)
    rank[is_sparse] = factors.perm_c
    return rank
