"""Write a step's state and signals into the step data, if they need no conversion."""

import math

from mpcsolve.kernels.linalg.dense import magnitude, rank
from mpcsolve.kernels.mpc.limit_loading import Revisions
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.python_objects import Object, Types, is_none, rows_of, tuple_item, tuple_length
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, StridedMatrix, Vector


class Arguments(Struct):
    """The state, and the table in which each signal has some columns. The `Indices` have an entry for each signal."""

    known: Types
    revisions: Revisions
    x: Vector
    table: Matrix
    horizon: int  # no more of a signal's rows than so many count
    size: Indices  # zero leaves the signal to Python
    column: Indices  # its first, or -1 if the problem has no use for it
    first: Indices  # its first row is for this row of the table
    is_constant: Indices  # whether all rows of its columns are known to be equal
    is_replaced: Indices  # whether its default may not be in place


@inline
def _is_usable(rows: StridedMatrix) -> bool:
    """Whether there are any, and they are finite."""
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
    for i in range(rows.shape[1] if column >= 0 else 0):
        if not (is_constant and table[0, column + i] == rows[0, i]):
            for k in range(len(table)):
                entry = rows[min(max(k - first, 0), last), i]
                has_changed |= table[k, column + i] != entry
                table[k, column + i] = entry
    arguments.is_constant[index] = last == 0
    arguments.revisions.vectors += has_changed
    return True


@brief
def write_arguments(arguments: Arguments, x: Object, signals: Object) -> int:
    """Return a bit for each that is left to Python: the lowest for the state, and the next for the first signal."""
    known = arguments.known
    count = tuple_length(known, signals)
    state = rows_of(known, x, len(arguments.x), False)
    if count < 0 or len(state) != 1 or not _is_usable(state):
        left = 1
    else:
        left = 0
        for i in range(len(arguments.x)):
            arguments.x[i] = state[0, i]
    for index in range(count):
        value = tuple_item(signals, index)
        if is_none(known, value):
            left |= arguments.is_replaced[index] << index + 1
        else:
            arguments.is_replaced[index] = 1
            left |= int(not write_signal(arguments, index, value)) << index + 1
    return left
