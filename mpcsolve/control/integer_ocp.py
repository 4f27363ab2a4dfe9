"""The optimal control problem of a linear controller with `integer_inputs`."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve.control import conflict_report
from mpcsolve.control.convex_ocp import ConvexOCP
from mpcsolve.control.solution import Solution
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.problems.qp_vectors import hard_bounds
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.solvers.branch_and_bound import BranchAndBoundRun, WholeInputs
from mpcsolve.solvers.deadline import Deadline

_NOT_WHOLE = conflict_report.PROVEN.replace(
    "From this state", "From this state, and with whole values for integer_inputs,"
)


class IntegerOCP(ConvexOCP):
    """Its `run` is branch and bound, around the run that the continuous problem would have."""

    run: BranchAndBoundRun

    def __init__(self, data: StepData, augmentation: Augmentation, options: Options, deadline: Deadline) -> None:
        super().__init__(data, augmentation, options._replace(max_iter=None), deadline)
        qp = self.qp
        inputs = np.delete(np.arange(qp.n_variables), qp.defines)
        bounds = hard_bounds(qp.program.rows, qp.n_variables)[inputs]
        signal = np.arange(len(inputs)) % qp.n_inputs
        is_whole = np.isin(signal, options.integer_inputs) & (bounds >= 0)
        rows = bounds[is_whole]
        place = np.zeros(qp.n_rows, np.int64)
        place[rows] = np.arange(len(rows))
        history = data.history.struct
        first_limits = {"previous": history.past, "rate_lower": history.rate_lower, "rate_upper": history.rate_upper}
        signals = np.array(options.integer_inputs, np.int64)
        whole = WholeInputs(inputs, bounds, rows, place[qp.successor[rows]], signals, first_limits)
        self._in_plan = qp.row_labels()[0][rows], signal[is_whole]
        self.run = BranchAndBoundRun(qp, self.run, options, whole)
        self.measure = self.run.measure  # type: ignore[assignment]
        self.on_accept = (self.run.keep_plan,)

    def can_follow(self, augmentation: Augmentation) -> bool:
        """The search is bound to the step data's inputs and rates, which only an update of numbers keeps."""
        return False

    def resume(self, plan: Plan, solution: Solution | None, point: Array | None) -> None:
        if solution is None or solution.u.shape != (self.qp.horizon, self.qp.n_inputs):
            self.run.start_from(None)
        else:
            self.run.start_from(solution.u[self._in_plan].round())

    def stay_at_start(self) -> None:
        super().stay_at_start()
        self.qp.check()

    def certificate(self, until: float) -> tuple[str, Array]:
        return _NOT_WHOLE, self.run.conflict.weights
