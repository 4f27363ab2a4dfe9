"""Proximal-point steps that share one working set; see `solvers.proximal_point`.

A step starts from a checked iterate. `step` is then the Newton step for its residual, with the multipliers as they are.
The kernels find how those must change, and leave in the iterate's residual the right-hand side of the whole step.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import evaluate_rows, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Program
from mpcsolve.kernels.linalg.cholesky import back_substitute, forward_substitute
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill
from mpcsolve.kernels.qp.working_set_search import (
    CHANGED,
    FROM_ITERATE,
    UNCHANGED,
    Search,
    begin,
    choose_segment,
    conclude,
    iterate_search,
    list_active,
    try_append,
)
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# A curvature this small beside the proximal term is rounding.
_STRAIGHT = 1e-9
_ROUNDS = 3


class Proximal(Struct):
    search: Search
    program: Program
    regularization: Vector
    rhs: Vector  # the residual at the start of the step
    step: Vector
    guess: Vector  # the multipliers that the first search starts from
    free: Vector  # the rows' values after `step`
    values: Vector  # and after the working multipliers have followed
    change: Vector  # of those multipliers


@kernel
def move_to(work: Proximal, start: Vector, guess: Vector) -> None:
    """Both may be the iterate's own."""
    iterate = work.search.iterate
    copy(work.guess, guess)
    copy(iterate.point[: len(start)], start)
    fill(iterate.point[len(start) :], 0.0)
    fill(iterate.multipliers, 0.0)


@inline
def _find_free_values(work: Proximal) -> None:
    iterate = work.search.iterate
    copy(work.rhs, iterate.residual)
    evaluate_rows(work.search.rows, work.step, work.free)
    add_multiple(work.free, 1.0, iterate.values)


@kernel
def first_step(work: Proximal) -> int:
    """Search from the guess, at an iterate without multipliers. Return the search's event."""
    search = work.search
    _find_free_values(work)
    begin(search, FROM_ITERATE)
    copy(search.base, work.free)
    copy(search.iterate.multipliers, work.guess)
    search.tail = list_active(search)
    search.iterations = 0
    event = iterate_search(search)
    return conclude(search) if event == CHANGED else event


@inline
def _is_violated(work: Proximal, row: int) -> bool:
    search = work.search
    excess = max(work.values[row] - search.ceiling[row], search.floor[row] - work.values[row])
    return excess > ROUNDING * search.iterate.extent * search.rows.unit[row]


@routine
def _solve_on_working_set(work: Proximal) -> bool:
    """Set `change` and `values`, and return whether the working set is still right.

    The search finds the multipliers themselves, and the inverse of a small proximal term magnifies their rounding.
    Their change is far more accurate.
    """
    search = work.search
    y = search.iterate.multipliers
    unit = search.rows.unit
    size = search.factor.size
    for i in range(size):
        row = search.member[i]
        work.change[i] = work.free[row] - search.aim[i] - search.compliance[i] * y[row]
    forward_substitute(search.factor, work.change)
    back_substitute(search.factor, work.change)
    copy(work.values, work.free)
    n_wrong = 0
    for i in range(size):
        row = search.member[i]
        moved = y[row] + work.change[i]
        n_wrong += max(moved - search.most[i], search.least[i] - moved) * unit[row] > ROUNDING * work.program.span
        add_multiple(work.values, -work.change[i], search.gram[search.slot[row]])
    for row in range(len(y)):
        n_wrong += _is_violated(work, row)
    search.work += size * (2 * size + len(y))
    return n_wrong == 0


@routine
def _hold_violated(work: Proximal) -> None:
    """Add the rows whose violation is lost in the search's rounding. At a degenerate vertex they need no multiplier."""
    search = work.search
    for _ in range(_ROUNDS):
        size = search.factor.size
        for row in range(len(work.values)):
            if _is_violated(work, row) and search.slot[row] >= 0 and search.factor.size < len(search.member) - 1:
                choose_segment(search, row, 1.0 if work.values[row] > search.ceiling[row] else -1.0, search.factor.size)
                try_append(search, row)
        if search.factor.size == size or _solve_on_working_set(work):
            break


@kernel
def next_step(work: Proximal) -> int:
    """Go on with the last step's working set and its factor. Return UNCHANGED if that holds, or the search's event."""
    search = work.search
    y = search.iterate.multipliers
    _find_free_values(work)
    size = search.factor.size
    if not _solve_on_working_set(work):
        copy(search.applied, y)
        copy(search.base, work.free)
        for i in range(size):
            row = search.member[i]
            add_multiple(search.base, y[row], search.gram[search.slot[row]])
        iterations = search.iterations
        search.head = search.tail = 0
        event = iterate_search(search)
        if event != CHANGED:
            return event
        if search.iterations != iterations or search.factor.size != size:
            conclude(search)
            return CHANGED
        copy(y, search.applied)
        _hold_violated(work)
    fill(search.iterate.residual, 0.0)
    for i in range(search.factor.size):
        row = search.member[i]
        y[row] = min(max(y[row] + work.change[i], search.least[i]), search.most[i])
        subtract_row(search.rows, row, work.change[i], search.iterate.residual)
    return UNCHANGED


@kernel
def longest_step(work: Proximal) -> float:
    """How many more times the last step can be taken, before the cost stops falling or a row reaches a limit."""
    search = work.search
    n = len(work.regularization)
    proximal = 0.0
    for i in range(n):
        proximal += work.regularization[i] * work.step[i] ** 2
    curvature = dot(work.rhs[:n], work.step) - proximal
    length = proximal / curvature if curvature > _STRAIGHT * proximal else math.inf
    evaluate_rows(search.rows, work.step, work.values)
    for row in range(len(work.values)):
        speed = work.values[row]
        room = (search.ceiling[row] if speed > 0.0 else search.floor[row]) - search.iterate.values[row]
        if abs(speed) * length > abs(room):
            length = abs(room / speed)
    return length
