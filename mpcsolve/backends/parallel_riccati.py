"""The parallel Riccati recursion: Algorithms 4 to 6 of Nielsen and Axehill, "An O(log N) Parallel Algorithm for Newton
Step Computations with Applications to Moving Horizon Estimation".

Algorithm 6 factors each segment a second time, once its terminal cost is known, so two threads gain next to nothing.
Here a segment keeps the factors of Algorithm 4, and is given the multiplier at its end, which yields the same step.
"""

from dataclasses import dataclass
from typing import Any

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.backend_contract import NewtonSystem
from mpcsolve.backends.partition import ParallelBackend
from mpcsolve.backends.reduction_tree import tree_for, tree_memory
from mpcsolve.backends.threads import ThreadedSystem
from mpcsolve.kernels.kkt.parallel_riccati_tasks import run_parallel_riccati


@dataclass(frozen=True)
class ParallelRiccati(ParallelBackend):
    """Riccati recursions on segments of the horizon, side by side. The fastest of the parallel backends.

    The segments are joined by a shorter problem of the same form. It pays when the horizon has hundreds of stages,
    the solver factors at every step, as the interior-point method does, and cores are idle. Its name is
    "parallel_riccati".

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
    >>> from mpcsolve.backends import ParallelRiccati
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=ParallelRiccati(2))
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    _last_segment_cost = 0.69

    def prepare(self, problem: Any) -> NewtonSystem:
        partition = self._partition(problem.horizon, problem.n_states + problem.n_inputs)
        tree = tree_for(problem, partition)
        return ThreadedSystem(tree.queue, run_parallel_riccati.bind(tree), partition.threads)

    def _memory_needed(self, size: Size) -> float:
        return super()._memory_needed(size) + tree_memory(self, size)
