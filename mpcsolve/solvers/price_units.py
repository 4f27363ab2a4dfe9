"""Natural units that follow the prices.

A weight gives its signal a unit once and for all. Prices come with each step, at any scale, and a linear program has
nothing else. So they count as the curvature of a parabola that is as steep as they are across the signals' range. In
the units of that curvature the range and the gradient are alike, as they are in a problem with weights.

The curvature is rounded to a power of 16. The units then seldom change, and depend on no earlier step.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp.price_scale import PriceScale, distance_to_limits, is_unbalanced, survey_prices

# A cost is flat if the prices would carry its unconstrained optimum so many times the signals' range away.
_FLAT = 1e4
# Without stages the check takes the plan's extent from the gradient, which must then not be much steeper than that.
_STEEP = 16.0
_EXTREME = 1e100
# A `narrowing` so large that only the weights set the units.
UNLIMITED = 1e60


class Sizes(NamedTuple):
    """In the proportions that the limits and the dynamics suggest."""

    variables: Array
    rows: Array


class PriceUnits:
    """Made for a problem whose units are still those of its weights. `follow` comes before each solve.

    `convexity` is about the least curvature of the cost along the dynamics, in those units.
    """

    is_flat = False  # whether the problem is singular, or as good as singular beside its prices
    curvature = 0.0  # that the prices add, per size squared

    def __init__(self, problem: Any, sizes: Sizes, convexity: float, has_weights: bool) -> None:
        self._program = program = problem.program
        n = problem.n_variables
        self.sizes = sizes
        self.convexity = convexity
        self.has_weights = has_weights
        self.centre = operand(n)
        self.ray = operand(n)  # after UNBOUNDED, a direction in which the cost falls without limit
        self.weights_unit = program.unit.copy()
        self._row_unit = program.rows.unit.copy()
        self._size = np.append(sizes.variables, sizes.variables[problem.defines])
        self.is_definite = problem.is_definite  # by its weights alone
        self._in_doubt = problem.in_doubt
        self.defines = problem.defines
        self._ratios = (self.weights_unit / self._size) ** 2
        self._pressure = float(self._ratios.max())
        self._scale = PriceScale(
            program=program,
            size=sizes.variables,
            row_size=sizes.rows,
            defines=self.defines,
            input_bound=problem.certificate.input_bound,
            initial_rhs=program.rhs[problem.parameter],
            centre=self.centre,
        )
        self._survey = survey_prices.bind(self._scale)
        self._distance_to_limits = distance_to_limits.bind(self._scale)
        self.is_unbalanced = is_unbalanced.bind(program, problem.iterate)
        self._coupled = operand(len(program.rhs))
        self._multiply = problem.bind_product(program.target, operand(n), self._coupled)
        program.has_prices = 1
        program.span = program.least_gradient = 0.0
        program.curvature_share = 1.0

    def follow(self, problem: Any, narrowing: float = 1.0) -> tuple[float, bool]:
        """Give the problem the units of its present prices. Whatever depends on them holds while the result does.

        `narrowing` takes the signals' range to be so much less than the limits suggest.
        """
        self._survey()
        scale = self._scale.memory
        breadth = scale.breadth or self._breadth_of_data()
        is_free = not (scale.steepest or self.has_weights)
        steepest = self._gentlest_penalty(breadth) if is_free else scale.steepest
        breadth *= narrowing
        curvature = min(max(steepest / breadth, 1 / _EXTREME), _EXTREME)
        curvature = 16.0 ** round(math.log2(curvature) / 4)
        pressure = curvature * self._pressure
        is_flat = not (self.is_definite and pressure <= _FLAT * self.convexity)
        program = self._program.memory
        if self.has_weights and not (pressure > _STEEP and (is_flat or not program.n_states)):
            curvature = 0.0
        if (curvature, is_flat) != (self.curvature, self.is_flat):
            self._assign(curvature)
            self.is_flat = is_flat
            problem.is_definite = not is_flat
            problem.in_doubt = slice(None) if is_flat else self._in_doubt
        program.span = breadth * math.sqrt(curvature)
        program.least_gradient = program.span * is_free
        return curvature, is_flat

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
            rows.unit[:] = self._row_unit / np.sqrt(1 + curvature * (self._row_unit / self.sizes.rows) ** 2)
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
