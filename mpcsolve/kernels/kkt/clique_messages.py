"""The quadratic parts of the messages of a clique tree, which factor the KKT matrix. See `clique_factors`."""

import math

from mpcsolve.kernels.kkt.clique_factors import Messages, basic_blocks, basis_of, padded, sizes, triangle_of
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest, multiply
from mpcsolve.kernels.linalg.elimination import SMALLEST_PIVOT
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.views import Matrix, Vector, as_rows

_PANEL = 32  # so many pivots are taken before the rest of a matrix is brought up to date
_RAISED = 100.0  # a pivot that is too small or has the wrong sign is mostly rounding, and is put so far above that


@inline
def _front(work: Messages, c: int) -> Matrix:
    """The clique's matrix, of which only the lower triangle means anything."""
    _, _, size = sizes(work.cliques, c)
    return as_rows(work.fronts[work.cliques.front_at[c] :], size, padded(size))


@routine
def open_front(work: Messages, c: int, weights: Vector) -> None:
    """Set the clique's matrix to that of its own terms."""
    cliques = work.cliques
    rows = work.cliques.rows
    M = _front(work, c)
    shared, _, size = sizes(cliques, c)
    flat = work.fronts[cliques.front_at[c] :]
    if size <= 2 * _PANEL:
        fill(flat[: size * padded(size)], 0.0)
    else:
        for i in range(size):
            fill(M[i, : padded(i + 1)], 0.0)
    vertex = cliques.vertex[cliques.private_start[c] :]
    for i in range(shared, size):
        M[i, i] = work.diagonal[vertex[i - shared]]
    entry = cliques.entry_start[c]
    while entry < cliques.entry_start[c + 1]:
        flat[cliques.entry_place[entry]] += cliques.entry[entry]
        entry += 1
    for position in range(cliques.row_start[c], cliques.row_start[c + 1]):
        row = cliques.row[position]
        begin = rows.start[row]
        place = cliques.column_place
        for a in range(begin, rows.start[row + 1] if weights[row] != 0.0 else begin):
            weighted = weights[row] * rows.coefficient[a]
            b = begin
            while b <= a:
                M[max(place[a], place[b]), min(place[a], place[b])] += weighted * rows.coefficient[b]
                b += 1


@inline
def substitute(work: Messages, c: int) -> None:
    """Put x_b = F x into the clique's matrix, and keep its basic rows."""
    _, rest, size = sizes(work.cliques, c)
    front = _front(work, c)
    F, _ = basis_of(work.cliques, c)
    P, cross = basic_blocks(work, c)
    M, Y, block = front[:rest, :rest], front[rest:, :rest], front[rest:, rest:]
    for i in range(size - rest):
        j = 0
        while j <= i:
            P[i, j] = P[j, i] = block[i, j]
            j += 1
    for i in range(len(cross)):
        copy(cross[i], Y[i])
    if len(cross):
        multiply(M, 1.0, cross.T, F, 1.0, M, True)
    multiply(Y, 1.0, P, F, 1.0, Y, False)
    multiply(M, 1.0, F.T, Y, 1.0, M, True)


@inline
def eliminate_free(work: Messages, c: int) -> bool:
    """Leave the message in the first rows of the clique's matrix. False on a breakdown."""
    cliques = work.cliques
    M = _front(work, c)
    L = triangle_of(work, c)
    shared, end, _ = sizes(cliques, c)
    first = cliques.private_start[c] - shared
    while end > shared:
        begin = max(end - _PANEL, shared)
        for i in range(end - 1, begin - 1, -1):
            line = M[i, : i + 1]
            noise = SMALLEST_PIVOT * abs(M[i, i])
            if i + 1 < end:
                row_product(line, -1.0, L[i + 1 - shared : end - shared, i], M[i + 1 :], 1.0, line)
            pivot = line[i]
            if not abs(pivot) < math.inf:
                return False
            if not len(cliques.floor):
                if not pivot > noise:
                    return False
            else:
                floor = cliques.floor[first + i]
                least = max(abs(floor), 10.0 * noise)
                if not (pivot if floor > 0.0 else -pivot) >= least:
                    if largest(line) == 0.0:
                        return False
                    pivot = math.copysign(_RAISED * max(least, abs(pivot)), floor)
                    work.queue.is_inexact = 1
            work.inverse_pivot[first + i] = inverse = 1.0 / pivot
            scaled = L[i - shared]
            for j in range(i):
                scaled[j] = inverse * line[j]
        rest = M[:begin, :begin]
        multiply(rest, -1.0, L[begin - shared : end - shared].T, M[begin:], 1.0, rest, True)
        end = begin
    return True


@inline
def send_matrix(work: Messages, c: int) -> None:
    cliques = work.cliques
    M, above = _front(work, c), _front(work, cliques.parent[c])
    place = cliques.place_in_parent[cliques.shared_start[c] : cliques.shared_start[c + 1]]
    if len(place) > 8 and place[len(place) - 1] - place[0] == len(place) - 1:
        for i in range(len(place)):
            add_multiple(above[place[i], place[0] : place[i] + 1], 1.0, M[i])
    else:
        for i in range(len(place)):
            line = above[place[i]]
            source = M[i]
            j = 0
            while j <= i:
                line[place[j]] += source[j]
                j += 1
