"""Newton steps on a guessed active set.

Each row is guessed to be inactive, held at a limit, or in the quadratic or the linear part of its penalty. In each
case its multiplier is an affine function of its value. A held row gets a large weight, and repeating the step removes
the error that a finite weight leaves (the method of multipliers).
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows, evaluate_rows, subtract_rows
from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.dense import add_multiple, copy
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector


class Guess(Struct):
    """After a step, a row's multiplier is y + shift + weight·Δvalue, kept between `least` and `most`."""

    rows: Rows
    iterate: Iterate
    weight: Vector
    shift: Vector
    least: Vector
    most: Vector
    change: Vector
    rhs: Vector
    step: Vector


@kernel
def guess_active_set(guess: Guess, caution: float, damping: float) -> bool:
    """Classify the rows and set the right-hand side. Return whether the weights changed.

    A row is active when its value, pushed outwards by `caution` times its multiplier, is past a limit.
    """
    rows = guess.rows
    changed = False
    for i in range(len(rows.lower)):
        y = guess.iterate.multipliers[i]
        value = guess.iterate.values[i]
        threshold = rows.soft_l1[i]
        soft = rows.soft[i]
        far = math.inf if soft > 0.0 else threshold
        if y == 0.0 and rows.lower[i] < value < rows.upper[i]:  # most rows, which are spared the divisions
            changed |= guess.weight[i] != 0.0
            guess.weight[i] = guess.shift[i] = 0.0
            guess.least[i], guess.most[i] = -far, 0.0
            continue
        variance = rows.unit[i] ** 2
        above = y + (value - rows.upper[i]) / (caution * variance)
        below = y + (value - rows.lower[i]) / (caution * variance)
        side, trial, limit = (1.0, above, rows.upper[i]) if above > 0.0 else (-1.0, -below, rows.lower[i])
        is_equality = rows.lower[i] == rows.upper[i]
        near = -math.inf if is_equality else 0.0
        if trial <= 0.0 and not is_equality:
            weight, shift = 0.0, -y
        elif trial <= threshold:
            weight = 1.0 / (damping * variance)
            shift = weight * (value - limit)
        elif soft > 0.0:
            weight = 1.0 / (damping * variance + 1.0 / soft)
            shift = weight * (value - limit - (y - side * threshold) / soft)
        else:
            weight, shift = 0.0, side * threshold - y
        changed = changed or weight != guess.weight[i]
        near = max(near, -far)
        guess.weight[i], guess.shift[i] = weight, shift
        guess.least[i], guess.most[i] = min(side * near, side * far), max(side * near, side * far)
    copy(guess.rhs, guess.iterate.residual)
    subtract_rows(rows, guess.shift, guess.rhs)
    return changed


@kernel
def take_polishing_step(guess: Guess) -> None:
    y = guess.iterate.multipliers
    add_multiple(guess.iterate.point, 1.0, guess.step)
    evaluate_rows(guess.rows, guess.step, guess.change)
    for i in range(len(y)):
        y[i] = min(max(y[i] + (guess.shift[i] + guess.weight[i] * guess.change[i]), guess.least[i]), guess.most[i])
