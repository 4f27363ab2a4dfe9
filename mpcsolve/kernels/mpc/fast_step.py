"""A step of the active-set method that checks its plan without writing it out.

The plan is a sum of stored responses: the unconstrained solution, one for each entry of x₀, and one for each row with a
multiplier. Each was put into the KKT conditions when it was found. Those are linear, so the plan's residual is
at most δ, the weighted sum of the responses' residuals. Likewise Z bounds the sum of all |z − target| and |λ|, so that
the gap is at most δ Z. `measure` compares δ with the largest entry of the cost's gradient, and the gap with the size of
the cost. Each of those has a lower bound:

- The unconstrained optimum bounds the cost, and by J its quadratic part. The gradient is then at least 2 J / Z.
- A linear term can make J negative. But any weighted mean of the gradient's entries bounds the largest, and each
  response has recorded its share in one such mean.
- The cost, which may then have either sign, is the unconstrained one plus ½ yᵀM y and the penalties.

The gradient also bounds the plan's extent from below. The rows are checked by their values, which have the rounding
errors of every response that the search has added or taken away. All sizes are in natural units.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import (
    MOST_EXCUSED,
    PLAN_SHARE,
    ROUNDING,
    TINY,
    Program,
    narrowest_band,
    plan_extent,
    smallest_limit,
)
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill, largest_product, magnitude, rank
from mpcsolve.kernels.mpc.accepted_plan import Plan, apply_first_input, review_guess
from mpcsolve.kernels.qp.working_set_search import (
    CHANGED,
    FROM_GUESS,
    Search,
    begin,
    conclude,
    iterate_search,
    list_active,
)
from mpcsolve.kernels.runtime.jit import brief, inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector

# The events of `take_fast_path`, beside those of the search.
ACCEPTED, STALE = -1, -2
# A response's line has these, and then its u₀. STEEPNESS is the size of the terms of the MEAN.
RESIDUAL, SIZE, SPREAD, STEEPNESS, MEAN, FIRST_INPUT = range(6)
_EPSILON = 2.3e-16
_COST_ROUNDING = 1e-12  # as a share of a long sum's terms


class Responses(Struct):
    program: Program
    curved: Vector  # H (z − origin), with the target as the unconstrained solution's origin and zero as the others'
    coupled: Vector
    lines: Matrix  # the unconstrained solution's, those of x₀, and one for each column of the Gram matrix
    costates: Matrix  # λ₀ of the unconstrained solution and of the responses to x₀
    unconstrained_cost: float = 0.0  # beyond the `cost_at_target`
    cost_at_target: float = 0.0
    cost_terms: float = 0.0  # the size of what those two are the sums of
    slope: float = 0.0  # the largest entry of the linear term
    revision: int = -1  # of the program that the unconstrained solution is for
    magnification: float = 0.0  # of a row's terms over its own unit


class FastPath(Struct):
    """The fields from `initial_rhs` on keep the problem of the last accepted step, so that its plan can be found."""

    search: Search
    responses: Responses
    plan: Plan
    sums: Vector
    per_unit: Vector  # the inverse units of x₀ and u₀, with zero for a signal that is not seen
    tol: float
    unconstrained: Vector  # that solution
    band: float = 0.0  # the `narrowest_band` of the rows
    limit: float = 0.0  # their `smallest_limit`
    band_revision: int = -1  # of the rows that those two are for
    initial_rhs: Vector
    target: Vector
    gradient: Vector
    rhs: Vector
    lower: Vector
    upper: Vector
    constant: float = 0.0
    revision: int = -1
    rows_revision: int = -1


@brief
def unconstrained_rhs(program: Program, regularization: Vector, rhs: Vector, first: int, count: int) -> None:
    """With these entries, the parameter, at zero. About zero, a regularised solution would depend on the origin."""
    copy(rhs, program.rhs)
    fill(rhs[first : first + count], 0.0)
    for i in range(len(regularization)):
        rhs[i] += regularization[i] * program.target[i]


@inline
def _weight(i: int) -> float:
    """In the mean. These lie between ½ and 1 and follow no pattern, so that a plant's symmetry does not cancel it."""
    return 0.5 + (i * 40503 & 0xFFFF) * 2.0**-17


@inline
def _record_costs(responses: Responses, point: Vector) -> None:
    program = responses.program
    cost = 0.0
    at_target = program.constant
    terms = abs(program.constant)
    slope = 0
    for i in range(len(program.target)):
        deviation, linear = point[i] - program.target[i], program.gradient[i]
        cost += deviation * (0.5 * responses.curved[i] + linear)
        at_target += linear * program.target[i]
        terms += abs(deviation * responses.curved[i]) + abs(linear) * (abs(deviation) + abs(program.target[i]))
        # The spread leaves out the signals that are not seen, so it could not bound a linear term in them.
        slope = max(slope, rank(linear * program.unit[i] if program.is_seen[i] or linear == 0.0 else math.inf))
    responses.unconstrained_cost = cost
    responses.cost_at_target = at_target
    responses.cost_terms = terms
    responses.slope = magnitude(slope)


@brief
def record_response(responses: Responses, index: int, rhs: Vector, point: Vector) -> None:
    """Write the line of a point that should solve the Newton system for `rhs`, after its products have been taken."""
    program = responses.program
    line = responses.lines[index]
    coupled = responses.coupled
    nx = responses.costates.shape[1]
    n = len(program.target)
    unit = program.unit
    inverse = program.inverse_unit
    is_unconstrained = index == 0
    worst = size = 0
    spread = steepness = mean = 0.0
    for i in range(n):
        deviation = point[i] - program.target[i] if is_unconstrained else point[i]
        linear = program.gradient[i] if is_unconstrained else 0.0
        entry = -linear if is_unconstrained else rhs[i]
        worst = max(worst, rank((entry - responses.curved[i] - coupled[i]) * unit[i]))
        size = max(size, rank(point[i] * inverse[i] * program.is_seen[i]))
        spread += abs(deviation) * inverse[i] * program.is_seen[i]
        steepness += (abs(responses.curved[i]) + abs(linear)) * unit[i]
        mean += (responses.curved[i] + linear) * unit[i] * _weight(i)
    for i in range(n, len(point)):
        worst = max(worst, rank((rhs[i] - coupled[i]) * inverse[i] * program.is_seen[i]))
        spread += abs(point[i]) * unit[i]
    line[RESIDUAL] = magnitude(worst) + _EPSILON * magnitude(size)
    line[SIZE] = magnitude(size)
    line[SPREAD] = spread
    line[STEEPNESS] = steepness / n
    line[MEAN] = mean / n
    copy(line[FIRST_INPUT:], point[nx:])
    if index <= nx:
        copy(responses.costates[index], point[n:])
    if is_unconstrained:
        _record_costs(responses, point)
        line[RESIDUAL] += _EPSILON * responses.slope
        responses.revision = program.revision


@inline
def _add_line(sums: Vector, share: float, line: Vector) -> None:
    for i in range(MEAN):
        sums[i] += abs(share) * line[i]
    i = MEAN
    while i < len(sums):
        sums[i] += share * line[i]
        i += 1


@inline
def _unconstrained_cost(responses: Responses, parameter: Vector) -> tuple[float, float]:
    """Beyond the cost at the target, and its rounding error. Its gradient in the parameter is −λ₀."""
    cost, terms = responses.unconstrained_cost, responses.cost_terms
    for j in range(len(parameter)):
        linear, quadratic = responses.costates[0, j], 0.5 * dot(parameter, responses.costates[1 + j])
        cost -= parameter[j] * (linear + quadratic)
        terms += abs(parameter[j]) * (abs(linear) + abs(quadratic))
    return cost, _COST_ROUNDING * terms


@routine
def _cost_of_rows(search: Search, count: int) -> tuple[float, float]:
    """What the first rows of the queue add to the unconstrained cost, and its rounding error. M y = free − values."""
    rows = search.rows
    cost = terms = 0.0
    for i in range(count):
        row = search.queue[i]
        y, value = search.iterate.multipliers[row], search.iterate.values[row]
        free = search.unconstrained_values[row]
        size = abs(free) + abs(value)
        for j in range(len(search.parameter)):
            free += search.parameter[j] * search.sensitivity[j, row]
            size += abs(search.parameter[j] * search.sensitivity[j, row])
        cost += 0.5 * y * (free - value)
        terms += abs(y) * size
        if abs(y) >= rows.soft_l1[row]:
            violation = max(value - rows.upper[row], rows.lower[row] - value, 0.0)
            cost += violation * (rows.soft_l1[row] + 0.5 * rows.soft[row] * violation)
    return cost, _COST_ROUNDING * terms


@inline
def _miss(search: Search, row: int) -> tuple[float, float]:
    """How far the value of a row is from where its multiplier says that it is, and the limit."""
    rows = search.rows
    y = search.iterate.multipliers[row]
    value = search.iterate.values[row]
    side, limit = (1.0, rows.upper[row]) if y > 0.0 else (-1.0, rows.lower[row])
    excess = side * (value - limit)
    beyond = abs(y) - rows.soft_l1[row]
    if beyond < 0.0:
        return abs(excess), limit
    if rows.soft[row] > 0.0:
        return abs(excess - beyond / rows.soft[row]), limit
    return max(-excess, 0.0) if beyond == 0.0 else math.inf, limit


@routine
def _is_optimal(fast_path: FastPath) -> bool:
    """Leaves u₀ in `sums`."""
    search = fast_path.search
    responses = fast_path.responses
    sums = fast_path.sums
    tol = fast_path.tol
    rows = search.rows
    y = search.iterate.multipliers
    values = search.iterate.values
    parameter = search.parameter
    nx = len(parameter)
    per_unit = fast_path.per_unit
    active = search.queue[: list_active(search)]
    copy(sums, responses.lines[0])
    for j in range(nx):
        _add_line(sums, parameter[j], responses.lines[1 + j])
    for i in range(len(active)):
        _add_line(sums, -y[active[i]], responses.lines[1 + nx + search.slot[active[i]]])

    level = max(largest_product(parameter, per_unit), largest_product(sums[FIRST_INPUT:], per_unit[nx:]))
    excused = min(ROUNDING * level, MOST_EXCUSED * fast_path.band)
    cost, rounding = _unconstrained_cost(responses, parameter)
    quadratic = max(cost - rounding - responses.slope * sums[SPREAD], 0.0)
    steepest = max(abs(sums[MEAN]) - _COST_ROUNDING * sums[STEEPNESS], 2.0 * quadratic / (sums[SPREAD] + TINY))
    gradient = max(steepest, math.sqrt(2.0 * quadratic / len(responses.program.target)))
    allowed = tol * PLAN_SHARE * plan_extent(0.0, gradient, fast_path.band, max(level, fast_path.limit))
    residual = max(sums[RESIDUAL] - excused, 0.0)
    noise = (nx + len(active) + 4) * max(_EPSILON * (sums[SIZE] + search.withdrawn) - excused, 0.0)
    if not (residual + noise * responses.magnification <= allowed and residual <= tol * steepest):
        return False
    if not abs(cost) + rounding + gradient + excused < math.inf:
        return False
    gap = residual * sums[SPREAD]
    n_outside = 0
    for row in range(len(y)):
        n_outside += (y[row] == 0.0) & (not ((values[row] <= rows.upper[row]) & (values[row] >= rows.lower[row])))
    for row in range(len(y) if n_outside else 0):
        limit = rows.upper[row] if values[row] > rows.upper[row] else rows.lower[row]
        violation = max(values[row] - rows.upper[row], rows.lower[row] - values[row])
        if y[row] == 0.0 and not violation <= 0.0 and not violation <= ROUNDING * abs(limit):
            return False
    for i in range(len(active)):
        row = active[i]
        miss, limit = _miss(search, row)
        miss -= excused * rows.unit[row] + ROUNDING * abs(limit)
        if not miss <= allowed * rows.unit[row]:
            return False
        weight = abs(y[row]) + (rows.soft_l1[row] if rows.soft_l1[row] < math.inf else 0.0)
        gap += weight * max(miss, 0.0)
    cost += responses.cost_at_target
    if gap == 0.0 or gap <= tol * (cost - rounding):
        return True
    added, more_rounding = _cost_of_rows(search, len(active))
    return gap <= tol * (abs(cost + added) - rounding - more_rounding)


@kernel
def take_fast_path(fast_path: FastPath, u: Vector) -> int:
    """Search, check and accept. If the check does not pass, return the event that `run_search` would have."""
    search = fast_path.search
    plan = fast_path.plan
    program = fast_path.responses.program
    if fast_path.responses.revision != program.revision:
        return STALE
    rows = search.rows
    if fast_path.band_revision != rows.revision:
        fast_path.band_revision = rows.revision
        fast_path.band = narrowest_band(rows)
        fast_path.limit = smallest_limit(rows)
    begin(search, FROM_GUESS)
    n_guessed = search.tail
    event = iterate_search(search)
    if event > CHANGED:
        return event
    if not _is_optimal(fast_path):
        return conclude(search)
    copy(fast_path.initial_rhs, search.parameter)
    if fast_path.revision != program.revision:
        copy(fast_path.target, program.target)
        copy(fast_path.gradient, program.gradient)
        copy(fast_path.rhs, program.rhs)
        fast_path.constant = program.constant
        fast_path.revision = program.revision
    if fast_path.rows_revision != rows.revision:
        copy(fast_path.lower, rows.lower)
        copy(fast_path.upper, rows.upper)
        fast_path.rows_revision = rows.revision
    if search.iterations or search.factor.size != n_guessed:
        review_guess(plan)
    copy(plan.first_input, fast_path.sums[FIRST_INPUT:])
    apply_first_input(plan, u)
    plan.is_pending = 1
    plan.iterations = search.iterations
    return ACCEPTED


@brief
def begin_plan(fast_path: FastPath) -> bool:
    """If the problem is still the last step's, write the right-hand side from the unconstrained point to its plan."""
    search = fast_path.search
    program = fast_path.responses.program
    is_same = fast_path.revision == fast_path.responses.revision == program.revision
    is_same &= fast_path.rows_revision == search.rows.revision
    for i in range(len(search.parameter)):
        is_same &= search.parameter[i] == fast_path.initial_rhs[i]
    if not is_same:
        return False
    y, rhs = search.iterate.multipliers, search.iterate.residual
    copy(y, fast_path.plan.multipliers)
    fill(rhs, 0.0)
    copy(rhs[search.parameter_start :][: len(search.parameter)], search.parameter)
    for i in range(list_active(search)):
        subtract_row(search.rows, search.queue[i], y[search.queue[i]], rhs)
    return True


@brief
def end_plan(fast_path: FastPath) -> None:
    """After the Newton solve for that, complete the iterate, with the input that was returned."""
    point, first_input = fast_path.search.iterate.point, fast_path.plan.first_input
    add_multiple(point, 1.0, fast_path.unconstrained)
    copy(point[len(fast_path.initial_rhs) :][: len(first_input)], first_input)


@inline
def _swap(first: Vector, second: Vector) -> None:
    for i in range(len(first)):
        first[i], second[i] = second[i], first[i]


@kernel
def exchange_problems(fast_path: FastPath) -> None:
    """Put the problem of the last accepted step in place of the present one, or back."""
    program = fast_path.responses.program
    if fast_path.revision != program.revision:
        _swap(fast_path.target, program.target)
        _swap(fast_path.gradient, program.gradient)
        copy(
            fast_path.rhs[fast_path.search.parameter_start :][: len(fast_path.initial_rhs)], fast_path.search.parameter
        )
        _swap(fast_path.rhs, program.rhs)
        fast_path.constant, program.constant = program.constant, fast_path.constant
    rows = program.rows
    if fast_path.rows_revision != rows.revision:
        _swap(fast_path.lower, rows.lower)
        _swap(fast_path.upper, rows.upper)
        rows.revision += 1
    _swap(fast_path.initial_rhs, fast_path.search.parameter)
