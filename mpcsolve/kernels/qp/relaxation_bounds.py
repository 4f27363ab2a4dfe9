"""Solve the relaxation at a node of branch and bound on the Gram matrix, and bound its cost from below.

A singular problem gets the proximal term ½ Σ d (value − centre)² on the rows of its inputs. The Gram matrix M and the
`free` values are those with the centre at the `origin`. Moving it acts as a multiplier, so for any y

    values = free − M Y,    Y = y − d (centre − origin).

That point minimises the Lagrangian of the problem without the term, at the multipliers ŷ = y + d (value − centre). So
the Lagrangian there bounds the true cost from below, by weak duality, however far the search has come and whatever d
is. The bound is lowered by the rounding errors that its terms may have. Moving the centre to the values is a step of
the proximal-point method, which makes it tight. A ray counts only through the bound at a point far along it.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import evaluate_rows, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Program
from mpcsolve.kernels.linalg.dense import add_multiple, copy
from mpcsolve.kernels.qp.working_set_search import (
    CHANGED,
    EXHAUSTED,
    FROM_GUESS,
    RAY,
    Search,
    begin,
    iterate_search,
    park,
    queue_violated,
    update_values,
)
from mpcsolve.kernels.runtime.jit import brief, inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

# What `read_free_point` finds.
SUITS, IS_STALE, OVERFLOWS = range(3)
# How `relax` ends.
OPTIMAL, CUT_OFF, REFUTED, UNDECIDED, INTERRUPTED = range(5)

# An input whose limit is far, or missing, is stationary if it is this near its centre. Both count in its width.
_FAR, _STATIONARY = 1e4, 1e-7
# A violation within so many times the rounding error of the values is none.
_BLUR = 10.0
# A ray is believed, for the time being, if it raises the bound by so many times the cost.
_STEEP = 1e3


class Relaxation(Struct):
    """The rows of the `search` are the program's, with limits of their own. Its Gram matrix is complete."""

    search: Search
    program: Program
    inputs: Indices  # the rows that bound the inputs
    rhs: Vector
    point: Vector  # the optimum without rows
    curved: Vector  # H (z − target) there

    # One entry for each row.
    free: Vector
    curvature: Vector  # d
    origin: Vector
    centre: Vector
    width: Vector  # about how far an input can move; zero for other rows

    # One entry for each input: the slope of the cost, and those for which the proximal term is of the right size.
    slope: Vector
    most_slope: Vector
    least_slope: Vector
    gentle_slope: Vector  # too gentle, if most inputs have it

    is_proximal: int = 0
    negligible: float = 0.0  # a cost that is rounding beside that of any whole step
    accuracy: float = 0.0  # the error of Mᵢⱼ over √(Mᵢᵢ Mⱼⱼ)
    most_size: float = 0.0  # of the multipliers, beyond which rounding hides whether a value is whole
    free_cost: float = 0.0  # at `point`, with the proximal term
    free_terms: float = 0.0  # the sum of the magnitudes in that
    rounds: int = 0  # at this node
    most_rounds: int = 0
    is_minimal: int = 0  # whether the multipliers have just been put at the dual's minimum over the working set
    work: int = 0  # multiplications since the last pause
    work_slice: int = 0

    # What `measure_bound` last found.
    cost: float = 0.0  # without the penalties of soft rows
    bound: float = 0.0
    dual_cost: float = 0.0  # a weaker bound: that of the proximal problem, less the most that its term can be
    noise: float = 0.0  # by which both have been lowered
    size: float = 0.0  # Σ |Yᵢ| √Mᵢᵢ


@brief
def write_free_rhs(relaxation: Relaxation) -> None:
    """Take the program's limits, and centre the proximal term on the nearest inputs to the targets within them."""
    program = relaxation.program
    rows = relaxation.search.rows
    copy(rows.lower, program.rows.lower)
    copy(rows.upper, program.rows.upper)
    copy(relaxation.rhs, program.rhs)
    for i in range(len(relaxation.inputs) * relaxation.is_proximal):
        row = relaxation.inputs[i]
        column = rows.column[row]
        relaxation.origin[row] = min(max(program.target[column], rows.lower[row]), rows.upper[row])
        relaxation.rhs[column] += relaxation.curvature[row] * relaxation.origin[row]


@brief
def read_free_point(relaxation: Relaxation) -> int:
    """Find its values and cost, and the slopes. Return whether the proximal term SUITS those."""
    program = relaxation.program
    search = relaxation.search
    point = relaxation.point
    evaluate_rows(search.rows, point, relaxation.free)
    cost = program.constant
    terms = abs(cost)
    for i in range(len(program.target)):
        quadratic = 0.5 * relaxation.curved[i] * (point[i] - program.target[i])
        cost += quadratic + program.gradient[i] * point[i]
        terms += abs(quadratic) + abs(program.gradient[i] * point[i])
    is_stale = False
    gentle = 0
    for i in range(len(relaxation.inputs)):
        row = relaxation.inputs[i]
        value = relaxation.free[row]
        cost += 0.5 * relaxation.curvature[row] * (value - relaxation.origin[row]) ** 2
        held = min(max(program.target[search.rows.column[row]], search.rows.lower[row]), search.rows.upper[row])
        relaxation.slope[i] = slope = abs(value - held) * search.priority[row] ** 2
        is_stale |= slope > relaxation.most_slope[i] or slope < relaxation.least_slope[i]
        gentle += 0 if slope == 0.0 else 1 if slope < relaxation.gentle_slope[i] else -1
    relaxation.free_cost = cost
    relaxation.free_terms = terms
    if not math.isfinite(cost):
        return OVERFLOWS
    return IS_STALE if is_stale or gentle > 0 else SUITS


@routine
def reset_centre(relaxation: Relaxation) -> None:
    copy(relaxation.centre, relaxation.origin)
    copy(relaxation.search.unconstrained_values, relaxation.free)


@routine
def move_centre(relaxation: Relaxation) -> None:
    search = relaxation.search
    for i in range(len(relaxation.inputs)):
        row = relaxation.inputs[i]
        step = search.iterate.values[row] - relaxation.centre[row]
        if abs(step) > ROUNDING * relaxation.width[row]:
            relaxation.centre[row] += step
            add_multiple(search.unconstrained_values, relaxation.curvature[row] * step, search.gram[row])
            add_multiple(search.base, relaxation.curvature[row] * step, search.gram[row])
            relaxation.work += 2 * len(search.base)


@inline
def start_from(relaxation: Relaxation, multipliers: Vector) -> None:
    """Begin a node whose limits may all have changed."""
    copy(relaxation.search.guess, multipliers)
    begin(relaxation.search, FROM_GUESS)
    relaxation.rounds = relaxation.is_minimal = 0


@inline
def go_on_with(relaxation: Relaxation, row: int) -> None:
    """Begin a node that differs from the last in that this inactive row is violated. It keeps the factor."""
    search = relaxation.search
    park(search, row, 0.0)
    search.queue[0] = row
    search.head = 0
    search.tail = 1
    relaxation.rounds = relaxation.is_minimal = search.guessing = 0


@routine
def measure_bound(relaxation: Relaxation) -> None:
    search = relaxation.search
    rows = search.rows
    cost = relaxation.free_cost
    terms = relaxation.free_terms
    gap = size = 0.0
    for i in range(len(relaxation.free)):
        exact = total = search.iterate.multipliers[i]
        d = relaxation.curvature[i]
        if total == 0.0 and d == 0.0:
            continue
        value = search.iterate.values[i]
        if d != 0.0:
            total -= d * (relaxation.centre[i] - relaxation.origin[i])
            exact += d * (value - relaxation.centre[i])
            cost -= 0.5 * d * (value - relaxation.origin[i]) ** 2
        cost += 0.5 * total * (relaxation.free[i] - value)
        size += abs(total) * search.response_size[i]
        terms += abs(total) * (abs(relaxation.free[i]) + abs(value))
        limit = rows.upper[i] if exact > 0.0 else rows.lower[i]
        width = relaxation.width[i]
        if abs(limit - value) > _FAR * width and abs(exact) <= _STATIONARY * d * width:
            continue
        if abs(limit) < math.inf:
            gap += exact * (limit - value)
            if abs(exact) > rows.soft_l1[i]:
                gap += 0.5 * (abs(exact) - rows.soft_l1[i]) ** 2 / rows.soft[i]
        else:
            gap = math.inf
    relaxation.cost = cost
    relaxation.size = size
    relaxation.noise = relaxation.accuracy * (terms + size * (size + search.withdrawn))
    bound = cost - gap - relaxation.noise
    relaxation.bound = relaxation.dual_cost = bound if bound < math.inf else -math.inf


@routine
def _measure_dual_cost(relaxation: Relaxation) -> None:
    """With a proximal term, after `measure_bound`."""
    search = relaxation.search
    rows = search.rows
    loss = 0.0
    for i in range(len(relaxation.inputs)):
        row = relaxation.inputs[i]
        y, value, centre = search.iterate.multipliers[row], search.iterate.values[row], relaxation.centre[row]
        d = relaxation.curvature[row]
        lower, upper = rows.lower[row], rows.upper[row]
        exact = y + d * (value - centre)
        loss += 0.5 * d * (max(centre - lower, upper - centre) ** 2 - (value - centre) ** 2)
        loss -= exact * ((upper if exact > 0.0 else lower) - value)
        loss += y * ((upper if y > 0.0 else lower) - value)
    relaxation.dual_cost = relaxation.bound - loss if loss < math.inf else -math.inf


@routine
def primal_cost(relaxation: Relaxation) -> float:
    """At the values that were last measured."""
    rows = relaxation.search.rows
    values = relaxation.search.iterate.values
    cost = relaxation.cost
    for i in range(len(values)):
        violation = max(values[i] - rows.upper[i], rows.lower[i] - values[i])
        if violation > 0.0 and rows.soft_l1[i] < math.inf and _is_past_limit(relaxation.search, i):
            cost += violation * (rows.soft_l1[i] + 0.5 * rows.soft[i] * violation)
    return cost


@inline
def _is_past_limit(search: Search, row: int) -> bool:
    """By its multiplier. A heavy penalty would magnify the rounding of a value that is on the limit."""
    y = abs(search.iterate.multipliers[row])
    return y > 0.0 and y >= search.rows.soft_l1[row]


@routine
def _follow_ray(relaxation: Relaxation) -> bool:
    """Go as far along it as raises the bound. False if only rounding violates its rows: the last one then gives way."""
    search = relaxation.search
    rows = search.rows
    ray, values = search.ray, search.iterate.values
    members = search.member[: search.factor.size + 1]
    update_values(search)
    measure_bound(relaxation)
    slope = blur = size = curvature = 0.0
    for i in range(len(members)):
        row = members[i]
        if ray[row] != 0.0:
            slope += ray[row] * (values[row] - (rows.upper[row] if ray[row] > 0.0 else rows.lower[row]))
            size += abs(ray[row]) * search.response_size[row]
            blur += abs(ray[row]) * (abs(values[row]) + abs(relaxation.free[row]))
            for j in range(len(members)):
                curvature += ray[row] * search.gram[row, members[j]] * ray[members[j]]
    blur = _BLUR * relaxation.accuracy * (blur + size * relaxation.size)
    last = members[len(members) - 1]
    if not slope > blur:
        park(search, last, search.iterate.multipliers[last])
        search.floor[last] = min(search.floor[last], values[last]) - blur
        search.ceiling[last] = max(search.ceiling[last], values[last]) + blur
        return False
    length = slope / (abs(curvature) + 4.0 * relaxation.accuracy * size**2)
    for i in range(len(members)):
        row = members[i]
        search.iterate.multipliers[row] += length * ray[row]
        add_multiple(values, -length * ray[row], search.gram[row])
    return True


@inline
def _next_round(relaxation: Relaxation) -> int:
    """Of the search, which is allowed no iterations, and so is EXHAUSTED after each."""
    search = relaxation.search
    if not relaxation.is_minimal:
        return iterate_search(search)
    relaxation.is_minimal = 0
    update_values(search)
    queue_violated(search)
    return EXHAUSTED if search.tail else CHANGED


@routine
def relax(relaxation: Relaxation, cutoff: float) -> int:
    """Search until the bound reaches the cutoff, or there is no more to gain. It goes on where it was INTERRUPTED."""
    search = relaxation.search
    while relaxation.work <= relaxation.work_slice:
        search.work = 0
        event = _next_round(relaxation)
        relaxation.work += search.work + 20 * len(search.base) + 300
        relaxation.rounds += 1
        if event == RAY and _follow_ray(relaxation):
            before = relaxation.cost
            measure_bound(relaxation)
            if relaxation.bound >= cutoff:
                return CUT_OFF
            return REFUTED if relaxation.bound - before > _STEEP * abs(before) else UNDECIDED
        if relaxation.rounds > relaxation.most_rounds or event not in (CHANGED, EXHAUSTED, RAY):
            relaxation.bound = -math.inf
            return UNDECIDED
        if event == CHANGED or (event == EXHAUSTED and cutoff < math.inf):
            measure_bound(relaxation)
            if relaxation.bound >= cutoff:
                return CUT_OFF
            if event == CHANGED:
                if relaxation.is_proximal:
                    _measure_dual_cost(relaxation)
                return OPTIMAL if relaxation.size < relaxation.most_size else UNDECIDED
    relaxation.work = 0
    return INTERRUPTED


@routine
def keep_multipliers(relaxation: Relaxation, total: Vector, exact: Vector) -> float:
    """Write Y and ŷ. Return how much of the cost is rounding that no method could avoid."""
    search = relaxation.search
    terms = 0.0
    for i in range(len(total)):
        y, value, d = search.iterate.multipliers[i], search.iterate.values[i], relaxation.curvature[i]
        total[i] = y - d * (relaxation.centre[i] - relaxation.origin[i])
        exact[i] = y + d * (value - relaxation.centre[i]) if y != 0.0 else 0.0
        terms += abs(exact[i] * value)
    return ROUNDING * terms + relaxation.negligible


@routine
def write_rhs(relaxation: Relaxation, total: Vector, out: Vector) -> None:
    """That of the Newton solve that turns the multipliers Y into a plan."""
    copy(out, relaxation.rhs)
    for i in range(len(total)):
        if total[i] != 0.0:
            subtract_row(relaxation.search.rows, i, total[i], out)
