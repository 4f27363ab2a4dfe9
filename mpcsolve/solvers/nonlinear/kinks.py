"""The method of multipliers, for a program whose solution lies on kinks of its functions.

Each round solves a smooth program, in which a kink is rounded off over some width about a multiplier; see
`symbolic.kink_smoothing`. The slope at the solution is the next multiplier. In the end every kink is either met or
without effect, so the true functions have the values of the smooth ones, and the gradients of those are generalised
gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mpcsolve._base.array_types import Array, Integers, irregular
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.backends.indices import norms_of
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram
from mpcsolve.solvers.nonlinear.probes import Snapshot, probing_direction, reach_of
from mpcsolve.solvers.nonlinear.variable_bounds import variable_bounds

_ROUNDS, _SETBACKS = 50, 2
_NEAR = 1e-5  # with a drift below this share of its scale, a kink is worth checking
_ROOM = 3.0  # a kink stays so much wider than its drift, so that the next round starts within it
# First widths to try, over the scale of a kink's argument. Narrow kinks settle sooner, and wide ones are easier.
_WARM_WIDTHS, _COLD_WIDTHS = (0.02, 0.2, 1e-3), (0.1, 1.0, 3e-3)
# A kink is narrowed by this factor after a round in which its drift has not fallen by the other.
_NARROWING, _PROGRESS = 0.1, 0.1
_TRIAL = 1e-2  # the move that shows the scales, over the reach
_FAR = 1e100


class Kinks(Protocol):
    """The kinks of a smoothed program, at all stages. Each is where its argument, a number or a vector, is zero."""

    owner: Integers  # the kink of each entry of the arguments
    family: Integers  # equal for the same kink at different stages

    def arguments(self, point: Array) -> Array: ...

    def tune(self, multipliers: Array, widths: Array) -> None:
        """Take a multiplier for each entry, and a width for each kink. A kink of no width is as the user wrote it."""


class _Values(NamedTuple):
    cost: float
    rows: Array
    defects: Array
    primal_error: float
    gradient_norm: float


class KinkMethod:
    """`problem` is the smoothed program. A kink's drift is its width times the change of its multiplier in a round.

    The tolerance on the cost is relative to its size, but at least to `least_cost`.
    """

    def __init__(self, problem: NonlinearProgram, kinks: Kinks, tol: float, least_cost: float = 0.0) -> None:
        self._problem, self._kinks, self._tol, self._least_cost = problem, kinks, tol, least_cost
        self._patterns = [probing_direction(problem, k) for k in (1, 2)]
        self._multipliers, self._widths = np.zeros(len(kinks.owner)), np.zeros(len(kinks.family))
        self._kept = np.zeros(len(kinks.owner))
        self.is_on_kink = False  # of the last solution

    def solve(self, solve_smooth: Callable[[], Status], is_warm: bool) -> Status:
        """Both this and `solve_smooth` start from the iterate. A solution has the true cost and primal error."""
        problem, n = self._problem, self._problem.qp.n_variables
        start, self._multipliers = Snapshot(problem), self._kept * is_warm
        # A round may find other units. Those of a function that has been smoothed flat say nothing of the true one.
        self._measure(self._multipliers, np.zeros(len(self._widths)))
        self._unit = problem.program.unit[:n].copy()
        lower, upper = variable_bounds(problem.program)
        self._sizes = np.minimum(reach_of(problem) * self._unit, upper - lower)
        for share in _WARM_WIDTHS if is_warm else _COLD_WIDTHS:
            start.restore()
            if (status := self._converge(solve_smooth, share)) in (*SUCCESSES, Status.INFEASIBLE):
                break
            self._multipliers[:] = 0.0
        return status

    def keep(self) -> None:
        """Start the next warm solves from the last one's multipliers."""
        self._kept[:] = self._multipliers

    def forget(self) -> None:
        self._kept[:] = 0.0

    def _converge(self, solve_smooth: Callable[[], Status], share: float) -> Status:
        kinks = self._kinks
        kinks.tune(self._multipliers, np.zeros(len(self._widths)))
        scales, self._gap = self._scales(), math.inf
        self._widths = share * scales
        self._multipliers = self._next_multipliers()
        last_drift, least_widths = np.full(len(scales), math.inf), np.zeros(len(scales))
        start, setbacks = Snapshot(self._problem), 0
        for _ in range(_ROUNDS):
            kinks.tune(self._multipliers, self._widths)
            if (status := solve_smooth()) not in SUCCESSES:
                if status is Status.INFEASIBLE or np.isinf(last_drift).all() or (setbacks := setbacks + 1) > _SETBACKS:
                    return status
                start.restore()
                self._widths = least_widths = np.minimum(self._widths / _NARROWING, scales)
                continue
            following = self._next_multipliers()
            drift = self._widths * self._norms(following - self._multipliers)
            if (drift <= _NEAR * scales).all() and self._is_true_solution(following, drift, scales):
                return status
            narrower = np.maximum(np.maximum(_NARROWING * self._widths, _ROOM * drift), least_widths)
            self._widths = np.where(drift > _PROGRESS * last_drift, np.minimum(narrower, self._widths), self._widths)
            self._multipliers, last_drift, start = following, drift, Snapshot(self._problem)
            if not scales.all():
                is_new = scales == 0
                scales[is_new] = self._scales()[is_new]
                self._widths[is_new] = share * scales[is_new]
        return Status.NUMERICAL_ERROR

    def _norms(self, entries: Array) -> Array:
        return norms_of(self._kinks.owner, entries)

    def _next_multipliers(self) -> Array:
        owner, arguments = self._kinks.owner, self._kinks.arguments(self._problem.iterate.point)
        pushed = np.clip(np.nan_to_num(self._widths[owner] * self._multipliers + arguments), -_FAR, _FAR)
        return pushed / np.maximum(np.maximum(self._norms(pushed), self._widths), 1 / _FAR)[owner]

    def _movement(self) -> Array:
        """How far each kink's argument has reason to move."""
        point, sizes = self._problem.iterate.point[: len(self._sizes)], self._sizes
        here = self._kinks.arguments(point)
        changes = (self._kinks.arguments(point + _TRIAL * sizes * pattern) - here for pattern in self._patterns)
        with np.errstate(all="ignore"):  # the functions may overflow at a poor start
            return np.nan_to_num(np.fmax(*map(self._norms, changes)), posinf=0.0) / _TRIAL

    def _scales(self) -> Array:
        """That, as a mean over the stages."""
        family, movement = self._kinks.family, self._movement()
        return (np.bincount(family, movement) / np.maximum(np.bincount(family, movement > 0), 1))[family]

    def _measure(self, multipliers: Array, widths: Array) -> _Values:
        problem, iterate = self._problem, self._problem.iterate
        self._kinks.tune(multipliers, widths)
        problem.linearise()
        problem.measure()
        defects = iterate.residual[problem.qp.n_variables :].copy()
        return _Values(iterate.cost, iterate.values.copy(), defects, iterate.primal_error, iterate.gradient_norm)

    def _is_true_solution(self, following: Array, drift: Array, scales: Array) -> bool:
        """Whether the true functions agree with the smooth ones, and do so on both sides of the kinks that are met.

        A jump fails the second test. Its steep ramp would pass for a slope that the true function does not have.
        """
        owner, solution = self._kinks.owner, Snapshot(self._problem)
        smooth = self._measure(self._multipliers, self._widths)
        is_met = (self._norms(following) < 1 - 1e-9) & (self._widths > 0)
        if is_met.any():
            is_met &= self._movement() > 0
        self.is_on_kink = bool(is_met.any())
        side = np.sign(irregular(len(owner))) / self._norms(np.ones(len(owner)))[owner]
        trials = [self._measure(sign * side, np.where(is_met, _FAR, 0.0)) for sign in (1, -1) if self.is_on_kink]
        trials.append(true := self._measure(self._multipliers, np.zeros(len(is_met))))
        solution.restore_measures()
        self._problem.iterate.primal_error = true.primal_error

        last_gap, self._gap = self._gap, np.max([self._worth(trial, smooth) for trial in trials])
        # A loop that has come to rest on a kink has no cost left to compare with, and only rounding to remove.
        rescaling = (self._unit / self._problem.program.unit[: len(self._unit)]).min()
        gradient_norm = rescaling * max(trial.gradient_norm for trial in trials)
        is_rounding = 0.5 * last_gap < self._gap <= ROUNDING * gradient_norm**2
        is_feasible = all(trial.primal_error <= self._tol for trial in trials)
        return is_feasible and bool(self._gap <= self._tol * max(abs(true.cost), self._least_cost) or is_rounding)

    def _worth(self, found: _Values, smooth: _Values) -> float:
        """What the multipliers say that the differences are worth."""
        iterate = self._problem.iterate
        costates = iterate.point[self._problem.qp.n_variables :]
        worth = abs(found.cost - smooth.cost) + np.abs(iterate.multipliers) @ np.abs(found.rows - smooth.rows)
        return float(worth + np.abs(costates) @ np.abs(found.defects - smooth.defects))
