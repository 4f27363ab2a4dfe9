"""The steps of a primal-dual interior-point method, on flat vectors.

Each finite limit of a row is a side, written  sign·value − limit − violation + slack = 0  with slack, dual >= 0.

- A hard side has no violation.
- A side with only a quadratic penalty has violation = dual / soft.
- A side with an l1 penalty has its violation as a second slack, whose dual makes up soft·violation + soft_l1.

Eliminating these gives every side  Δdual = weight·(sign·Δvalue + shift),  so the Newton system sees one weight per
row. An equality row is treated likewise, with a large fixed weight. `damping` is a proximal term on the duals: it caps
the weights and does not move the solution.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Sides, evaluate_rows, subtract_rows
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, TINY, Iterate, Program
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest_product, magnitude, rank
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.views import Vector

# An equality's weight never falls, so it is damped more than the cap on the others.
EQUALITY_DAMPING = 1e3


class Barrier(Sides):
    iterate: Iterate

    # One entry for each side. Those with an l1 penalty come last.
    compliance: Vector  # Δviolation / Δdual
    primal_residual: Vector  # of the side's equation
    weight: Vector
    shift: Vector

    # One entry for each side, then one for each violation of an l1 side.
    slack: Vector
    dual: Vector
    slack_step: Vector
    dual_step: Vector
    complementarity: Vector  # the residual of slack·dual = σμ

    # One entry for each row.
    row_weight: Vector
    row_work: Vector
    multiplier_step: Vector

    rhs: Vector
    step: Vector
    damping: float = 0.0
    distance: float = 0.0  # the worst violation at any start of this solve, in units; zero before the first


@inline
def _violation_residual(barrier: Barrier, side: int, pair: int) -> float:
    """What Δdual must exceed before the violation of an l1 side grows."""
    rows = barrier.rows
    row = barrier.row[side]
    violation = barrier.slack[pair]
    stationarity = rows.soft[row] * violation + rows.soft_l1[row] - barrier.dual[side] - barrier.dual[pair]
    return stationarity + barrier.complementarity[pair] / violation


@inline
def gather_multipliers(barrier: Barrier) -> None:
    y = barrier.iterate.multipliers
    for side in range(len(barrier.row)):
        y[barrier.row[side]] = 0.0
    for side in range(len(barrier.row)):
        y[barrier.row[side]] += barrier.sign[side] * barrier.dual[side]


@kernel
def growth(program: Program, iterate: Iterate) -> float:
    """The size of the iterate over that of the problem's data."""
    n = len(program.target)
    data = largest_product(program.rhs[:n], program.unit) + largest_product(program.rhs[n:], program.inverse_unit[n:])
    return iterate.level / (data + TINY)


@kernel
def start_barrier(barrier: Barrier, mu_factor: float) -> None:
    """Choose slacks and duals with equal products: `mu_factor` times the square of the worst violation in units."""
    rows = barrier.rows
    values = barrier.iterate.values
    sides = len(barrier.row)
    least = 1e-6 * max(barrier.iterate.extent, barrier.iterate.gradient_norm) + 100.0 * ROUNDING * barrier.iterate.level
    distance = barrier.distance if barrier.distance else least + TINY
    for i in range(len(values)):
        distance = max(distance, max(values[i] - rows.upper[i], rows.lower[i] - values[i]) / rows.unit[i])
    barrier.distance = distance
    product = mu_factor * distance**2
    first_l1 = 2 * sides - len(barrier.slack)
    for side in range(sides):
        row = barrier.row[side]
        barrier.unit[side] = rows.unit[row]
        margin = distance * rows.unit[row]
        dual = product / max(barrier.limit[side] - barrier.sign[side] * values[row], margin)
        if side >= first_l1:
            soft = rows.soft[row]
            pair = sides + side - first_l1
            dual = min(dual, 0.5 * (rows.soft_l1[row] + soft * margin))
            rest = rows.soft_l1[row] - dual  # the violation solves (soft·violation + rest)·violation = product
            root = math.sqrt(rest**2 + 4.0 * soft * product)
            barrier.slack[pair] = 2.0 * product / (root + rest) if rest > 0.0 else (root - rest) / (2.0 * soft)
            barrier.dual[pair] = product / barrier.slack[pair]
        barrier.dual[side], barrier.slack[side] = dual, product / dual
    gather_multipliers(barrier)


@kernel
def weigh_rows(barrier: Barrier) -> None:
    """Eliminate the slacks and duals, which leaves each row a weight in the KKT matrix."""
    rows = barrier.rows
    slack, dual = barrier.slack, barrier.dual
    damping = barrier.damping
    sides = len(barrier.row)
    first_l1 = 2 * sides - len(slack)
    for side in range(sides):
        value = barrier.iterate.values[barrier.row[side]]
        barrier.primal_residual[side] = barrier.sign[side] * value - barrier.limit[side]
    for side in range(first_l1):
        barrier.primal_residual[side] += slack[side] - barrier.compliance[side] * dual[side]
    for side in range(first_l1, sides):
        pair = sides + side - first_l1
        barrier.primal_residual[side] += slack[side] - slack[pair]
        barrier.compliance[side] = slack[pair] / (rows.soft[barrier.row[side]] * slack[pair] + dual[pair])
    for side in range(sides):
        compliance = barrier.compliance[side] + damping * barrier.unit[side] ** 2
        barrier.weight[side] = dual[side] / (slack[side] + compliance * dual[side])

    fill(barrier.row_weight, 0.0)
    for side in range(sides):
        barrier.row_weight[barrier.row[side]] += barrier.weight[side]
    for i in range(len(barrier.equalities)):
        row = barrier.equalities[i]
        barrier.row_weight[row] = 1.0 / (EQUALITY_DAMPING * damping * rows.unit[row] ** 2)


@kernel
def assemble_rhs(barrier: Barrier, target_mu: float, second_order: float) -> None:
    """Set the right-hand side of the step towards slack·dual = target_mu, with a share of Mehrotra's correction."""
    slack, dual = barrier.slack, barrier.dual
    row_rhs = barrier.row_work
    sides = len(barrier.row)
    first_l1 = 2 * sides - len(slack)
    for pair in range(len(slack)):
        correction = second_order * barrier.slack_step[pair] * barrier.dual_step[pair] if second_order else 0.0
        barrier.complementarity[pair] = slack[pair] * dual[pair] - target_mu + correction
    for side in range(sides):
        barrier.shift[side] = barrier.primal_residual[side] - barrier.complementarity[side] / dual[side]
    for side in range(first_l1, sides):
        barrier.shift[side] += barrier.compliance[side] * _violation_residual(barrier, side, sides + side - first_l1)

    fill(row_rhs, 0.0)
    for side in range(sides):
        row_rhs[barrier.row[side]] += barrier.sign[side] * barrier.weight[side] * barrier.shift[side]
    for i in range(len(barrier.equalities)):
        row = barrier.equalities[i]
        row_rhs[row] = barrier.row_weight[row] * (barrier.iterate.values[row] - barrier.rows.upper[row])
    copy(barrier.rhs, barrier.iterate.residual)
    subtract_rows(barrier.rows, row_rhs, barrier.rhs)


@kernel
def complete_step(barrier: Barrier) -> float:
    """Recover the steps of slacks and duals from the Newton step. Return the length at which the first hits zero."""
    slack, dual = barrier.slack, barrier.dual
    slack_step, dual_step = barrier.slack_step, barrier.dual_step
    change = barrier.multiplier_step
    sides = len(barrier.row)
    first_l1 = 2 * sides - len(slack)
    evaluate_rows(barrier.rows, barrier.step, change)
    for side in range(sides):
        dual_step[side] = barrier.weight[side] * (barrier.sign[side] * change[barrier.row[side]] + barrier.shift[side])
    for side in range(sides):
        slack_step[side] = -(barrier.complementarity[side] + slack[side] * dual_step[side]) / dual[side]
    for side in range(first_l1, sides):
        pair = sides + side - first_l1
        slack_step[pair] = barrier.compliance[side] * (dual_step[side] - _violation_residual(barrier, side, pair))
        dual_step[pair] = -(barrier.complementarity[pair] + dual[pair] * slack_step[pair]) / slack[pair]
    for row in range(len(change)):
        change[row] = barrier.row_work[row] + barrier.row_weight[row] * change[row]

    fastest = 0
    for pair in range(len(slack)):
        fastest = max(fastest, rank(max(-slack_step[pair] / slack[pair], -dual_step[pair] / dual[pair], 0.0)))
    return 1.0 / magnitude(fastest) if math.isfinite(largest_product(change, barrier.rows.unit)) else math.nan


@kernel
def duality_measure(barrier: Barrier, length: float) -> float:
    """μ, the mean of slack·dual, after a step of this length."""
    total = 0.0
    pairs = len(barrier.slack)
    for pair in range(pairs):
        slack, dual = barrier.slack[pair], barrier.dual[pair]
        if length:
            slack, dual = slack + length * barrier.slack_step[pair], dual + length * barrier.dual_step[pair]
        total += slack * dual
    return total / max(pairs, 1)


@kernel
def take_step(barrier: Barrier, length: float) -> None:
    add_multiple(barrier.iterate.point, length, barrier.step)
    add_multiple(barrier.slack, length, barrier.slack_step)
    add_multiple(barrier.dual, length, barrier.dual_step)
    add_multiple(barrier.iterate.multipliers, length, barrier.multiplier_step)
    gather_multipliers(barrier)
