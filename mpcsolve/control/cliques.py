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
    """The clique tree of a controller's problem, from `MPCController.cliques`.

    Each attribute has one entry per clique, with children before their parents. A name is a signal and a stage, such
    as "x3". In a scenario tree, "x3.2" is that of the stage's node 2. A network's cliques have only some entries of a
    signal, and also the multipliers λ of the dynamics.

    Attributes
    ----------
    parent : ndarray of int
        The number of the parent, or −1 for a root.
    size : ndarray of int
        How many variables it has.
    eliminated : list of tuple of str
        The names of what it minimises over.
    shared : list of tuple of str
        The names of what its message to the parent is a function of.
    branch : ndarray of int
        Which task of the threads it is in. The last is the trunk.

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> cliques = MPCController(3, Q=1, R=1).fit(1, 1).cliques()
    >>> cliques.eliminated[0], cliques.shared[0]
    (('u2', 'x3'), ('x2',))
    """

    parent: Integers
    size: Integers
    eliminated: list[tuple[str, ...]]
    shared: list[tuple[str, ...]]
    branch: Integers

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return f"<Cliques: {len(self)}, of up to {self.size.max()} numbers>"

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the tree, with its root at the top.

        Parameters
        ----------
        path : str or path-like, default=None
            Where to save the figure. Without, it is a pyplot figure, which `plt.show()` and notebooks show.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from mpcsolve.plotting import plot_tree

        pairs = zip(self.eliminated, self.shared, strict=True)
        labels = [" ".join([*own, "|", *shared] if shared else own) for own, shared in pairs]
        return plot_tree(self.parent, self.size, labels, self.branch, path)


def cliques_of(problem: Any, backend: NewtonStepBackend) -> Cliques:
    tree = (backend if isinstance(backend, CliqueTree) else CliqueTree())._tree(problem)
    names = _names(problem)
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
