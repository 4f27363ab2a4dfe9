"""The interior-point loop, with the start and the regularisation that a problem of no known structure needs.

A control problem comes with natural units and an exact Newton step. Here the sizes are guessed from one solve, and the
factorisation does not pivot, so it is only as stable as the proximal terms are large. They begin large and follow μ.
"""

import math
from collections.abc import Iterator

import numpy as np

from mpcsolve.backends.contract import NewtonStepBackend
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.kernels.interior_point import EQUALITY_DAMPING
from mpcsolve.solvers.contract import Status
from mpcsolve.solvers.interior_point import InteriorPoint, InteriorPointRun, Watch

_FIRST_PROXIMAL, _LAST_PROXIMAL, _MOST_PROXIMAL = 1e-6, 1e-10, 1e-3
_STARTS, _ENLARGEMENT = 4, 10.0
_NEGLIGIBLE = 1e-10  # of the cost that the first start is made for
_NEAR_SHARE, _TRIES, _SPOILT = 0.01, 4, 10.0
_PATIENCE, _STALLS = 3, 20
_NEAR, _EXHAUSTED = 1e-3, 1e-12  # relative errors; the second leaves nothing but rounding


class _Watch(Watch):
    """Progress in any of the three residuals counts. The gap often grows while the others fall."""

    def __init__(self, problem: SlackForm, tol: float, patience: int) -> None:
        super().__init__(problem.iterate, tol, patience)
        self._problem, self._least, self._idle = problem, math.inf, 0

    def record(self, length: float, error: float, mu: float) -> None:
        found, relative, floor = self._problem.absolute, self._problem.relative_error, 1e-3 * self._tol
        product = max(found.primal, floor) * max(found.dual, floor) * max(found.gap, floor)
        product = relative * floor**3 if product == floor**3 else product
        self._stalls, self._least = 0 if product < 0.9 * self._least else self._stalls + 1, min(product, self._least)
        self._short_steps = self._short_steps + 1 if length < 0.1 else 0
        self._idle += relative < _EXHAUSTED
        self.needs_refinement = relative < _NEAR or self._stalls > 0
        self.is_stuck = self._short_steps >= self._patience or self._stalls >= _STALLS or self._idle > _STALLS / 2


class GeneralRun(InteriorPointRun):
    """With `polish`, a solution is made exact afterwards if a few steps on its active set can do that."""

    _problem: SlackForm

    def __init__(self, problem: SlackForm, backend: NewtonStepBackend, tol: float, max_iter: int, polish: bool) -> None:
        super().__init__(InteriorPoint(polish=False), problem, backend, tol, max_iter)
        self._polishes, self._newton.refinements, self._newton.may_accelerate = polish, 2, False
        rows = problem.program.rows
        self._is_inequality, self._proximal, self._mu = rows.lower != rows.upper, _FIRST_PROXIMAL, 0.0
        self._nearest = math.inf

    @property
    def is_exhausted(self) -> bool:
        return self._nearest < _EXHAUSTED

    def solve(self) -> Status:
        status = super().solve()
        if status is Status.SOLVED and self._polishes and self._problem.check() > 1e-3 * self._tol:
            self._newton.least_proximal = 100 * _LAST_PROXIMAL
            self._polisher.polish(most_steps=4, most_factorisations=2)
        return status

    def is_refuted_by(self, ray: np.ndarray, tolerance: float) -> bool:
        """Whether these multipliers of the rows lead to a proof of infeasibility."""
        return self._problem.prove_infeasible(ray, tolerance) or self._projector.proves_infeasible(ray, tolerance)

    def _find_first_point(self) -> bool:
        """Minimise the cost plus the squared distance of each row from its feasible value nearest to zero."""
        problem, newton, rhs = self._problem, self._newton, self._barrier.rhs
        rows, iterate = problem.program.rows, problem.iterate
        aim, newton.least_proximal = np.clip(0.0, rows.lower, rows.upper), _FIRST_PROXIMAL
        newton.weights[:] = np.where(self._is_inequality, 1.0, 1 / _FIRST_PROXIMAL) / rows.unit**2
        rhs[:] = problem.program.rhs
        rhs[rows.column] += newton.weights * aim
        if newton.factor():
            newton.solve(rhs, iterate.point)
        iterate.multipliers[:] = newton.weights * (iterate.point[rows.column] - aim) * ~self._is_inequality
        if problem.check() <= self._tol:
            return True
        iterate.multipliers[:] = newton.weights * (iterate.point[rows.column] - aim)
        return False

    def _starts(self) -> Iterator[Watch]:
        """A start that is small beside the solution jams. The next is then larger than where that one ended.

        One that ends in rounding errors, although the cost is modest, has drifted far along a face of solutions.
        """
        problem, iterate, rows = self._problem, self._problem.iterate, self._problem.program.rows
        point, multipliers, (sizes, force) = iterate.point.copy(), iterate.multipliers.copy(), self._sizes()
        violation = np.maximum(iterate.values - rows.upper, rows.lower - iterate.values) / rows.unit
        primal, dual = max(violation.max(initial=0.0), sizes.mean()), max(force, iterate.slope)
        primal = primal or dual or 1.0
        dual = max(dual, 1e-9 * primal)
        problem.least_cost = _NEGLIGIBLE * primal * dual
        for attempt in range(_STARTS):
            if not 0 < primal / dual < math.inf:
                return
            problem.rescale(math.sqrt(primal / dual))
            self._newton.regularize(0.0)
            iterate.point[:], iterate.multipliers[:] = point, multipliers
            problem.check()
            self._barrier.distance, self._mu = math.sqrt(primal * dual), 0.0
            self._start_barrier(1.0)
            yield _Watch(problem, self._tol, _PATIENCE if attempt < _STARTS - 1 else _STALLS)
            if self._nearest < 1e-6:
                self._newton.refinements, self._newton.may_accelerate = 6, True
            if self.is_exhausted:
                if 1e-16 * abs(iterate.cost) > 0.01 * self._tol or attempt > 1:
                    return
                primal = dual = self._barrier.distance / _ENLARGEMENT**2
                continue
            sizes, force = self._sizes()
            primal, dual = (np.fmax(self._barrier.distance, _ENLARGEMENT * each) for each in (sizes.max(), force))

    def _sizes(self) -> tuple[np.ndarray, float]:
        """Of each variable, and of the strongest multiplier of an inequality, in units."""
        program, iterate, n = self._problem.program, self._problem.iterate, self._problem.n_variables
        forces = np.abs(iterate.multipliers * program.rows.unit)[self._is_inequality]
        return np.abs(iterate.point[:n] * program.inverse_unit[:n]), float(forces.max(initial=0.0))

    def _predict_and_correct(self, mu: float, refine: bool) -> float:
        if not self._mu:
            self._proximal = _FIRST_PROXIMAL if mu else _LAST_PROXIMAL
        elif self._newton.system.needs_refinement:  # a pivot was lost in rounding
            self._proximal = min(10 * self._proximal, _MOST_PROXIMAL)
        else:
            self._proximal = max(self._proximal * min(max(mu / self._mu, 0.01), 0.5), _LAST_PROXIMAL)
        self._mu, self._nearest = mu, min(self._nearest, self._problem.relative_error)
        for _ in range(_TRIES):
            # Near the solution, a large primal term would hold back the variables that the cost hardly sees.
            share = _NEAR_SHARE if self._problem.relative_error < _NEAR else 1.0
            self._newton.least_proximal = max(share * self._proximal, _LAST_PROXIMAL)
            self._barrier.damping = self._proximal / EQUALITY_DAMPING
            length = super()._predict_and_correct(mu, refine)
            if not (self._newton.system.needs_refinement and self._is_step_spoilt()):
                break
            self._proximal = min(10 * self._proximal, _MOST_PROXIMAL)
        return length

    def _is_step_spoilt(self) -> bool:
        """Whether it would leave a far larger residual than the iterate has."""
        program, n = self._problem.program, self._problem.n_variables
        scale = np.append(program.unit[:n], program.inverse_unit[n:])
        residuals = self._newton.residual_of(self._barrier.rhs, self._barrier.step), self._problem.iterate.residual
        left, present = (np.abs(each * scale).max() for each in residuals)
        return bool(left > _SPOILT * present)
