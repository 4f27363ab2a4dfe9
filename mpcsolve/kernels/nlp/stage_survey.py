"""Notice a stage of a plan that is unlike those seen before, by numbers that do not depend on the states' units."""

import math

from mpcsolve.kernels.linalg.dense import fill, magnitude, rank
from mpcsolve.kernels.runtime.jit import brief, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Stack, Vector

TRACE, TRACE_OF_SQUARE, MOVE = range(3)


class Survey(Struct):
    jacobians: Stack  # of each stage's map, with the states' columns first; or empty
    point: Vector
    inverse_unit: Vector  # of the plant's states
    values: Matrix  # a row for each stage: the traces of the Jacobian and of its square, and the move in natural units
    least: Vector  # the range of each that is familiar
    most: Vector
    width: int
    first: int
    end: int
    heeds_moves: int = 0
    countdown: int = 0  # the calls before the ranges are forgotten


@routine
def _is_unfamiliar(survey: Survey, k: int) -> bool:
    n, values, is_unfamiliar = len(survey.inverse_unit), survey.values[k], False
    if len(survey.jacobians):
        A, trace, squares, crossed = survey.jacobians[k], 0.0, 0.0, 0.0
        for i in range(n):
            trace += A[i, i]
            squares += A[i, i] ** 2
            for j in range(i):
                crossed += A[i, j] * A[j, i]
        values[TRACE] = trace
        values[TRACE_OF_SQUARE] = squares + 2.0 * crossed
    if survey.heeds_moves:
        x, longest = survey.point[k * survey.width :], 0
        for i in range(n):
            longest = max(longest, rank((x[survey.width + i] - x[i]) * survey.inverse_unit[i]))
        values[MOVE] = magnitude(longest)
    for j in range(len(values)):
        is_unfamiliar |= (values[j] < survey.least[j]) | (values[j] > survey.most[j])
    return is_unfamiliar


@brief
def find_unfamiliar(survey: Survey, trusts_middle: bool) -> bool:
    """Whether a stage has a value out of its range. If so, all stages' values are set.

    With `trusts_middle`, familiar stages at both ends and in the centre vouch for those between.
    """
    first, last = survey.first, survey.end - 1
    survey.countdown -= 1
    if survey.countdown < 0:
        fill(survey.least, math.inf)
        fill(survey.most, -math.inf)
    if trusts_middle and first < last:
        centre = (first + last) // 2
        if not (_is_unfamiliar(survey, first) or _is_unfamiliar(survey, centre) or _is_unfamiliar(survey, last)):
            return False
    is_unfamiliar = False
    for k in range(first, survey.end):
        is_unfamiliar |= _is_unfamiliar(survey, k)
    return is_unfamiliar
