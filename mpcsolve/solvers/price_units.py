"""Natural units that follow the prices.

A weight gives its signal a unit once and for all. Prices come with each step, at any scale, and a linear program has
nothing else. So they count as the curvature of a parabola that is as steep as they are across the signals' range. In
the units of that curvature the range and the gradient are alike, as they are in a problem with weights.

The curvature is rounded to a power of 16. The units then seldom change, and depend on no earlier step. The
proportions of the signals come from the widths of their limits, and are found again if a step gives quite other ones,
or if a plan shows that they are far too wide (`plan_units`).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.price_scale import PriceScale, distance_to_limits, is_unbalanced, survey_plan, survey_prices

# A cost is flat if the prices would carry its unconstrained optimum so many times the signals' range away.
_FLAT = 1e4
# Without stages the check takes the plan's extent from the gradient, which must then not be much steeper than that.
_STEEP = 16.0
_EXTREME = 1e100
_REMEMBERED_SIZES = 8
# A `narrowing` so large that only the weights set the units.
UNLIMITED = 1e60


class Sizes(NamedTuple):
    """Of the variables and of the rows: in the proportions that the limits suggest, and the units of the weights."""

    variables: Array
    rows: Array
    weights_unit: Array
    row_unit: Array


class Bands(NamedTuple):
    """The rows that limit one signal at successive stages make a band. Linked signals make a part."""

    band_of: Integers  # each row
    widths: Array  # those that the problem was built with
    sizes_for: Callable[[Array], Sizes]
    part_of_band: Integers
    part_of: Integers  # each variable

    def spread(self, places: tuple[Integers, Integers], factors: tuple[Array, Array]) -> "Bands":
        """For a problem whose variables and rows are copies of those at these places, times these factors."""

        def sizes_for(widths: Array) -> Sizes:
            parts = zip(self.sizes_for(widths), 2 * places, 2 * factors, strict=True)
            return Sizes(*(part[place] * factor for part, place, factor in parts))

        return Bands(self.band_of[places[1]], self.widths, sizes_for, self.part_of_band, self.part_of[places[0]])


class Sizing(NamedTuple):
    """`name` tells it from any other of its problem, and is empty for that of the limits that it was built with."""

    sizes: Sizes
    is_set_aside: NDArray[np.bool_]  # the bands whose widths it ignores
    name: bytes


# The curvature of the prices, whether the cost is flat, and the name of the `Sizing`.
Scale = tuple[float, bool, bytes]


class PriceUnits:
    """Made for a problem whose units are still those of its weights. `follow` comes before each solve.

    `convexity` is about the least curvature of the cost along the dynamics, in those units.
    """

    is_flat = False  # whether the problem is singular, or as good as singular beside its prices
    curvature = 0.0  # that the prices add, per size squared
    faintness = 1.0  # the prices' own curvature in units, if it is less than one beside singular weights
    narrowing = 1.0  # of the last `follow`
    part_factors: Array | None = None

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
        self.is_held = np.ones(n, bool)  # whether a variable is an input, or reaches a weight or a limit
        self.defines = problem.defines
        self._assigned: Scale | None = 0.0, False, b""
        self._sizes_for = lru_cache(_REMEMBERED_SIZES)(lambda widths: bands.sizes_for(np.frombuffer(widths)))
        self.survey = PriceScale(
            program=program,
            size=operand(n),
            row_size=operand(problem.n_rows),
            band_of=bands.band_of,
            built_width=bands.widths,
            width=bands.widths.copy(),
            is_set_aside=np.zeros(len(bands.widths), np.int64),
            is_loose=np.zeros(len(bands.widths), np.int64),
            **vectors(len(bands.widths), "travel", "lowest", "farthest"),
            tally=np.zeros(3 * len(bands.widths), np.int64),
            defines=self.defines,
            input_bound=problem.certificate.input_bound,
            initial_rhs=program.rhs[problem.parameter],
            centre=self.centre,
        )
        self.adopt(self.sizing_of_limits())
        self._survey_prices = survey_prices.bind(self.survey)
        self.survey_plan = survey_plan.bind(self.survey, problem.iterate)
        self._distance_to_limits = distance_to_limits.bind(self.survey)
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
        scale = self.survey.memory
        self._survey_prices()
        if scale.has_other_widths:
            self.adopt(self.sizing_of_limits())
            self._survey_prices()
        breadth = scale.breadth or self._breadth_of_data()
        is_free = not (scale.steepest or self.has_weights)
        steepest = scale.steepest
        if is_free or (narrowing < 1 and not steepest):  # penalties too can dwarf the weights
            steepest = self._gentlest_penalty(breadth)
        breadth *= narrowing
        self.narrowing = narrowing
        curvature = min(max(steepest / breadth, 1 / _EXTREME), _EXTREME)
        curvature = 16.0 ** round(math.log2(curvature) / 4)
        pressure = curvature * self._pressure
        is_flat = not (self.is_definite and pressure <= _FLAT * self.convexity)
        self.faintness = min(pressure, 1.0) if is_flat and self.has_weights and scale.steepest else 1.0
        program = self._program.memory
        if self.has_weights and not (pressure > _STEEP and (is_flat or not program.n_states)):
            curvature = 0.0
        found = curvature, is_flat, self.sizing.name
        if found != self._assigned:
            self._assigned = None  # should Ctrl-C come
            self._assign(curvature)
            self.is_flat = is_flat
            problem.is_definite = not is_flat
            problem.in_doubt = self.is_held if is_flat else self._in_doubt
            self._assigned = found
        program.span = breadth * math.sqrt(curvature)
        program.least_gradient = program.span * is_free
        return found

    def is_confined(self) -> bool:
        """Whether every input has two hard bounds, so that no plan can run off."""
        rows = self._program.rows
        bounds = np.delete(self.survey.input_bound, self.defines) if len(rows.lower) else np.full(1, -1)
        return bool((bounds >= 0).all() and np.isfinite(rows.upper[bounds] - rows.lower[bounds]).all())

    def sizes_for(self, widths: Array) -> Sizes:
        sizes = self._sizes_for(widths.tobytes())
        if (factors := self.part_factors) is None:
            return sizes
        bands = self.bands
        variables = factors[bands.part_of] * sizes.variables
        return sizes._replace(variables=variables, rows=factors[bands.part_of_band[bands.band_of]] * sizes.rows)

    def scale_parts(self, factors: Array | None) -> None:
        """From now on each part is so many times as large as the limits suggest."""
        self.part_factors = factors
        self.adopt(self.sizing_of_limits())

    def sizing_of_limits(self) -> Sizing:
        widths = self.survey.width
        name = b"" if np.array_equal(widths, self.bands.widths) else widths.tobytes()
        if self.part_factors is not None:
            name += self.part_factors.tobytes()
        return Sizing(self.sizes_for(widths), np.zeros(len(widths), bool), name)

    def adopt(self, sizing: Sizing) -> None:
        """From the next `follow`, and until the limits have other widths."""
        scale = self.survey
        scale.has_other_widths = 1  # should Ctrl-C come
        self.sizing = sizing
        self.sizes = sizes = sizing.sizes
        scale.size[:], scale.row_size[:], scale.is_set_aside[:] = sizes.variables, sizes.rows, sizing.is_set_aside
        self._size = np.append(sizes.variables, sizes.variables[self.defines])
        self.weights_unit = np.append(sizes.weights_unit, sizes.weights_unit[self.defines])
        self._ratios = (self.weights_unit / self._size) ** 2
        self._pressure = float(self._ratios.max())
        scale.has_other_widths = 0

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
