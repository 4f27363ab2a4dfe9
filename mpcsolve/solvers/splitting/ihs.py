"""The iterative horizon-splitting method: the recursive Algorithm 3.1, with the polishing of Algorithm 3.2."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.solver_contract import Run, StagewiseProgram
from mpcsolve.solvers.splitting.splitting_options import PARAMETERS, HorizonSplitting
from mpcsolve.solvers.splitting.splitting_run import SplittingRun
from mpcsolve.solvers.splitting.subproblems import Subproblem

_MOST_SUBPROBLEMS = 6
# The iterations of one inner call, and the subproblems that one solve may take in all.
_INNER_ITERATIONS, _WORK = 30, 100_000
# An inner call ends at a step this small beside √ρ; in polishing, beside the problem's scale.
_INNER_SETTLED, _INNER_POLISHED = 5e-3, 1e-5


@dataclass(frozen=True, kw_only=True)
class IHS(HorizonSplitting):
    __doc__ = f"""Deng's iterative horizon-splitting method, for linear MPC.

    It puts the limits into a barrier and splits the horizon into subproblems. Before each step of a subproblem, all
    later ones are iterated to convergence. The cost descends at every iteration if `beta` and `gamma` are small enough.
    The work is exponential in the number of subproblems, so `fit` refuses more than six.

    Parameters
    ----------
    {PARAMETERS}

    See Also
    --------
    AIHS : The approximate form, whose work is linear in the horizon.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> from mpcsolve.solvers import IHS
    >>> cart = LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])
    >>> mpc = MPCController(10, Q=1, R=0.1, u_min=-1, u_max=1, solver=IHS(segment=5)).fit(cart)
    >>> solution = mpc.solve([1, 0])
    >>> solution.method, solution.u[0].round(3)
    ('ihs', array([-1.]))
    """

    def _prepare_alone(self, problem: Any, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        if problem.horizon > _MOST_SUBPROBLEMS * int(self.segment):
            raise ValueError(
                f"the work of IHS is exponential in horizon / segment, which must be at most {_MOST_SUBPROBLEMS}, got "
                f'{problem.horizon} / {self.segment}. Use solver="aihs", or '
                f"IHS(segment={-(-problem.horizon // _MOST_SUBPROBLEMS)}) or longer."
            )
        return _IHSRun(self, problem, backend, tol, max_iter)


class _IHSRun(SplittingRun):
    method = "ihs"
    remedy = "lower beta or gamma, or raise delta or segment."

    def __init__(
        self, options: IHS, problem: StagewiseProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None
    ) -> None:
        super().__init__(options, problem, backend, tol, max_iter)
        self._work = 0

    def _prepare_subproblems(self) -> None:
        self._subproblems = [Subproblem(each, self._backend) for each in self._segments]

    def solve(self) -> Status:
        self._work = 0
        status = super().solve()
        if status is Status.NUMERICAL_ERROR and self._work > _WORK:
            self.advice = f'IHS did not converge within {_WORK} subproblems. Raise segment, or use solver="aihs".'
            return Status.MAX_ITER
        return status

    def _iterate(self, rho: float, index: int = 0) -> float:
        """Lines 3 and 4, for the subproblem with this index."""
        subproblem = self._subproblems[index]
        barrier = self._barrier
        if not subproblem.segment.is_last and not self._converge(rho, index + 1):
            return math.nan
        self._work += 1
        self._prepare_system(rho)
        if self._work > _WORK or not subproblem.factor(barrier.row_weight):
            return math.nan
        barrier.step[: self._problem.n_variables] = 0.0
        subproblem.solve_backward(barrier.rhs, barrier.step)
        subproblem.solve_forward(barrier.step, 1.0)
        return self._take_step(1.0)

    def _converge(self, rho: float, index: int) -> bool:
        for _ in range(_INNER_ITERATIONS):
            length = self._iterate(rho, index)
            if not length > 0 or (length == 1 and self._step_beside_barrier(rho) <= _INNER_SETTLED):
                break
        return length > 0

    def _iterate_constrained(self) -> bool:
        return self._step_constrained(0) < math.inf

    def _step_constrained(self, index: int) -> float:
        """Lines 3 and 4 of Algorithm 3.2. Return the change in units, which is infinite after a failure."""
        subproblem = self._constrained[index]
        multiplier: Array = np.zeros(self._problem.n_states)
        if not subproblem.segment.is_last:
            for _ in range(_INNER_ITERATIONS):
                change = self._step_constrained(index + 1)
                if change == math.inf:
                    return change
                if change <= _INNER_POLISHED * self._state.scale:
                    break
            multiplier = self._constrained[index + 1].first_multiplier()
        self._work += 1
        return subproblem.move(1.0) if self._work <= _WORK and subproblem.solve(multiplier) else math.inf
