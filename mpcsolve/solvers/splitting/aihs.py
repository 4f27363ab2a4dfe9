"""The approximate iterative horizon-splitting method: Algorithm 3.3, with the polishing of Remark 3.4."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.scalar_arguments import as_number, check_field
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.solver_contract import Run, StagewiseProgram
from mpcsolve.solvers.splitting.splitting_options import PARAMETERS, HorizonSplitting
from mpcsolve.solvers.splitting.splitting_run import SplittingRun
from mpcsolve.solvers.splitting.subproblems import Subproblem, segment_sweeps, stage_sweeps


@dataclass(frozen=True, kw_only=True)
class AIHS(HorizonSplitting):
    __doc__ = f"""Deng's approximate iterative horizon-splitting method, for linear MPC.

    It puts the limits into a barrier and splits the horizon into subproblems. An iteration is one sweep back and one
    forward over them, in O(N (nu³ + nx²)) with bounds. It can diverge where limits stay active for many stages. With
    `segment` as long as the horizon and `alpha` and `beta` of 1, it is Newton's method.

    Parameters
    ----------
    alpha : float, default=0.7
        The damping of the forward sweep, from (0, 1].
    {PARAMETERS}

    See Also
    --------
    IHS : The exact form, whose cost descends.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController
    >>> from mpcsolve.solvers import AIHS
    >>> cart = LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])
    >>> mpc = MPCController(10, Q=1, R=0.1, u_min=-1, u_max=1, solver=AIHS(polish=False)).fit(cart)
    >>> solution = mpc.solve([1, 0])
    >>> solution.status.name, solution.u[0].round(1)
    ('APPROXIMATE', array([-1.]))
    """

    alpha: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "alpha", as_number, above=0, most=1)

    def _prepare_alone(self, problem: Any, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        return _AIHSRun(self, problem, backend, tol, max_iter)


class _AIHSRun(SplittingRun):
    method = "aihs"
    remedy = "lower alpha or gamma, or raise delta or segment."

    def __init__(
        self, options: AIHS, problem: StagewiseProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None
    ) -> None:
        super().__init__(options, problem, backend, tol, max_iter)
        self._alpha = float(options.alpha)

    def _prepare_subproblems(self) -> None:
        if self._options.segment == 1:
            self._sweep = stage_sweeps(self._problem, self._hessians)
        else:
            self._sweep = segment_sweeps([Subproblem(each, self._backend) for each in self._segments])

    def _iterate(self, rho: float) -> float:
        barrier = self._barrier
        self._prepare_system(rho)
        if not self._sweep(barrier.row_weight, barrier.rhs, barrier.step, self._alpha):
            return math.nan
        return self._take_step(self._alpha)

    def _iterate_constrained(self) -> bool:
        multipliers = [np.zeros(self._problem.n_states)]
        for subproblem in reversed(self._constrained[1:]):
            if not subproblem.solve(multipliers[-1]):
                return False
            multipliers.append(subproblem.first_multiplier())
        for subproblem, multiplier in zip(self._constrained, reversed(multipliers), strict=True):
            if not subproblem.solve(multiplier):
                return False
            subproblem.move(self._alpha)
        return True
