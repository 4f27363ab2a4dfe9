"""What a step's prices and limits say of the scale of its problem; see `solvers.price_units`."""

import math

from mpcsolve.kernels.kkt.inequality_rows import row_value
from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.linalg.dense import copy, largest_product, magnitude, rank
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

# People write such a limit for none.
_NO_LIMIT = 1e19


class PriceScale(Struct):
    program: Program
    size: Vector  # of each variable, in the proportions that the limits and the dynamics suggest
    row_size: Vector
    defines: Indices  # the places of the states, stage by stage
    input_bound: Indices  # for each input with a hard bound, that row; otherwise -1
    initial_rhs: Vector
    centre: Vector  # a point near the limits, wherever the origin is
    breadth: float = 0.0  # how many times their sizes the signals can move; zero if no row has two limits
    steepest: float = 0.0  # the largest price of one size


@inline
def _place_centre(scale: PriceScale) -> None:
    """The states stay as they are, and the inputs are as near to their targets as their bounds allow."""
    rows = scale.program.rows
    centre = scale.centre
    copy(centre, scale.program.target)
    nx = len(scale.initial_rhs)
    for first in range(0, len(scale.defines), nx):
        for j in range(nx):
            centre[scale.defines[first + j]] = -scale.initial_rhs[j]
    for i in range(len(scale.input_bound)):
        row = scale.input_bound[i]
        if row >= 0:
            centre[i] = min(max(centre[i], rows.lower[row]), rows.upper[row])


@inline
def _mean_width(scale: PriceScale) -> float:
    """About the geometric mean of the rows' widths. One that is wider than usual binds nothing, and counts as usual."""
    rows = scale.program.rows
    narrowest = math.inf
    for i in range(len(rows.lower)):
        width = rows.upper[i] - rows.lower[i]
        if 0.0 < width < _NO_LIMIT:
            narrowest = min(narrowest, width / scale.row_size[i])
    if narrowest == math.inf:
        return 0.0
    total = count = 0
    for i in range(len(rows.lower)):
        width = rows.upper[i] - rows.lower[i]
        if 0.0 < width < _NO_LIMIT:
            total += rank(min(width / scale.row_size[i], max(narrowest, 1.0))) >> 32  # linear in the logarithm
            count += 1
    return magnitude(total // count << 32)


@kernel
def survey_prices(scale: PriceScale) -> None:
    _place_centre(scale)
    scale.breadth = _mean_width(scale)
    scale.steepest = largest_product(scale.program.gradient, scale.size)


@kernel
def distance_to_limits(scale: PriceScale) -> tuple[float, float]:
    """How far the centre is beyond any limit, and how far within the nearest that it does not touch. In sizes."""
    rows = scale.program.rows
    beyond, within = 0.0, math.inf
    for i in range(len(rows.lower)):
        value = row_value(rows, i, scale.centre)
        excess = max(value - rows.upper[i], rows.lower[i] - value) / scale.row_size[i]
        beyond = max(beyond, excess)
        if excess < 0.0:
            within = min(within, -excess)
    return beyond, within


@kernel
def is_unbalanced(program: Program, iterate: Iterate, share: float) -> bool:
    """Whether the residual of stationarity exceeds this share of the smallest price, in units."""
    n = len(program.gradient)
    residual = largest_product(iterate.residual[:n], program.unit)
    count = 0
    for i in range(n):
        count += (program.gradient[i] != 0.0) & (share * abs(program.gradient[i]) * program.unit[i] < residual)
    return count > 0
