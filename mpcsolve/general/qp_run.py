"""The interior-point loop, with the start and the regularisation that a problem of no known structure needs.

A control problem comes with natural units and an exact Newton step. Here the sizes are guessed from one solve, and the
factorisation does not pivot, so it is only as stable as the proximal terms are large. They begin large and follow μ.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.kernels.qp.interior_point_steps import EQUALITY_DAMPING
from mpcsolve.solvers.interior_point import InteriorPoint, InteriorPointRun
from mpcsolve.solvers.progress_monitor import ProgressMonitor

_FIRST_PROXIMAL, _LAST_PROXIMAL, _MOST_PROXIMAL = 1e-6, 1e-10, 1e-3
_STARTS, _ENLARGEMENT = 4, 10.0
_NEAR_SHARE, _TRIES, _SPOILT = 0.01, 4, 10.0
_PATIENCE, _STALLS = 3, 20
_CYCLE, _HALVINGS = 4, 6  # after so many stalls a step may be halved so often, until it lowers μ
_NO_ROUNDING = 1e-8  # a normwise error that is well above rounding
_NEAR, _EXHAUSTED = 1e-3, 1e-12  # normwise errors; the second leaves nothing but rounding
_OVERSHOOT = 1e4  # a first point so many times further out than the limits was pushed there by a penalty
_LOPSIDED = 1e3  # the ratio of a primal to a dual step at which their regularisation is balanced anew


class _GeneralMonitor(ProgressMonitor):
    """Progress in any of the three residuals counts. The gap often grows while the others fall."""

    is_cycling = False  # whether a feasible iterate has stalled with a gap that rounding does not explain

    def __init__(self, problem: SlackForm, tol: float, patience: int) -> None:
        super().__init__(problem.iterate, tol, patience)
        self._problem = problem
        self._least = math.inf
        self._idle = 0

    def _count_stalls(self, length: float, error: float, mu: float) -> None:
        checker = self._problem.checker
        found = checker.found
        normwise = self._problem.normwise_error
        length_scale = found.length
        dual_scale = found.dual_scale
        residuals = found.violation, found.dual_infeasibility, found.complementarity
        scales = length_scale, dual_scale, length_scale * dual_scale
        total = sum(math.log(max(each, 1e-16 * scale, 1e-300)) for each, scale in zip(residuals, scales, strict=True))
        self._stalls = 0 if total < self._least - 0.1 else self._stalls + 1
        self._least = min(total, self._least)
        self._short_steps = self._short_steps + 1 if length < 0.1 else 0
        self._idle += (normwise < _EXHAUSTED or checker.errors.is_resolved) and self._stalls > 0
        self.needs_refinement = normwise < _NEAR or self._stalls > 0
        if self._stalls >= _CYCLE and normwise > _NO_ROUNDING:
            self.is_cycling |= max(found.primal_error, found.dual_error) <= 1 < found.gap_error
        has_solution = checker.backup is not None and checker.backup.errors.passes
        has_penalty = normwise < 1e-8 and checker.gradient_at_centre > 1e4 * dual_scale
        most_stalls = 3 if has_solution or has_penalty else _STALLS
        self.is_stuck = self._short_steps >= self._patience or self._stalls >= most_stalls or self._idle > _STALLS / 2


class GeneralRun(InteriorPointRun):
    """With `polish`, a solution is made exact afterwards if a few steps on its active set can do that.

    After a start that fails, `is_over` is told how many have, and says whether to spare the next.
    """

    _problem: SlackForm

    def __init__(self, problem: SlackForm, backend: NewtonStepBackend, max_iter: int, polish: bool) -> None:
        super().__init__(InteriorPoint(polish=False), problem, backend, problem.checker.tolerance.tol, max_iter)
        self._polishes = polish
        self._newton.refinements = 2
        self._newton.may_accelerate = False
        rows = problem.program.rows
        self._is_inequality = rows.lower != rows.upper
        self._proximal = _FIRST_PROXIMAL
        self._mu = 0.0
        self._first_length = 0.0
        self._may_polish_early = polish
        self._is_polished = False
        self._monitor: _GeneralMonitor
        self._is_over: Callable[[int], bool]

    @property
    def is_exhausted(self) -> bool:
        return self._problem.least_error < _EXHAUSTED or self._problem.was_resolved

    def solve(self, is_over: Callable[[int], bool] = lambda starts: False) -> Status:
        self._is_over = is_over
        try:
            status = super().solve()
        finally:
            del self._is_over  # it may refer to this run, and would keep the workspace
        if status is Status.SOLVED and self._polishes and not self._is_polished:
            self._polish_briefly()
        return status

    def _try_polishing(self, monitor: ProgressMonitor) -> bool:
        """Once an answer meets the tolerance, polishing mostly finds its last digits sooner than the iterations do."""
        if self._may_polish_early and self._problem.checker.errors.passes:
            self._may_polish_early = False
            self._is_polished = self._polish_briefly()
        self._is_polished = self._is_polished or super()._try_polishing(monitor)
        return self._is_polished

    def _polish_briefly(self) -> bool:
        self._newton.least_proximal = 100 * _LAST_PROXIMAL
        return self._polisher.polish(most_steps=4, most_factorisations=2)

    def is_refuted_by(self, ray: np.ndarray) -> bool:
        """Whether these multipliers of the rows lead to a proof of infeasibility."""
        return self._problem.prove_infeasible(ray, 0.0) or self._projector.proves_infeasible(ray, 0.0)

    def _find_first_point(self) -> bool:
        """Minimise the cost plus the squared distance of each row from its feasible value nearest to zero."""
        problem = self._problem
        weights = self._newton.weights
        rows = problem.program.rows
        iterate = problem.iterate
        nearest = np.clip(0.0, rows.lower, rows.upper)
        self._approach(nearest)
        # From so large a start, x and the multipliers would drift far along every face of solutions.
        if _OVERSHOOT < (overshoot := self._overshoot(nearest)) < math.inf:
            self._rescale(overshoot**-0.5)
            self._approach(nearest)
        iterate.multipliers[:] = weights * (iterate.point[rows.column] - nearest) * ~self._is_inequality
        if problem.check() <= self._tol:
            return True
        iterate.multipliers[:] = weights * (iterate.point[rows.column] - nearest)
        return False

    def _approach(self, nearest: np.ndarray) -> None:
        problem = self._problem
        newton = self._newton
        rhs = self._barrier.rhs
        rows = problem.program.rows
        newton.least_proximal = _FIRST_PROXIMAL
        newton.weights[:] = np.where(self._is_inequality, 1.0, 1 / _FIRST_PROXIMAL) / rows.unit**2
        rhs[:] = problem.program.rhs
        rhs[rows.column] += newton.weights * nearest
        if newton.factor():
            newton.solve(rhs, problem.iterate.point)

    def _overshoot(self, nearest: np.ndarray) -> float:
        """The worst violation, over the size of the nearer limits. The others may stand for infinity."""
        problem = self._problem
        rows = problem.program.rows
        values = problem.iterate.point[rows.column]
        violation = (np.maximum(values - rows.upper, rows.lower - values) / rows.unit).max(initial=0.0)
        limits = np.abs(np.array([rows.lower, rows.upper]) / rows.unit)[:, self._is_inequality]
        # About a former answer, the limits that were active are zero but for its errors.
        limits = np.sort(limits[(limits > 1e-10 * problem.checker.found.level) & (limits < math.inf)])
        if not len(limits):
            return 0.0
        size = max(limits[len(limits) // 4], np.abs(nearest / rows.unit).max())
        found = problem.checker.found
        linear_terms = np.abs(problem.program.gradient[: len(found.x)]) * problem.checker.unit[: len(found.x)]
        has_cost = (linear_terms > 0) | (found.curvature > 0)
        least = (linear_terms + found.curvature * size)[has_cost].min(initial=math.inf)
        return float(min(violation / size, linear_terms.max() / least))

    def _starts(self) -> Iterator[ProgressMonitor]:
        """A start that is small beside the solution jams. The next is then larger than where that one ended.

        One that ends in rounding errors has drifted far along a face of solutions, and the next is smaller.
        """
        problem = self._problem
        iterate = problem.iterate
        rows = problem.program.rows
        point = iterate.point.copy()
        multipliers = iterate.multipliers.copy()
        sizes, multiplier = self._sizes()
        violation = np.maximum(iterate.values - rows.upper, rows.lower - iterate.values) / rows.unit
        primal = max(violation.max(initial=0.0), sizes.mean())
        gradient = (iterate.curved + problem.program.gradient) * problem.program.unit[: problem.n_variables]
        dual = max(multiplier, np.abs(gradient).max())
        primal = primal or dual or 1.0
        dual = max(dual, 1e-9 * primal)
        self._first_length = primal * problem.scale
        for attempt in range(_STARTS):
            if not 0 < primal / dual < math.inf:
                return
            self._rescale(math.sqrt(primal / dual))
            iterate.point[:], iterate.multipliers[:] = point, multipliers
            problem.check()
            self._barrier.distance = math.sqrt(primal * dual)
            self._mu = 0.0
            self._start_barrier(1.0)
            self._monitor = _GeneralMonitor(problem, self._tol, _PATIENCE if attempt < _STARTS - 1 else _STALLS)
            yield self._monitor
            if self._is_over(attempt + 1):
                return
            if problem.least_error < 1e-6:
                self._newton.refinements = 6
                self._newton.may_accelerate = True
            if self.is_exhausted:
                if attempt > 1:
                    return
                primal = dual = self._barrier.distance / _ENLARGEMENT**2
                continue
            sizes, multiplier = self._sizes()
            primal, dual = (np.fmax(self._barrier.distance, _ENLARGEMENT * each) for each in (sizes.max(), multiplier))

    def _sizes(self) -> tuple[np.ndarray, float]:
        """Of each variable, and of the strongest multiplier of an inequality, in units."""
        program = self._problem.program
        iterate = self._problem.iterate
        n = self._problem.n_variables
        multipliers = np.abs(iterate.multipliers * program.rows.unit)[self._is_inequality]
        return np.abs(iterate.point[:n] * program.inverse_unit[:n]), float(multipliers.max(initial=0.0))

    def _rescale(self, factor: float) -> None:
        self._problem.rescale(factor)
        self._workspace.follow_rows()
        self._newton.regularize(0.0)

    def _predict_and_correct(self, mu: float, refine: bool) -> float:
        if self._mu and self._problem.checker.is_exacting:
            self._rebalance()
        if not self._mu:
            self._proximal = _FIRST_PROXIMAL if mu else _LAST_PROXIMAL
        elif self._newton.system.needs_refinement:  # a pivot was lost in rounding
            self._proximal = min(10 * self._proximal, _MOST_PROXIMAL)
        else:
            self._proximal = max(self._proximal * min(max(mu / self._mu, 0.01), 0.5), _LAST_PROXIMAL)
        self._mu = mu
        for _ in range(_TRIES):
            # Near the solution, a large primal term would hold back the variables that the cost hardly sees.
            share = _NEAR_SHARE if self._problem.normwise_error < _NEAR else 1.0
            self._newton.least_proximal = max(share * self._proximal, _LAST_PROXIMAL)
            self._barrier.damping = self._proximal / EQUALITY_DAMPING
            length = super()._predict_and_correct(mu, refine)
            if not (self._newton.system.needs_refinement and self._is_step_spoilt()):
                break
            self._proximal = min(10 * self._proximal, _MOST_PROXIMAL)
        return self._descending(length, mu) if self._monitor.is_cycling else length

    def _descending(self, length: float, mu: float) -> float:
        """Shorten the step until μ falls. With curvature, long steps can raise it and go round in a cycle."""
        for _ in range(_HALVINGS):
            if self._duality_measure(length) <= (1 - 0.1 * length) * mu:
                break
            length /= 2
        return length

    def _rebalance(self) -> None:
        """Weaken the proximal term that holds the last step back, and strengthen the other.

        Under a huge penalty the multipliers have far to go at first, and then x has, for the rest of the cost.
        """
        problem = self._problem
        barrier = self._barrier
        found = problem.checker.found
        program = problem.program
        n = problem.n_variables
        primal = np.abs(barrier.step[:n] * program.inverse_unit[:n]).max()
        dual = np.abs(barrier.multiplier_step * program.rows.unit).max(initial=0.0)
        if primal > _LOPSIDED * dual:
            # Without a ceiling, the x of an unbounded problem would run off ever faster.
            has_room = problem.scale**2 * found.fine_dual_scale < self._first_length
            if has_room and found.dual_error * found.dual_scale > 0.1 * found.fine_dual_scale:
                self._rescale(10.0)
        elif dual > _LOPSIDED * primal:
            penalty = min(found.gradient_norm, max(problem.checker.gradient_at_centre, found.dual_scale))
            is_held_back = self._proximal < 1e-8 and self._proximal * dual * problem.scale > 0.01 * found.violation
            # Multipliers far above the gradient are drawn out by nearly dependent limits, and are better held back.
            is_due = np.abs(found.multipliers * found.unit).max() < _LOPSIDED * found.gradient_norm
            if is_held_back and is_due and found.primal_error * penalty > 0.1 * found.dual_scale:
                self._rescale(0.1)

    def _is_step_spoilt(self) -> bool:
        """Whether it would leave a far larger residual than the iterate has."""
        program = self._problem.program
        n = self._problem.n_variables
        scale = np.append(program.unit[:n], program.inverse_unit[n:])
        residuals = self._newton.residual_of(self._barrier.rhs, self._barrier.step), self._problem.iterate.residual
        left, present = (np.abs(each * scale).max() for each in residuals)
        return bool(left > _SPOILT * present)
