"""Write a step's limits into the step data, and load those into the rows of the problem."""

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.python_objects import Object, Types, rows_of
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack

# What `settle_limits` finds.
CONSISTENT, CROSSED, CONTRADICTORY = range(3)
_NO_BOUND = 1e20


class Revisions(Struct):
    """Each counts the changes to one class of the step data. The measured state and the past inputs do not count."""

    vectors: int = 0
    limits: int = 0
    matrices: int = 0


class Limits(Struct):
    """The stacks are parts of `values`. Each has the lower and the upper limits, with a row for each stage."""

    revisions: Revisions
    values: Matrix  # all lower limits, and all upper ones
    n_given: int  # the others follow from so many leading ones
    inputs: Stack
    rates: Stack
    block_inputs: Stack  # the tightest from each stage to the end of its block; empty if no input is held
    stage_rates: Stack  # per stage; empty if a stage lasts one sample
    is_held: Indices  # for each stage, or empty
    stride: float  # the samples in a stage


class Bound(Struct):
    """One side of one limit."""

    known: Types
    revisions: Revisions
    table: Matrix  # a row for each stage
    has_room: Indices  # for each column, whether the problem's rows can take a limit
    none: float  # the infinity that stands for no limit


class RowLimits(Struct):
    limits: Limits
    rows: Rows
    source: Indices  # of each row's limits among the values, or -1 if the row is not the user's
    revision: int = -1  # of the limits that the rows have


@brief
def write_bound(bound: Bound, value: Object) -> bool:
    """Fill the table, unless the value is not rows of floats, or has a NaN or a limit that has no room.

    The last row is held.
    """
    table = bound.table
    rows = rows_of(bound.known, value, table.shape[1], True)
    last = len(rows) - 1
    is_refused = last < 0
    for i in range(table.shape[1]):
        least = 0.0 if bound.has_room[i] else _NO_BOUND
        for k in range(len(rows)):
            is_refused |= not abs(rows[k, i]) >= least
    if is_refused:
        return False
    has_changed = False
    for i in range(table.shape[1]):
        for k in range(len(table)):
            given = rows[min(k, last), i]
            limit = given if abs(given) < _NO_BOUND else bound.none
            has_changed |= table[k, i] != limit
            table[k, i] = limit
    bound.revisions.limits += has_changed
    return True


@inline
def _settle_blocks(limits: Limits) -> bool:
    """Return whether an input that is held can meet all its limits."""
    inputs, tightest, rates = limits.inputs, limits.block_inputs, limits.rates
    count = len(limits.is_held)
    is_possible = True
    for k in range(count - 1, -1, -1):
        goes_on = k + 1 < count and limits.is_held[k + 1] != 0
        at, rate_at = min(k, inputs.shape[1] - 1), min(k, rates.shape[1] - 1)
        for i in range(inputs.shape[2]):
            lower, upper = inputs[0, at, i], inputs[1, at, i]
            if goes_on:
                lower, upper = max(lower, tightest[0, k + 1, i]), min(upper, tightest[1, k + 1, i])
            tightest[0, k, i], tightest[1, k, i] = lower, upper
            is_possible &= lower <= upper
            is_possible &= limits.is_held[k] == 0 or rates[0, rate_at, i] <= 0.0 <= rates[1, rate_at, i]
    return is_possible


@brief
def settle_limits(limits: Limits) -> int:
    """Check the limits that have been written, and find those that follow from them."""
    lower, upper = limits.values[0], limits.values[1]
    is_crossed = False
    for i in range(limits.n_given):
        is_crossed |= lower[i] > upper[i]
    if is_crossed:
        return CROSSED
    stage_rates = limits.stage_rates
    for side in range(2):
        for k in range(stage_rates.shape[1]):
            for i in range(stage_rates.shape[2]):  # u₀ follows the last input by one sample, and uₖ its own by a stage
                stage_rates[side, k, i] = limits.rates[side, k, i] * (limits.stride if k else 1.0)
    return CONSISTENT if _settle_blocks(limits) else CONTRADICTORY


@brief
def load_limits(loading: RowLimits) -> None:
    limits, rows, source = loading.limits, loading.rows, loading.source
    if loading.revision == limits.revisions.limits:
        return
    loading.revision = limits.revisions.limits
    lower, upper = limits.values[0], limits.values[1]
    has_changed = False
    for i in range(len(source)):
        at = source[i]
        if at >= 0:
            has_changed |= (rows.lower[i] != lower[at]) | (rows.upper[i] != upper[at])
            rows.lower[i], rows.upper[i] = lower[at], upper[at]
    rows.revision += has_changed
