"""The Riccati recursion, in O(N (nx + nu)³) on one core.

It eliminates the stages of the Newton system from the last to the first, as in section 3 of Nielsen and Axehill's
paper on the parallel Riccati factorisation.
"""

from dataclasses import dataclass
from typing import Any

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem, Problem
from mpcsolve.backends.workspaces import riccati_work
from mpcsolve.kernels.kkt.riccati_recursion import factor_riccati, solve_riccati


@dataclass(frozen=True)
class Riccati(NewtonStepBackend):
    """The serial Riccati recursion on SIMD kernels, for stage-wise problems."""

    _capabilities = Capabilities(needs_stages=True, proves_definite=True, has_fast_path=True)

    def prepare(self, problem: Problem) -> NewtonSystem:
        return _System(problem)


class _System(NewtonSystem):
    follows_problem = _proves_definite = True

    def __init__(self, problem: Any) -> None:
        work = riccati_work(problem.stages, problem.program.rows)
        self._factor, self._solve = factor_riccati.bind(work), solve_riccati.bind(work)

    def factor(self, weights: Array, regularization: Array) -> bool:
        return self._factor(weights, regularization)

    def solve(self, rhs: Array, out: Array) -> None:
        self._solve(rhs, out)
