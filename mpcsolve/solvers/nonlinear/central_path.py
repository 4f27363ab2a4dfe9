"""Follow the central path of a nonlinear program from one start: Algorithm 5.3 of Deng's thesis, with polishing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.solvers.nonlinear.barrier import BarrierMethod
from mpcsolve.solvers.nonlinear.full_steps import ActiveSetNewton
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram

_ATTEMPT, _POLISHING_STEPS = 250, 30
# A solve has jammed after so many steps in a row below this length that have not halved the infeasibility.
_PATIENCE, _SHORT = 15, 0.02
# So it has after three, once the multipliers are this many times the size of the problem.
_RUNAWAY = 1e7
_ROUGHLY = 1e3
# A feasible point has run off at this distance in units. Where the cost is linear, the least regularisation keeps the
# steps too short for that, so there it is enough to go so many times the problem's size, and far past all limits.
_FAR, _BEYOND, _PAST_LIMITS = 1e20, 1e10, 1e3


class PathOptions(NamedTuple):
    """See `NonlinearInteriorPoint`."""

    line_search: str
    barrier: float | None
    decay: float
    final_barrier: float | None
    polish: bool


class CentralPath:
    """`iterations` counts on from call to call, up to `max_iter`."""

    def __init__(
        self, options: PathOptions, problem: NonlinearProgram, steps: Steps, tol: float, max_iter: int
    ) -> None:
        self._options = options
        self._problem = problem
        self._steps = steps
        self._tol = tol
        self._max_iter = max_iter
        self.polisher = ActiveSetNewton(problem, steps)
        self.iterations = self._limit = 0
        self.is_polished = False
        self.is_warm = False  # whether `polished` belongs to a problem like this one
        self.polished: Array | None = None  # what a lagged backend knew at the last polished solution

    def begin_attempt(self) -> None:
        """Allow a share of the iterations, and as many again whenever μ falls, so that other starts get their turn."""
        self._limit = min(self.iterations + max(_ATTEMPT, self._max_iter // 8), self._max_iter)

    def first_barrier(self, share: float = 1.0) -> float:
        """In natural units, the square of a residual is about the cost of removing it."""
        if self._options.barrier:
            return float(self._options.barrier)
        gradient_norm = min(self._problem.iterate.gradient_norm, 1e100)
        mu = share * max(0.1 * self.distance() ** 2, 1e-3 * gradient_norm**2)
        return max(mu, self._options.final_barrier or 1e-100)

    def distance(self) -> float:
        """The largest residual or violation of the iterate, in units."""
        program, iterate, n = self._problem.program, self._problem.iterate, self._problem.qp.n_variables
        rows, residual = program.rows, np.abs(iterate.residual)
        violation = np.maximum(iterate.values - rows.upper, rows.lower - iterate.values) / rows.unit
        parts = (
            np.minimum(residual[:n] * program.unit[:n], iterate.gradient_norm),
            residual[n:] * program.inverse_unit[n:],
            violation[np.isinf(rows.soft_l1)],
        )
        return min(float(np.concatenate(parts).max()), 1e100)

    def follow(
        self,
        method: BarrierMethod,
        mu: float,
        final: float = 0.0,
        enough: float = 0.0,
        at_centre: Callable[[], None] | None = None,
        has_strayed: Callable[[], bool] = lambda: False,
    ) -> Status:
        """From the iterate, which has just been measured. `at_centre` is called at the end of the first phase.

        The status is APPROXIMATE at the solution for the `final` μ, or near the path once μ is below `enough`.
        It is UNBOUNDED too if the iterate `has_strayed`.
        """
        iterate, tol = self._problem.iterate, self._tol
        self.is_polished = False
        if not method.start(mu):
            return Status.NUMERICAL_ERROR
        polish_below = first_polish = 1e-2 * mu if self._options.polish and not final else 0.0
        floor, progress = 1e-40 * mu, _Progress(self._problem, method)
        while self.iterations < self._limit:
            self.iterations += 1
            length = method.step()
            if method.error <= tol and not final:
                if polish_below == first_polish > 0:
                    self.polish_or_stay()
                return Status.SOLVED
            if has_strayed() or (progress.has_run_off() and iterate.primal_error <= tol):
                return Status.UNBOUNDED
            if progress.has_stalled(method.error):
                if enough and method.error <= _ROUGHLY * tol:
                    return Status.APPROXIMATE
                method.shrink_row_units()
            if progress.has_jammed(length):
                return Status.NUMERICAL_ERROR
            if not method.is_centred:
                continue

            if at_centre:
                at_centre()
                at_centre = None
            if mu <= final:
                if method.line.error <= tol * max(iterate.gradient_norm, math.sqrt(mu)):
                    return Status.APPROXIMATE
                continue
            if mu <= polish_below:
                if self._polish():
                    return Status.SOLVED
                method.return_to_path()
                polish_below = 1e-2 * mu
            if mu < enough:
                return Status.APPROXIMATE
            if final or iterate.gap_error > 0.1 * tol:
                mu = max(self._options.decay * mu, final, floor)
                method.aim_at(mu)
                if mu > floor:
                    self.begin_attempt()
        return Status.MAX_ITER

    def polish_or_stay(self) -> bool:
        """Whether the iterate, which has just been measured, could be made a solution. If not, it is measured again."""
        iterate = self._problem.iterate
        point, multipliers = iterate.point.copy(), iterate.multipliers.copy()
        if not self._polish():
            iterate.point[:], iterate.multipliers[:] = point, multipliers
            self._steps.check()
        return self.is_polished

    def _polish(self) -> bool:
        """A lagged backend starts from the cost-to-go of the last polished solution, which has a like active set."""
        lagged, on_path = self._steps.lagged_memory, self._steps.lagged_memory.copy()
        if self.is_warm and self.polished is not None:
            lagged[:] = self.polished
        self.is_polished = self.polisher.converge(self._tol, min(_POLISHING_STEPS, self._limit - self.iterations))
        self.iterations += self.polisher.iterations
        if self.is_polished:
            self.polished = lagged.copy()
        else:
            lagged[:] = on_path
        return self.is_polished


class _Progress:
    """Watches the steps of a method that has just started."""

    def __init__(self, problem: NonlinearProgram, method: BarrierMethod) -> None:
        self._problem, self._line = problem, method.line
        self._short_steps = self._idle_steps = 0
        self._least_error = math.inf
        self._infeasibility = method.line.infeasibility
        self._runaway = _RUNAWAY * math.sqrt(method.line.mu)
        self._measures = measures = problem.iterate.memory
        self._first_cost = measures.cost
        self._far_level = measures.level + _BEYOND * max(measures.gradient_norm, math.sqrt(method.line.mu))

    def has_run_off(self) -> bool:
        """Whether the cost falls without limit, as far as iterates can show that."""
        level, cost = self._measures.level, self._measures.cost
        if level > _FAR and cost < -_FAR:
            return True
        program = self._problem.program
        if not (level > self._far_level and program.has_prices):
            return False
        limits = np.abs([program.rows.lower, program.rows.upper]) / program.rows.unit
        has_fallen = self._first_cost - cost > 0.1 * level * self._measures.gradient_norm
        return bool(has_fallen and level > _PAST_LIMITS * limits[limits < math.inf].max(initial=0.0))

    def has_stalled(self, error: float) -> bool:
        """As it does where rounding or damping lets it get no nearer. This is said once for so many steps."""
        self._idle_steps += 1
        if error < 0.9 * self._least_error:
            self._idle_steps, self._least_error = 0, error
        return self._idle_steps % _PATIENCE == _PATIENCE - 1

    def has_jammed(self, length: float) -> bool:
        self._short_steps += 1
        if length >= _SHORT or self._line.infeasibility < 0.5 * self._infeasibility:
            self._short_steps, self._infeasibility = 0, self._line.infeasibility
        if length == 0 or self._short_steps > _PATIENCE:
            return True
        multipliers, unit = self._problem.iterate.multipliers, self._problem.program.rows.unit
        return self._short_steps > 2 and np.abs(multipliers * unit).max(initial=0.0) > self._runaway
