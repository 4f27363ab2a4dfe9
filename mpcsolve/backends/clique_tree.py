"""Message passing on a clique tree: Hansson and Khoshfetrat Pakazad, "Exploiting Chordality in Optimization Algorithms
for Model Predictive Control", sections 2 and 3.

Each clique minimises over the variables that its parent lacks, and sends it the resulting quadratic. The root then
knows its part of the step, and a pass down the tree completes it. On a chain from its first stage that is the Riccati
recursion. `backends.cliques` builds the tree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_choice, as_count, as_scalar, check_field, optional
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem
from mpcsolve.backends.cliques.ordering import chain_homes, graph_homes
from mpcsolve.backends.cliques.pattern import Pattern
from mpcsolve.backends.cliques.tree_layout import Tree
from mpcsolve.backends.threads import ThreadedSystem, available_threads, task_queue_for
from mpcsolve.kernels.kkt.clique_factors import Messages
from mpcsolve.kernels.kkt.clique_passes import run_passes
from mpcsolve.kernels.linalg.tiles import operand

_ROOTS = {"first": 0.0, "middle": 0.5, "last": 1.0}


@dataclass(frozen=True)
class CliqueTree(NewtonStepBackend):
    """Message passing on a tree of cliques: the backend for scenario trees, networks and general sparse problems.

    On a chain of stages it is dynamic programming, from either end or from both. Its name is "clique_tree".

    Parameters
    ----------
    root : {"first", "middle", "last"} or int, default="first"
        The stage of a chain that is eliminated last. "first" gives backward dynamic programming, "last" forward, and
        "middle" both side by side. A stage past the horizon is the last. Any other structure needs "first".
    threads : int or None, default=1
        How many threads work, the caller's included. None is as many as the process may use and the branches of the
        tree can keep busy.

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import CliqueTree
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=CliqueTree("last"))
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    root: str | int = "first"
    threads: int | None = 1

    _capabilities = Capabilities(orders_graph=True)

    def __post_init__(self) -> None:
        expected = '"first", "middle", "last" or the number of a stage'
        if isinstance(as_scalar(self.root), str):
            check_field(self, "root", as_choice, choices=_ROOTS, expected=expected)
        else:
            check_field(self, "root", as_count, least=0, expected=expected)
        check_field(self, "threads", optional(as_count))

    def prepare(self, problem: Any) -> NewtonSystem:
        return _System(self._tree(problem), problem)

    def _tree(self, problem: Any) -> Tree:
        pattern: Pattern = problem.pattern()
        if self not in pattern.trees:
            homes = pattern.homes
            order = np.arange(pattern.n_variables)[::-1]
            if hasattr(problem, "stages"):
                homes = chain_homes(problem.horizon, problem.n_states, problem.n_inputs, self._stage(problem.horizon))
            elif self.root not in ("first", 0):
                raise ValueError(f'root must be "first" for a problem that is not a chain of stages, got {self.root!r}')
            if homes is None:
                homes, order = graph_homes(pattern)
            threads = int(self.threads or available_threads())
            pattern.trees[self] = Tree(pattern, homes, order, threads, may_save_threads=self.threads is None)
        return pattern.trees[self]

    def _stage(self, horizon: int) -> int:
        """A stage past the horizon is the last, so that one backend serves the short windows of a splitting method."""
        return int(_ROOTS[self.root] * horizon) if isinstance(self.root, str) else min(int(self.root), horizon)

    def _memory_needed(self, size: Size) -> float:
        return super()._memory_needed(size) + 8.0 * size.horizon * (12 * size.width**2 + 40 * size.width + 40)


class _System(ThreadedSystem):
    def __init__(self, tree: Tree, problem: Any) -> None:
        cliques = tree.cliques
        n_branches = tree.n_tasks - 1
        work = Messages(
            cliques=cliques,
            queue=task_queue_for([n_branches, 1] if n_branches else [1]),
            n_variables=problem.n_variables,
            diagonal=operand(problem.n_variables + problem.n_equalities),
            fronts=operand(tree.front_size),
            factors=operand(tree.factor_size),
            inverse_pivot=operand(len(cliques.vertex)),
            vectors=operand(cliques.vector_start[-1]),
            scratch=operand(tree.threads, tree.longest_vector + 16),
        )
        super().__init__(work.queue, run_passes.bind(work), tree.threads)
        self._tree = tree
        self._varies = problem.varies
        self.follows_problem = not tree.is_reduced
        self._proves_definite = not len(cliques.floor)

    def factor(self, weights: Array, regularization: Array) -> bool:
        if self._varies:
            self._tree.load_values()
        is_factored = super().factor(weights, regularization)
        self.needs_refinement |= self._tree.is_reduced
        return is_factored
