"""A step of the active-set method that checks its plan without writing it out.

The plan is a sum of stored responses: the unconstrained solution, one for each entry of x₀, and one for each row with a
multiplier. Each was put into the KKT conditions when it was found. Those are linear, so the plan's residual is
at most δ, the weighted sum of the responses' residuals. Likewise Z bounds the sum of all |z − target| and |λ|, so that
the gap is at most δ Z. `measure` compares δ with the largest entry of the cost's gradient, and the gap with what is at
stake. The unconstrained optimum bounds the cost from below, and by some J its quadratic part. So:

- The gradient is at least 2 J / Z. With prices, `measure` takes it to be at least the steepest of those.
- At stake is the cost, or with prices its quadratic part and what they charge for the plan's extent.

The gradient also bounds the plan's extent from below. The rows are checked by their values, which have the rounding
errors of every response that the search has added or taken away. All sizes are in natural units.
"""

import math

from mpcsolve.kernels.kkt.feedback_form import FeedbackForm, solve_in_feedback_form
from mpcsolve.kernels.kkt.inequality_rows import evaluate_rows
from mpcsolve.kernels.kkt.kkt_conditions import (
    MOST_EXCUSED,
    PLAN_SHARE,
    ROUNDING,
    TINY,
    narrowest_band,
    plan_extent,
    smallest_limit,
)
from mpcsolve.kernels.kkt.stage_products import Stages, apply_stages
from mpcsolve.kernels.linalg.dense import copy, dot, largest_product, magnitude, rank
from mpcsolve.kernels.mpc.accepted_plan import Plan, apply_first_input, review_guess
from mpcsolve.kernels.mpc.responses import (
    EPSILON,
    FIRST_INPUT,
    RESIDUAL,
    SIZE,
    SPREAD,
    Responses,
    Unconstrained,
    record_response,
    write_unconstrained_rhs,
)
from mpcsolve.kernels.qp.working_set_search import (
    CHANGED,
    FROM_GUESS,
    Search,
    begin,
    choose_segment,
    conclude,
    iterate_search,
    list_active,
    mark_working,
)
from mpcsolve.kernels.runtime.indirect_calls import indirect
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# The events of `take_fast_path`, beside those of the search.
ACCEPTED, DECLINED = -1, -2
_LEAST_STRIDE = 1e-3  # as a share of the extent
_UNTOUCHED = -1  # stands in the search's `work` until another search begins
_solve, _multiply, _record = map(indirect, (solve_in_feedback_form, apply_stages, record_response))


class Callees(Struct):
    """The addresses of the kernels that the fast path calls indirectly, and the workspaces of those."""

    solve: int
    multiply: int
    measure: int
    record: int
    loop: FeedbackForm
    stages: Stages


class Proof(Struct):
    """What was found of the last accepted plan, with nothing excused as rounding."""

    residual: float = 0.0  # δ
    noise: float = 0.0  # the rounding of a sum of the responses
    spread: float = 0.0  # Z
    # These are lower bounds.
    extent: float = 0.0
    gradient: float = 0.0
    at_stake: float = 0.0


class FastPath(Struct):
    """The fields from `initial_rhs` on keep the problem of the last accepted step, so that its plan can be found."""

    search: Search
    unconstrained: Unconstrained
    responses: Responses
    callees: Callees
    plan: Plan
    proof: Proof
    sums: Vector
    per_unit: Vector  # the inverse units of x₀ and u₀, with zero for a signal that is not seen
    tol: float
    exact: float  # a plan with a larger error is worth refining
    band: float = 0.0  # the `narrowest_band` of the rows
    limit: float = 0.0  # their `smallest_limit`
    band_revision: int = -1  # of the rows that those two are for
    n_factored: int = 0  # the size of the last step's guess, if its search changed nothing in the factor of that
    is_exchanged: int = 0  # whether the kept problem and the present one have changed places
    initial_rhs: Vector
    target: Vector
    gradient: Vector
    rhs: Vector
    lower: Vector
    upper: Vector
    constant: float = 0.0
    revision: int = -1
    rows_revision: int = -1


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
    """That of the unconstrained optimum, beyond the cost at the target. Its gradient in the parameter is −λ₀."""
    cost, terms = responses.unconstrained_cost, responses.cost_terms
    for j in range(len(parameter)):
        linear, quadratic = responses.costates[0, j], 0.5 * dot(parameter, responses.costates[1 + j])
        cost -= parameter[j] * (linear + quadratic)
        terms += abs(parameter[j]) * (abs(linear) + abs(quadratic))
    return cost - 1e-12 * terms


@inline
def row_miss(search: Search, row: int) -> tuple[float, float]:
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


@inline
def _longest_stride(fast_path: FastPath) -> float:
    """The most that a row's value changes from one stage to the next."""
    values, unit = fast_path.search.iterate.values, fast_path.search.rows.unit
    successor = fast_path.plan.successor
    longest = 0
    for row in range(len(successor)):
        longest = max(longest, rank((values[successor[row]] - values[row]) / unit[row]))
    return magnitude(longest)


@routine
def _is_optimal(fast_path: FastPath) -> bool:
    """If so, it leaves u₀ in `sums`, and the `proof`."""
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
    program = responses.program
    least_cost = _least_cost(responses, parameter)
    quadratic = max(least_cost - responses.slope * sums[SPREAD], 0.0)
    steepest = max(2.0 * quadratic / (sums[SPREAD] + TINY), responses.slope if program.has_prices else 0.0)
    gradient = max(steepest, math.sqrt(2.0 * quadratic / len(program.target)))
    extent = plan_extent(0.0, gradient, fast_path.band, max(level, fast_path.limit))
    if program.has_prices:  # steep ones and a limit that stands for none say nothing of it
        extent = min(extent, max(_longest_stride(fast_path) / _LEAST_STRIDE, PLAN_SHARE * level))
    allowed = tol * PLAN_SHARE * extent
    residual = max(sums[RESIDUAL] - excused, 0.0)
    noise = (nx + len(active) + 4) * max(EPSILON * (sums[SIZE] + search.withdrawn) - excused, 0.0)
    if not (residual + noise * responses.magnification <= allowed and residual <= tol * steepest):
        return False
    if not abs(least_cost) + gradient + excused < math.inf:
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
        miss, limit = row_miss(search, row)
        miss -= excused * rows.unit[row] + ROUNDING * abs(limit)
        if not miss <= allowed * rows.unit[row]:
            return False
        weight = abs(y[row]) + (rows.soft_l1[row] if rows.soft_l1[row] < math.inf else 0.0)
        gap += weight * max(miss, 0.0)
    at_stake = max(least_cost + responses.cost_at_target, 0.0)
    if program.has_prices:
        at_stake = quadratic + steepest * min(extent, steepest)
    if not (gap == 0.0 or gap <= tol * at_stake):
        return False
    proof = fast_path.proof
    proof.residual, proof.spread = sums[RESIDUAL], sums[SPREAD]
    proof.noise = (nx + len(active) + 4) * EPSILON * (sums[SIZE] + search.withdrawn)
    proof.extent, proof.gradient, proof.at_stake = extent, steepest, at_stake
    return True


@inline
def _update_unconstrained(fast_path: FastPath) -> None:
    unconstrained, responses, callees = fast_path.unconstrained, fast_path.responses, fast_path.callees
    program = responses.program
    rhs, point = unconstrained.rhs, unconstrained.point
    write_unconstrained_rhs(unconstrained)
    _solve(callees.solve, (callees.loop, rhs, point))
    evaluate_rows(program.rows, point, unconstrained.values)
    _multiply(callees.multiply, (callees.stages, program.target, responses.curved, responses.coupled, point))
    _record(callees.record, (responses, 0, rhs, point))
    unconstrained.revision = program.revision
    unconstrained.is_zero = 0


@inline
def _keep_factor(search: Search) -> None:
    """If the guess has the rows of the factor, in the same segments, skip the factorisation, which would repeat it."""
    rows, y = search.rows, search.iterate.multipliers
    for i in range(search.tail):
        row, compliance = search.queue[i], search.compliance[i]
        if row != search.member[i] or (abs(y[row]) >= rows.soft_l1[row] and rows.soft[row] == 0.0):
            return
        choose_segment(search, row, y[row], i)
        if search.compliance[i] != compliance or not abs(search.aim[i]) < math.inf:
            return
    for i in range(search.tail):
        mark_working(search, search.member[i])
    search.factor.size = search.head = search.tail
    search.guessing = 0


@kernel
def take_fast_path(fast_path: FastPath, u: Vector) -> int:
    """Search, check and accept. If the check does not pass, return the event that `run_search` would have."""
    search = fast_path.search
    plan = fast_path.plan
    program = fast_path.responses.program
    if program.span != 0.0:  # the units and the factors are those of a cost that is as good as flat
        return DECLINED
    if fast_path.responses.revision != program.revision:
        _update_unconstrained(fast_path)
    rows = search.rows
    if fast_path.band_revision != rows.revision:
        fast_path.band_revision = rows.revision
        fast_path.band = narrowest_band(rows)
        fast_path.limit = smallest_limit(rows)
    is_untouched = search.work == _UNTOUCHED
    begin(search, FROM_GUESS)
    n_guessed = search.tail
    if is_untouched and n_guessed == fast_path.n_factored > 0:
        _keep_factor(search)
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
    fast_path.n_factored = n_guessed
    search.work = _UNTOUCHED
    if search.iterations or search.factor.size != n_guessed:
        fast_path.n_factored = 0
        review_guess(plan)
    copy(plan.first_input, fast_path.sums[FIRST_INPUT:])
    apply_first_input(plan, u)
    plan.is_pending = 1
    plan.iterations = search.iterations
    return ACCEPTED
