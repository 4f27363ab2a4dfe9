"""The stack of the nodes that branch and bound has yet to visit.

Each is kept as its limits and its parent's multipliers. While there is room it also has the rest of the parent's
search, with the factor, and then goes on from there as the first child did.
"""

from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.qp.relaxation_bounds import Relaxation, go_on_with, start_from
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector

_PER_MEMBER = 6


class OpenNodes(Struct):
    relaxation: Relaxation
    outline: Vector  # holds the search's lower limits, upper limits and multipliers
    detail: Vector  # holds its other vectors over the rows

    # One entry for each node.
    outlines: Matrix
    bound: Vector
    row: Indices  # whose limit the parent's values violate, or -1 if the parent's search has not been kept
    size: Indices  # of the parent's working set
    end: Indices  # of its part of `store`

    store: Vector
    count: int = 0


@inline
def _start(nodes: OpenNodes, index: int) -> int:
    return nodes.end[index - 1] if index > 0 else 0


@routine
def push(nodes: OpenNodes, bound: float, row: int) -> None:
    """Open a node with the present limits. With the `row` whose limit has just moved, it continues this search."""
    search = nodes.relaxation.search
    index = nodes.count
    nodes.count += 1
    copy(nodes.outlines[index], nodes.outline)
    size = search.factor.size
    at = _start(nodes, index)
    end = at + len(nodes.detail) + 1 + _PER_MEMBER * size + size * (size + 1) // 2
    is_kept = row >= 0 and end <= len(nodes.store)
    nodes.bound[index] = bound
    nodes.row[index] = row if is_kept else -1
    nodes.size[index] = size
    nodes.end[index] = end if is_kept else at
    if not is_kept:
        return
    kept = nodes.store[at:end]
    at = len(nodes.detail)
    copy(kept[:at], nodes.detail)
    kept[len(kept) - 1] = search.withdrawn
    for i in range(size):
        line = kept[at : at + _PER_MEMBER + size - i]
        line[0] = search.member[i]
        line[1], line[2] = search.least[i], search.most[i]
        line[3], line[4] = search.aim[i], search.compliance[i]
        line[5] = search.factor.inverse_pivot[i]
        copy(line[_PER_MEMBER:], search.factor.U[i, i:])
        at += len(line)


@routine
def pop(nodes: OpenNodes) -> None:
    """Make the last node the present one."""
    search = nodes.relaxation.search
    nodes.count -= 1
    index = nodes.count
    copy(nodes.outline, nodes.outlines[index])
    if nodes.row[index] < 0:
        start_from(nodes.relaxation, search.iterate.multipliers)
        return
    kept = nodes.store[_start(nodes, index) : nodes.end[index]]
    at = len(nodes.detail)
    copy(nodes.detail, kept)
    search.withdrawn = kept[len(kept) - 1]
    search.factor.size = size = nodes.size[index]
    for i in range(size):
        line = kept[at : at + _PER_MEMBER + size - i]
        search.member[i] = int(line[0])
        search.least[i], search.most[i] = line[1], line[2]
        search.aim[i], search.compliance[i] = line[3], line[4]
        search.factor.inverse_pivot[i] = line[5]
        copy(search.factor.U[i, i:size], line[_PER_MEMBER:])
        at += len(line)
    go_on_with(nodes.relaxation, nodes.row[index])
