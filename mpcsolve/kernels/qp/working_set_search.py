"""The search for the working set of a dual active-set method.

Row values depend on the multipliers y through the Gram matrix M = G K⁻¹ Gᵀ, where K is the KKT matrix without the
rows: values = free − M y. The dual problem is then

    minimise  ½ yᵀM y − freeᵀy + Σ φᵢ(yᵢ)

where φᵢ is convex and piecewise quadratic, with breakpoints at 0 and, for a soft row, at ±soft_l1. A row is either
parked at a breakpoint, or is in the working set with its multiplier in one segment. For hard rows, parked means
inactive, and `iterate_search` is the method of Goldfarb and Idnani, but for adding several rows at once:

1. `queue_violated` picks the rows whose value contradicts their breakpoint. If there are none, y is optimal.
2. `_add_violated` adds each to the working set. One that depends on the set takes a step in the dual alone, until a row
   can be dropped. If none can, that direction is a ray: the dual is unbounded, and the problem infeasible.
3. `_minimise_dual` takes the full step to the minimum over the working set, or a partial step to where a multiplier
   reaches the end of its segment. That row is dropped, and the step is tried again.

`run_search` can return early with an event, and resumes where it left off.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows, add_offsets, evaluate_rows, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.cholesky import (
    Cholesky,
    append,
    back_substitute,
    delete,
    drop_dependent,
    factorise,
    forward_substitute,
)
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest, magnitude, rank
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector

FROM_GUESS, FROM_ITERATE, RESUME = range(3)
UNCHANGED, CHANGED, NEEDS_COLUMN, PAUSED, RAY, FULL, EXHAUSTED = range(7)

# A row depends on the working set when this little of its Gram diagonal is left.
_DEPENDENT = 1e-12
# Rows violated by at least this share of the worst violation are added together.
_BATCH_SHARE = 0.5
_GROUP = 16


class Search(Struct):
    rows: Rows
    iterate: Iterate
    gram: Matrix  # cached columns of M, each stored as a row
    slot: Indices  # where each row's column is in `gram`, or -1
    response_size: Vector  # for each column, that of the point which it was read from, in units
    priority: Vector  # about 1/√Mᵢᵢ: turns a violation into the root of the cost of removing it

    parameter: Vector  # the part of the right-hand side that changes at every solve
    parameter_start: int
    sensitivity: Matrix  # free = unconstrained_values + parameter @ sensitivity

    # One entry for each row.
    unconstrained_values: Vector
    guess: Vector
    floor: Vector  # a parked row is optimal while floor <= value <= ceiling
    ceiling: Vector
    base: Vector  # the values when the working multipliers are zero
    counted: Vector  # the multiplier that `base` includes
    applied: Vector  # the multiplier that the iterate's point includes
    ray: Vector

    # One entry for each working row, and one for the row being added.
    factor: Cholesky  # of M + diag(compliance) on the working set
    member: Indices
    least: Vector  # the ends of the segment
    most: Vector
    aim: Vector  # within the segment, value = aim + compliance * y
    compliance: Vector
    direction: Vector

    queue: Indices  # the rows to add
    head: int = 0
    tail: int = 0
    start: int = FROM_GUESS
    guessing: int = 0  # whether the queue holds the starting guess, not violated rows
    slack: float = 0.0  # the share of a limit by which a row may be violated
    withdrawn: float = 0.0  # the size of the responses that `base` has had and lost, whose rounding errors it keeps
    iterations: int = 0
    max_iterations: int = 0
    work: int = 0  # multiplications so far
    pause_at: int = 0
    work_slice: int = 0  # the first pause


@inline
def _count(search: Search, row: int, y: float) -> None:
    """Make `base` include the multiplier y for this row."""
    if y != search.counted[row]:
        add_multiple(search.base, search.counted[row] - y, search.gram[search.slot[row]])
        search.withdrawn += abs(search.counted[row]) * search.response_size[search.slot[row]]
        search.counted[row] = y
        search.work += len(search.base)


@routine
def park(search: Search, row: int, y: float) -> None:
    rows = search.rows
    lower, upper = search.rows.lower[row], search.rows.upper[row]
    search.iterate.multipliers[row] = y
    _count(search, row, y)
    if y > 0.0:
        lower, upper = upper, upper if rows.soft[row] > 0.0 else math.inf
    elif y < 0.0:
        lower, upper = lower if rows.soft[row] > 0.0 else -math.inf, lower
    search.floor[row] = lower - search.slack * abs(lower)
    search.ceiling[row] = upper + search.slack * abs(upper)


@routine
def choose_segment(search: Search, row: int, sign: float, at: int) -> None:
    """Describe, at this position, the segment that the row's multiplier enters when it moves this way."""
    rows = search.rows
    y = search.iterate.multipliers[row]
    side = math.copysign(1.0, y if y != 0.0 else sign)
    threshold = rows.soft_l1[row]
    aim = rows.upper[row] if side > 0.0 else rows.lower[row]
    compliance = 0.0
    near = 0.0
    far = threshold
    if abs(y) > threshold or (abs(y) == threshold and sign * side > 0.0):
        compliance = 1.0 / rows.soft[row]
        near = threshold
        far = math.inf
        aim -= side * threshold * compliance
    elif rows.lower[row] == rows.upper[row]:
        near = -threshold
    search.member[at] = row
    search.aim[at] = aim
    search.compliance[at] = compliance
    search.least[at], search.most[at] = min(side * near, side * far), max(side * near, side * far)


@inline
def _reposition(search: Search, source: int, target: int) -> None:
    search.member[target] = search.member[source]
    search.aim[target] = search.aim[source]
    search.least[target], search.most[target] = search.least[source], search.most[source]
    search.compliance[target] = search.compliance[source]


@routine
def _drop(search: Search, position: int, count: int) -> None:
    """Park a working row at its current multiplier. `count` includes a row that is being added."""
    row = search.member[position]
    park(search, row, search.iterate.multipliers[row])
    search.work += 2 * search.factor.size * (search.factor.size - position)
    delete(search.factor, position)
    for i in range(position, count - 1):
        _reposition(search, i + 1, i)


@routine
def _step_until_blocked(search: Search, count: int, length: float) -> int:
    """The ratio test: move `count` multipliers along `direction` by at most `length`. Return the blocker, or -1."""
    y = search.iterate.multipliers
    blocking = -1
    stop = 0.0
    for i in range(count):
        speed = search.direction[i]
        end = search.most[i] if speed > 0.0 else search.least[i]
        distance = abs(end - y[search.member[i]])
        if distance < length * abs(speed):
            length = distance / abs(speed)
            blocking = i
            stop = end
    if length < math.inf:
        for i in range(count):
            moved = y[search.member[i]] + length * search.direction[i]
            y[search.member[i]] = stop if i == blocking else min(max(moved, search.least[i]), search.most[i])
    return blocking


@inline
def least_pivot(search: Search, row: int) -> float:
    return _DEPENDENT * (abs(search.gram[search.slot[row], row]) + _DEPENDENT * search.rows.unit[row] ** 2)


@inline
def mark_working(search: Search, row: int) -> None:
    """Take a row that is now in the factor out of `base`, and out of the search for violations."""
    _count(search, row, 0.0)
    search.floor[row], search.ceiling[row] = -math.inf, math.inf


@routine
def try_append(search: Search, row: int) -> bool:
    """Add the row to the factor unless it depends on the working set. Leaves U⁻ᵀ m in `direction`."""
    size = search.factor.size
    column = search.gram[search.slot[row]]
    substituted = search.direction
    for i in range(size):
        substituted[i] = column[search.member[i]]
    forward_substitute(search.factor, substituted)
    pivot = column[row] + search.compliance[size]
    for i in range(size):
        pivot -= substituted[i] ** 2
    search.work += size * size
    if not pivot > least_pivot(search, row):
        return False
    append(search.factor, substituted, pivot)
    mark_working(search, row)
    return True


@routine
def _list_guess(search: Search, row: int) -> None:
    y = search.iterate.multipliers[row]
    rows = search.rows
    if abs(rows.upper[row] if y > 0.0 else rows.lower[row]) == math.inf:  # the limit has been lifted
        park(search, row, 0.0)
    elif abs(y) >= rows.soft_l1[row] and rows.soft[row] == 0.0:
        park(search, row, math.copysign(rows.soft_l1[row], y))
    else:
        choose_segment(search, row, y, search.factor.size)
        search.factor.size += 1


@routine
def _add_guesses(search: Search) -> None:
    """Factor the listed rows all at once, which is several times quicker than appending them."""
    factor = search.factor
    member = search.member
    size = search.factor.size
    for i in range(size):
        column = search.gram[search.slot[member[i]]]
        line = factor.U[i, i:size]
        others = member[i:]
        for j in range(len(line)):
            line[j] = column[others[j]]
        line[0] += search.compliance[i]
        search.direction[i] = least_pivot(search, member[i])
    factorise(factor, size, search.direction)
    search.work += size**3 // 12
    kept = 0
    for i in range(size):
        if factor.inverse_pivot[i] == 0.0:
            park(search, member[i], 0.0)
        else:
            mark_working(search, member[i])
            _reposition(search, i, kept)
            kept += 1
    if kept < size:
        drop_dependent(factor)


@routine
def _add_violated(search: Search, row: int) -> bool:
    """Add a row, in exchange for a working row if it depends on them. False if nothing can make way for it."""
    sign = 1.0 if search.iterate.values[row] > search.ceiling[row] else -1.0
    choose_segment(search, row, sign, search.factor.size)
    while not try_append(search, row):
        if search.head > 0:
            return True  # an exchange needs a dual minimum, which only the first of a batch finds
        size = search.factor.size
        back_substitute(search.factor, search.direction)
        for i in range(size):
            search.direction[i] *= -sign
        search.direction[size] = sign
        noise = 1e-9 / search.priority[row]
        for i in range(size):
            if abs(search.direction[i]) < noise * search.priority[search.member[i]]:
                search.direction[i] = 0.0
        blocking = _step_until_blocked(search, size + 1, math.inf)
        if blocking < 0:
            fill(search.ray, 0.0)
            for i in range(size + 1):
                search.ray[search.member[i]] = search.direction[i]
            # If the ray proves nothing, the violation may be within tolerance: go on without this row.
            _count(search, row, search.iterate.multipliers[row])
            search.floor[row], search.ceiling[row] = -math.inf, math.inf
            return False
        search.tail = 1  # the values that chose the rest of the batch are out of date
        if blocking == size:
            park(search, row, search.iterate.multipliers[row])
            return True
        _drop(search, blocking, size + 1)
    return True


@routine
def _minimise_dual(search: Search) -> bool:
    """Minimise the dual over the working set, dropping the rows that get in the way. False if it is time to pause."""
    factor = search.factor
    y = search.iterate.multipliers
    while factor.size > 0:
        for i in range(factor.size):
            search.direction[i] = search.base[search.member[i]] - search.aim[i]
        forward_substitute(factor, search.direction)
        back_substitute(factor, search.direction)
        for i in range(factor.size):
            search.direction[i] -= y[search.member[i]]
        search.work += 2 * factor.size**2
        blocking = _step_until_blocked(search, factor.size, 1.0)
        if blocking < 0:
            break
        _drop(search, blocking, factor.size)
        if search.work > search.pause_at:
            return False
    return True


@inline
def subtract_responses(search: Search, out: Vector, responses: Matrix, rows: Indices) -> None:
    """Of these rows, times their multipliers, four to a pass. The responses are in the order of `gram`."""
    y, slot = search.iterate.multipliers, search.slot
    i = 0
    while i + 4 <= len(rows):
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        y0, y1, y2, y3 = y[r0], y[r1], y[r2], y[r3]
        m0, m1, m2, m3 = responses[slot[r0]], responses[slot[r1]], responses[slot[r2]], responses[slot[r3]]
        for j in range(len(out)):
            out[j] -= y0 * m0[j] + y1 * m1[j] + y2 * m2[j] + y3 * m3[j]
        i += 4
    for rest in range(i, len(rows)):
        add_multiple(out, -y[rows[rest]], responses[slot[rows[rest]]])


@routine
def update_values(search: Search) -> None:
    """values = base − M y over the working set."""
    values, size = search.iterate.values, search.factor.size
    copy(values, search.base)
    subtract_responses(search, values, search.gram, search.member[:size])
    search.work += (size + 4) * len(values)


@inline
def _scaled_violation(search: Search, row: int) -> float:
    value = search.iterate.values[row]
    return max(value - search.ceiling[row], search.floor[row] - value) * search.priority[row]


@routine
def queue_violated(search: Search) -> None:
    """Queue the most violated row, then others that are nearly as violated."""
    noise = 0.0  # the rounding error of the values
    for i in range(search.factor.size):
        row = search.member[i]
        noise += 1e-14 * abs(search.iterate.multipliers[row]) / search.priority[row]
    top = 0
    for row in range(len(search.base)):
        top = max(top, rank(max(_scaled_violation(search, row), 0.0)))
    search.head = search.tail = 0
    worst = magnitude(top)
    queue = search.queue
    if not worst > noise:
        return
    threshold = max(noise, _BATCH_SHARE * worst)
    count = 0
    first = 0
    for row in range(len(search.base)):
        if _scaled_violation(search, row) > threshold:
            queue[count] = row
            first = count if _scaled_violation(search, row) > _scaled_violation(search, queue[first]) else first
            count += 1
    queue[0], queue[first] = queue[first], queue[0]
    search.tail = min(count, max(1, len(search.member) - 1 - search.factor.size))


@routine
def list_active(search: Search) -> int:
    """Queue the rows that have a multiplier, and return their number. Most groups of rows have none."""
    y = search.iterate.multipliers
    count = 0
    for first in range(0, len(y), _GROUP):
        if first + _GROUP <= len(y) and largest(y[first : first + _GROUP]) == 0.0:
            continue
        for row in range(first, min(first + _GROUP, len(y))):
            search.queue[count] = row  # a branch would often be mispredicted
            count += y[row] != 0.0
    return count


@routine
def begin(search: Search, start: int) -> None:
    rows = search.rows
    slack = search.slack
    y = search.iterate.multipliers
    if start == FROM_GUESS:
        row_product(search.base, 1.0, search.parameter, search.sensitivity, 1.0, search.unconstrained_values)
        copy(y, search.guess)
        fill(search.applied, 0.0)
        search.iterations = 0
    else:
        evaluate_rows(rows, search.iterate.point, search.base)
        copy(search.applied, y)
    add_offsets(rows, search.base)
    copy(search.counted, search.applied)
    for row in range(len(y)):
        search.floor[row] = rows.lower[row] - slack * abs(rows.lower[row])
        search.ceiling[row] = rows.upper[row] + slack * abs(rows.upper[row])
    count = list_active(search)
    search.withdrawn = 0.0
    search.factor.size = search.head = search.work = 0
    search.tail = count
    search.guessing = 1
    search.start = start
    search.pause_at = search.work_slice


@routine
def conclude(search: Search) -> int:
    """Write the right-hand side of the step from the starting point to the iterate's residual."""
    event = UNCHANGED
    y = search.iterate.multipliers
    rhs = search.iterate.residual
    fill(rhs, 0.0)
    if search.start == FROM_GUESS:
        copy(rhs[search.parameter_start : search.parameter_start + len(search.parameter)], search.parameter)
    for row in range(len(y)):
        if y[row] != search.applied[row]:
            event = CHANGED
            subtract_row(search.rows, row, y[row] - search.applied[row], rhs)
    return event


@routine
def iterate_search(search: Search) -> int:
    """Go on until an event, which is CHANGED at the end of the search."""
    while True:
        while search.head < search.tail:
            row = search.queue[search.head]
            if search.factor.size == len(search.member) - 1:
                return FULL
            if search.slot[row] < 0:
                return NEEDS_COLUMN
            if search.work > search.pause_at:
                return PAUSED
            if search.guessing:
                _list_guess(search, row)
            elif not _add_violated(search, row):
                search.head = search.tail
                return RAY
            search.head += 1
        if search.guessing:
            _add_guesses(search)
            search.guessing = 0
        if not _minimise_dual(search):
            return PAUSED
        update_values(search)
        queue_violated(search)
        if search.tail == 0:
            return CHANGED
        if search.iterations >= search.max_iterations:
            return EXHAUSTED
        search.iterations += 1


@kernel
def run_search(search: Search, start: int) -> int:
    """Run until an event. It starts from the guess, from the iterate, or where it stopped."""
    if start != RESUME:
        begin(search, start)
    event = iterate_search(search)
    return conclude(search) if event == CHANGED else event
