"""What the interior-point method needs beyond `kernels.qp.interior_point_steps` when the program is nonlinear.

A trial point is judged by the barrier objective, cost + penalties − μ Σ log slack, and by its infeasibility: the sum of
the mismatches of the dynamics, the sides and the equalities, in units. A side with only a quadratic penalty has no
mismatch, because its violation is whatever closes its equation.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill, largest_product, magnitude, rank
from mpcsolve.kernels.qp.interior_point_steps import Barrier, gather_multipliers
from mpcsolve.kernels.runtime.jit import brief, inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector, as_rows

# A dual stays within this factor of μ / slack.
_DRIFT = 1e10


class Line(Struct):
    """The line from the last accepted iterate along the step."""

    barrier: Barrier
    program: Program
    mismatch: Matrix  # of the dynamics
    point: Vector
    multipliers: Vector
    slack: Vector
    dual: Vector
    state_weight: Vector  # the weights of the merit function, for each state and for each row
    row_weight: Vector

    mu: float = 0.0
    stiffness: float = 1.0  # how much more than its unit says it costs to move a variable
    # Of the step.
    dual_length: float = 0.0
    slope: float = 0.0  # the objective's directional derivative
    # Of the iterate.
    objective: float = 0.0
    infeasibility: float = 0.0
    penalty: float = 0.0  # the infeasibility under the weights of the merit function
    error: float = 0.0  # of the barrier problem's KKT conditions, in units


@inline
def _gap(barrier: Barrier, side: int) -> float:
    return barrier.limit[side] - barrier.sign[side] * barrier.iterate.values[barrier.row[side]]


@inline
def _is_hard(barrier: Barrier, side: int) -> bool:
    return barrier.rows.soft_l1[barrier.row[side]] == math.inf


@inline
def _margin(line: Line, side: int) -> float:
    """The slack that a side with its present multiplier would have on the central path."""
    barrier, row = line.barrier, line.barrier.row[side]
    multiplier = max(barrier.sign[side] * barrier.iterate.multipliers[row], 0.0)
    return line.mu / max(multiplier, math.sqrt(line.mu * line.stiffness) / barrier.rows.unit[row])


@inline
def _best_slack(gap: float, soft: float, mu: float) -> float:
    """Of a side with only a quadratic penalty: slack·(slack − gap)·soft = μ."""
    root = math.sqrt(gap**2 + 4.0 * mu / soft)
    return 0.5 * (root + gap) if gap > 0.0 else 2.0 * mu / (soft * (root - gap))


@kernel
def move_inside(line: Line) -> bool:
    """Put every variable strictly inside its hard bounds, where it then stays. Return whether any had to move."""
    barrier, rows = line.barrier, line.barrier.rows
    z = barrier.iterate.point
    has_moved = False
    for side in range(len(barrier.row)):
        row = barrier.row[side]
        if row < rows.n_bounds and _is_hard(barrier, side) and rows.column[row] >= len(line.state_weight):
            margin = max(
                min(_margin(line, side), 0.25 * (rows.upper[row] - rows.lower[row])), 1e-14 * abs(barrier.limit[side])
            )
            if barrier.limit[side] - barrier.sign[side] * z[rows.column[row]] < 0.5 * margin:
                z[rows.column[row]] = barrier.sign[side] * (barrier.limit[side] - margin)
                has_moved = True
    return has_moved


@kernel
def centre_sides(line: Line) -> None:
    """Choose slacks that fit the rows' values as far as they can, and duals that make every product μ."""
    barrier, rows = line.barrier, line.barrier.rows
    mu = line.mu
    sides = len(barrier.row)
    first_l1 = 2 * sides - len(barrier.slack)
    for side in range(sides):
        row, gap = barrier.row[side], _gap(barrier, side)
        barrier.unit[side] = rows.unit[row]
        if _is_hard(barrier, side):
            margin = _margin(line, side)
            barrier.slack[side] = gap if gap > (0.0 if row < rows.n_bounds else 0.5 * margin) else margin
        elif side < first_l1:
            barrier.slack[side] = _best_slack(gap, rows.soft[row], mu)
        else:  # slack − violation = gap, and μ/slack + μ/violation is the marginal penalty
            marginal = rows.soft_l1[row] + rows.soft[row] * max(-gap, 0.0) + math.sqrt(rows.soft[row] * mu)
            root = math.sqrt((marginal * gap) ** 2 + 4.0 * mu**2)
            lesser = mu / marginal * (1.0 + 2.0 * mu / (root + marginal * abs(gap)))
            barrier.slack[side] = lesser + max(gap, 0.0)
            barrier.slack[sides + side - first_l1] = lesser + max(-gap, 0.0)
    for pair in range(len(barrier.slack)):
        barrier.dual[pair] = mu / barrier.slack[pair]
    gather_multipliers(barrier)


@brief
def assess(line: Line) -> None:
    """Judge the iterate, which has just been measured. A hard side's slack first takes up any room that it has."""
    barrier, rows = line.barrier, line.barrier.rows
    program, iterate = line.program, barrier.iterate
    sides, n = len(barrier.row), len(program.target)
    first_l1 = 2 * sides - len(barrier.slack)
    objective = iterate.cost - iterate.penalty
    infeasibility = penalty = 0.0
    worst = rank(largest_product(iterate.residual[:n], program.unit))
    worst = max(worst, rank(largest_product(iterate.residual[n:], program.inverse_unit[n:])))
    for k in range(len(line.mismatch)):
        for i in range(len(line.state_weight)):
            infeasibility += abs(line.mismatch[k, i]) * program.inverse_unit[i]
            penalty += abs(line.mismatch[k, i]) * line.state_weight[i]
    for side in range(sides):
        row, gap = barrier.row[side], _gap(barrier, side)
        if _is_hard(barrier, side):
            barrier.slack[side] = max(barrier.slack[side], gap)
        elif side < first_l1:
            barrier.slack[side] = _best_slack(gap, rows.soft[row], line.mu)
        miss, soft = barrier.slack[side] - gap, rows.soft[row]
        if side >= first_l1:
            pair = sides + side - first_l1
            violation = barrier.slack[pair]
            objective += (rows.soft_l1[row] + 0.5 * soft * violation) * violation
            dual_residual = rows.soft_l1[row] + soft * violation - barrier.dual[side] - barrier.dual[pair]
            worst = max(worst, rank(dual_residual * min(rows.unit[row], violation / math.sqrt(line.mu))))
            miss -= violation
        elif soft > 0.0:
            objective += 0.5 * soft * miss**2
            worst = max(worst, rank((miss - barrier.dual[side] / soft) * min(math.sqrt(soft), 1.0 / rows.unit[row])))
            miss = 0.0
        infeasibility += abs(miss) / rows.unit[row]
        penalty += abs(miss) * line.row_weight[row]
        worst = max(worst, rank(miss / rows.unit[row]))
    for i in range(len(barrier.equalities)):
        row = barrier.equalities[i]
        miss = abs(iterate.values[row] - rows.upper[row])
        infeasibility += miss / rows.unit[row]
        penalty += miss * line.row_weight[row]
        worst = max(worst, rank(miss / rows.unit[row]))

    # One logarithm serves many slacks.
    product, logarithm = 1.0, 0.0
    root = math.sqrt(line.mu)
    for pair in range(len(barrier.slack)):
        worst = max(worst, rank(0.3 * (barrier.slack[pair] * barrier.dual[pair] - line.mu) / root))
        product *= barrier.slack[pair]
        if not 1e-100 < product < 1e100:
            product, logarithm = 1.0, logarithm + math.log(product)
    line.objective = objective - line.mu * (logarithm + math.log(product))
    line.infeasibility, line.penalty, line.error = infeasibility, penalty, magnitude(worst)


@brief
def begin_line(line: Line, fraction: float) -> float:
    """Remember the iterate, and return the length of the step that leaves `fraction` of some slack, or 1."""
    barrier, rows = line.barrier, line.barrier.rows
    iterate = barrier.iterate
    sides = len(barrier.row)
    first_l1 = 2 * sides - len(barrier.slack)
    copy(line.point, iterate.point)
    copy(line.multipliers, iterate.multipliers)
    copy(line.slack, barrier.slack)
    copy(line.dual, barrier.dual)
    slope = dot(iterate.curved, barrier.step) + dot(line.program.gradient, barrier.step)
    primal = dual = 0
    for pair in range(len(barrier.slack)):
        shrinkage = -barrier.slack_step[pair] / barrier.slack[pair]
        slope += line.mu * shrinkage
        if not (pair < first_l1 and rows.soft[barrier.row[pair]] > 0.0):  # `assess` chooses those anew
            primal = max(primal, rank(max(shrinkage, 0.0)))
        dual = max(dual, rank(max(-barrier.dual_step[pair] / barrier.dual[pair], 0.0)))
    for side in range(sides):
        row = barrier.row[side]
        if side >= first_l1:
            pair = sides + side - first_l1
            slope += (rows.soft_l1[row] + rows.soft[row] * barrier.slack[pair]) * barrier.slack_step[pair]
        elif rows.soft[row] > 0.0:
            violation = barrier.slack[side] - _gap(barrier, side)
            slope += violation * (barrier.dual[side] + barrier.dual_step[side] - rows.soft[row] * violation)
    line.slope, line.dual_length = slope, min((1.0 - fraction) / magnitude(dual), 1.0)
    return min((1.0 - fraction) / magnitude(primal), 1.0)


@kernel
def set_penalty_weights(line: Line, length: float) -> None:
    """Weigh each state's and each row's mismatch by the multipliers after the step, as (5.14) of Deng's thesis does."""
    barrier, program = line.barrier, line.program
    n, nx = len(program.target), len(line.state_weight)
    costate = as_rows(line.point[n:], len(line.mismatch) + 1, nx)
    step = as_rows(barrier.step[n:], len(line.mismatch) + 1, nx)
    fill(line.state_weight, 0.0)
    for k in range(1, len(costate)):
        for i in range(nx):
            line.state_weight[i] = max(line.state_weight[i], abs(costate[k, i] + length * step[k, i]))
    floor = 1e-3 * largest_product(line.state_weight, program.unit) + math.sqrt(line.mu)
    for i in range(nx):
        line.state_weight[i] += floor * program.inverse_unit[i]
    for row in range(len(line.row_weight)):
        line.row_weight[row] = abs(line.multipliers[row] + length * barrier.multiplier_step[row])
        line.row_weight[row] += floor / barrier.rows.unit[row]


@brief
def move_along(line: Line, length: float) -> None:
    """Put the iterate at this length along the line. The duals go their own length, or nowhere if this one is zero."""
    barrier, iterate = line.barrier, line.barrier.iterate
    dual_length = line.dual_length if length else 0.0
    copy(iterate.point, line.point)
    copy(iterate.multipliers, line.multipliers)
    nx = len(line.state_weight)
    add_multiple(iterate.point[nx:], length, barrier.step[nx:])
    add_multiple(iterate.multipliers, length, barrier.multiplier_step)
    for pair in range(len(barrier.slack)):
        barrier.slack[pair] = slack = max(line.slack[pair] + length * barrier.slack_step[pair], 1e-3 * line.slack[pair])
        dual = line.dual[pair] + dual_length * barrier.dual_step[pair]
        barrier.dual[pair] = min(max(dual, line.mu / (_DRIFT * slack)), _DRIFT * line.mu / slack)
    gather_multipliers(barrier)
