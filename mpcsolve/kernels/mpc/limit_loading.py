"""Write a step's limits into the step data, and load those into the rows of the problem."""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.python_objects import Object, Types, flattened, is_none, rows_of
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, StridedMatrix, Vector

# What `settle_limits` finds.
CONSISTENT, CROSSED, CONTRADICTORY = range(3)
_NO_BOUND = 1e20
# Whose limits one side of a limit has: the constructor's, an earlier step's, or those of the step at hand.
DEFAULT, EARLIER, PRESENT = range(3)


class Revisions(Struct):
    """Each counts the changes to one class of the step data. The measured state and the past inputs do not count."""

    vectors: int = 0
    limits: int = 0
    matrices: int = 0


class Limits(Struct):
    """The stacks are parts of `values`. Each has the lower and the upper limits, with a row for each stage."""

    known: Types
    revisions: Revisions
    values: Matrix  # all lower limits, and all upper ones
    defaults: Matrix  # the constructor's, for the leading values. The others follow from those.
    edges: Indices  # where each limit's values begin, and the last one's end
    widths: Indices  # each limit's number of signals
    owners: Indices  # for the lower and the upper side of each limit
    inputs: Stack
    rates: Stack
    block_inputs: Stack  # the tightest from each stage to the end of its block; empty if no input is held
    stage_rates: Stack  # per stage; empty if a stage lasts one sample
    is_held: Indices  # for each stage, or empty
    stride: float  # the samples in a stage
    is_varied: int = 0  # whether any owner may not be DEFAULT


class RowLimits(Struct):
    limits: Limits
    rows: Rows
    source: Indices  # of each row's limits among the values, or -1 if the row is not the user's
    revision: int = -1  # of the limits that the rows have


@inline
def begin_limits(limits: Limits) -> None:
    """Before a step writes any."""
    for i in range(len(limits.owners)):
        limits.owners[i] = min(limits.owners[i], EARLIER)


@inline
def _has_room(defaults: Vector, first: int, width: int) -> bool:
    """Whether the constructor has bounded this signal at any stage."""
    while first < len(defaults) and not abs(defaults[first]) < math.inf:
        first += width
    return first < len(defaults)


@inline
def _fits_defaults(given: Vector, defaults: Vector) -> bool:
    """Whether there is a number for each, which is a limit only where the default is one."""
    n_fitting = 0
    for i in range(len(given) if len(given) == len(defaults) else 0):
        n_fitting += abs(given[i]) >= (0.0 if abs(defaults[i]) < math.inf else _NO_BOUND)
    return n_fitting == len(defaults) > 0


@inline
def _is_refused(rows: StridedMatrix, defaults: Vector) -> bool:
    is_refused = len(rows) == 0
    for i in range(rows.shape[1]):
        least = 0.0 if _has_room(defaults, i, rows.shape[1]) else _NO_BOUND
        for k in range(len(rows)):
            is_refused |= not abs(rows[k, i]) >= least
    return is_refused


@inline
def _take_limit(values: Vector, at: int, given: float, none: float) -> bool:
    """Return whether that has changed it."""
    old = values[at]
    values[at] = new = given if abs(given) < _NO_BOUND else none
    return new != old


@brief
def write_bound(limits: Limits, index: int, side: int, value: Object) -> bool:
    """Fill one side of a limit, unless the value is not rows of floats, or has a NaN or a limit that has no room.

    The last row is held. None is left for `settle_limits` to replace by the default.
    """
    if is_none(limits.known, value):
        return True
    begin, end, width = limits.edges[index], limits.edges[index + 1], limits.widths[index]
    rows = rows_of(limits.known, value, width, True)
    entries, values, defaults = flattened(rows), limits.values[side, begin:end], limits.defaults[side, begin:end]
    none = math.inf if side else -math.inf
    has_changed = False
    if _fits_defaults(entries, defaults):
        for i in range(len(values)):
            has_changed |= _take_limit(values, i, entries[i], none)
    elif _is_refused(rows, defaults):
        return False
    else:
        for i in range(width):
            for k in range(len(values) // width):
                has_changed |= _take_limit(values, k * width + i, rows[min(k, len(rows) - 1), i], none)
    limits.revisions.limits += has_changed
    limits.owners[2 * index + side] = PRESENT
    limits.is_varied = 1
    return True


@inline
def _restore_defaults(limits: Limits) -> None:
    """Where the present step has written none."""
    limits.is_varied = 0
    for i in range(len(limits.owners)):
        if limits.owners[i] == EARLIER:
            begin, end = limits.edges[i // 2], limits.edges[i // 2 + 1]
            copy(limits.values[i % 2, begin:end], limits.defaults[i % 2, begin:end])
            limits.revisions.limits += 1
            limits.owners[i] = DEFAULT
        limits.is_varied |= limits.owners[i] != DEFAULT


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
    """Complete the limits that have been written, check them, and find those that follow from them."""
    _restore_defaults(limits)
    lower, upper = limits.values[0], limits.values[1]
    is_crossed = False
    for i in range(limits.defaults.shape[1]):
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
