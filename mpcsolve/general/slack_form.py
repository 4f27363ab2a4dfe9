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
    """`data` is the program of the `checker` about its centre, perhaps with limits that have moved a little.

    The multipliers of the answer are the `settled` ones plus this problem's. All units are `scale` times the checker's,
    which sets the balance between the primal and the dual regularisation.
    """

    _least_pivot = 1e-24  # the solver regularises every variable

    def __init__(
        self, data: QPData, checker: QPCheck, deadline: Deadline, memory_limit: float, settled: Array | None = None
    ) -> None:
        self.checker = checker
        self.scale = 1.0
        n = len(data.q)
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
            unit=checker.unit[column],
            offset=np.zeros(0),
        )
        super().__init__(checker.data.slack_matrices, rows, checker.unit, deadline, memory_limit)
        self.program.gradient[:n] = data.q
        self.program.rhs[:n] = -data.q
        settled = np.zeros(self.n_variables) if settled is None else settled
        self._read_answer = read_answer.bind(checker.found, self.program, self.iterate, checker.centre, settled)
        checker.gradient_at_centre = float(np.abs(data.q * checker.unit[:n]).max())
        self._is_reduced = bool(settled.any())  # it then holds limits that the checker's program may leave
        self._balance = self.prove_infeasible
        self.prove_infeasible = self._proves_infeasible
        self.normwise_error = self.least_error = math.inf
        self.nearest = checker.answer()
        self.was_resolved = False

    def check(self) -> float:
        super().check()
        self._read_answer()
        error = self.checker.measure()
        self.normwise_error = self.checker.normwise_error()
        self.was_resolved |= self.checker.errors.is_resolved
        if self.normwise_error < self.least_error:
            self.least_error = self.normwise_error
            self.nearest = self.checker.answer()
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
        """The checker sets the tolerance. An iterate on its way says little of the length, so its size stands in."""
        found = self.checker.found
        length = found.length if self.checker.trusts_length else found.level
        return not self._is_reduced and self._balance(ray, 0.0) and self.checker.is_refuted_by(self.proof(), length)
