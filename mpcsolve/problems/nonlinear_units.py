"""The natural units of a nonlinear program over a horizon, from its derivatives near the iterate.

At the iterate itself a derivative often vanishes, as a pendulum's does at rest, and would make a unit infinite. So they
are taken at scattered points. How far to scatter follows from the problem's own residuals and limits, and never from
the size of a signal, which depends on the user's units and origin.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array, irregular
from mpcsolve.backends.indices import norms_of, owners_of
from mpcsolve.problems.horizon_nlp import HorizonNLP
from mpcsolve.problems.natural_units import spectral_radius, units_of_gain, usable
from mpcsolve.solvers.nonlinear.variable_bounds import VariableBounds

_SCATTER = 0.1  # of a signal's size
_LOOKAHEAD = 20  # stages over which an error adds up
_LEAST_STAKE = 0.1  # under linear costs, a signal's range is worth at least this share of what any other's is
_LEAST_PRICE = 1e-6  # and without weights, this share of what any soft row's is
_FINEST = 1e-7  # the least range of a signal, as a share of its value
# A scatter is too wide if it changes the derivatives by so many times their size. It then shrinks, at most so often.
_WILD, _SHRINKS = 3.0, 40
# Units are stale when the cost has become so much flatter or steeper.
_FLATTER, _STEEPER = 1e-4, 1e6
# So they are when the prices, or the spans that those act over, have changed by this factor.
_REPRICED = 100.0
_BLURRED, _NEW, _AT_REST = 1e-6, 1e3, 1e-9


def move_about(z: Array, size: Array, lower: Array, upper: Array) -> None:
    """Move each entry by an irregular share of its size, inwards where it would leave its bounds."""
    move = _SCATTER * np.minimum(size, upper - lower) * irregular(z.size).reshape(z.shape)
    z += np.where((lower < z + move) & (z + move < upper), move, -move)


def _typical(sizes: Array) -> float:
    """The larger median of those that are positive and finite, or zero."""
    known = np.sort(sizes[(sizes > 0) & (sizes < math.inf)])
    return float(known[len(known) // 2]) if len(known) else 0.0


def _mean(rows: Array) -> Array:
    """Far quicker than the method, for small arrays."""
    return np.add.reduce(rows) / len(rows)


class _Derivatives(NamedTuple):
    """Their magnitudes at one point. The last two have a row for each stage and a column for each signal."""

    gain: Any
    curvatures: Array
    gradients: Array


class SavedUnits(NamedTuple):
    arrays: list[Array]
    least_level: float


class Units:
    """`size` is about how far each variable has to go."""

    def __init__(self, problem: HorizonNLP, bounds: VariableBounds) -> None:
        qp = problem.qp
        width = qp.n_states + qp.n_inputs
        self._problem = problem
        self._bounds = bounds
        self._z = qp.iterate.point[: qp.n_variables]
        self._signal = np.arange(qp.n_variables) % width
        self._row_numbers = [qp.table.numbers(index) for index in range(len(qp.table.blocks))]
        self._span = np.full(width, math.inf)
        self._steps = min(qp.horizon, _LOOKAHEAD)
        self._has_general_cost = problem.has_linear_costs or not all(
            term.is_squared for term in problem.functions.terms
        )
        self.size = np.ones(qp.n_variables)
        # What the units were made for, in themselves.
        self._flattest = np.zeros(width)  # the least curvature of each signal that its unit will serve for
        self._first_effects = np.zeros(width)
        self._first_gradient = np.zeros(1)
        self._stakes = np.zeros(2)  # what a move of that size costs by the curvature, and by the prices
        # What `are_stale` has already looked into.
        self._measures = problem.iterate.memory
        self._blurred_level = math.inf
        self._huge_at = math.nan

    def find(self) -> None:
        """Give the problem the units of its iterate, which stays as it is but must be linearised again."""
        problem, iterate = self._problem, self._problem.iterate
        point, multipliers = iterate.point.copy(), iterate.multipliers.copy()
        iterate.point[len(self._z) :] = iterate.multipliers[:] = 0.0
        problem.program.unit[:] = problem.program.inverse_unit[:] = 1.0
        with np.errstate(all="ignore"):
            self._centre = point[: len(self._z)]
            self._span[:] = self._spans()
            self._find(self._centre)
        iterate.point[:], iterate.multipliers[:] = point, multipliers

    def suit_prices(self) -> bool:
        """Whether the present linear costs weigh about as much as those that the units were made for."""
        by_curvature, by_prices = self._stakes.tolist()
        then, now = by_curvature + by_prices, by_curvature + self._priced_stake()
        return bool(then / _REPRICED <= now <= then * _REPRICED)

    def _priced_stake(self) -> float:
        return float(abs(self._problem.expansion.tracking_gradient).dot(self.size))

    def are_stale(self, has_travelled: bool) -> bool:
        """Whether the derivatives at a solution are unlike those that the units were made for.

        A wrong unit shows in what the check excuses as rounding: one that is far too large makes a multiplier seem
        huge, and one that is far too small the point. Otherwise only a solution that `has_travelled` is in doubt.
        """
        measures = self._measures
        gradient_norm = measures.gradient_norm
        if measures.excused_dual_residual > _BLURRED * gradient_norm and self._is_another_task():
            return True
        if gradient_norm < _BLURRED * measures.level and self._is_another_point():
            return self._has_other_curvature() or self._has_lost_effects()
        return has_travelled and (self._has_other_curvature() or self._has_other_spans())

    def _is_another_task(self) -> bool:
        """Than when a multiplier last seemed huge. Under a huge penalty it does at every step, and rightly."""
        cost = abs(self._measures.cost)
        if is_another := not self._huge_at / _NEW <= cost <= self._huge_at * _NEW:
            self._huge_at = cost
        return is_another

    def _is_another_point(self) -> bool:
        """Than the last that seemed huge. In a loop at rest it does at every step."""
        level = self._measures.level
        if is_another := abs(level - self._blurred_level) > _NEW * self._measures.gradient_norm + _AT_REST * level:
            self._blurred_level = level
        return bool(is_another)

    def _has_other_curvature(self) -> bool:
        """Whether the cost has become far flatter or steeper in some signal, or level in all."""
        if not self._problem.has_curvature:
            return False
        curvature = self._curvature()
        is_level = self._measures.gradient_norm < _FLATTER * self._first_gradient[0] and curvature.max() < _FLATTER
        return bool(is_level or ((curvature < self._flattest) | (curvature > _STEEPER)).any())

    def _has_other_spans(self) -> bool:
        """Whether the bounds of some signal have moved far apart or together, where the units rest on them."""
        if not self._has_general_cost:
            return False
        spans = self._spans()
        is_known = (np.minimum(spans, self._span) > 0) & (np.maximum(spans, self._span) < math.inf)
        return bool((is_known & ((spans > _REPRICED * self._span) | (self._span > _REPRICED * spans))).any())

    def _has_lost_effects(self) -> bool:
        """Whether some signal moves the states far less than it did."""
        return bool((_STEEPER * self._effects(self._problem.gain()) < self._first_effects).any())

    def saved(self) -> SavedUnits:
        return SavedUnits([array.copy() for array in self._arrays()], self._problem.program.least_level)

    def restore(self, saved: SavedUnits) -> None:
        for array, copy in zip(self._arrays(), saved.arrays, strict=True):
            array[:] = copy
        self._problem.program.least_level = saved.least_level
        self._blurred_level = math.inf

    def _arrays(self) -> tuple[Array, ...]:
        program = self._problem.program
        own = self.size, self._flattest, self._first_effects, self._first_gradient, self._stakes, self._span
        return program.unit, program.inverse_unit, program.stiffness, program.rows.unit, *own

    def _spans(self) -> Array:
        """The distance between each signal's bounds, at the stage where that is largest but finite.

        Bounds that pinch a signal at some stages say nothing of its range at the others, but those of the end count.
        """
        lower, upper = self._bounds.present()
        widths = self._by_stage(upper - lower, math.inf)
        largest = np.where(widths[:-1] < math.inf, widths[:-1], 0.0).max(axis=0)
        is_fixed = np.count_nonzero(widths, axis=0) == 1  # but for x₀, or the input that the last stage lacks
        return np.minimum(np.where((largest > 0) | is_fixed, largest, math.inf), widths[-1])

    def _find(self, centre: Array) -> None:
        problem, nx = self._problem, self._problem.qp.n_states
        problem.linearise()
        problem.measure()
        drift = _mean(np.abs(usable(problem.iterate.residual[len(centre) :])).reshape(-1, nx))
        gradient = np.abs(usable(problem.iterate.curved + problem.program.gradient))
        at_centre = self._derivatives()
        unit, reach = self._signal_units(at_centre, drift)
        distance = self._distance(unit, reach, gradient, drift)
        if not (has_size := at_centre.curvatures.any(axis=0)).all() and has_size.any():
            # The units of the others rest on their effects, which may all but vanish at the centre.
            unit, _ = self._signal_units(self._scatter(centre, at_centre, unit, distance or 1.0, has_size)[1], drift)
        radius, near, change = self._scatter(centre, at_centre, unit, distance or 1.0, True)
        self.size[:] = (radius * unit)[self._signal]
        unit, reach = self._signal_units(near, drift)
        problem.program.rows.unit[:] = self._row_units(reach)
        problem.qp.assign_units(unit)
        # Near zero a function has the rounding of the constants in it. Those are near one, or as large as the motion,
        # but never far beyond the range over which the function curves.
        constants = max(0.2 / unit[:nx].min(), distance)
        problem.program.least_level = min(constants, 200.0, 1e3 * radius / change if change else math.inf)
        shares = _mean(near.curvatures[:-1]) * unit**2
        self._flattest[:] = _FLATTER * np.where(shares > _FLATTER, shares, 0.0)
        self._first_gradient[:] = (near.gradients * unit).max()
        self._stakes[:] = (near.curvatures * self._by_stage(self.size) ** 2).sum(), self._priced_stake()
        self._first_effects[:] = self._effects(near.gain)
        self._blurred_level = math.inf

    def _scatter(
        self, centre: Array, at_centre: _Derivatives, unit: Array, radius: float, moves: Any
    ) -> tuple[float, _Derivatives, float]:
        """Leave the iterate as far about the centre as keeps the derivatives like its own, within this radius in units.

        `moves` says which signals do. Return the radius taken, the derivatives there, and their relative change.
        """
        unit = np.minimum(unit, np.where(self._span > 0, self._span / radius, math.inf))
        nx, own = self._problem.qp.n_states, self._in_units(at_centre, unit, moves)
        lower, upper = self._bounds.present()
        previous = math.inf
        for _ in range(_SHRINKS):
            self._z[:] = centre
            size = (radius * unit * moves)[self._signal]
            move_about(self._z[nx:], size[nx:], lower[nx:], upper[nx:])
            self._problem.linearise()
            near = self._derivatives()
            change = float((np.abs(self._in_units(near, unit, moves) - own) / np.maximum(own, 1.0)).max())
            # At a singularity the derivatives only grow as the scatter shrinks.
            if change <= _WILD**2 or change > 2 * previous:
                break
            radius, previous = min(radius, 10 * (self._span / unit).max()) / 10, change
        return radius, near, change

    def _in_units(self, derivatives: _Derivatives, unit: Array, moves: Any) -> Array:
        squares = (unit * moves) ** 2
        gains = derivatives.gain @ squares / unit[: derivatives.gain.shape[0]] ** 2
        return np.concatenate((gains, _mean(derivatives.curvatures) * squares))

    def _derivatives(self) -> _Derivatives:
        """Where the program has been linearised."""
        problem = self._problem
        problem.curve()
        both = np.abs(usable(np.array((self._by_stage(self._diagonal()), self._by_stage(problem.program.gradient)))))
        return _Derivatives(problem.gain(), both[0], both[1])

    def _signal_units(self, derivatives: _Derivatives, drift: Array) -> tuple[Array, Array]:
        qp = self._problem.qp
        weights, ranges = derivatives.curvatures, None
        if self._has_general_cost or not (weights[1:-1] if qp.horizon > 1 else weights).any(axis=0).all():
            ranges = self._ranges(derivatives, drift)
        if self._has_general_cost and ranges is not None:
            # A linear cost has no curvature. It gets the one that would double its gradient over the signal's range.
            stake = np.fmin(derivatives.gradients * ranges, derivatives.gradients**2 / weights).max()
            if not weights.any():
                penalty = self._gentlest_penalty(ranges)
                stake = max(stake, _LEAST_PRICE * penalty) if stake else penalty or 1.0
            weights = np.maximum(weights, usable(derivatives.gradients / ranges))
            weights = np.maximum(weights, usable(_LEAST_STAKE * stake / ranges**2 / self._steps))
        return units_of_gain(derivatives.gain, _mean(weights[:-1]), weights[-1, : qp.n_states], qp.horizon, ranges)

    def _gentlest_penalty(self, ranges: Array) -> float:
        """What a soft row costs across these ranges. Zero if there is none."""
        rows = self._problem.program.rows
        size = norms_of(
            owners_of(rows.start), usable(rows.coefficient * ranges[self._signal[rows.column]]), len(rows.unit)
        )
        penalties = usable((rows.soft * size + rows.soft_l1) * size)
        return float(penalties[penalties > 0].min()) if penalties.any() else 0.0

    def _ranges(self, derivatives: _Derivatives, drift: Array) -> Array:
        """How far each signal can move, by its bounds and the dynamics. Zero where nothing says."""
        qp, span = self._problem.qp, self._span
        nx = qp.n_states
        jacobian = derivatives.gain**0.5
        growth = max(1.0, spectral_radius(jacobian[:, :nx]))  # feedback holds unstable modes back
        ranges, value = np.where(np.isfinite(span), span, 0.0), np.abs(self._by_stage(self._centre)).max(axis=0)

        def follow() -> None:
            ranges[:nx] = 0.0
            for _ in range(self._steps):
                ranges[:nx] = np.minimum(jacobian @ ranges / growth + drift, span[:nx])

        follow()
        if len(unbounded := nx + np.flatnonzero(np.isinf(span[nx:]))):
            # Such an input goes as far as its own curvature lets it, or as moves the states over their ranges.
            gradient = own_gradient = derivatives.gradients.max(axis=0)
            for _ in range(self._steps):
                gradient = own_gradient + gradient[:nx] @ jacobian / growth
            moves = [ranges[:nx] / (self._steps * jacobian @ (np.arange(len(span)) == i)) for i in unbounded]
            ranges[unbounded] = [_typical(each) for each in moves]
            ranges[unbounded] = np.maximum(ranges, usable(gradient / _mean(derivatives.curvatures[:-1])))[unbounded]
            if self._has_general_cost:
                ranges[unbounded] = np.where(ranges > 0, ranges, np.maximum(value, 1.0))[unbounded]
            follow()
        ranges = np.where(ranges > 0, np.maximum(ranges, _FINEST * value), 0.0)
        if sparse.issparse(jacobian):  # that gain is a guess, which understates how far an input reaches
            ranges[:nx] = 0.0
        return usable(ranges)

    def _distance(self, unit: Array, reach: Array, gradient: Array, drift: Array) -> float:
        """From the iterate to the solution, in units, as far as the residuals tell."""
        rows, values = self._problem.program.rows, self._problem.iterate.values
        violation = np.maximum(np.maximum(values - rows.upper, rows.lower - values), 0.0)
        missed = usable(violation / self._row_units(reach)).max(initial=0.0) if violation.any() else 0.0
        steepest = (self._by_stage(gradient) * unit).max()
        return float(
            usable(np.array([missed, self._steps * steepest, self._steps * (drift / unit[: len(drift)]).max()])).max()
        )

    def _row_units(self, reach: Array) -> Array:
        """A row has the same unit at every stage: the largest of them."""
        rows = self._problem.program.rows
        entries = usable(rows.coefficient * reach[self._signal[rows.column]])
        size = norms_of(owners_of(rows.start), entries, len(rows.unit))
        for numbers in self._row_numbers:
            size[numbers] = size[numbers].max(axis=0)
        return np.where(size > 0, size, 1.0)

    def _curvature(self) -> Array:
        """Of each signal, in its unit."""
        horizon, width = self._problem.qp.horizon, len(self._span)
        curvatures = np.abs(self._diagonal()[: horizon * width]).reshape(horizon, width).sum(axis=0)
        return curvatures * self._problem.program.unit[:width] ** 2 / horizon

    def _diagonal(self) -> Array:
        """Of the Hessian. A constant one may have been overwritten by a variant of the problem."""
        return self._problem.diagonal() if self._problem.has_curvature else self._problem.tracking_diagonal

    def _effects(self, gain: Any) -> Array:
        """Of each signal on the next states, as squares in units."""
        unit = self._problem.program.unit[: len(self._span)]
        return np.asarray(unit[: gain.shape[0]] ** -2.0 @ gain * unit**2)

    def _by_stage(self, vector: Array, missing: float = 0.0) -> Array:
        """One row for each stage. The last has no inputs."""
        qp = self._problem.qp
        rows = np.empty(qp.n_variables + qp.n_inputs)
        rows[: qp.n_variables] = vector
        rows[qp.n_variables :] = missing
        return rows.reshape(qp.horizon + 1, -1)
