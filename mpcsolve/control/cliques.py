"""The clique tree of a controller's problem, for people to look at."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from mpcsolve._base.array_types import Integers
from mpcsolve.backends import CliqueTree, NewtonStepBackend
from mpcsolve.problems.tree_qp import TreeQP

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Cliques:
    """One entry for each clique, with children before their parents.

    A name is a signal and a stage, such as "x3". In a scenario tree, "x3.2" is that of the stage's node 2. A network's
    cliques have only some entries of a signal, and also the multipliers λ of the dynamics.
    """

    parent: Integers  # −1 for a root
    size: Integers  # how many numbers it has
    eliminated: list[tuple[str, ...]]  # the names of what it minimises over
    shared: list[tuple[str, ...]]  # those of what its message to the parent is a function of
    branch: Integers  # which task of the threads it is in; the last is the trunk

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return f"<Cliques: {len(self)}, of up to {self.size.max()} numbers>"

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the tree, with its root at the top. `path` is as for `ClosedLoop.plot`."""
        from mpcsolve.plotting import plot_tree

        pairs = zip(self.eliminated, self.shared, strict=True)
        labels = [" ".join([*own, "|", *shared] if shared else own) for own, shared in pairs]
        return plot_tree(self.parent, self.size, labels, self.branch, path)


def cliques_of(problem: Any, backend: NewtonStepBackend) -> Cliques:
    tree, names = (backend if isinstance(backend, CliqueTree) else CliqueTree())._tree(problem), _names(problem)
    members = tree.members()

    def named(vertices: Integers) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names[np.sort(vertices)].tolist()))

    return Cliques(
        tree.parent.copy(),
        np.array([len(each) for each in members]),
        [named(each[count:]) for each, count in zip(members, tree.n_shared, strict=True)],
        [named(each[:count]) for each, count in zip(members, tree.n_shared, strict=True)],
        tree.cliques.task.copy(),
    )


def _names(problem: Any) -> np.ndarray:
    """For each entry of (z, λ)."""
    counts = problem.nodes.counts if isinstance(problem, TreeQP) else [1] * (problem.horizon + 1)
    nodes = [
        f"{stage}.{node}" if count > 1 else f"{stage}" for stage, count in enumerate(counts) for node in range(count)
    ]
    letters = ["x"] * problem.n_states + ["u"] * problem.n_inputs
    n_inner = len(nodes) - counts[-1]
    names = [letter + node for node in nodes[:n_inner] for letter in letters]
    names += [
        letter + node
        for letter, part in (("x", nodes[n_inner:]), ("λ", nodes))
        for node in part
        for _ in range(problem.n_states)
    ]
    return np.array(names)
