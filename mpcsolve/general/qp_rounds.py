"""Restate a quadratic program about a good answer, so that another round of the solver can finish it.

That gives back the digits that a far origin took, forgets multipliers that have drifted, reconciles constraints that
contradict each other in their last digits, and sets huge penalties aside.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve.general.qp_check import QPCheck
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.qp.general_residuals import EPSILON, SUM_ROUNDING, Residuals

_HUGE = 1e3  # a gradient so many times that of the cheaper variables is a penalty
_DRIFTED = 3.0  # multipliers so many times the gradient may be larger than they need be

LeastViolation = Callable[[QPData, Array], tuple[Array, Array]]


def about_the_answer(checker: QPCheck, is_stuck: bool) -> QPData:
    """Inequalities give way by their rounding. If the answer misses all constraints by no more, they move to it.

    If `is_stuck`, they also do if it misses them by less than the tolerance.
    """
    data = checker.data.about(checker.centre)
    n = len(checker.centre)
    found = checker.found
    up = np.maximum(-data.upper, 0.0)
    down = np.maximum(data.lower, 0.0)
    is_equality = data.lower == data.upper
    give = checker.allowed_violations(found.length if is_stuck else 1e-8 * found.level)
    if (up + down > give).any():
        up, down = np.zeros((2, len(up)))
    room = np.where(is_equality, 0.0, 2 * EPSILON * found.terms)
    room[:n] = 0.0
    lower, upper = data.lower - down + up * is_equality, data.upper + up - down * is_equality
    return replace(data, lower=lower - room, upper=upper + room)


def without_penalties(data: QPData, found: Residuals, least_violation: LeastViolation) -> tuple[QPData, Array]:
    """Hold the limits that bear a huge penalty as equalities, and take their multipliers out of the gradient.

    `data` is about the answer that was `found`. Also return those multipliers, to which the next round's must be added.
    """
    y = found.multipliers
    unit = found.unit
    n = len(data.q)
    settled = np.zeros(len(y))
    if not found.gradient_norm > _HUGE * found.dual_scale:
        return data, settled
    limit = np.where(y > 0, data.upper, data.lower)
    is_active = np.abs(limit) <= (1e-6 * found.length + 1e-13 * found.level) * unit
    is_equality = data.lower == data.upper
    heavy = max(10 * found.dual_scale, 1e-5 * found.gradient_norm)
    is_held = is_active & (np.abs(y) * unit > heavy)
    if np.abs(data.q * unit[:n])[~is_held[:n]].max(initial=0.0) <= _HUGE * found.dual_scale:
        # No slack is used, so its bound can bear the whole penalty, and no constraint needs a huge multiplier.
        is_held[:n] &= -data.q * y[:n] > 1e-3 * y[:n] ** 2
        is_held[n:] = False
        settled[:n] = -data.q * is_held[:n]
    else:
        if np.abs(y * unit).max() > _DRIFTED * found.gradient_norm:
            y = _least_multipliers(data, found, is_held | is_equality, least_violation)
            is_held &= np.abs(y) * unit > heavy
        settled = y * (is_held | is_equality)
    # Limits that depend on each other agree at the answer, but not each at its own rounding.
    limit[np.abs(limit) <= SUM_ROUNDING * found.terms + EPSILON * found.level * unit] = 0.0
    lower, upper = (np.where(is_held, limit, each) for each in (data.lower, data.upper))
    return replace(data, q=data.q + settled[:n] + settled[n:] @ data.C, lower=lower, upper=upper), settled


def _least_multipliers(data: QPData, found: Residuals, may_bear: Array, least_violation: LeastViolation) -> Array:
    """Small ones of the same signs that add up to the same. The rounding of larger ones would act as a cost."""
    n = len(data.q)
    unit = found.unit
    bearing = np.flatnonzero(may_bear)
    rows = sparse.vstack([sparse.eye_array(n), data.C], format="csr")[bearing]
    C = sparse.csr_array(sparse.diags_array(unit[:n]) @ rows.T @ sparse.diags_array(1 / unit[bearing]))
    shares = (found.multipliers * unit)[bearing] / found.gradient_norm
    sign = shares * (data.lower != data.upper)[bearing]
    total = C @ shares
    lower, upper = np.append(np.where(sign > 0, 0.0, -np.inf), total), np.append(np.where(sign < 0, 0.0, np.inf), total)
    count = len(bearing)
    y = np.zeros(len(unit))
    balance = QPData(sparse.csr_array((count, count)), np.zeros(count), C, lower, upper)
    y[bearing] = least_violation(balance, np.ones(count + n))[0] * found.gradient_norm / unit[bearing]
    return y
