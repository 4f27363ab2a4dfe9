"""The passes over a clique tree: upwards to factor, and upwards and downwards to solve. See `clique_factors`."""

from mpcsolve.kernels.kkt.clique_factors import Messages, basic_blocks, basis_of, sizes, triangle_of
from mpcsolve.kernels.kkt.clique_messages import eliminate_free, open_front, send_matrix, substitute
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.task_queue import FACTOR, UP, arguments, claim, decode_task, finish, post
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector, as_rows

_SHORT = 12  # a loop below this length is quicker without vectors


@inline
def _vector(work: Messages, c: int) -> Vector:
    return work.vectors[work.cliques.vector_start[c] : work.cliques.vector_start[c + 1]]


@inline
def _sequence(work: Messages, task: int) -> Indices:
    return work.cliques.sequence[work.cliques.task_start[task] : work.cliques.task_start[task + 1]]


@inline
def _transform(work: Messages, c: int, count: int) -> Matrix:
    return as_rows(work.cliques.basis[work.cliques.transform_at[c] :], count, count)


@routine
def _add_product(out: Vector, factor: float, vector: Vector, matrix: Matrix, kept: float) -> None:
    row_product(out, factor, vector, matrix, kept, out)


@routine
def _factor(work: Messages, task: int, weights: Vector) -> bool:
    cliques = work.cliques
    sequence = _sequence(work, task)
    for position in range(len(sequence)):
        c = sequence[position]
        if cliques.task[c] == task:
            if cliques.is_leaf[c]:
                open_front(work, c, weights)
            if cliques.n_basic[c]:
                substitute(work, c)
            if not eliminate_free(work, c):
                return False
        if cliques.parent[c] >= 0 and cliques.task[cliques.parent[c]] == task:
            if cliques.is_first_child[c]:
                open_front(work, cliques.parent[c], weights)
            send_matrix(work, c)
    return True


@inline
def _open_vector(work: Messages, c: int, rhs: Vector) -> None:
    cliques = work.cliques
    w = _vector(work, c)
    shared, _, size = sizes(cliques, c)
    vertex = cliques.vertex[cliques.private_start[c] :]
    i = 0
    while i < size:
        w[i] = rhs[vertex[i - shared]] if i >= shared else 0.0
        i += 1
    entry = cliques.equality_start[c]
    while entry < cliques.equality_start[c + 1]:
        w[i] = -rhs[cliques.equality[entry]]
        i, entry = i + 1, entry + 1


@inline
def _reduce_vector(work: Messages, c: int, scratch: Vector) -> None:
    """Leave the linear part of the message in the first entries of the clique's vector."""
    cliques = work.cliques
    w = _vector(work, c)
    L = triangle_of(work, c)
    shared, rest, size = sizes(cliques, c)
    if cliques.transform_at[c] >= 0:
        T = _transform(work, c, len(w) - size)
        copy(scratch[: len(T)], w[size:])
        for i in range(len(T)):
            w[size + i] = dot(T[i], scratch)
    if size > rest:
        P, cross = basic_blocks(work, c)
        F, _ = basis_of(cliques, c)
        d = w[size : 2 * size - rest]
        row_product(w[rest:size], -1.0, d, P, 1.0, w[rest:])
        if len(cross):
            _add_product(w[:rest], -1.0, d, cross, 1.0)
        row_product(w[:rest], 1.0, w[rest:size], F, 1.0, w)
    for i in range(rest - 1, shared, -1):
        line = L[i - shared]
        value = w[i]
        j = shared
        if i - shared >= _SHORT:
            add_multiple(w[shared:i], -value, line[shared:])
            continue
        while j < i:
            w[j] -= value * line[j]
            j += 1
    row_product(w[:shared], -1.0, w[shared:rest], L, 1.0, w)


@routine
def _pass_up(work: Messages, task: int, rhs: Vector, scratch: Vector) -> None:
    cliques = work.cliques
    sequence = _sequence(work, task)
    for position in range(len(sequence)):
        c = sequence[position]
        if cliques.task[c] == task:
            if cliques.is_leaf[c]:
                _open_vector(work, c, rhs)
            _reduce_vector(work, c, scratch)
        if cliques.parent[c] >= 0 and cliques.task[cliques.parent[c]] == task:
            if cliques.is_first_child[c]:
                _open_vector(work, cliques.parent[c], rhs)
            w = _vector(work, c)
            above = _vector(work, cliques.parent[c])
            shared, rest, size = sizes(cliques, c)
            place = cliques.place_in_parent[cliques.shared_start[c] :]
            i = 0
            while i < shared:
                above[place[i]] += w[i]
                i += 1
            passed = w[2 * size - rest :]
            if len(passed):
                copy(above[cliques.passed_at[c] :][: len(passed)], passed)


@inline
def _recover_basic(work: Messages, c: int, scratch: Vector) -> None:
    """From the other vertices, find the basic ones, and then the negated multipliers of the clique's equalities."""
    cliques = work.cliques
    w = _vector(work, c)
    _, rest, size = sizes(cliques, c)
    P, cross = basic_blocks(work, c)
    _, transposed = basis_of(cliques, c)
    moved = scratch
    basic = w[rest:size]
    row_product(moved[: len(P)], 1.0, w[:rest], transposed, 0.0, moved)
    row_product(basic, -1.0, moved[: len(P)], P, 1.0, basic)
    for i in range(len(cross)):
        basic[i] -= dot(cross[i], w)
    i = 0
    while i < len(P):
        basic[i], w[size + i] = moved[i] + w[size + i], basic[i]
        i += 1
    if cliques.transform_at[c] >= 0:
        T = _transform(work, c, len(w) - size)
        copy(scratch[: len(T)], w[size:])
        _add_product(w[size:], 1.0, scratch[: len(T)], T, 0.0)


@routine
def _pass_down(work: Messages, task: int, out: Vector, scratch: Vector) -> None:
    cliques = work.cliques
    sequence = _sequence(work, task)
    for position in range(len(sequence) - 1, -1, -1):
        c = sequence[position]
        if cliques.task[c] != task:
            continue
        w = _vector(work, c)
        L = triangle_of(work, c)
        shared, rest, size = sizes(cliques, c)
        if cliques.parent[c] >= 0:
            above = _vector(work, cliques.parent[c])
            place = cliques.place_in_parent[cliques.shared_start[c] :]
            i = 0
            while i < shared:
                w[i] = above[place[i]]
                i += 1
            if len(w) > 2 * size - rest:
                copy(w[2 * size - rest :], above[cliques.passed_at[c] :])
        inverse = work.inverse_pivot[cliques.private_start[c] :]
        vertex = cliques.vertex[cliques.private_start[c] :]
        for i in range(shared, rest):
            line = L[i - shared]
            total = w[i] * inverse[i - shared]
            j = 0
            if i >= _SHORT:
                total = total - dot(line[:i], w)
                j = i
            while j < i:
                total -= line[j] * w[j]
                j += 1
            w[i] = total
        if len(w) > size:
            _recover_basic(work, c, scratch)
        i = shared
        entry = cliques.equality_start[c]
        while i < size:
            out[vertex[i - shared]] = w[i]
            i += 1
        while entry < cliques.equality_start[c + 1]:
            out[cliques.equality[entry]] = -w[i]
            i, entry = i + 1, entry + 1


@inline
def _post(work: Messages, begin: int, end: int, first: Vector, second: Vector) -> None:
    rows = work.cliques.rows
    diagonal = work.diagonal
    if begin == 0:
        if len(first) != len(rows.lower) or len(second) != work.n_variables:
            raise ValueError("there must be one weight for each row and one regularization for each variable")
        copy(diagonal[: len(second)], second)
        for row in range(rows.n_bounds):
            diagonal[rows.column[row]] += first[row]
    elif len(first) != len(diagonal) or len(second) != len(diagonal):
        raise ValueError("rhs and out must have one entry for each variable and equality")
    post(work.queue, begin, end, first, second)


@kernel
def run_passes(work: Messages, thread: int, begin: int, end: int, first: Vector, second: Vector) -> None:
    """Take tasks from the queue. Thread 0 first posts those from `begin` to `end`."""
    queue = work.queue
    if thread == 0:
        _post(work, begin, end, first, second)
    ticket = claim(queue, thread)
    while ticket >= 0:
        kind, task = decode_task(queue, ticket)
        first, second = arguments(queue)
        if kind == FACTOR:
            if not queue.has_failed and not _factor(work, task, first):
                queue.has_failed = 1
        elif kind == UP:
            _pass_up(work, task, first, work.scratch[thread])
        else:
            _pass_down(work, task, second, work.scratch[thread])
        finish(queue, ticket)
        ticket = claim(queue, thread)
