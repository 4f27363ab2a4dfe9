"""The Riccati recursion, in O(N (nx + nu)³) on one core.

It eliminates the stages of the Newton system from the last to the first, as in section 3 of Nielsen and Axehill's
paper on the parallel Riccati factorisation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array, NewtonStepBackend, NewtonSystem, Problem
from mpcsolve.kernels.riccati import RiccatiWork, factor_riccati, solve_riccati
from mpcsolve.kernels.tiles import operand


@dataclass(frozen=True)
class Riccati(NewtonStepBackend):
    """The serial Riccati recursion on SIMD kernels, for stage-wise problems."""

    def prepare(self, problem: Problem) -> NewtonSystem:
        return _System(problem)


class _System(NewtonSystem):
    def __init__(self, problem: Any) -> None:
        horizon, nx, nu, rows = problem.horizon, problem.n_states, problem.n_inputs, problem.program.rows
        width = nx + nu
        general = rows.n_bounds + np.flatnonzero(np.diff(rows.start[rows.n_bounds :]))
        stage = rows.column[rows.start[general]] // width
        order = np.argsort(stage, kind="stable")
        work = RiccatiWork(
            stages=problem.stages,
            rows=rows,
            general_rows=general[order],
            general_start=np.searchsorted(stage[order], np.arange(horizon + 2)),
            cost_to_go=operand(horizon + 1, nx, nx),
            backward=operand(horizon, nu, width),
            forward=operand(horizon, width, nu),
            diagonal=operand(problem.n_variables),
            PF=operand(nx, width),
            M=operand(width, width),
            scratch=operand(3, width),
        )
        self._factor, self._solve = factor_riccati.bind(work), solve_riccati.bind(work)

    def factor(self, weights: Array, regularization: Array) -> bool:
        return self._factor(weights, regularization)

    def solve(self, rhs: Array, out: Array) -> None:
        self._solve(rhs, out)
