"""Measure an answer (x, y) to the general quadratic program  min ½ xᵀP x + qᵀx  with  lower <= (x, C x) <= upper.

The absolute residuals are in the user's units. The relative ones depend neither on those nor on the origin: they are
in natural units, over a `length` and a `dual_scale` that are differences. Their rounding is taken off first.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.linalg.dense import fill
from mpcsolve.kernels.qp.sparse_products import Sparse
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# The rounding of one number, and of a sum beside its terms.
EPSILON, SUM_ROUNDING = 1.1e-16, 2e-15
# Where the absolute tolerance is out of reach, a residual may be this share of its terms.
PRIMAL_SHARE, DUAL_SHARE = 2e-14, 1e-9
_TINY = 1e-300
# The multipliers or x may run off until any residual passes for rounding. So terms count only up to these multiples of
# the gradient. The larger serve once all else has failed.
_MOST_TERMS, _MOST_MULTIPLIERS, _MOST_GRADIENTS = 1e4, 1e9, 1e11
_NOTICEABLE = 1e-4  # of the cost's change across the length
_MARGIN = 1e2  # of `dual_scale` over the least gradient
_MOST_DRIFT = 10.0  # multipliers up to this multiple of the gradient may be needed to balance it
_FINEST = 1e-14  # a distance, over the size of x, that double precision just resolves


class Residuals(Struct):
    matrices: Sparse
    q: Vector
    curvature: Vector  # the diagonal of P, in natural units
    x: Vector
    gradient: Vector  # P x + q
    stationarity: Vector  # the gradient of the Lagrangian
    gradient_terms: Vector  # |P| |x| + |q|
    multiplier_terms: Vector

    # One entry for each variable, then for each constraint.
    lower: Vector
    upper: Vector
    unit: Vector
    multipliers: Vector
    values: Vector
    terms: Vector

    tol: float = 0.0
    relative_tol: float = 0.0
    least_level: float = 0.0
    largest_curvature: float = 0.0
    largest_q: float = 0.0

    # The scales, in natural units.
    level: float = 0.0  # the size of x
    gradient_norm: float = 0.0
    hessian_terms: float = 0.0  # the size of the terms of P x
    length: float = 0.0  # the typical distance to the limits that are not active
    dual_scale: float = 0.0  # the gradient of the cheaper variables, so that a huge penalty hides no other error
    fine_dual_scale: float = 0.0  # the same, if the length were as small as it could be

    # In the user's units: each residual, the size of its terms, and the residual over what those would excuse.
    primal: float = 0.0
    dual: float = 0.0
    gap: float = 0.0
    primal_terms: float = 0.0
    dual_terms: float = 0.0
    gap_terms: float = 0.0
    gap_noise: float = 0.0  # the rounding of the terms that have a multiplier
    excused_primal: float = 0.0
    excused_dual: float = 0.0
    excused_gap: float = 0.0

    # In natural units.
    violation: float = 0.0
    dual_infeasibility: float = 0.0
    complementarity: float = 0.0

    # Relative, over `relative_tol`.
    primal_error: float = 0.0
    dual_error: float = 0.0
    lenient_dual_error: float = 0.0
    gap_error: float = 0.0
    unresolved: float = 0.0  # at most one if the answer is right even on the finest scale that its digits allow
    x_error: float = 0.0  # how far x may be off, over `length`; at a barely active limit, the root of the gap


@kernel
def read_answer(work: Residuals, program: Program, iterate: Iterate, centre: Vector, settled: Vector) -> None:
    """From the slack form about `centre`, whose multipliers add to the `settled` ones.

    Those of C x are its λ, where their signs are right.
    """
    rows = program.rows
    n = len(work.x)
    size = len(work.multipliers)
    for j in range(n):
        work.x[j] = centre[j] + iterate.point[j]
    fill(work.multipliers, 0.0)
    for row in range(len(rows.lower)):
        j = rows.column[row]
        y = settled[j] + (iterate.multipliers[row] if j < n else iterate.point[size + j - n])
        if abs(work.upper[j] if y > 0.0 else work.lower[j]) != math.inf:
            work.multipliers[j] = y


@routine
def _sum_terms(work: Residuals) -> None:
    P = work.matrices.hessian
    C = work.matrices.links
    x = work.x
    y = work.multipliers
    n = len(work.x)
    for j in range(n):
        total, terms = work.q[j], abs(work.q[j])
        for at in range(P.start[j], P.start[j + 1]):
            total += P.entry[at] * x[P.column[at]]
            terms += abs(P.entry[at] * x[P.column[at]])
        work.gradient[j] = total
        work.gradient_terms[j] = terms
        work.stationarity[j] = total + y[j]
        work.multiplier_terms[j] = abs(y[j])
        work.values[j] = x[j]
        work.terms[j] = abs(x[j])
    for i in range(n, len(y)):
        total, terms = 0.0, 0.0
        for at in range(C.start[i - n], C.start[i - n + 1]):
            j = C.column[at]
            entry = C.entry[at]
            total += entry * x[j]
            terms += abs(entry * x[j])
            work.stationarity[j] += entry * y[i]
            work.multiplier_terms[j] += abs(entry * y[i])
        work.values[i] = total
        work.terms[i] = terms


@inline
def _dual_scale_at(work: Residuals, length: float) -> float:
    """A hundred times the least gradient that a variable with a cost has within this length, up to the largest now."""
    dual_scale = work.gradient_norm
    for j in range(len(work.x)):
        if work.q[j] != 0.0 or work.curvature[j] > 0.0:
            dual_scale = min(dual_scale, _MARGIN * (abs(work.gradient[j]) * work.unit[j] + work.curvature[j] * length))
    return dual_scale + _TINY


@inline
def _is_steeper(work: Residuals, i: int, steepest: float) -> bool:
    return i < len(work.x) and abs(work.gradient[i]) * work.unit[i] > steepest


@inline
def _newton_step(work: Residuals, steepest: float) -> float:
    """The typical one of those that the variables with curvature would take alone, were no limit in the way."""
    logarithms, count = 0.0, 0
    for j in range(len(work.x)):
        if work.curvature[j] > 0.0 and not _is_steeper(work, j, steepest):
            step = abs(work.gradient[j]) * work.unit[j] / work.curvature[j]
            if 1e-12 * work.level < step <= 10.0 * work.level:
                logarithms += math.log(step)
                count += 1
    return math.exp(logarithms / count) if count else 0.0


@inline
def _typical_room(work: Residuals, length: float, dual_scale: float, steepest: float) -> float:
    """Of the limits whose multiplier is a smaller share of `dual_scale` than their room is of `length`.

    Variables with a gradient above `steepest` have no say.
    """
    logarithms, count = 0.0, 0
    for i in range(len(work.values)):
        room = min(work.values[i] - work.lower[i], work.upper[i] - work.values[i]) / work.unit[i]
        # A limit far beyond x may stand for infinity, and says nothing of the length.
        is_telling = 1e-12 < room / work.level <= 10.0 and not _is_steeper(work, i, steepest)
        if is_telling and abs(work.multipliers[i]) * work.unit[i] <= room / length * dual_scale:
            logarithms += math.log(room)
            count += 1
    return math.exp(logarithms / count) if count else _newton_step(work, steepest)


@routine
def _find_scales(work: Residuals) -> None:
    level = work.least_level
    gradient_norm = 0.0
    hessian_terms = work.largest_curvature * work.least_level
    for j in range(len(work.x)):
        level = max(level, abs(work.x[j]) / work.unit[j])
        gradient_norm = max(gradient_norm, abs(work.gradient[j]) * work.unit[j])
        hessian_terms = max(hessian_terms, (work.gradient_terms[j] - abs(work.q[j])) * work.unit[j])
    work.level = level
    work.gradient_norm = gradient_norm
    work.hessian_terms = hessian_terms

    length = _typical_room(work, level, 1e-3 * max(gradient_norm, 1e-9 * hessian_terms), math.inf)
    work.length = min(max(length, 1e-9 * level), level)
    work.dual_scale = _dual_scale_at(work, work.length)
    # A slack under a huge penalty has a tiny unit. If it is used, it may have set the length alone.
    room = _typical_room(work, work.length, 1e-3 * work.dual_scale, 10.0 * work.dual_scale)
    if 0.0 < room < 1e-2 * work.length:
        work.length = max(room, 1e-9 * level)
        work.dual_scale = _dual_scale_at(work, work.length)
    work.fine_dual_scale = _dual_scale_at(work, min(work.length, 1e-8 * level))


@inline
def _noise_of_gradient(work: Residuals, noise: float, most: float) -> float:
    """Without a linear term the cost is bounded below, and x does not run off."""
    return min(noise, most * SUM_ROUNDING * max(work.largest_q, work.gradient_norm)) if work.largest_q > 0.0 else noise


@routine
def _measure_limits(work: Residuals) -> float:
    """Return their share of the duality gap."""
    multiplier_noise = _noise_of_gradient(work, SUM_ROUNDING * work.hessian_terms, _MOST_GRADIENTS)
    gap = worst = product = 0.0
    for i in range(len(work.values)):
        value = work.values[i]
        terms = work.terms[i]
        unit = work.unit[i]
        y = work.multipliers[i]
        size = work.level * unit
        noise = SUM_ROUNDING * terms + EPSILON * size
        violation = max(value - work.upper[i], work.lower[i] - value, 0.0)
        work.primal = max(work.primal, violation)
        work.primal_terms = max(work.primal_terms, terms)
        work.excused_primal = max(work.excused_primal, violation / max(work.tol, PRIMAL_SHARE * (terms + size)))
        work.violation = max(work.violation, violation / unit)
        worst = max(worst, (violation - noise) / unit)
        distance = violation
        if y != 0.0:
            slack = work.upper[i] - value if y > 0.0 else value - work.lower[i]
            gap += abs(y) * slack
            work.complementarity += abs(y * slack)
            work.gap_noise += abs(y) * noise
            multiplier = max(abs(y) * unit - multiplier_noise, 0.0)
            # Under a huge multiplier it is enough that the limit is near.
            product = max(product, min(multiplier, work.dual_scale) * (abs(slack) - noise) / unit)
            away = (abs(slack) - noise) / unit / work.length
            work.x_error = max(work.x_error, min(_MARGIN * multiplier / work.dual_scale, away))
            # Nearly dependent limits let huge multipliers turn rounding into cost, where small ones would do.
            noticeable_cost = _NOTICEABLE * work.length * work.gradient_norm + _TINY
            work.unresolved = max(work.unresolved, multiplier * noise / unit / noticeable_cost)
            if multiplier > work.relative_tol * work.fine_dual_scale:
                distance = abs(slack)
        work.unresolved = max(work.unresolved, distance / (noise + _FINEST * size))
    work.primal_error = worst / work.length / work.relative_tol
    work.gap_error = product / work.length / work.dual_scale / work.relative_tol
    return gap


@routine
def _measure_stationarity(work: Residuals) -> float:
    """Return its share of the duality gap."""
    gap = worst = worst_lenient = 0.0
    for j in range(len(work.x)):
        residual = abs(work.stationarity[j])
        unit = work.unit[j]
        gradient_terms = work.gradient_terms[j]
        multipliers = work.multiplier_terms[j]
        gap -= work.x[j] * work.stationarity[j]
        work.dual = max(work.dual, residual)
        work.dual_terms = max(work.dual_terms, gradient_terms + multipliers)
        work.gap_terms += gradient_terms * abs(work.x[j])
        work.gap_noise += SUM_ROUNDING * multipliers * abs(work.x[j])
        allowed = max(work.tol, DUAL_SHARE * (gradient_terms + multipliers + work.dual_scale / unit))
        work.excused_dual = max(work.excused_dual, residual / allowed)
        work.dual_infeasibility = max(work.dual_infeasibility, residual * unit)

        of_gradient = SUM_ROUNDING * gradient_terms * unit + EPSILON * work.hessian_terms
        noise = _noise_of_gradient(work, of_gradient, _MOST_TERMS)
        noise += SUM_ROUNDING * min(multipliers * unit, _MOST_TERMS * work.gradient_norm)
        worst = max(worst, residual * unit - noise)
        noise = _noise_of_gradient(work, of_gradient, _MOST_GRADIENTS)
        needed = min(multipliers * unit, _MOST_DRIFT * work.gradient_norm)
        unexplained = residual * unit - noise - 2.0 * EPSILON * needed
        work.x_error = max(work.x_error, _MARGIN * unexplained / work.dual_scale)
        noise += SUM_ROUNDING * min(multipliers * unit, _MOST_MULTIPLIERS * work.gradient_norm)
        worst_lenient = max(worst_lenient, residual * unit - noise)
    work.dual_error = worst / work.dual_scale / work.relative_tol
    work.lenient_dual_error = worst_lenient / work.dual_scale / work.relative_tol
    work.unresolved = max(work.unresolved, worst / work.fine_dual_scale / work.relative_tol)
    return gap


@kernel
def measure_answer(work: Residuals) -> bool:
    """Return whether the answer is finite. If not, the measures mean nothing."""
    work.primal = work.dual = work.primal_terms = work.dual_terms = work.gap_terms = work.gap_noise = 0.0
    work.excused_primal = work.excused_dual = work.unresolved = work.x_error = 0.0
    work.violation = work.dual_infeasibility = work.complementarity = 0.0
    _sum_terms(work)
    _find_scales(work)
    work.gap = abs(_measure_limits(work) + _measure_stationarity(work))
    allowed = DUAL_SHARE * (work.gap_terms + work.length * work.dual_scale) + work.gap_noise
    work.excused_gap = work.gap / max(work.tol, allowed)
    return math.isfinite(work.gap + work.gap_terms + work.primal_terms)
