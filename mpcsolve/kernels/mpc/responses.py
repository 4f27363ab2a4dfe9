"""Record how well a solution of the KKT system without rows meets its conditions; see `fast_step` for the use."""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.linalg.dense import copy, fill, magnitude, rank
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector

# A response's line has these, and then its u₀.
RESIDUAL, SIZE, SPREAD, FIRST_INPUT = range(4)
EPSILON = 2.3e-16


class Unconstrained(Struct):
    """The optimum without rows, and with the parameter at zero."""

    program: Program
    regularization: Vector
    parameter: Vector  # those entries of `rhs`
    rhs: Vector
    point: Vector
    values: Vector  # of the rows
    revision: int = -1  # of the program that it is for
    is_zero: int = 1


class Responses(Struct):
    program: Program
    curved: Vector  # H (z − origin), with the target as the unconstrained solution's origin and zero as the others'
    coupled: Vector
    lines: Matrix  # the unconstrained solution's, those of x₀, and one for each column of the Gram matrix
    costates: Matrix  # λ₀ of the unconstrained solution and of the responses to x₀
    points: Matrix  # the whole responses of the lines after the first; empty unless they are small
    unconstrained_cost: float = 0.0  # beyond the `cost_at_target`
    cost_at_target: float = 0.0
    cost_terms: float = 0.0  # the size of what those two are the sums of
    slope: float = 0.0  # the largest entry of the linear term
    revision: int = -1  # of the program that the unconstrained solution is for
    magnification: float = 0.0  # of a row's terms over its own unit
    stiffness: float = 0.0  # the program's largest; infinite if a line says nothing of some signal, as it is not seen


@brief
def write_unconstrained_rhs(unconstrained: Unconstrained) -> None:
    """It is regularised about the target. About zero, the solution would depend on the origin."""
    program, rhs = unconstrained.program, unconstrained.rhs
    copy(rhs, program.rhs)
    fill(unconstrained.parameter, 0.0)
    for i in range(len(program.target)):
        rhs[i] += unconstrained.regularization[i] * program.target[i]


@inline
def _record_costs(responses: Responses, point: Vector) -> None:
    program = responses.program
    cost = 0.0
    at_target = program.constant
    terms = abs(program.constant)
    slope = 0
    for i in range(len(program.target)):
        deviation, linear = point[i] - program.target[i], program.gradient[i]
        cost += deviation * (0.5 * responses.curved[i] + linear)
        at_target += linear * program.target[i]
        terms += abs(deviation * responses.curved[i]) + abs(linear) * (abs(deviation) + abs(program.target[i]))
        # The spread leaves out the signals that are not seen, so it could not bound a linear term in them.
        slope = max(slope, rank(linear * program.unit[i] if program.is_seen[i] or linear == 0.0 else math.inf))
    responses.unconstrained_cost = cost
    responses.cost_at_target = at_target
    responses.cost_terms = terms
    responses.slope = magnitude(slope)


@brief
def record_response(responses: Responses, index: int, rhs: Vector, point: Vector) -> None:
    """Write the line of a point that should solve the Newton system for `rhs`, after its products have been taken."""
    program = responses.program
    line = responses.lines[index]
    coupled = responses.coupled
    nx = responses.costates.shape[1]
    n = len(program.target)
    unit = program.unit
    inverse = program.inverse_unit
    is_unconstrained = index == 0
    worst = size = 0
    spread = 0.0
    for i in range(n):
        deviation = point[i] - program.target[i] if is_unconstrained else point[i]
        entry = -program.gradient[i] if is_unconstrained else rhs[i]
        worst = max(worst, rank((entry - responses.curved[i] - coupled[i]) * unit[i]))
        size = max(size, rank(point[i] * inverse[i] * program.is_seen[i]))
        spread += abs(deviation) * inverse[i] * program.is_seen[i]
    for i in range(n, len(point)):
        worst = max(worst, rank((rhs[i] - coupled[i]) * inverse[i] * program.is_seen[i]))
        spread += abs(point[i]) * unit[i]
    line[RESIDUAL] = magnitude(worst) + EPSILON * magnitude(size)
    line[SIZE] = magnitude(size)
    line[SPREAD] = spread
    copy(line[FIRST_INPUT:], point[nx:])
    if index <= nx:
        copy(responses.costates[index], point[n:])
    if 0 < index <= len(responses.points):
        copy(responses.points[index - 1], point)
    if is_unconstrained:
        _record_costs(responses, point)
        line[RESIDUAL] += EPSILON * responses.slope
        responses.revision = program.revision
