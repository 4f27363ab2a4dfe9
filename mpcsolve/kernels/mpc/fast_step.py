"""A step of the active-set method that checks its plan without writing it out.

The plan is a sum of stored responses: the unconstrained solution, one for each entry of x₀, and one for each row with a
multiplier. Each was put into the KKT conditions when it was found. Those are linear, so the plan's residual is
at most δ, the weighted sum of the responses' residuals. Likewise Z bounds the sum of all |z − target| and |λ|. With J a
lower bound on the cost, which has no linear term,

    gap <= δ Z,    and the largest entry of the cost's gradient is at least 2 J / Z.

So δ Z <= tol J implies what `measure` asks of the residuals. J also bounds the plan's extent from below. The
rows are checked by their values, which have the rounding errors of every response that the search has added or taken
away. All sizes are in natural units.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import (
    MOST_EXCUSED,
    PLAN_SHARE,
    ROUNDING,
    Program,
    narrowest_band,
    plan_extent,
    smallest_limit,
)
from mpcsolve.kernels.linalg.dense import copy, dot, largest, largest_product, magnitude, rank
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
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector

# The events of `take_fast_path`, beside those of the search.
ACCEPTED, STALE = -1, -2
# A response's line has these, and then its u₀.
RESIDUAL, SIZE, SPREAD, FIRST_INPUT = range(4)
_EPSILON = 2.3e-16


class Responses(Struct):
    program: Program
    curved: Vector  # H (z − origin), with the target as the unconstrained solution's origin and zero as the others'
    coupled: Vector
    lines: Matrix  # the unconstrained solution's, those of x₀, and one for each column of the Gram matrix
    costates: Matrix  # λ₀ of the unconstrained solution and of the responses to x₀
    unconstrained_cost: float = 0.0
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


@kernel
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
    spread = cost = 0.0
    for i in range(n):
        deviation = point[i] - program.target[i] if is_unconstrained else point[i]
        entry = 0.0 if is_unconstrained else rhs[i]
        worst = max(worst, rank((entry - responses.curved[i] - coupled[i]) * unit[i]))
        size = max(size, rank(point[i] * inverse[i] * program.is_seen[i]))
        spread += abs(deviation) * inverse[i] * program.is_seen[i]
        cost += 0.5 * deviation * responses.curved[i]
    for i in range(n, len(point)):
        worst = max(worst, rank((rhs[i] - coupled[i]) * inverse[i] * program.is_seen[i]))
        spread += abs(point[i]) * unit[i]
    line[RESIDUAL] = magnitude(worst) + _EPSILON * magnitude(size)
    line[SIZE] = magnitude(size)
    line[SPREAD] = spread
    copy(line[FIRST_INPUT:], point[nx:])
    if index <= nx:
        copy(responses.costates[index], point[n:])
    if is_unconstrained:
        responses.unconstrained_cost = cost
        responses.revision = program.revision
        if largest(program.gradient) != 0.0:
            line[RESIDUAL] = math.inf


@inline
def _add_line(sums: Vector, share: float, line: Vector) -> None:
    for i in range(FIRST_INPUT):
        sums[i] += abs(share) * line[i]
    i = FIRST_INPUT
    while i < len(sums):
        sums[i] += share * line[i]
        i += 1


@inline
def _least_cost(responses: Responses, parameter: Vector) -> float:
    """That of the unconstrained optimum, whose gradient in the parameter is −λ₀."""
    cost = terms = responses.unconstrained_cost
    for j in range(len(parameter)):
        linear, quadratic = responses.costates[0, j], 0.5 * dot(parameter, responses.costates[1 + j])
        cost -= parameter[j] * (linear + quadratic)
        terms += abs(parameter[j]) * (abs(linear) + abs(quadratic))
    return cost - 1e-12 * terms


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
    least_cost = _least_cost(responses, parameter)
    gradient = math.sqrt(2.0 * max(least_cost, 0.0) / len(responses.program.target))
    allowed = tol * PLAN_SHARE * plan_extent(0.0, gradient, fast_path.band, max(level, fast_path.limit))
    residual = max(sums[RESIDUAL] - excused, 0.0)
    noise = (nx + len(active) + 4) * max(_EPSILON * (sums[SIZE] + search.withdrawn) - excused, 0.0)
    if not (residual + noise * responses.magnification <= allowed and least_cost + excused < math.inf):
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
    return gap == 0.0 or gap <= tol * least_cost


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
