"""The limits that the proofs at the nodes of branch and bound have used, and so that no whole-valued plan can meet."""

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.qp.tree_search import SearchTree

_SIGNS = np.array([[-1.0], [1.0]])


class WholeConflict:
    """`weights` has a line for the rows' lower sides and one for their upper sides, signed where one counts."""

    def __init__(self, tree: SearchTree) -> None:
        self._tree = tree
        rows = tree.relaxation.program.rows
        self.weights = np.zeros((2, len(rows.lower)))
        # The rate of a first input, if it has limits, is the first row that has two entries and ends with that input.
        ends = np.where(np.diff(rows.start) == 2, rows.column[rows.start[1:] - 1], -1)
        self._rates = (ends == rows.column[tree.whole[: len(tree.first_signals)], None]).argmax(axis=1)

    def add_proof(self, multipliers: Array) -> None:
        """Of the present node."""
        self._add(_SIGNS * multipliers > 0)

    def add_empty_rows(self) -> None:
        """Those of the root that have no whole value."""
        rows = self._tree.relaxation.search.rows
        self._add(np.tile(rows.lower > rows.upper, (2, 1)))

    def _add(self, is_used: NDArray[np.bool_]) -> None:
        """A whole row's limit is the user's bound, or follows from a rate, or has only been set by branching."""
        tree = self._tree
        rows = tree.relaxation.search.rows
        first = len(tree.first_signals)
        limits = _SIGNS * [rows.lower[tree.whole], rows.upper[tree.whole]]
        reach = _SIGNS * (tree.previous[: len(tree.rate_lower)] + np.array([tree.rate_lower, tree.rate_upper]))
        is_bound = limits == np.floor(_SIGNS * [tree.given_lower, tree.given_upper])
        is_rate = ~is_bound[:, :first] & (limits[:, :first] == np.floor(reach[:, tree.first_signals]))
        side, index = np.nonzero(is_rate & is_used[:, tree.whole[:first]])
        is_used[:, tree.whole] &= is_bound
        is_used[side, self._rates[index]] = True
        self.weights[:] = np.where(is_used, _SIGNS, self.weights)
