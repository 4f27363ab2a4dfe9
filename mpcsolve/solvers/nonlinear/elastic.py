"""Let the hard rows be violated at a price, so that a method that is stuck at them can go on."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcsolve.solvers.nonlinear.contract import NonlinearProgram


class ElasticRows:
    """All hard rows but the bounds of inputs, which can always be met."""

    def __init__(self, problem: NonlinearProgram) -> None:
        self._rows, self._iterate = problem.program.rows, problem.iterate
        self.index = np.setdiff1d(np.flatnonzero(np.isinf(self._rows.soft_l1)), problem.qp.certificate.input_bound)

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
