"""Notice a real-time iteration that has left the range of its linearisation, and mend it.

The residuals at the end of the QP's step, which are known anyway, pass most steps. For the others, in this order:

1. If the measured state has jumped along a symmetry of the plant, as a wrapped angle does, the plan is moved with it.
2. A second QP estimates the error of the first, as in Deuflhard's monotonicity test. If it is small the plan stands.
3. The problem is solved to a loose tolerance, by SQP and the interior-point method.
4. If that fails, the QP's outcome stands, with a warning if it is a plan.
"""

import math

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.notices import warn
from mpcsolve._base.status import Status
from mpcsolve.backends.sweeps.sweeping_system import OutOfSweeps
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.linearisation_error import Drift, measure_drift
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram, StartingPoints
from mpcsolve.solvers.nonlinear.rti_step import RealTimeStep
from mpcsolve.solvers.nonlinear.sqp import SQP
from mpcsolve.solvers.polish import BestIterate
from mpcsolve.solvers.solver_contract import Run

_APPROXIMATE = Status.APPROXIMATE
# A step is in doubt beyond this residual of stationarity, over the cost's gradient, or this drift, over its length.
_MOST_DUAL_ERROR, _MOST_DRIFT = 0.1, 0.05
# A step that is shorter than this share of the gradient follows no jump, and may leave a larger residual.
_STEADY, _MOST_STEADY_DUAL_ERROR = 0.3, 0.25
# In natural units, a change below this share of the cost's gradient does not matter.
_NEGLIGIBLE = 1e-3
# A plan is translated if that leaves less than this share of its drift.
_SYMMETRIC = 0.25
# A second step confirms the first if it is shorter by this factor, and moves u₀ by less than this share of the first
# one's change to the inputs.
_CONTRACTION, _INPUT_ERROR = 0.3, 0.05
_LOOSE_TOL, _MAX_ITER = 1e-2, 50
# A solve's iterations beyond the first few are a debt, which the samples repay. Too much of it bars step 3, so that a
# loop in which Gauss-Newton steps keep diverging is told so, and does not run at the pace of a full solver.
_FREE_ITERATIONS, _MOST_DEBT, _REPAYMENT = 10, 100, 0.25
_MENDED = " One QP was too far from its linearisation, so this step took further iterations."
_NOT_CONVERGED = "further iterations did not converge"
_TOO_OFTEN = "further iterations have been needed too often"
_DOUBTFUL = (
    "The real-time iteration is far from its linearisation, and its result may be far from optimal: {}. Use "
    'solver="auto", sample faster, or move the references more gently.'
)


class Safeguard(Run):
    method, can_revise = "rti", True

    def __init__(
        self, step: RealTimeStep, problem: NonlinearProgram, starts: StartingPoints, steps: Steps, tol: float
    ) -> None:
        self._step = step
        self._problem = problem
        self._starts = starts
        self._steps = steps
        self._tol = tol
        self._iterate = problem.iterate
        self._measures = problem.iterate.memory
        self._saved = BestIterate(problem.qp)
        drift = Drift(program=problem.program, iterate=problem.iterate, sums=operand(problem.qp.n_states))
        self._drift = measure_drift.bind(drift)
        self._full_solve = SQP()._prepare_on(steps, problem, starts, max(tol, _LOOSE_TOL), _MAX_ITER)
        self._debt = 0.0
        self._spent = 0
        self._has_warned = False
        # The drift of the last accepted plan and of the last solve, if they have stayed in doubt.
        self._plan_drift = self._last_drift = 0.0

    def revise(self, has_new_matrices: bool) -> None:
        self._step.revise(has_new_matrices)
        self._full_solve.revise(has_new_matrices)

    def accept(self) -> None:
        self._plan_drift = self._last_drift
        if self._debt or self._spent:
            self._debt += self._spent - _REPAYMENT

    def forget(self) -> None:
        self._debt = self._plan_drift = 0.0
        self._has_warned = False
        self._full_solve.forget()

    def solve(self) -> Status:
        step = self._step
        self.remark = ""
        self._spent = 0
        self._last_drift = 0.0
        try:
            status = step.solve()
        finally:
            self.iterations = step.iterations
        if status is _APPROXIMATE and self._is_sound():
            return status
        try:
            return self._mend(status)
        finally:
            self._starts.translates_plan = False

    def _is_sound(self) -> bool:
        step, measures = self._step, self._measures
        if step.error <= self._tol:
            return True
        distance = step.travel.distance
        if (dual_error := measures.dual_error) > _MOST_DUAL_ERROR and (
            dual_error > _MOST_STEADY_DUAL_ERROR or distance > _STEADY * measures.gradient_norm
        ):
            return False
        drift: float = self._drift()
        return bool(drift <= _MOST_DRIFT * distance or drift <= _NEGLIGIBLE * measures.gradient_norm)

    def _mend(self, status: Status) -> Status:
        starts = self._starts
        may_iterate = self._debt < _MOST_DEBT or not starts.has_plan
        # A jump that is smaller than the plan's own drift cannot be the cause of most of it.
        may_translate = starts.has_plan and not starts.prediction_error() < self._plan_drift
        if status is _APPROXIMATE and self._has_warned and not (may_iterate or may_translate):
            return self._leave_in_doubt(_TOO_OFTEN)
        has_plan = self._save(status)
        reason = _NOT_CONVERGED if may_iterate else _TOO_OFTEN
        try:
            if may_translate and self._translate():
                status = self._count(self._step)
                if (has_plan := self._save(status)) and self._is_sound():
                    return status
            if has_plan and (may_iterate or not self._has_warned) and self._is_confirmed():
                self._restore()
                return status
            if (may_iterate or not has_plan) and self._converge():
                self.remark = _MENDED
                return _APPROXIMATE
        except (OutOfTime, OutOfSweeps) as error:
            if not has_plan:
                raise
            reason = f"{'time_limit' if isinstance(error, OutOfTime) else 'max_iter'} ended the further iterations"
        if not has_plan:  # again, for its iterate and certificate
            status, self.advice = self._count(self._step), self._step.advice
            if not self._save(status):
                return status
        self._restore()
        return self._leave_in_doubt(reason)

    def _leave_in_doubt(self, reason: str) -> Status:
        """The iterate is the QP's plan, and has been measured."""
        self._last_drift = self._drift()
        self.remark = " " + _DOUBTFUL.format(reason)
        if not self._has_warned:
            warn(_DOUBTFUL.format(reason))  # which raises every time if it has been made an error
            self._has_warned = True
        return _APPROXIMATE

    def _converge(self) -> bool:
        status = self._count(self._full_solve)
        self._spent = max(self._full_solve.iterations - _FREE_ITERATIONS, 0)
        return status is Status.SOLVED

    def _translate(self) -> bool:
        """Have the plan follow the measured state, if it then fits the dynamics far better."""
        starts, drifts = self._starts, []
        for starts.translates_plan in False, True:
            starts.load_plan()
            starts.fix_initial_state()
            drifts.append(math.inf if math.isnan(self._steps.check(needs_errors=False)) else self._drift())
        starts.translates_plan = drifts[1] < _SYMMETRIC * drifts[0]
        return starts.translates_plan

    def _is_confirmed(self) -> bool:
        """Whether a second QP, about the saved plan, leaves it much as it is."""
        step = self._step
        self._restore()
        distance = step.travel.distance
        gradient_norm = self._measures.gradient_norm
        # Beyond a steep rise, as that of an exponential, Newton's steps are short although the solution is far.
        if max(self._drift(), self._measures.dual_error * gradient_norm) > distance:
            return False
        change = self._input_change().max()
        try:
            status = step.solve(lambda *_: self._restore())
        finally:
            self.iterations += step.iterations
        return bool(
            status is _APPROXIMATE
            and step.travel.distance <= _CONTRACTION * distance + _NEGLIGIBLE * gradient_norm
            and self._input_change()[0] <= _INPUT_ERROR * change + _NEGLIGIBLE * gradient_norm
        )

    def _input_change(self) -> Array:
        """By the last QP, at each stage, in natural units."""
        qp, origin = self._problem.qp, self._step.origin
        change = np.abs(self._iterate.point[: len(origin)] - origin) * qp.program.inverse_unit[: len(origin)]
        return change[: -qp.n_states].reshape(qp.horizon, -1)[:, qp.n_states :].max(axis=1, initial=0.0)

    def _count(self, run: Run) -> Status:
        try:
            return run.solve()
        finally:
            self.iterations += run.iterations

    def _save(self, status: Status) -> bool:
        """Keep the QP's plan, if it has one."""
        if status is _APPROXIMATE:
            self._saved.save(self._step.error)
        return status is _APPROXIMATE

    def _restore(self) -> bool:
        self._saved.restore()
        return not math.isnan(self._steps.check())
