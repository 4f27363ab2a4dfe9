"""What a step's prices and limits say of the scale of its problem; see `solvers.price_units`."""

import math

from mpcsolve.kernels.kkt.inequality_rows import row_value
from mpcsolve.kernels.kkt.kkt_conditions import TINY, Iterate, Program
from mpcsolve.kernels.linalg.dense import copy, largest_product, magnitude, rank
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

# People write such a limit for none.
NO_LIMIT = 1e19
# A band keeps the width that it was built with until that is wrong by this factor.
_DRIFT = 64.0
# A plan that stays within this share of a band is not on the scale of its width.
LOOSE = 1e-3
# A multiplier of this share of the gradient holds its row in full.
_FIRM = 1e-2


class PriceScale(Struct):
    program: Program
    size: Vector  # of each variable, in the proportions that the limits and the dynamics suggest
    row_size: Vector
    band_of: Indices  # each row's band, which has the rows of one signal at successive stages
    built_width: Vector  # of each band, when the problem was built
    width: Vector  # at this step
    is_set_aside: Indices  # for each band, whether a plan has shown that it is far wider than its signal
    is_loose: Indices  # the same, by the last plan alone
    travel: Vector  # of each band's signal in that plan
    lowest: Vector  # scratch, for each band
    farthest: Vector  # the longest travel in any solution
    tally: Indices  # scratch, three for each band
    rows_revision: int = -1  # that the widths are for
    has_other_widths: int = 0  # whether they have changed since the sizes were found
    defines: Indices  # the places of the states, stage by stage
    input_bound: Indices  # for each input with a hard bound, that row; otherwise -1
    initial_rhs: Vector
    centre: Vector  # a point near the limits, wherever the origin is
    breadth: float = 0.0  # how many times their sizes the signals can move; zero if no row has two limits
    steepest: float = 0.0  # the largest price of one size


@inline
def _width(scale: PriceScale, i: int) -> float:
    lower, upper = scale.program.rows.lower[i], scale.program.rows.upper[i]
    return upper - lower if max(-lower, upper) < NO_LIMIT else math.inf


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
def _measure_bands(scale: PriceScale) -> None:
    """A width is about the geometric mean over the stages, rounded to a power of 16. Equal limits say nothing."""
    rows = scale.program.rows
    count = len(scale.width)
    total, n_bands, n_open = scale.tally[:count], scale.tally[count : 2 * count], scale.tally[2 * count :]
    for i in range(len(scale.tally)):
        scale.tally[i] = 0
    for i in range(len(rows.lower)):
        width = _width(scale, i)
        band = scale.band_of[i]
        n_open[band] += width == math.inf
        if 0.0 < width < math.inf:
            total[band] += rank(width) >> 32  # linear in the logarithm
            n_bands[band] += 1
    for band in range(count):
        width = built = scale.built_width[band]
        if n_bands[band]:
            mean = magnitude(total[band] // n_bands[band] << 32)
            if not built / _DRIFT < mean < built * _DRIFT:
                width = magnitude(((rank(mean) >> 54) << 54) + (2 << 52))
        elif n_open[band]:
            width = math.inf
        scale.has_other_widths |= width != scale.width[band]
        scale.width[band] = width


@inline
def _mean_width(scale: PriceScale) -> float:
    """About the geometric mean of the rows' widths. One that is wider than usual binds nothing, and counts as usual."""
    rows = scale.program.rows
    narrowest = math.inf
    for i in range(len(rows.lower)):
        width = _width(scale, i)
        if 0.0 < width < math.inf and not scale.is_set_aside[scale.band_of[i]]:
            narrowest = min(narrowest, width / scale.row_size[i])
    if narrowest == math.inf:
        return 0.0
    total = count = 0
    for i in range(len(rows.lower)):
        width = _width(scale, i)
        if 0.0 < width < math.inf and not scale.is_set_aside[scale.band_of[i]]:
            total += rank(min(width / scale.row_size[i], max(narrowest, 1.0))) >> 32  # linear in the logarithm
            count += 1
    return magnitude(total // count << 32)


@kernel
def survey_prices(scale: PriceScale) -> None:
    if scale.rows_revision != scale.program.rows.revision:
        scale.rows_revision = scale.program.rows.revision
        _measure_bands(scale)
    _place_centre(scale)
    scale.breadth = _mean_width(scale)
    scale.steepest = largest_product(scale.program.gradient, scale.size)


@kernel
def survey_plan(scale: PriceScale, iterate: Iterate, may_be_adrift: bool) -> int:
    """Find how far each band's signal gets from the centre and beyond its limits, and count the loose bands.

    If the plan `may_be_adrift` among many optima, only the values count that a multiplier holds in place.
    """
    rows = scale.program.rows
    lowest, highest = scale.lowest, scale.travel
    for band in range(len(lowest)):
        lowest[band], highest[band] = math.inf, -math.inf
    for i in range(len(rows.lower)):
        band = scale.band_of[i]
        value, central = row_value(rows, i, iterate.point), row_value(rows, i, scale.centre)
        if may_be_adrift:
            hold = abs(iterate.multipliers[i]) * rows.unit[i] / (_FIRM * iterate.gradient_norm + TINY)
            value = central + min(hold, 1.0) * (value - central)
        lowest[band] = min(lowest[band], value, central, rows.upper[i])
        highest[band] = max(highest[band], value, central, rows.lower[i])
    count = 0
    for band in range(len(lowest)):
        scale.travel[band] = travel = max(highest[band] - lowest[band], 0.0)
        scale.is_loose[band] = is_loose = travel < LOOSE * scale.width[band] < math.inf
        count += is_loose
        if iterate.primal_error < LOOSE and iterate.gap_error < LOOSE and travel > scale.farthest[band]:
            scale.farthest[band] = travel
    return count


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
