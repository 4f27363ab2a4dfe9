"""The graph algorithms behind a clique tree.

Vertices are numbered in the order of their elimination, and a parent comes after its children. A root's parent is −1.
Lists of lists are flat: list i is `items[start[i] : start[i + 1]]`.
"""

from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.views import Indices


@kernel
def group_by(keys: Indices, start: Indices, order: Indices) -> None:
    """List the places of each key, in ascending order. `start` is zero, with two more entries than there are keys."""
    for i in range(len(keys)):
        start[keys[i] + 2] += 1
    for key in range(2, len(start)):
        start[key] += start[key - 1]
    for i in range(len(keys)):
        order[start[keys[i] + 1]] = i
        start[keys[i] + 1] += 1


@kernel
def eliminate_graph(
    start: Indices, earlier: Indices, parent: Indices, degree: Indices, seen: Indices, most: int
) -> int:
    """Find the elimination tree, and how many later neighbours each vertex has in the chordal embedding.

    `earlier` lists each vertex's earlier neighbours. Return the number of edges, or stop once it is past `most`.
    """
    edges = 0
    for v in range(len(parent)):
        parent[v], degree[v], seen[v] = -1, 0, v
        for entry in range(start[v], start[v + 1]):
            w = earlier[entry]
            while seen[w] != v:
                seen[w] = v
                degree[w] += 1
                edges += 1
                if parent[w] < 0:
                    parent[w] = v
                w = parent[w]
        if edges > most:
            break
    return edges


@inline
def _cost(private: int, shared: int) -> float:
    """About the nanoseconds that a clique takes in one factorisation and three solves."""
    k, s = float(private), float(shared)
    return 150.0 + s * (12.0 + 0.5 * s) + k * (s + 0.5 * k) * 2.0 + 0.06 * k * (s * (s + k) + k * k / 3.0)


@inline
def _wastes_little(width: int, needed: int) -> bool:
    """Any one of many siblings gains by joining a wide clique, but they gain more in several groups."""
    return width <= 24 + needed + needed // 8


@inline
def _resolve(top: Indices) -> None:
    for v in range(len(top) - 1, -1, -1):
        top[v] = top[top[v]]


@kernel
def merge_cliques(parent: Indices, degree: Indices, top: Indices, private: Indices, child: Indices) -> None:
    """Name each vertex's clique by its `top` vertex: first the maximal cliques, then any unions that cost less.

    A clique may join its parent, or take up the sibling before it. `private` and `child` are scratch.
    """
    for v in range(len(parent)):
        top[v], private[v], child[v] = v, 1, -1
    for v in range(len(parent)):
        above = parent[v]
        if above >= 0 and degree[v] == degree[above] + 1 and private[above] == 1:
            top[v] = above
            private[above] += private[v]
    _resolve(top)
    for v in range(len(parent)):
        if top[v] != v or parent[v] < 0:
            continue
        above, alone = top[parent[v]], _cost(private[v], degree[v])
        joined = _cost(private[v] + private[above], degree[above]) - _cost(private[above], degree[above])
        if joined < alone and _wastes_little(private[above] + degree[above], degree[v]):
            top[v] = above
            private[above] += private[v]
            continue
        sibling, child[above] = child[above], v
        if sibling >= 0:
            shared = min(
                degree[v] + degree[sibling], max(degree[parent[v]] + 1, degree[parent[sibling]] + 1, degree[sibling])
            )
            joined = _cost(private[v] + private[sibling], shared) - _cost(private[sibling], degree[sibling])
            if joined < alone and _wastes_little(private[sibling] + shared, degree[v]):
                top[sibling], degree[v] = v, shared
                private[v] += private[sibling]
    _resolve(top)


@kernel
def postorder(parent: Indices, number: Indices, size: Indices) -> None:
    """Number the nodes so that each subtree is a range that ends with its root. `size` is one, and is scratch."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    end = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            number[node], end = end - 1, end - size[node]
        else:
            number[node] = size[parent[node]] - 1
            size[parent[node]] -= size[node]
        size[node] = number[node]  # from here on, the end of the range that is left for its children


@kernel
def count_shared(
    start: Indices, user: Indices, home: Indices, parent: Indices, n_shared: Indices, seen: Indices
) -> None:
    """Count each clique's separator. A vertex is in all cliques on the way from each of its users to its `home`."""
    for v in range(len(home)):
        for entry in range(start[v], start[v + 1]):
            clique = user[entry]
            while clique != home[v] and seen[clique] != v:
                seen[clique] = v
                n_shared[clique] += 1
                clique = parent[clique]


@kernel
def list_shared(
    start: Indices,
    user: Indices,
    home: Indices,
    home_place: Indices,
    parent: Indices,
    shared_start: Indices,
    left: Indices,
    seen: Indices,
    place: Indices,
    place_in_parent: Indices,
) -> None:
    """Find each vertex's place in the cliques of its users, and in the parent of each clique that shares it.

    A clique lists its vertices from the last to be eliminated to the first. `left` begins as `count_shared` counted.
    """
    for v in range(len(home)):
        for entry in range(start[v], start[v + 1]):
            clique = user[entry]
            while clique != home[v] and seen[clique] != v:
                seen[clique], above = v, parent[clique]
                left[clique] -= 1
                there = home_place[v] if above == home[v] else left[above] - (seen[above] != v)
                place_in_parent[shared_start[clique] + left[clique]] = there
                clique = above
            place[entry] = home_place[v] if user[entry] == home[v] else left[user[entry]]


@kernel
def stack_up(parent: Indices, task: Indices, size: Indices, stack: Indices, at: Indices, peak: Indices) -> None:
    """Place the cliques' matrices. Each lives from the end of its first child until it has been added to its parent.

    A task has two stacks, for odd and even depths, so that a parent is never piled on the child that it outlives.
    `peak` is zero, with two entries for each stack: it gets their present and greatest heights. `at` is −1.
    """
    for clique in range(len(parent) - 1, -1, -1):
        stack[clique] = 2 * task[clique] + (parent[clique] >= 0 and stack[parent[clique]] % 2 == 0)
    for clique in range(len(parent)):
        for each in (clique, parent[clique]):
            if each >= 0 and at[each] < 0:
                at[each] = peak[2 * stack[each]]
                peak[2 * stack[each]] += size[each]
                peak[2 * stack[each] + 1] = max(peak[2 * stack[each] + 1], peak[2 * stack[each]])
        if parent[clique] < 0 or task[parent[clique]] == task[clique]:
            peak[2 * stack[clique]] -= size[clique]
