"""Parametric subproblems with terminal constraints: Nielsen and Axehill, "An O(log N) Parallel Algorithm for Newton
Step Computation in Model Predictive Control", with pre-stabilising feedback so that the plant may be unstable.

Algorithms 1 and 2 are in `kernels.kkt.tree_reduction_tasks`. Algorithm 3 finds the multipliers of inputs that are held
at a bound. Here such an input has a large weight instead of being removed, and the solvers find its multiplier from
that.
"""

from dataclasses import dataclass
from typing import Any

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.backend_contract import NewtonSystem
from mpcsolve.backends.partition import ParallelBackend
from mpcsolve.backends.reduction_tree import tree_for, tree_memory
from mpcsolve.backends.threads import ThreadedSystem
from mpcsolve.kernels.kkt.tree_reduction_tasks import TreeReductionWork, run_tree_reduction
from mpcsolve.kernels.linalg.tiles import operand


@dataclass(frozen=True)
class TreeReduction(ParallelBackend):
    """Segments of the horizon, solved side by side for any first state and any last state that they can reach.

    It suits the same problems as `ParallelRiccati`, and is about as fast. Its name is "tree_reduction".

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
    >>> from mpcsolve.backends import TreeReduction
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=TreeReduction(2))
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    _last_segment_cost = 0.6

    def prepare(self, problem: Any) -> NewtonSystem:
        nx, nu = problem.n_states, problem.n_inputs
        partition = self._partition(problem.horizon, nx + nu)
        tree = tree_for(problem, partition)
        work = TreeReductionWork(
            tree=tree,
            given_bases=operand(problem.horizon * nu * nx),
            reduced_bases=operand(len(partition.first) * nx * nx),
        )
        return ThreadedSystem(tree.queue, run_tree_reduction.bind(work), partition.threads)

    def _memory_needed(self, size: Size) -> float:
        bases = 8.0 * size.horizon * size.n_inputs * size.n_states
        return super()._memory_needed(size) + tree_memory(self, size) + bases
