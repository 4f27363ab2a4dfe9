"""The steps of a primal barrier method with damping, on flat vectors.

Each finite limit of a row is a side,  sign·value − limit − violation + slack = 0,  and −ρ log slack is added to the
cost. Only a soft side has a violation, which has its penalty and a barrier of its own. The barriers' Hessians are
divided by β. Eliminating both variables leaves the side a multiplier of  weight·(sign·Δvalue + shift).

Where no starting point inside a hard limit is found, the slack is positive all the same, and the steps remove the
residual. An equality has no inside, and gets the method of multipliers.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Sides, evaluate_rows, row_value, subtract_rows
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, TINY, Iterate, Program
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest_product, magnitude, rank
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.views import Vector

# No step takes a slack below this share of what it was.
_TAU = 0.1
_PROJECTIONS = 40


class PrimalBarrier(Sides):
    program: Program
    iterate: Iterate
    is_input: Vector  # one for each input, and zero for each state

    # One entry for each side.
    slack: Vector
    slack_step: Vector
    primal_residual: Vector
    weight: Vector
    shift: Vector
    dual: Vector

    # One entry for each soft side. Those come first.
    soft: Vector
    soft_l1: Vector
    violation: Vector
    violation_step: Vector
    compliance: Vector  # Δviolation / Δdual
    penalty_gradient: Vector  # the dual at which the violation stays

    # One entry for each row.
    row_weight: Vector  # those of the equalities are fixed
    row_work: Vector

    rhs: Vector
    step: Vector
    beta: float
    scale: float = 0.0  # how far the start is from the targets, the dynamics and the limits, in units
    input_change: float = 0.0  # the Euclidean length of the last step's inputs
    change: float = 0.0  # its largest entry in units, over `scale`


@kernel
def measure_start(barrier: PrimalBarrier) -> float:
    """Find and return the `scale` of the iterate, which has just been checked."""
    program = barrier.program
    iterate = barrier.iterate
    rows = barrier.rows
    n = len(barrier.is_input)
    scale = largest_product(iterate.residual[:n], program.unit)
    scale = max(scale, largest_product(iterate.residual[n:], program.inverse_unit[n:]))
    for i in range(len(iterate.values)):
        scale = max(scale, max(iterate.values[i] - rows.upper[i], rows.lower[i] - iterate.values[i]) / rows.unit[i])
    barrier.scale = scale + 1e-8 * iterate.extent + 100.0 * ROUNDING * iterate.level + TINY
    return barrier.scale


@inline
def _project(barrier: PrimalBarrier, row: int, change: float, first_free: int) -> None:
    """Change a row's value by the shortest move in units."""
    rows = barrier.rows
    unit = barrier.program.unit
    total = 0.0
    first = rows.start[row]
    while first < rows.start[row + 1] and rows.column[first] < first_free:
        first += 1
    for entry in range(first, rows.start[row + 1]):
        total += (rows.coefficient[entry] * unit[rows.column[entry]]) ** 2
    for entry in range(first, rows.start[row + 1]):
        barrier.iterate.point[rows.column[entry]] += (
            change * rows.coefficient[entry] * unit[rows.column[entry]] ** 2 / total
        )


@kernel
def move_inside(barrier: PrimalBarrier, first_free: int) -> None:
    """Project the variables from `first_free` on into each limit in turn, until all hold strictly.

    The room that a projection leaves shrinks with each round, since the limits together may not have that much.
    """
    rows = barrier.rows
    share = 1.0
    for _ in range(_PROJECTIONS):
        is_inside = True
        share = 0.7 * share
        for side in range(len(barrier.row)):
            row = barrier.row[side]
            sign = barrier.sign[side]
            margin = share * min(0.1 * barrier.scale * barrier.unit[side], 0.4 * (rows.upper[row] - rows.lower[row]))
            room = barrier.limit[side] - sign * row_value(rows, row, barrier.iterate.point)
            if room < 1e-3 * margin:
                _project(barrier, row, sign * (room - margin), first_free)
                is_inside = False
        if is_inside:
            break
    evaluate_rows(rows, barrier.iterate.point, barrier.iterate.values)


@kernel
def start_inside(barrier: PrimalBarrier, rho: float) -> None:
    """Give every side a positive slack, and every soft side a positive violation."""
    rows = barrier.rows
    for side in range(len(barrier.row)):
        row = barrier.row[side]
        room = barrier.limit[side] - barrier.sign[side] * barrier.iterate.values[row]
        if side < len(barrier.soft):
            soft, soft_l1 = barrier.soft[side], barrier.soft_l1[side]
            margin = 2.0 * rho / (soft_l1 + math.sqrt(soft_l1**2 + 4.0 * soft * rho))
            barrier.violation[side] = max(-room, 0.0) + margin
            barrier.slack[side] = max(room, 0.0) + margin
        else:
            margin = min(math.sqrt(rho) * barrier.unit[side], 0.5 * (rows.upper[row] - rows.lower[row]))
            barrier.slack[side] = room if room > 0.01 * margin else max(margin, -room)


@kernel
def linearise(barrier: PrimalBarrier, rho: float) -> None:
    """Set the weights and the right-hand side of the Newton system. The iterate's products must be up to date."""
    program = barrier.program
    iterate = barrier.iterate
    rows = barrier.rows
    row_rhs = barrier.row_work
    sides = len(barrier.row)
    n = len(barrier.is_input)
    beta_over_rho = barrier.beta / rho
    evaluate_rows(rows, iterate.point, iterate.values)
    for side in range(sides):
        barrier.primal_residual[side] = barrier.sign[side] * iterate.values[barrier.row[side]] - barrier.limit[side]
    for side in range(sides):
        slack = barrier.slack[side]
        barrier.primal_residual[side] += slack
        barrier.weight[side] = beta_over_rho * slack * slack
        barrier.shift[side] = barrier.primal_residual[side] + barrier.beta * slack
    for side in range(len(barrier.soft)):
        violation = barrier.violation[side]
        soft = barrier.soft[side]
        inverse = 1.0 / violation
        barrier.compliance[side] = compliance = beta_over_rho / (beta_over_rho * soft + inverse * inverse)
        barrier.penalty_gradient[side] = penalty_gradient = soft * violation + barrier.soft_l1[side] - rho * inverse
        barrier.primal_residual[side] -= violation
        barrier.weight[side] += compliance
        barrier.shift[side] += compliance * penalty_gradient - violation
    for side in range(sides):
        barrier.weight[side] = 1.0 / barrier.weight[side]

    fill(row_rhs, 0.0)
    for side in range(sides):
        barrier.row_weight[barrier.row[side]] = 0.0
    for side in range(sides):
        barrier.row_weight[barrier.row[side]] += barrier.weight[side]
        row_rhs[barrier.row[side]] += barrier.sign[side] * barrier.weight[side] * barrier.shift[side]
    for i in range(len(barrier.equalities)):
        row = barrier.equalities[i]
        row_rhs[row] = iterate.multipliers[row] + barrier.row_weight[row] * (iterate.values[row] - rows.upper[row])
    for i in range(n):
        barrier.rhs[i] = -iterate.curved[i] - program.gradient[i]
    for i in range(n, len(barrier.rhs)):
        barrier.rhs[i] = program.rhs[i] - iterate.coupled[i]
    subtract_rows(rows, row_rhs, barrier.rhs)


@inline
def _fastest_fall(values: Vector, steps: Vector) -> int:
    top = 0
    for i in range(len(values)):
        top = max(top, rank(max(-steps[i] / values[i], 0.0)))
    return top


@kernel
def take_damped_step(barrier: PrimalBarrier, alpha: float) -> float:
    """Take `step`, which has been damped by alpha, as far as the fraction to the boundary allows. Return that share."""
    iterate = barrier.iterate
    change = barrier.row_work
    n = len(barrier.is_input)
    evaluate_rows(barrier.rows, barrier.step, change)
    for side in range(len(barrier.row)):
        barrier.slack_step[side] = barrier.sign[side] * change[barrier.row[side]]
    for side in range(len(barrier.row)):
        barrier.dual[side] = barrier.weight[side] * (barrier.slack_step[side] / alpha + barrier.shift[side])
        barrier.slack_step[side] = -barrier.slack_step[side] - alpha * barrier.primal_residual[side]
    for side in range(len(barrier.soft)):
        barrier.violation_step[side] = (
            alpha * barrier.compliance[side] * (barrier.dual[side] - barrier.penalty_gradient[side])
        )
        barrier.slack_step[side] += barrier.violation_step[side]
    fall = max(
        _fastest_fall(barrier.slack, barrier.slack_step), _fastest_fall(barrier.violation, barrier.violation_step)
    )
    length = min(1.0, (1.0 - _TAU) / magnitude(fall))

    add_multiple(iterate.point[:n], length, barrier.step)
    add_multiple(barrier.slack, length, barrier.slack_step)
    add_multiple(barrier.violation, length, barrier.violation_step)
    squares = 0.0
    worst = largest_product(barrier.step[:n], barrier.program.inverse_unit)
    for i in range(len(barrier.equalities)):
        row = barrier.equalities[i]
        missing = alpha * (iterate.values[row] - barrier.rows.upper[row]) + change[row]
        iterate.multipliers[row] += length * barrier.row_weight[row] * missing
        worst = max(worst, abs(missing) / barrier.rows.unit[row])
    for i in range(n):
        squares += barrier.is_input[i] * barrier.step[i] ** 2
    barrier.input_change = math.sqrt(squares)
    barrier.change = worst / barrier.scale
    return length


@kernel
def report_multipliers(barrier: PrimalBarrier) -> None:
    """Complete the iterate with the multipliers that the last step implied."""
    y = barrier.iterate.multipliers
    n = len(barrier.is_input)
    copy(barrier.iterate.point[n:], barrier.step[n:])
    for side in range(len(barrier.row)):
        y[barrier.row[side]] = 0.0
    for side in range(len(barrier.row)):
        is_capped = side < len(barrier.soft) and barrier.soft[side] == 0.0
        most = barrier.soft_l1[side] if is_capped else math.inf
        y[barrier.row[side]] += barrier.sign[side] * min(max(barrier.dual[side], 0.0), most)
