"""Natural units that follow the prices.

A weight gives its signal a unit once and for all. Prices come with each step, at any scale, and a linear program has
nothing else. So they count as the curvature of a parabola that is as steep as they are across the signals' range. In
the units of that curvature the range and the gradient are alike, as they are in a problem with weights.

The curvature is rounded to a power of 16. The units then seldom change, and depend on no earlier step. The
proportions of the signals come from the widths of their limits, and are found again if a step gives quite other ones.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp.price_scale import PriceScale, distance_to_limits, is_unbalanced, survey_prices

# A cost is flat if the prices would carry its unconstrained optimum so many times the signals' range away.
_FLAT = 1e4
# Without stages the check takes the plan's extent from the gradient, which must then not be much steeper than that.
_STEEP = 16.0
_EXTREME = 1e100
# A share of a band's width, or of a price.
_NEGLIGIBLE = 1e-4
# A `narrowing` so large that only the weights set the units.
UNLIMITED = 1e60


class Sizes(NamedTuple):
    """Of the variables and of the rows: in the proportions that the limits suggest, and the units of the weights."""

    variables: Array
    rows: Array
    weights_unit: Array
    row_unit: Array


class Bands(NamedTuple):
    """The rows that limit one signal at successive stages make a band."""

    band_of: Integers  # each row
    widths: Array  # those that the problem was built with
    sizes_for: Callable[[Array], Sizes]

    def spread(self, places: tuple[Integers, Integers], factors: tuple[Array, Array]) -> "Bands":
        """For a problem whose variables and rows are copies of those at these places, times these factors."""

        def sizes_for(widths: Array) -> Sizes:
            parts = zip(self.sizes_for(widths), 2 * places, 2 * factors, strict=True)
            return Sizes(*(part[place] * factor for part, place, factor in parts))

        return Bands(self.band_of[places[1]], self.widths, sizes_for)


# The curvature of the prices, whether the cost is flat, and how often the sizes have changed.
Scale = tuple[float, bool, int]


class PriceUnits:
    """Made for a problem whose units are still those of its weights. `follow` comes before each solve.

    `convexity` is about the least curvature of the cost along the dynamics, in those units.
    """

    is_flat = False  # whether the problem is singular, or as good as singular beside its prices
    curvature = 0.0  # that the prices add, per size squared

    def __init__(self, problem: Any, bands: Bands, convexity: float, has_weights: bool) -> None:
        self._program = program = problem.program
        n = problem.n_variables
        self.bands = bands
        self.convexity = convexity
        self.has_weights = has_weights
        self.centre = operand(n)
        self.ray = operand(n)  # after UNBOUNDED, a direction in which the cost falls without limit
        self.is_definite = problem.is_definite  # by its weights alone
        self._in_doubt = problem.in_doubt
        self.in_doubt_if_flat: slice | NDArray[np.bool_] = slice(None)
        self.defines = problem.defines
        self._assigned: Scale | None = 0.0, False, 0
        self._n_resized = 0
        self._values = problem.iterate.values
        self._scale = PriceScale(
            program=program,
            size=operand(n),
            row_size=operand(problem.n_rows),
            band_of=bands.band_of,
            built_width=bands.widths,
            width=bands.widths.copy(),
            is_set_aside=np.zeros(len(bands.widths), np.int64),
            tally=np.zeros(3 * len(bands.widths), np.int64),
            defines=self.defines,
            input_bound=problem.certificate.input_bound,
            initial_rhs=program.rhs[problem.parameter],
            centre=self.centre,
        )
        self._find_sizes()
        self._survey = survey_prices.bind(self._scale)
        self._distance_to_limits = distance_to_limits.bind(self._scale)
        self.is_unbalanced = is_unbalanced.bind(program, problem.iterate)
        self._coupled = operand(len(program.rhs))
        self._multiply = problem.bind_product(program.target, operand(n), self._coupled)
        program.has_prices = 1
        program.span = program.least_gradient = 0.0
        program.curvature_share = 1.0

    def follow(self, problem: Any, narrowing: float = 1.0) -> Scale:
        """Give the problem the units of its present prices. Whatever depends on them holds while the result does.

        `narrowing` takes the signals' range to be so much less than the limits suggest.
        """
        scale = self._scale.memory
        self._survey()
        if scale.has_other_widths:
            self._n_resized += 1
            self._find_sizes()
            self._survey()
        breadth = scale.breadth or self._breadth_of_data()
        is_free = not (scale.steepest or self.has_weights)
        steepest = scale.steepest
        if is_free or (narrowing < 1 and not steepest):  # penalties too can dwarf the weights
            steepest = self._gentlest_penalty(breadth)
        breadth *= narrowing
        curvature = min(max(steepest / breadth, 1 / _EXTREME), _EXTREME)
        curvature = 16.0 ** round(math.log2(curvature) / 4)
        pressure = curvature * self._pressure
        is_flat = not (self.is_definite and pressure <= _FLAT * self.convexity)
        program = self._program.memory
        if self.has_weights and not (pressure > _STEEP and (is_flat or not program.n_states)):
            curvature = 0.0
        found = curvature, is_flat, self._n_resized
        if found != self._assigned:
            self._assigned = None  # should Ctrl-C come
            self._assign(curvature)
            self.is_flat = is_flat
            problem.is_definite = not is_flat
            problem.in_doubt = self.in_doubt_if_flat if is_flat else self._in_doubt
            self._assigned = found
        program.span = breadth * math.sqrt(curvature)
        program.least_gradient = program.span * is_free
        return found

    def is_confined(self) -> bool:
        """Whether every input has two hard bounds, so that no plan can run off."""
        rows = self._program.rows
        bounds = np.delete(self._scale.input_bound, self.defines) if len(rows.lower) else np.full(1, -1)
        return bool((bounds >= 0).all() and np.isfinite(rows.upper[bounds] - rows.lower[bounds]).all())

    def unused_bands(self) -> NDArray[np.bool_] | None:
        """At a solution: the bands that it hardly enters, if one of them has made other inputs' prices negligible."""
        if not self.is_unbalanced(_NEGLIGIBLE) or self._scale.is_set_aside.any():
            return None
        program, band_of = self._program, self.bands.band_of
        values = self._values
        inputs = np.flatnonzero(self._scale.input_bound >= 0)
        steepest, lowest, highest = np.repeat([[0.0], [math.inf], [-math.inf]], len(self.bands.widths), axis=1)
        np.maximum.at(
            steepest, band_of[self._scale.input_bound[inputs]], np.abs(program.gradient[inputs]) * program.unit[inputs]
        )
        np.maximum.at(highest, band_of, values)
        np.minimum.at(lowest, band_of, values)
        is_unused = (highest - lowest < _NEGLIGIBLE * self._scale.width) & (self._scale.width < math.inf)
        is_hidden = (steepest > 0) & (steepest < _NEGLIGIBLE * steepest[is_unused].max(initial=0.0))
        return is_unused & ~is_hidden if is_hidden.any() else None

    @contextmanager
    def setting_aside(self, bands: NDArray[np.bool_]) -> Iterator[None]:
        """Within this, the widths of these bands say nothing of the signals' sizes."""
        scale = self._scale
        try:
            scale.is_set_aside[:], scale.rows_revision = bands, -1
            yield
        finally:
            scale.is_set_aside[:], scale.rows_revision = 0, -1

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Within this the problem has no prices, so that a solve only says whether it is feasible."""
        program = self._program
        gradient, rhs = program.gradient.copy(), program.rhs.copy()
        try:
            program.rhs[: len(gradient)] += gradient
            program.gradient[:] = 0.0
            yield
        finally:
            program.gradient[:], program.rhs[:] = gradient, rhs

    def _find_sizes(self) -> None:
        self.sizes = sizes = self.bands.sizes_for(self._scale.width)
        self._scale.size[:], self._scale.row_size[:] = sizes.variables, sizes.rows
        self._size = np.append(sizes.variables, sizes.variables[self.defines])
        self.weights_unit = np.append(sizes.weights_unit, sizes.weights_unit[self.defines])
        self._ratios = (self.weights_unit / self._size) ** 2
        self._pressure = float(self._ratios.max())
        self._scale.has_other_widths = 0

    def _assign(self, curvature: float) -> None:
        program = self._program
        rows = program.rows
        if not self.has_weights:
            np.multiply(self._size, curvature**-0.5, out=program.unit)
            np.multiply(self.sizes.rows, curvature**-0.5, out=rows.unit)
            program.curvature_share = 0.0
        else:
            program.unit[:] = self.weights_unit / np.sqrt(1 + curvature * self._ratios)
            rows.unit[:] = self.sizes.row_unit / np.sqrt(1 + curvature * (self.sizes.row_unit / self.sizes.rows) ** 2)
            program.curvature_share = 1 / (1 + curvature * self._ratios.min())
        np.reciprocal(program.unit, out=program.inverse_unit)
        self.curvature = curvature

    def _breadth_of_data(self) -> float:
        """Where no signal has two limits: how far the centre is from being a plan, or else from a limit."""
        n = len(self.centre)
        self._multiply(np.append(self.centre, np.zeros(len(self._size) - n)))
        drift = np.abs((self._program.rhs - self._coupled) / self._size)[n:].max()
        beyond, within = self._distance_to_limits()
        is_at_rest = max(drift, beyond) <= 1e-12 * np.abs(self.centre / self.sizes.variables).max()
        breadth = within if is_at_rest else max(drift, beyond)
        return float(breadth) if 0 < breadth < _EXTREME else 1.0

    def _gentlest_penalty(self, breadth: float) -> float:
        """The least slope of a soft row, per size. Without any the cost is zero, and every scale will do."""
        rows = self._program.rows
        slope = ((rows.soft_l1 + rows.soft * breadth * self.sizes.rows) * self.sizes.rows).min(initial=math.inf)
        return float(slope) if slope < math.inf else breadth
