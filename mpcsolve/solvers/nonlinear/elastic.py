"""Let the hard rows be violated at a price, so that a method that is stuck at them can go on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcsolve.solvers.nonlinear.contract import NonlinearProgram


class ElasticRows:
    """All hard rows but the bounds of inputs, which can always be met."""

    def __init__(self, problem: NonlinearProgram) -> None:
        rows, qp = problem.program.rows, problem.qp
        is_elastic = np.isinf(rows.soft_l1)
        on_input = rows.column[: rows.n_bounds] % (qp.n_states + qp.n_inputs) >= qp.n_states
        first_bounds = np.unique(
            np.where(on_input & is_elastic[: rows.n_bounds], rows.column[: rows.n_bounds], -1), return_index=True
        )
        is_elastic[first_bounds[1][first_bounds[0] >= 0]] = False
        self._rows, self._iterate, self.index = rows, problem.iterate, np.flatnonzero(is_elastic)

    @contextmanager
    def priced(self, price: float) -> Iterator[None]:
        """A violation of one unit costs `price`."""
        try:
            self._rows.soft_l1[self.index] = price / self._rows.unit[self.index]
            yield
        finally:
            self._rows.soft_l1[self.index] = np.inf

    def violation(self) -> float:
        """Of the iterate, summed in units."""
        rows, values = self._rows, self._iterate.values
        return float(
            (np.maximum(np.maximum(values - rows.upper, rows.lower - values), 0) / rows.unit)[self.index].sum()
        )
