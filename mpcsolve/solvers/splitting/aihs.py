"""The approximate iterative horizon-splitting method: Algorithm 3.3, with the polishing of Remark 3.4."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.scalar_arguments import as_number, check_field
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.solver_contract import Run, StagewiseProgram
from mpcsolve.solvers.splitting.splitting_options import OPTIONS, HorizonSplitting
from mpcsolve.solvers.splitting.splitting_run import SplittingRun
from mpcsolve.solvers.splitting.subproblems import Subproblem, segment_sweeps, stage_sweeps


@dataclass(frozen=True, kw_only=True)
class AIHS(HorizonSplitting):
    """One sweep back and one forward over the subproblems in each iteration, in O(N (nu³ + nx²)) with bounds.

    `alpha`, from (0, 1], damps the forward sweep. With `segment` as long as the horizon and `alpha` and `beta` of 1, it
    is Newton's method.
    """

    __doc__ = f"{__doc__}{OPTIONS}"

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
        if options.segment == 1:
            self._sweep = stage_sweeps(problem, self._hessians)
        else:
            self._sweep = segment_sweeps([Subproblem(each, backend) for each in self._segments])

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
