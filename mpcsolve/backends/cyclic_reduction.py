"""Cyclic reduction: section IV of Soudbakhsh and Annaswamy, "Parallelized Model Predictive Control".

The paper reduces the odd and the even blocks at every level, which takes O(N log N) work and memory. Here one half is
reduced (32) and the other follows by substitution: the same ⌈log₂ N⌉ levels in O(N), and a Cholesky factorisation.

The method inverts the stage Hessians, which semidefinite weights make singular, and it squares their condition. So
small pivots are raised, and the solvers refine every step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.backend_contract import NewtonSystem
from mpcsolve.backends.partition import ParallelBackend
from mpcsolve.backends.threads import ThreadedSystem, task_queue_for
from mpcsolve.backends.workspaces import blocks_of, curvature, scratch
from mpcsolve.kernels.kkt.cyclic_reduction_tasks import CyclicReductionWork, run_cyclic_reduction
from mpcsolve.kernels.linalg.tiles import operand

# The least pivots of Z and of Γ, in natural units. Refinement slows with a higher floor of Z, and a lower one lets
# rounding swamp the stiff directions of Γ.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-5, 1e-16


@dataclass(frozen=True)
class CyclicReduction(ParallelBackend):
    """Cyclic reduction of the block tridiagonal system for the multipliers, on segments side by side.

    Of the parallel backends it does the most work and has the shortest critical path. It inverts the stage Hessians,
    so it is best with definite weights, and every step is refined. Its name is "cyclic_reduction".

    Parameters
    ----------
    threads : int, default=None
        How many threads work, the caller's included. None is as many as the process may use and the problem can keep
        busy.
    segment : int, default=None
        The stages in a segment, on every level of the tree. With 2 the critical path is the shortest, and work and
        memory are the greatest. None is one segment for each thread, and at least two. With a number, the result does
        not depend on `threads`.

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import CyclicReduction
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=CyclicReduction(2))
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    def prepare(self, problem: Any) -> NewtonSystem:
        horizon, nx, width = problem.horizon, problem.n_states, problem.n_states + problem.n_inputs
        partition = self._partition(horizon, width)
        left = partition.first.copy()
        right = partition.stop.copy()
        n_leaves = partition.level_sizes[0]
        for segment in range(n_leaves, len(left)):
            left[segment] = left[left[segment]]
            right[segment] = right[right[segment] - 1]
        work = CyclicReductionWork(
            queue=task_queue_for(partition.level_sizes),
            blocks=blocks_of(problem.stages, problem.program.rows),
            n_leaves=n_leaves,
            first=partition.first,
            stop=partition.stop,
            left=left,
            right=right,
            first_weight=curvature(problem)[:nx],
            primal_floor=_PRIMAL_FLOOR * curvature(problem),
            dual_floor=_DUAL_FLOOR * np.reciprocal(curvature(problem)[:nx]),
            stage_factors=operand(horizon + 1, width, 2 * nx + width),
            multiplier_factors=operand(horizon + 1, nx, 3 * nx),
            links=operand(len(left), 2 * nx, 2 * nx),
            link_rhs=operand(len(left), 2 * nx),
            scratch=scratch(2 * partition.threads, max(2 * nx, width)),
        )
        return ThreadedSystem(work.queue, run_cyclic_reduction.bind(work), partition.threads)

    def _memory_needed(self, size: Size) -> float:
        horizon, nx, width = size.horizon, size.n_states, size.width
        squares = self._most_segments(horizon, width) + 2 * self._threads(horizon, width)
        refinement = 30 * (nx + width)  # a third of what accelerating it holds at a time
        per_stage = nx * (3 * nx + 2 * width + 3) + refinement
        return super()._memory_needed(size) + 8.0 * ((horizon + 1) * per_stage + squares * (nx + width + 3) ** 2)
