"""Active-set Newton steps on the linearisation of a nonlinear program, and the warm start of the next sample."""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows, evaluate_rows, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Iterate, Program
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest_product, magnitude, rank
from mpcsolve.kernels.qp.polish_steps import Guess, guess_active_set
from mpcsolve.kernels.runtime.jit import brief
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

_FORETOLD = 0.2
# A held row ends off its limit by the damping times the change of its multiplier. With no more caution than damping,
# the next guess would count that change twice, and drop a row whose multiplier has merely halved.
_CAUTION = 1e4


class Travel(Struct):
    guess: Guess
    program: Program
    origin: Vector  # z where the program was linearised
    initial_rhs: Vector  # −x₀
    factored: Vector  # the rows' weights in the last step
    distance: float = 0.0  # from the origin, in units


@brief
def set_out(travel: Travel, damping: float) -> bool:
    """Guess the active set at a new linearisation, and return whether it is that of the last step.

    A row with a multiplier stays active if it moved a little.
    """
    copy(travel.origin, travel.guess.iterate.point)
    guess_active_set(travel.guess, 1.0, damping)
    is_same = True
    for i in range(len(travel.factored)):
        is_same &= travel.guess.weight[i] == travel.factored[i]
    return is_same


@brief
def move_on(travel: Travel, damping: float) -> float:
    """Take the step and guess again. Return how far the rows are from agreeing with the old guess, in units."""
    guess = travel.guess
    iterate = guess.iterate
    rows = guess.rows
    y = iterate.multipliers
    worst = 0
    copy(travel.factored, guess.weight)
    add_multiple(iterate.point, 1.0, guess.step)
    for i in range(len(travel.initial_rhs)):
        iterate.point[i] = -travel.initial_rhs[i]
    evaluate_rows(rows, guess.step, guess.change)
    add_multiple(iterate.values, 1.0, guess.change)
    fill(iterate.residual, 0.0)
    for i in range(len(y)):
        wanted = y[i] + (guess.shift[i] + guess.weight[i] * guess.change[i])
        y[i] = min(max(wanted, guess.least[i]), guess.most[i])
        if y[i] != wanted:
            subtract_row(rows, i, y[i] - wanted, iterate.residual)
            worst = max(worst, rank((y[i] - wanted) * rows.unit[i]))
    guess_active_set(guess, _CAUTION * damping, damping)
    for i in range(len(y)):
        worst = max(worst, rank(guess.shift[i] * rows.unit[i] / (1.0 + guess.weight[i] * rows.unit[i] ** 2)))
    moved = guess.step[: len(travel.origin)]
    for i in range(len(moved)):
        moved[i] = iterate.point[i] - travel.origin[i]
    travel.distance = largest_product(moved, travel.program.inverse_unit)
    return magnitude(worst) - ROUNDING * max(iterate.level, travel.program.least_level)


class Start(Struct):
    """A point to start a later solve from."""

    rows: Rows
    iterate: Iterate
    point: Vector
    previous: Vector  # the point before; or empty
    multipliers: Vector
    point_source: Indices  # where in the iterate each entry comes from, once the horizon has moved on by one sample
    row_source: Indices


@brief
def keep_start(start: Start) -> None:
    copy(start.previous, start.point)
    for i in range(len(start.point)):
        start.point[i] = start.iterate.point[start.point_source[i]]
    for i in range(len(start.multipliers)):
        start.multipliers[i] = start.iterate.multipliers[start.row_source[i]]


@brief
def load_multipliers(start: Start) -> None:
    """A side that has been lifted, or that has no limit at the stage to which it has moved, can bear none."""
    lower, upper = start.rows.lower, start.rows.upper
    kept, loaded = start.multipliers, start.iterate.multipliers
    for i in range(len(kept)):
        is_lifted = ((kept[i] > 0.0) & (upper[i] == math.inf)) | ((kept[i] < 0.0) & (lower[i] == -math.inf))
        loaded[i] = 0.0 if is_lifted else kept[i]


@brief
def load_start(start: Start) -> None:
    copy(start.iterate.point, start.point)
    load_multipliers(start)


@brief
def extrapolate(program: Program, point: Vector, last: Vector, before: Vector, initial_rhs: Vector) -> bool:
    """Continue the line through the last two plans, if that foretells the measured state far better than the last."""
    stay, go_on = 0, 0
    for i in range(len(initial_rhs)):
        change = -initial_rhs[i] - last[i]
        stay = max(stay, rank(change * program.inverse_unit[i]))
        go_on = max(go_on, rank((change - last[i] + before[i]) * program.inverse_unit[i]))
    if not magnitude(go_on) < _FORETOLD * magnitude(stay):
        return False
    for i in range(len(point)):
        point[i] = 2.0 * last[i] - before[i]
    for i in range(len(initial_rhs)):
        point[i] = -initial_rhs[i]
    return True
