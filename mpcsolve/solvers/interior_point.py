"""Mehrotra's predictor-corrector method, for a quadratic program of any structure."""

import math
from dataclasses import dataclass

import numpy as np

from mpcsolve.backends.contract import NewtonStepBackend
from mpcsolve.kernels import interior_point as steps
from mpcsolve.kernels.tiles import operand
from mpcsolve.solvers.contract import EXACT, LENIENCE, QuadraticProgram, Run, Solver, Status
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.polish import Polisher, Snapshot

_MAX_ITER = 100
_DAMPING = 1e-13


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """The interior-point method: ten to twenty factorisations, however many rows are active.

    With `polish`, the result is the exact solution on its active set rather than one within the tolerance.
    """

    polish: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.polish, bool | np.bool_):
            raise ValueError(f"polish must be True or False, got {self.polish!r}")

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return _InteriorPointRun(self, problem, backend, tol, max_iter or _MAX_ITER)


class _InteriorPointRun(Run):
    method = "interior_point"

    def __init__(
        self, options: InteriorPoint, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int
    ) -> None:
        self._problem, self._tol, self._max_iter, self._always_polish = problem, tol, max_iter, options.polish
        self._barrier = barrier = _workspace(problem)
        self._newton = Newton(problem, backend, barrier.row_weight)
        self._polisher, self._best = Polisher(problem, backend, tol), Snapshot(problem)
        self._start_barrier = steps.start_barrier.bind(barrier)
        self._weigh_rows = steps.weigh_rows.bind(barrier)
        self._aim_at = steps.aim_at.bind(barrier)
        self._complete_step = steps.complete_step.bind(barrier)
        self._mean_product = steps.mean_product.bind(barrier)
        self._take_step = steps.take_step.bind(barrier)

    def solve(self) -> Status:
        problem, tol = self._problem, self._tol
        self.iterations = 0
        if self._start() <= EXACT * tol:
            return Status.SOLVED
        self._start_barrier()
        self._best.save()
        error, mu = problem.check(), self._mean_product(0.0)
        best, polish_at, polish_at_mu, stalls = math.inf, 100 * tol, 1e-16 * mu, 0

        while self.iterations < self._max_iter and stalls < 15:
            self.iterations += 1
            length = self._predict_and_correct(mu, refine=stalls > 0 or error < 1e-3)
            if not length > 0:
                break
            self._take_step(length)
            previous, error, mu = error, problem.check(), self._mean_product(0.0)
            stalls = 0 if error < 0.9 * best or (length > 0.1 and mu > polish_at_mu) else stalls + 1
            if error < best:
                best = error
                self._best.save()

            if error <= (EXACT * tol if self._always_polish else tol):
                break
            if (error <= polish_at and self._always_polish) or mu < polish_at_mu:
                if self._polisher.polish():
                    return Status.SOLVED
                polish_at, polish_at_mu = min(polish_at, 0.01 * error), min(polish_at_mu, 1e-4 * mu)
            if problem.iterate.primal_error > tol and (length < 0.5 or error > 0.5 * previous):
                if self._is_infeasible(LENIENCE * tol):
                    return Status.INFEASIBLE
        return self._conclude()

    def _start(self) -> float:
        """Move to the unconstrained optimum, and return its error."""
        iterate = self._problem.iterate
        self._barrier.damping = _DAMPING
        self._barrier.row_weight[:] = iterate.multipliers[:] = 0.0
        if self._newton.factor():
            self._newton.solve(self._problem.program.rhs, iterate.point)
        else:
            iterate.point[:] = 0.0
        return self._problem.check()

    def _predict_and_correct(self, mu: float, refine: bool) -> float:
        """Compute the next step, and return how far to take it: NaN after a breakdown."""
        self._weigh_rows()
        if not self._newton.factor():
            return math.nan
        length = min(self._direction(0.0, 0.0, refine=False), 1.0)
        centring = min(self._mean_product(length) / mu, 1.0) ** 3 if mu > 0 else 0.0
        length = self._direction(centring * mu, 1.0, refine)
        if self._mean_product(min(length, 1.0)) > 2 * mu:  # the second-order term has misled
            length = self._direction(centring * mu, 0.0, refine)
        return min(length * (0.99 + 0.0099 * min(length, 1.0) ** 2), 1.0)

    def _direction(self, product: float, second_order: float, refine: bool) -> float:
        self._aim_at(product, second_order)
        if refine:
            self._newton.solve_refined(self._barrier.rhs, self._barrier.step)
        else:
            self._newton.solve(self._barrier.rhs, self._barrier.step)
        return self._complete_step()

    def _is_infeasible(self, tolerance: float) -> bool:
        """The multipliers of an infeasible problem run off along a certificate."""
        rays = self._barrier.multiplier_step, self._problem.iterate.multipliers
        return any(self._problem.prove_infeasible(ray, tolerance) for ray in rays)

    def _conclude(self) -> Status:
        """Make the most of the iterations that were taken."""
        is_infeasible = self._problem.iterate.primal_error > 0 and self._is_infeasible(0.0)
        error = self._best.restore()
        if (self._always_polish and self.iterations < self._max_iter and self._polisher.polish()) or error <= self._tol:
            return Status.SOLVED
        if is_infeasible:
            return Status.INFEASIBLE
        if self.iterations == self._max_iter:
            self.advice = "The interior-point method ran out of iterations. Raise max_iter."
            return Status.MAX_ITER
        self.advice = (
            "The interior-point method stopped making progress. The problem may be at the edge of feasibility, or its "
            "trajectory may grow beyond double precision. Try soft bounds, a shorter horizon or a larger tol."
        )
        return Status.NUMERICAL_ERROR


def _workspace(problem: QuadraticProgram) -> steps.Barrier:
    rows, size = problem.program.rows, problem.n_variables + problem.n_equalities
    is_hard = np.isinf(rows.soft_l1)
    is_equality, has_l1 = is_hard & (rows.lower == rows.upper), ~is_hard & (rows.soft_l1 > 0)
    limits = np.stack([rows.upper, -rows.lower])
    is_lower, row = np.nonzero(np.isfinite(limits) & ~is_equality)
    order = np.argsort(has_l1[row], kind="stable")
    is_lower, row = is_lower[order], row[order]
    sides, pairs = len(row), len(row) + int(has_l1[row].sum())
    return steps.Barrier(
        rows=rows,
        iterate=problem.iterate,
        equalities=np.flatnonzero(is_equality),
        row=row,
        sign=1.0 - 2.0 * is_lower,
        limit=limits[is_lower, row],
        unit=rows.unit[row],
        compliance=np.divide(1.0, rows.soft[row], out=np.zeros(sides), where=rows.soft[row] > 0),
        rhs=operand(size),
        step=operand(size),
        **{name: operand(sides) for name in ("mismatch", "weight", "shift")},
        **{name: operand(pairs) for name in ("slack", "dual", "slack_step", "dual_step", "surplus")},
        **{name: operand(problem.n_rows) for name in ("row_weight", "row_work", "multiplier_step")},
    )
