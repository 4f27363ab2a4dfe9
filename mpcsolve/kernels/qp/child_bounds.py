"""What the dual solution of a node says about its children, before they are solved.

A child limits one more row. Raising that row's multiplier, with those of the working set following, raises the dual
cost along a parabola until one of them reaches the end of its segment. That gain is Driebeck's penalty, and if nothing
blocks the step it is the child's first step too.
"""

import math

from mpcsolve.kernels.linalg.cholesky import append, back_substitute, forward_substitute
from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.qp.relaxation_bounds import Relaxation, go_on_with
from mpcsolve.kernels.qp.working_set_search import choose_segment, least_pivot, mark_working
from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector

# The factor has the errors of its updates besides those of the Gram matrix.
_DRIFT = 8.0


class Probe(Struct):
    """Of one inactive row, at a node that has been solved."""

    relaxation: Relaxation
    substituted: Vector  # U⁻ᵀ m, for its column m of the Gram matrix
    direction: Vector  # how fast the working multipliers fall as its own rises
    pivot: float = 0.0  # how fast its value falls
    diagonal: float = 0.0  # how fast it would if no other multiplier followed
    most_rise: float = 0.0  # of its multiplier
    most_fall: float = 0.0
    pivot_error: float = 0.0
    value_error: float = 0.0


@routine
def probe_row(probe: Probe, row: int) -> None:
    relaxation = probe.relaxation
    search = relaxation.search
    size = search.factor.size
    column = search.gram[row]
    substituted, direction = probe.substituted[:size], probe.direction[:size]
    for i in range(size):
        substituted[i] = column[search.member[i]]
    forward_substitute(search.factor, substituted)
    pivot = column[row]
    for i in range(size):
        pivot -= substituted[i] ** 2
    copy(direction, substituted)
    back_substitute(search.factor, direction)
    most_rise = most_fall = math.inf
    length = search.response_size[row]
    terms = abs(relaxation.free[row])
    for i in range(size):
        member = search.member[i]
        speed = abs(direction[i])
        length += speed * search.response_size[member]
        terms += speed * (abs(relaxation.free[member]) + abs(search.aim[i]))
        y = search.iterate.multipliers[member]
        below, above = y - search.least[i], search.most[i] - y
        on_rise, on_fall = (below, above) if direction[i] > 0.0 else (above, below)
        if on_rise < most_rise * speed:
            most_rise = on_rise / speed
        if on_fall < most_fall * speed:
            most_fall = on_fall / speed
    probe.pivot = pivot
    probe.diagonal = column[row]
    probe.most_rise, probe.most_fall = most_rise, most_fall
    probe.pivot_error = _DRIFT * relaxation.accuracy * length**2
    probe.value_error = _DRIFT * relaxation.accuracy * (terms + length * (relaxation.size + search.withdrawn))
    relaxation.work += 2 * size**2


@inline
def least_gain(probe: Probe, change: float) -> float:
    """Of the dual cost, if the row's value has to change by so much."""
    slope = max(abs(change) - probe.value_error, 0.0)
    curvature = max(probe.pivot, 0.0) + probe.pivot_error
    step = min(slope / curvature, probe.most_fall if change > 0.0 else probe.most_rise)
    return max(step * (slope - 0.5 * curvature * step), 0.5 * slope**2 / (probe.diagonal + probe.pivot_error))


@routine
def enter_child(probe: Probe, row: int, change: float) -> None:
    """Begin the node whose limits ask for this change in the value of the row that was probed."""
    relaxation = probe.relaxation
    search = relaxation.search
    most = probe.most_fall if change > 0.0 else probe.most_rise
    if not (probe.pivot > least_pivot(search, row) and abs(change) < most * probe.pivot):
        go_on_with(relaxation, row)
        return
    y = search.iterate.multipliers
    step = -change / probe.pivot
    for i in range(search.factor.size):
        y[search.member[i]] -= step * probe.direction[i]
    choose_segment(search, row, step, search.factor.size)
    append(search.factor, probe.substituted, probe.pivot)
    mark_working(search, row)
    y[row] = step
    relaxation.rounds = 0
    relaxation.is_minimal = 1
