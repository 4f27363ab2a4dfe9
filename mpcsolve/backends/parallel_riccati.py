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
    """Riccati recursions on segments of the horizon, side by side. The fastest of the parallel backends."""

    _last_segment_cost = 0.69

    def prepare(self, problem: Any) -> NewtonSystem:
        partition = self._partition(problem.horizon, problem.n_states + problem.n_inputs)
        tree = tree_for(problem, partition)
        return ThreadedSystem(tree.queue, run_parallel_riccati.bind(tree), partition.threads)

    def _memory_needed(self, size: Size) -> float:
        return super()._memory_needed(size) + tree_memory(self, size)
