"""Measure how far a point is from satisfying the KKT conditions of a quadratic program.

    minimise    ½ (z − target)ᵀ H (z − target) + gradientᵀ z + penalties of soft rows
    subject to  E z = e,  lower <= G z <= upper

A row's multiplier is positive at its upper limit and negative at its lower one. Errors are relative, in units where
a unit change of any variable costs about one, so they do not depend on the units that the problem is stated in.

Nor do they depend on the origin. Each is relative to differences: the cost's gradient, how far the states travel, and
the width of limits. The distance from the origin only says how much of a residual is rounding.
With prices the cost itself depends on the origin, so the gap is relative to what they charge for the plan's extent.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows, add_offsets, evaluate_rows, subtract_row
from mpcsolve.kernels.linalg.dense import largest, largest_product, magnitude, rank
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# A residual this small beside the terms that it is the sum of counts as zero.
ROUNDING = 5e-14
# Keeps every scale above zero, and its square far from underflow: a loop this near to rest is at rest.
TINY = 1e-60
# The rounding that a signal gets from the others, as a share of the largest of them in units.
CROSSTALK = 1e-15
# However large those are, they excuse no more than this share of the distance between an input's limits.
MOST_EXCUSED = 1e-4
# A signal's scale is this share of its own travel, and at least that share of the whole plan's extent.
OWN_SHARE, PLAN_SHARE = 0.1, 1e-2
# A far reference makes the gradient as steep as one likes. Where no limits say what is far, it counts only so much.
_UNCONFINED = 1e-3
# Limits may be far wider than any plan. One that rests at the origin has this share of their span as its extent.
_AT_REST = 1e-6


class Program(Struct):
    """What every quadratic program has, whatever the structure of H and E."""

    rows: Rows
    target: Vector
    gradient: Vector
    rhs: Vector  # (H target − gradient, e)
    unit: Vector  # of each variable, then of each equality
    inverse_unit: Vector
    is_seen: Vector  # one, or zero for a signal that reaches no cost or limit: its size says nothing of the others
    stiffness: Vector  # how many times H magnifies the rounding of z in each variable's residual; at least one
    revision: int = 0  # counts the changes to `rhs`, other than to the problem's parameter
    constant: float = 0.0  # of the cost
    least_level: float = 0.0  # nonlinear functions round as if the point were at least this large
    # Where z is stages (x, u) followed by last states x, and the equalities give those states in turn. Otherwise zero.
    n_states: int = 0
    n_inputs: int = 0
    has_prices: int = 0  # whether `gradient` has linear costs, which no target accounts for
    # These three are for units that the prices have set; see `solvers.price_units`.
    span: float = 0.0  # how far the limits let a plan move, in units
    curvature_share: float = 1.0  # the most that H has of any unit's curvature
    least_gradient: float = 0.0  # stands in for the gradient of a cost that has only penalties


class Iterate(Struct):
    """A candidate solution, and what `measure` last found at it."""

    point: Vector  # z, then the multipliers λ of the equalities
    multipliers: Vector  # of the rows
    values: Vector  # G z
    curved: Vector  # H (z − target)
    coupled: Vector  # (Eᵀλ, E z)
    residual: Vector  # of stationarity and of the equalities, signed as a Newton system's right-hand side
    travel: Vector  # its first entries say how far each state gets from its first value
    level: float = 0.0  # the size of the point and of the cost's gradient, in units: what rounding is relative to
    extent: float = 0.0  # the size of the plan in units, whatever the origin: what tolerances are relative to
    gradient_norm: float = 0.0  # the largest entry of the cost's gradient, in units
    cost: float = 0.0
    penalty: float = 0.0  # the part of the cost that soft rows cause
    primal_error: float = 0.0
    dual_error: float = 0.0
    gap_error: float = 0.0  # the larger of gap / gap_scale and `complementarity`
    gap: float = 0.0
    gap_scale: float = 0.0
    complementarity: float = 0.0  # the worst relative error of one row against its multiplier
    # The residuals, in units, that have passed as the rounding of the largest variable and of the largest multiplier.
    excused_defect: float = 0.0
    excused_dual_residual: float = 0.0


@kernel
def narrowest_band(rows: Rows) -> float:
    """Half the least distance between the two limits of a hard inequality, in units."""
    tightest = 0
    lower, upper = rows.lower, rows.upper
    unit = rows.unit
    soft_l1 = rows.soft_l1
    for i in range(len(lower)):
        width = upper[i] - lower[i]
        tightest = max(tightest, rank(unit[i] / width) * ((width > 0.0) & (soft_l1[i] == math.inf)))
    return 0.5 / magnitude(tightest)


@kernel
def smallest_limit(rows: Rows) -> float:
    """Of the hard ones that are not zero, in units."""
    tightest = 0
    lower, upper = rows.lower, rows.upper
    unit = rows.unit
    soft_l1 = rows.soft_l1
    for i in range(len(lower)):
        size = min(abs(lower[i]), abs(upper[i]))
        tightest = max(tightest, rank(unit[i] / size) * ((size > 0.0) & (soft_l1[i] == math.inf)))
    return 1.0 / magnitude(tightest)


@inline
def plan_extent(motion: float, gradient: float, band: float, size: float) -> float:
    """For states that travel so far, under a cost with this gradient, within the `narrowest_band`. All in units.

    Without a band, the `size` of the point and its limits caps the gradient. That can only make the check stricter.
    """
    return min(max(motion, gradient), band) if band < math.inf else max(motion, min(_UNCONFINED * gradient, size))


@inline
def _end_of_stages(program: Program) -> int:
    """Where the states begin that have no input."""
    n, nu = len(program.target), program.n_inputs
    return (2 * n - len(program.rhs)) // nu * (program.n_states + nu) if nu else 0


@routine
def _measure_extent(program: Program, iterate: Iterate, quadratic: float, size: float) -> float:
    """Also fills in `travel`. Inputs do not count, since one without effect may lie anywhere."""
    n, nx = len(program.target), program.n_states
    point = iterate.point
    travel = iterate.travel[: program.n_states]
    gradient = max(iterate.gradient_norm, math.sqrt(2.0 * max(quadratic, 0.0) / max(n, 1)))
    if program.span:
        gradient = max(min(_UNCONFINED * program.span if nx else program.span, size), _AT_REST * program.span)
    if nx == 0:
        return gradient if program.span else gradient / PLAN_SHARE
    end = _end_of_stages(program)
    motion = 0.0
    for j in range(nx):
        at = farthest = 0
        while at < n:
            farthest = max(farthest, rank(point[at + j] - point[j]))
            at += nx + program.n_inputs if at < end else nx
        travel[j] = magnitude(farthest)
        motion = max(motion, travel[j] * program.inverse_unit[j] * program.is_seen[j])
    band = narrowest_band(program.rows)
    if program.span:
        return min(max(motion, gradient), band)
    return plan_extent(motion, gradient, band, size if band < math.inf else max(size, smallest_limit(program.rows)))


@inline
def _leeway(program: Program, i: int) -> float:
    """How fine row i is by its limits alone: half their distance, or the size of a lone one. Infinite for zero.

    A lone limit counts for the sake of rows like the rate of an input that travels far. It can only tighten the check.
    """
    lower, upper = program.rows.lower[i], program.rows.upper[i]
    if upper - lower < math.inf:
        return 0.5 * (upper - lower) if upper > lower else math.inf
    limit = min(abs(lower), abs(upper))
    return max(limit, program.least_level * program.rows.unit[i]) if limit > 0.0 and program.n_states else math.inf


@routine
def violation_scale(program: Program, iterate: Iterate, i: int) -> float:
    """What a violation of row i is measured against."""
    rows = program.rows
    nx = program.n_states
    travel = 0.0
    unit = program.rows.unit[i]
    if nx:
        end = _end_of_stages(program)
        first_unit = 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            column = rows.column[entry]
            size = abs(rows.coefficient[entry])
            signal = column % (nx + program.n_inputs) if column < end else (column - end) % nx
            travel += size * iterate.travel[signal] if signal < nx else 0.0
            first_unit += size * program.unit[signal]
        unit = min(unit, first_unit) if first_unit > 0.0 else unit  # an unlikely scenario has larger units
    scale = max(OWN_SHARE * travel, PLAN_SHARE * iterate.extent * unit)
    return min(scale, max(_leeway(program, i), PLAN_SHARE * scale)) + TINY


@inline
def defect_scale(program: Program, iterate: Iterate, j: int) -> float:
    """What an error in state j is measured against; without stages, one in equality j."""
    scale = PLAN_SHARE * iterate.extent * program.unit[len(program.target) + j]
    return max(scale, OWN_SHARE * iterate.travel[j] if program.n_states else 0.0) + TINY


@inline
def _least_room(program: Program, iterate: Iterate, i: int) -> float:
    """A lower bound on `_room` that is quick to find."""
    return min(iterate.extent * program.rows.unit[i], _leeway(program, i)) if program.n_states else 0.0


@inline
def _room(program: Program, iterate: Iterate, i: int) -> float:
    """What the distance from its limit is measured against, for a row that has a multiplier."""
    scale = violation_scale(program, iterate, i)
    if program.n_states == 0:
        return scale
    return max(scale, min(scale / OWN_SHARE, _leeway(program, i)), _least_room(program, iterate, i))


@inline
def _product_rank(
    iterate: Iterate, distance: float, rounding: float, multiplier: float, room: float, unit: float
) -> int:
    """The rank of the product of a row's relative distance from its limit and its relative multiplier."""
    scale = max(room, distance)
    dual_scale = min(iterate.gradient_norm + ROUNDING * iterate.level, scale / unit) + TINY
    return rank((distance - rounding) / scale * min(multiplier * unit / dual_scale, 1.0))


@inline
def _soft_side(excess: float, multiplier: float, soft: float, soft_l1: float, noise: float) -> tuple[float, float]:
    """The penalty and the duality gap of one side of a soft row, whose value is `excess` past the limit."""
    violation = max(excess, 0.0)
    beyond = max(multiplier - soft_l1, 0.0)
    gap = multiplier * max(-excess - noise, 0.0) if multiplier > 0.0 else 0.0
    gap += max(soft_l1 - multiplier, 0.0) * max(violation - noise, 0.0)
    if soft > 0.0:
        mismatch = abs(soft * violation - beyond) - soft * noise - ROUNDING * multiplier
        gap += 0.5 * max(mismatch, 0.0) * (violation + beyond / soft)
    elif beyond > 1e-9 * soft_l1:
        gap = math.inf
    return 0.5 * soft * violation**2 + (soft_l1 * violation if violation > noise else 0.0), gap


@inline
def _complementarity_factors(rows: Rows, i: int, excess: float, multiplier: float) -> tuple[float, float]:
    """How far one side's value is from complementarity with its multiplier, and how far the multiplier is."""
    soft, soft_l1 = rows.soft[i], rows.soft_l1[i]
    if excess <= 0.0:
        return -excess, multiplier
    if soft_l1 == math.inf:
        return 0.0, 0.0  # the violation is the primal error
    surplus = max(abs(multiplier - soft_l1 - soft * excess) - ROUNDING * multiplier, 0.0)
    return min(excess, surplus / soft) if soft > 0.0 else excess, surplus


@inline
def _crosstalk(program: Program, i: int, size: float) -> float:
    """The rounding that row i may get from a point of this size."""
    rows = program.rows
    nx = program.n_states
    crosstalk = CROSSTALK * size * rows.unit[i]
    most = MOST_EXCUSED * (rows.upper[i] - rows.lower[i])
    if 0.0 < most < crosstalk and nx and rows.start[i + 1] > rows.start[i]:
        column = rows.column[rows.start[i + 1] - 1]
        if column < _end_of_stages(program) and column % (nx + program.n_inputs) >= nx:
            return most
    return crosstalk


@routine
def _measure_rows(program: Program, iterate: Iterate, size: float) -> tuple[float, float, float, float, float]:
    """Subtract Gᵀy from the residual. Return the worst violation and complementarity, penalty, gap and multiplier.

    The gap is small beside a large enough cost whatever any one row does. So each row must also agree with its own
    multiplier, on its own scale. `size` is that of the point, in units.
    """
    rows = program.rows
    level = iterate.level
    worst = largest_multiplier = product = 0
    penalty = gap = 0.0
    for i in range(len(rows.lower)):
        y = iterate.multipliers[i]
        value = iterate.values[i]
        lower, upper = rows.lower[i], rows.upper[i]
        if y == 0.0 and lower <= value <= upper:
            continue
        unit = rows.unit[i]
        terms = abs(rows.offset[i]) + max(program.least_level - level, 0.0) * unit if len(rows.offset) else 0.0
        for entry in range(rows.start[i], rows.start[i + 1]):
            terms += abs(rows.coefficient[entry] * iterate.point[rows.column[entry]])
        subtract_row(rows, i, y, iterate.residual)
        largest_multiplier = max(largest_multiplier, rank(y * unit))
        rounding = ROUNDING * terms + _crosstalk(program, i, size)
        noise = ROUNDING * (terms + level * unit)
        is_upper = y > 0.0 or (y == 0.0 and value > upper)
        distance, multiplier = _complementarity_factors(rows, i, value - upper if is_upper else lower - value, abs(y))
        least = _least_room(program, iterate, i)
        if distance > rounding and _product_rank(iterate, distance, rounding, multiplier, least, unit) > product:
            room = _room(program, iterate, i)
            product = max(product, _product_rank(iterate, distance, rounding, multiplier, room, unit))
        if rows.soft_l1[i] == math.inf:
            violation = max(value - upper, lower - value) - rounding
            if violation > 0.0:
                worst = max(worst, rank(violation / violation_scale(program, iterate, i)))
            if y != 0.0:
                gap += abs(y) * max(abs(value - (upper if y > 0.0 else lower)) - noise, 0.0)
        else:
            above = _soft_side(value - upper, max(y, 0.0), rows.soft[i], rows.soft_l1[i], noise)
            below = _soft_side(lower - value, max(-y, 0.0), rows.soft[i], rows.soft_l1[i], noise)
            penalty += above[0] + below[0]
            gap += above[1] + below[1]
    return magnitude(worst), magnitude(product), penalty, gap, magnitude(largest_multiplier)


@inline
def _worst_defect(program: Program, iterate: Iterate, size: float) -> tuple[float, float]:
    """The largest error of an equality beyond rounding, and the share of them all in the gap."""
    n, nx = len(program.target), program.n_states
    period = nx or len(iterate.point) - n
    worst, gap = 0, 0.0
    for j in range(period):
        at = n + j
        largest_rank = 0
        while at < len(iterate.point):
            defect = abs(iterate.residual[at]) - ROUNDING * size * program.unit[at]
            if nx and not program.is_seen[at]:
                defect -= ROUNDING * (abs(iterate.point[j]) + iterate.travel[j] + abs(program.rhs[at]))
            if not defect <= 0.0:
                largest_rank = max(largest_rank, rank(defect))
                gap += abs(iterate.point[at]) * defect
            at += period
        if largest_rank:
            worst = max(worst, rank(magnitude(largest_rank) / defect_scale(program, iterate, j)))
    return magnitude(worst), gap


@inline
def _worst_dual_residual(program: Program, iterate: Iterate, grain: float) -> tuple[float, float]:
    """The largest residual beyond what the rounding of z explains, in units, and the residual's share of the gap.

    Huge multipliers excuse a large residual as rounding, but not its cost.
    """
    worst, total = 0, 0.0
    farthest = iterate.extent if program.has_prices else math.inf
    for i in range(len(program.target)):
        beyond = max(abs(iterate.residual[i]) - ROUNDING * grain * program.stiffness[i] * program.inverse_unit[i], 0.0)
        worst = max(worst, rank(beyond * program.unit[i]))
        distance = min(abs(iterate.point[i] - program.target[i]), farthest * program.unit[i])
        total += max(beyond - ROUNDING * abs(iterate.coupled[i]), 0.0) * distance
    return magnitude(worst), total


@inline
def _cost_terms(program: Program, iterate: Iterate) -> tuple[float, float, float]:
    """Set the level, the gradient's norm and the residual of stationarity without the rows.

    Return the quadratic and the linear part of the cost, and the size of the point in units.
    """
    n = len(program.target)
    unit = program.unit
    point = iterate.point
    residual = iterate.residual
    quadratic = linear = 0.0
    gradient_rank = size_rank = 0
    for i in range(n):
        gradient = iterate.curved[i] + program.gradient[i]
        residual[i] = -gradient - iterate.coupled[i]
        quadratic += 0.5 * iterate.curved[i] * (point[i] - program.target[i])
        linear += program.gradient[i] * point[i]
        gradient_rank = max(gradient_rank, rank(gradient * unit[i]))
        size_rank = max(size_rank, rank(point[i] * program.inverse_unit[i] * program.is_seen[i]))
    if program.has_prices:  # at an optimum they may cancel the rest of the gradient
        gradient_rank = max(gradient_rank, rank(largest_product(program.gradient, unit)), rank(program.least_gradient))
    iterate.level = magnitude(max(gradient_rank, size_rank))
    iterate.gradient_norm = magnitude(gradient_rank)
    return quadratic, linear, max(magnitude(size_rank), program.least_level)


@routine
def fill_residuals(program: Program, iterate: Iterate) -> bool:
    """The part of `measure` that a Newton step needs: the values, residual and level. False if any is not finite."""
    n = len(program.target)
    rows = program.rows
    residual = iterate.residual
    quadratic, linear, _ = _cost_terms(program, iterate)
    for i in range(n, len(residual)):
        residual[i] = program.rhs[i] - iterate.coupled[i]
    evaluate_rows(rows, iterate.point, iterate.values)
    add_offsets(rows, iterate.values)
    for i in range(len(rows.lower)):
        if iterate.multipliers[i] != 0.0:
            subtract_row(rows, i, iterate.multipliers[i], residual)
    cost = quadratic + linear + program.constant
    return math.isfinite(cost + iterate.level + largest(residual) + largest(iterate.values))


@kernel
def measure(program: Program, iterate: Iterate) -> float:
    """Fill in the values, residual, cost and errors from `curved` and `coupled`. Return the largest error, or NaN."""
    n = len(program.target)
    unit = program.unit
    point = iterate.point
    residual = iterate.residual
    quadratic, linear, size = _cost_terms(program, iterate)
    level = iterate.level
    gradient_norm = iterate.gradient_norm
    grain = max(level, program.least_level)  # the size that rounding errors are relative to
    if program.span:  # the rounding of z reaches the gradient only through H
        grain = max(program.curvature_share * grain, gradient_norm)
    iterate.extent = _measure_extent(program, iterate, quadratic, size)

    defect_rank = costate_rank = 0
    for i in range(n, len(point)):
        residual[i] = program.rhs[i] - iterate.coupled[i]
        defect_rank = max(defect_rank, rank(residual[i] * program.inverse_unit[i]))
        costate_rank = max(costate_rank, rank(point[i] * unit[i]))
    defect = gap = 0.0
    iterate.excused_defect = min(magnitude(defect_rank), ROUNDING * size)
    if not magnitude(defect_rank) <= ROUNDING * size:
        defect, gap = _worst_defect(program, iterate, size)

    evaluate_rows(program.rows, point, iterate.values)
    add_offsets(program.rows, iterate.values)
    violation, complementarity, penalty, row_gap, largest_multiplier = _measure_rows(program, iterate, size)
    dual_residual = largest_product(residual[:n], unit) - ROUNDING * grain
    if dual_residual > 1e-10 * gradient_norm:
        dual_residual, share = _worst_dual_residual(program, iterate, grain)
        gap += share
    iterate.excused_dual_residual = min(dual_residual, ROUNDING * (magnitude(costate_rank) + largest_multiplier))
    dual_residual -= ROUNDING * (magnitude(costate_rank) + largest_multiplier)

    iterate.cost = quadratic + linear + program.constant + penalty
    iterate.penalty = penalty
    iterate.primal_error = magnitude(max(rank(defect), rank(violation)))
    iterate.dual_error = 0.0 if dual_residual <= 0.0 else dual_residual / (gradient_norm + TINY)
    iterate.gap = gap + row_gap
    iterate.complementarity = complementarity
    at_stake = abs(iterate.cost)
    if program.has_prices:
        at_stake = abs(quadratic) + penalty + gradient_norm * min(iterate.extent, gradient_norm)
    iterate.gap_scale = at_stake + ROUNDING * (abs(linear) + ROUNDING * grain**2) + TINY**2
    iterate.gap_error = magnitude(max(rank(iterate.gap / iterate.gap_scale), rank(complementarity)))
    if not math.isfinite(level + largest_multiplier + iterate.cost + magnitude(costate_rank)):
        return math.nan
    return magnitude(max(rank(iterate.primal_error), rank(iterate.dual_error), rank(iterate.gap_error)))
