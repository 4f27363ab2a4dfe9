"""Write a step's arguments into the step data, if they need no conversion."""

import math

from mpcsolve.kernels.linalg.dense import copy, largest, magnitude, rank
from mpcsolve.kernels.mpc.accepted_plan import History
from mpcsolve.kernels.mpc.data_loading import take_row
from mpcsolve.kernels.mpc.limit_loading import CONSISTENT, Limits, begin_limits, settle_limits, write_bound
from mpcsolve.kernels.runtime.jit import brief, inline, routine
from mpcsolve.kernels.runtime.python_objects import (
    Object,
    Types,
    dict_length,
    find,
    flattened,
    is_none,
    next_item,
    rows_of,
    tuple_item,
    tuple_length,
)
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, StridedMatrix, Vector

# What `write_arguments` leaves to Python, as bits. The signals follow.
STATE, KEYWORDS, FIRST_SIGNAL = 1, 2, 4
N_BOUNDS = 8  # the two sides of each of the first four limits


class Arguments(Struct):
    """The state, the limits, and the table in which each signal has some columns."""

    known: Types
    limits: Limits
    history: History
    u_prev_at: int  # its place among the signals
    keywords: Indices  # the `id` of the names of the bounds, of "limits", and of the last signals
    constraints: Indices  # that of each limit's name, or zero if "limits" cannot have it
    x: Vector
    table: Matrix
    horizon: int  # no more of a signal's rows than so many count
    # These have an entry for each signal.
    size: Indices  # zero leaves the signal to Python
    column: Indices  # its first, or -1 if the problem has no use for it
    first: Indices  # its first row is for this row of the table
    is_constant: Indices  # whether all rows of its columns are known to be equal
    is_replaced: Indices  # whether its default may not be in place


@inline
def _is_usable(rows: StridedMatrix) -> bool:
    """Whether there are any, and they are finite."""
    entries = flattened(rows)
    if len(entries):
        return largest(entries) < math.inf
    top = 0
    for i in range(rows.shape[1]):
        for k in range(len(rows)):
            top = max(top, rank(rows[k, i]))
    return len(rows) > 0 and magnitude(top) < math.inf


@brief
def write_signal(arguments: Arguments, index: int, value: Object) -> bool:
    """Fill the signal's columns, unless the value is not rows of finite floats. The first and the last row are held."""
    rows = rows_of(arguments.known, value, arguments.size[index], True)
    if not _is_usable(rows):
        return False
    column, first = arguments.column[index], arguments.first[index]
    table = arguments.table
    last = min(len(rows), arguments.horizon) - 1
    is_constant = last == 0 and arguments.is_constant[index] != 0
    has_changed = False
    for k in range(len(table) if column >= 0 else 0):
        has_changed |= take_row(table[k, column:], rows, min(max(k - first, 0), last))
        if is_constant and not has_changed:
            break
    arguments.is_constant[index] = last == 0
    arguments.limits.revisions.vectors += has_changed
    return True


@brief
def write_past(known: Types, history: History, value: Object) -> bool:
    """See `InputHistory.assume`. Return whether the value is None or rows of finite floats."""
    past, size = history.past, len(history.lower)
    if history.replaced_at == history.count:
        copy(past, history.replaced)
    history.replaced_at = -1
    rows = rows_of(known, value, size, True)
    if not _is_usable(rows):
        return is_none(known, value)
    copy(history.replaced, past)
    history.replaced_at = history.count
    depth = len(past) // size
    for k in range(min(len(rows), depth) if history.count else depth):
        take_row(past[k * size :], rows, max(len(rows) - 1 - k, 0))
    return True


@inline
def _write_named(arguments: Arguments, named: Object) -> bool:
    """The argument `limits`."""
    known = arguments.known
    count = dict_length(known, named)
    is_written = count >= 0 or is_none(known, named)
    position = 0
    for _ in range(count):
        position, name, pair = next_item(named, position)
        index = find(name, arguments.constraints)
        is_written &= index >= 0 and tuple_length(known, pair) == 2
        for side in range(2 if is_written else 0):
            is_written &= write_bound(arguments.limits, index, side, tuple_item(pair, side))
    return is_written


@routine
def _write_keywords(arguments: Arguments, varying: Object) -> tuple[int, int]:
    """Return what is left to Python, and which signals were given."""
    limits = arguments.limits
    begin_limits(limits)
    count = dict_length(arguments.known, varying)
    is_written = count >= 0
    position = left = given = 0
    for _ in range(count):
        position, name, value = next_item(varying, position)
        number = find(name, arguments.keywords)
        if number > N_BOUNDS:
            index = number + len(arguments.size) - len(arguments.keywords)
            arguments.is_replaced[index] = 1
            given |= FIRST_SIGNAL << index
            left |= FIRST_SIGNAL * (not write_signal(arguments, index, value)) << index
        elif number == N_BOUNDS:
            is_written &= _write_named(arguments, value)
        else:
            is_written &= number >= 0 and write_bound(limits, number // 2, number % 2, value)
    is_written = is_written and (not limits.is_varied or settle_limits(limits) == CONSISTENT)
    return left | KEYWORDS * (not is_written), given


@brief
def write_arguments(arguments: Arguments, x: Object, signals: Object, varying: Object) -> int:
    """Return what is left to Python. That is only the state if `signals` is no tuple."""
    known = arguments.known
    count = tuple_length(known, signals)
    if count < 0:
        return STATE
    left = 0
    state = rows_of(known, x, len(arguments.x), False)
    if len(state) == 1 and _is_usable(state):
        for i in range(len(arguments.x)):
            arguments.x[i] = state[0, i]
    else:
        left = STATE
    given = 0
    for index in range(count):
        value = tuple_item(signals, index)
        if not is_none(known, value):
            arguments.is_replaced[index] = 1
            given |= FIRST_SIGNAL << index
            if index == arguments.u_prev_at:
                is_written = write_past(known, arguments.history, value)
            else:
                is_written = write_signal(arguments, index, value)
            left |= FIRST_SIGNAL * (not is_written) << index
    if dict_length(known, varying) != 0 or arguments.limits.is_varied:
        more_left, more_given = _write_keywords(arguments, varying)
        left, given = left | more_left, given | more_given
    for index in range(len(arguments.size)):
        left |= FIRST_SIGNAL * arguments.is_replaced[index] << index & ~given
    return left
