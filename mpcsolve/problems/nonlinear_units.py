"""The natural units of a nonlinear program over a horizon, from its derivatives near the iterate.

At the iterate itself a derivative often vanishes, as a pendulum's does at rest, and would make a unit infinite. So they
are taken at scattered points. How far to scatter follows from the problem's own residuals and limits, and never from
the size of a signal, which depends on the user's units and origin.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.problems.horizon_nlp import HorizonNLP
from mpcsolve.problems.natural_units import spectral_radius, units_of_gain, usable

_SCATTER = 0.1  # of a signal's size
_LOOKAHEAD = 20  # stages over which an error adds up
_LEAST_STAKE = 0.1  # under linear costs, a signal's range is worth at least this share of what any other's is
_FINEST = 1e-7  # the least range of a signal, as a share of its value
# A scatter is too wide if it changes the derivatives by so many times their size. It then shrinks, at most so often.
_WILD, _SHRINKS = 3.0, 40
# Units are stale when the cost has become so much flatter or steeper.
_FLATTER, _STEEPER = 1e-4, 1e6
_BLURRED, _NEW, _AT_REST = 1e-6, 1e3, 1e-9


def move_about(z: Array, size: Array, lower: Array, upper: Array) -> None:
    """Move each entry by an irregular share of its size, inwards where it would leave its bounds."""
    move = _SCATTER * np.minimum(size, upper - lower) * np.sin(np.arange(1.0, z.size + 1) ** 2).reshape(z.shape)
    z += np.where((lower < z + move) & (z + move < upper), move, -move)


def _typical(sizes: Array) -> float:
    """The larger median of those that are positive and finite, or zero."""
    known = np.sort(sizes[(sizes > 0) & (sizes < math.inf)])
    return float(known[len(known) // 2]) if len(known) else 0.0


class _Derivatives(NamedTuple):
    """Of the program at one point. The last two have a row for each stage and a column for each signal."""

    gain: Any
    bends: Array
    slopes: Array


class SavedUnits(NamedTuple):
    arrays: list[Array]
    least_level: float


class Units:
    """`lower` and `upper` are the hard bounds of the variables. `size` is about how far each of them has to go."""

    def __init__(self, problem: HorizonNLP, lower: Array, upper: Array) -> None:
        self._problem, self._bounds = problem, (lower, upper)
        qp = problem.qp
        self._z = qp.iterate.point[: qp.n_variables]
        self._span = self._by_stage(upper - lower, math.inf).min(axis=0)
        self._steps = min(qp.horizon, _LOOKAHEAD)
        self._has_prices = not all(term.is_squared for term in problem.functions.terms)
        self.size = np.ones(qp.n_variables)
        self._flattest = np.zeros(len(self._span))  # the least curvature of each signal that its unit will serve for
        self._huge_at = math.nan
        self._first_effects, self._first_slope = np.zeros(len(self._span)), np.zeros(1)
        self._measures, self._level = problem.iterate.memory, math.inf  # at the last point that was looked into

    def find(self) -> None:
        """Give the problem the units of its iterate, which stays as it is but must be linearised again."""
        problem, iterate = self._problem, self._problem.iterate
        point, multipliers = iterate.point.copy(), iterate.multipliers.copy()
        iterate.point[len(self._z) :] = iterate.multipliers[:] = 0.0
        problem.program.unit[:] = problem.program.inverse_unit[:] = 1.0
        with np.errstate(all="ignore"):
            self._centre = point[: len(self._z)]
            self._find(self._centre)
        iterate.point[:], iterate.multipliers[:] = point, multipliers

    def are_stale(self, has_travelled: bool) -> bool:
        """Whether the derivatives at a solution are unlike those that the units were made for.

        That is looked into only if it `has_travelled` from its start, or if it is a new point at which rounding excuses
        much. A unit that is far too small makes the point seem huge, and so excuses everything.
        One that is far too large does the same to a multiplier.
        """
        level, slope = self._measures.level, self._measures.gradient_norm
        if self._measures.excused_dual_residual > _BLURRED * slope and self._is_another_task():
            return True
        is_blurred = slope < _BLURRED * level and abs(level - self._level) > _NEW * slope + _AT_REST * level
        if is_blurred:
            self._level = level
        if not (has_travelled or is_blurred):
            return False
        if self._problem.has_curvature:
            curvature = self._curvature()
            is_level = curvature.max() < _FLATTER and self._measures.gradient_norm < _FLATTER * self._first_slope[0]
            if is_level or ((curvature < self._flattest) | (curvature > _STEEPER)).any():
                return True
        return is_blurred and bool((_STEEPER * self._effects(self._problem.gain()) < self._first_effects).any())

    def _is_another_task(self) -> bool:
        """Than when a multiplier last seemed huge. Under a huge penalty it does at every step, and rightly."""
        cost = abs(self._measures.cost)
        if is_another := not self._huge_at / _NEW <= cost <= self._huge_at * _NEW:
            self._huge_at = cost
        return is_another

    def saved(self) -> SavedUnits:
        return SavedUnits([array.copy() for array in self._arrays()], self._problem.program.least_level)

    def restore(self, saved: SavedUnits) -> None:
        for array, copy in zip(self._arrays(), saved.arrays, strict=True):
            array[:] = copy
        self._problem.program.least_level, self._level = saved.least_level, math.inf

    def _arrays(self) -> tuple[Array, ...]:
        program = self._problem.program
        own = self.size, self._flattest, self._first_effects, self._first_slope
        return program.unit, program.inverse_unit, program.stiffness, program.rows.unit, *own

    def _find(self, centre: Array) -> None:
        problem, nx = self._problem, self._problem.qp.n_states
        problem.linearise()
        problem.measure()
        drift = np.abs(usable(problem.iterate.residual[len(centre) :])).reshape(-1, nx).mean(axis=0)
        pull = np.abs(usable(problem.iterate.curved + problem.program.gradient))
        at_centre = self._derivatives()
        unit, reach = self._signal_units(at_centre, drift)
        distance = self._distance(unit, reach, pull, drift)
        if not (has_size := at_centre.bends.any(axis=0)).all() and has_size.any():
            # The units of the others rest on their effects, which may all but vanish at the centre.
            unit, _ = self._signal_units(self._scatter(centre, at_centre, unit, distance or 1.0, has_size)[1], drift)
        radius, near, change = self._scatter(centre, at_centre, unit, distance or 1.0, True)
        self.size[:] = np.resize(radius * unit, len(centre))
        unit, reach = self._signal_units(near, drift)
        problem.program.rows.unit[:] = self._row_units(reach)
        problem.qp.assign_units(unit)
        # Near zero a function has the rounding of the constants in it. Those are near one, or as large as the motion,
        # but never far beyond the range over which the function bends.
        constants = max(0.2 / unit[:nx].min(), distance)
        problem.program.least_level = min(constants, 200.0, 1e3 * radius / change if change else math.inf)
        shares = near.bends[:-1].mean(axis=0) * unit**2
        self._flattest[:] = _FLATTER * np.where(shares > _FLATTER, shares, 0.0)
        self._first_slope[:] = (near.slopes * unit).max()
        self._first_effects[:], self._level = self._effects(near.gain), math.inf

    def _scatter(
        self, centre: Array, at_centre: _Derivatives, unit: Array, radius: float, moves: Any
    ) -> tuple[float, _Derivatives, float]:
        """Leave the iterate as far about the centre as keeps the derivatives like its own, within this radius in units.

        `moves` says which signals do. Return the radius taken, the derivatives there, and their relative change.
        """
        unit = np.minimum(unit, np.where(self._span > 0, self._span / radius, math.inf))
        nx, own = self._problem.qp.n_states, self._in_units(at_centre, unit, moves)
        previous = math.inf
        for _ in range(_SHRINKS):
            self._z[:] = centre
            move_about(
                self._z[nx:], np.resize(radius * unit * moves, len(centre))[nx:], *(each[nx:] for each in self._bounds)
            )
            self._problem.linearise()
            near = self._derivatives()
            change = float((np.abs(self._in_units(near, unit, moves) - own) / np.maximum(own, 1.0)).max())
            # At a singularity the derivatives only grow as the scatter shrinks.
            if change <= _WILD**2 or change > 2 * previous:
                break
            radius, previous = min(radius, 10 * (self._span / unit).max()) / 10, change
        return radius, near, change

    def _in_units(self, derivatives: _Derivatives, unit: Array, moves: Any) -> Array:
        gains = derivatives.gain @ (unit * moves) ** 2 / unit[: derivatives.gain.shape[0]] ** 2
        return np.append(gains, derivatives.bends.mean(axis=0) * (unit * moves) ** 2)

    def _derivatives(self) -> _Derivatives:
        """Where the program has been linearised."""
        problem = self._problem
        problem.curve()
        bends, slopes = (self._by_stage(np.abs(usable(each))) for each in (self._diagonal(), problem.program.gradient))
        return _Derivatives(problem.gain(), bends, slopes)

    def _signal_units(self, derivatives: _Derivatives, drift: Array) -> tuple[Array, Array]:
        qp = self._problem.qp
        weights, ranges = derivatives.bends, None
        if self._has_prices or not (weights[1:-1] if qp.horizon > 1 else weights).any(axis=0).all():
            ranges = self._ranges(derivatives, drift)
        if self._has_prices and ranges is not None:
            # A linear cost has no curvature. It gets the one that would double its slope over the signal's range.
            stake = np.fmin(derivatives.slopes * ranges, derivatives.slopes**2 / weights).max()
            weights = np.maximum(weights, usable(derivatives.slopes / ranges))
            weights = np.maximum(weights, usable(_LEAST_STAKE * stake / ranges**2 / self._steps))
        return units_of_gain(
            derivatives.gain, weights[:-1].mean(axis=0), weights[-1, : qp.n_states], qp.horizon, ranges
        )

    def _ranges(self, derivatives: _Derivatives, drift: Array) -> Array:
        """How far each signal can move, by its bounds and the dynamics. Zero where nothing says."""
        qp, span = self._problem.qp, self._span
        nx, slopes = qp.n_states, derivatives.gain**0.5
        growth = max(1.0, spectral_radius(slopes[:, :nx]))  # feedback holds unstable modes back
        ranges, value = np.where(np.isfinite(span), span, 0.0), np.abs(self._by_stage(self._centre)).max(axis=0)

        def follow() -> None:
            ranges[:nx] = 0.0
            for _ in range(self._steps):
                ranges[:nx] = np.minimum(slopes @ ranges / growth + drift, span[:nx])

        follow()
        if len(unbounded := nx + np.flatnonzero(np.isinf(span[nx:]))):
            # Such an input goes as far as its own curvature lets it, or as moves the states over their ranges.
            pull = own_pull = derivatives.slopes.max(axis=0)
            for _ in range(self._steps):
                pull = own_pull + pull[:nx] @ slopes / growth
            moves = [ranges[:nx] / (self._steps * slopes @ (np.arange(len(span)) == i)) for i in unbounded]
            ranges[unbounded] = [_typical(each) for each in moves]
            ranges[unbounded] = np.maximum(ranges, usable(pull / derivatives.bends[:-1].mean(axis=0)))[unbounded]
            if self._has_prices:
                ranges[unbounded] = np.where(ranges > 0, ranges, np.maximum(value, 1.0))[unbounded]
            follow()
        ranges = np.where(ranges > 0, np.maximum(ranges, _FINEST * value), 0.0)
        if sparse.issparse(slopes):  # that gain is a guess, which understates how far an input reaches
            ranges[:nx] = 0.0
        return usable(ranges)

    def _distance(self, unit: Array, reach: Array, pull: Array, drift: Array) -> float:
        """From the iterate to the solution, in units, as far as the residuals tell."""
        rows, values = self._problem.program.rows, self._problem.iterate.values
        violation = np.maximum(np.maximum(values - rows.upper, rows.lower - values), 0.0)
        missed = usable(violation / self._row_units(reach)).max(initial=0.0) if violation.any() else 0.0
        steepest = (self._by_stage(pull) * unit).max()
        return float(
            usable(np.array([missed, self._steps * steepest, self._steps * (drift / unit[: len(drift)]).max()])).max()
        )

    def _row_units(self, reach: Array) -> Array:
        """A row has the same unit at every stage: the largest of them."""
        qp, rows = self._problem.qp, self._problem.program.rows
        squares = usable(rows.coefficient * reach[rows.column % len(reach)]) ** 2
        size = np.sqrt(np.bincount(owners_of(rows.start), squares, qp.n_rows))
        qp.table.pack([np.broadcast_to(part.max(axis=0), part.shape) for part in qp.table.unpack(size)], size)
        return np.where(size > 0, size, 1.0)

    def _curvature(self) -> Array:
        """Of each signal, in its unit."""
        horizon, width = self._problem.qp.horizon, len(self._span)
        bends = np.abs(self._diagonal()[: horizon * width]).reshape(horizon, width).sum(axis=0)
        return bends * self._problem.program.unit[:width] ** 2 / horizon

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
        return np.append(vector, np.full(qp.n_inputs, missing)).reshape(qp.horizon + 1, -1)
