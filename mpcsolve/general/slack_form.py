"""A general quadratic program in the form of the solvers: each constraint gets a variable s = C x, and s gets bounds.

The Newton matrix is then as sparse as the problem, and never singular, however the constraints depend on each other.
"""

import math

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.general.qp_check import QPCheck
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.qp.general_residuals import read_answer
from mpcsolve.problems.sparse_qp import SparseQP
from mpcsolve.solvers.deadline import Deadline


class SlackForm(SparseQP):
    """`data` is the program of the `judge` about its centre, perhaps with limits that have moved a little.

    The multipliers of the answer are the `settled` ones plus this problem's. All units are `scale` times the judge's,
    which sets the balance between the primal and the dual regularisation.
    """

    _least_pivot = 1e-24  # the solver regularises every variable

    def __init__(
        self, data: QPData, judge: QPCheck, deadline: Deadline, memory_limit: float, settled: Array | None = None
    ) -> None:
        self.judge, self.scale, n = judge, 1.0, len(data.q)
        column = np.flatnonzero(np.isfinite(data.lower) | np.isfinite(data.upper))
        count = len(column)
        rows = Rows(
            start=np.arange(count + 1),
            column=column,
            coefficient=np.ones(count),
            n_bounds=count,
            lower=data.lower[column],
            upper=data.upper[column],
            soft=np.zeros(count),
            soft_l1=np.full(count, math.inf),
            unit=judge.unit[column],
            offset=np.zeros(0),
        )
        super().__init__(judge.data.slack_matrices, rows, judge.unit, deadline, memory_limit)
        self.program.gradient[:n], self.program.rhs[:n] = data.q, -data.q
        settled = np.zeros(self.n_variables) if settled is None else settled
        self._read_answer = read_answer.bind(judge.found, self.program, self.iterate, judge.centre, settled)
        judge.slope_at_centre = float(np.abs(data.q * judge.unit[:n]).max())
        self._is_reduced = bool(settled.any())  # it then holds limits that the judge's program may leave
        self._balance, self.prove_infeasible = self.prove_infeasible, self._proves_infeasible
        self.normwise_error = self.least_error = math.inf
        self.nearest, self.was_resolved = judge.answer(), False

    def check(self) -> float:
        super().check()
        self._read_answer()
        error = self.judge.measure()
        self.normwise_error = self.judge.normwise_error()
        self.was_resolved |= self.judge.errors.is_resolved
        if self.normwise_error < self.least_error:
            self.least_error, self.nearest = self.normwise_error, self.judge.answer()
        return error

    def rescale(self, factor: float) -> None:
        """Multiply all units."""
        self.assign_units(factor * self.program.unit[: self.n_variables])
        self.program.rows.unit[:] *= factor
        self.scale *= factor

    def proof(self) -> Array:
        """The multipliers of the last certificate, one for each variable and each constraint."""
        multipliers = np.zeros(self.n_variables)
        multipliers[self.program.rows.column] = self.certificate.multipliers
        return multipliers / np.abs(multipliers).max()

    def _proves_infeasible(self, ray: Array, tolerance: float) -> bool:
        """The judge sets the tolerance. An iterate on its way says little of the length, so its size stands in."""
        found = self.judge.found
        length = found.length if self.judge.trusts_length else found.level
        return not self._is_reduced and self._balance(ray, 0.0) and self.judge.is_refuted_by(self.proof(), length)
