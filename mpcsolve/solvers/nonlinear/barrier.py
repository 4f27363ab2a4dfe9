"""Primal-dual Newton steps with a line search, on the barrier problem of a nonlinear program."""

import math

import numpy as np

from mpcsolve.backends.indices import norms_of, owners_of
from mpcsolve.kernels.kkt.inequality_rows import row_values
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.nlp import line_search_terms as along
from mpcsolve.kernels.qp import interior_point_steps as primal_dual
from mpcsolve.kernels.runtime.resizing import Resizer
from mpcsolve.solvers.barrier_workspace import BarrierWorkspace
from mpcsolve.solvers.limit_watch import LimitWatch
from mpcsolve.solvers.nonlinear.line_search import Filter, Merit, Whole
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram
from mpcsolve.solvers.nonlinear.trust_region import TrustRegion

_DAMPING = 1e-12
_FRACTION = 0.005  # of a slack that a step must leave
_FALLEN = 1e-2
_SHORTEST = 1e-9
_CORRECTIONS = 3  # of the second order, to one step
# A point counts as on the central path when its error is below this many √μ, after a step of at least that length.
_NEAR, _LONG = 3.0, 0.5
# The start moves inside its bounds as far as these shares of μ ask, until it is still where the functions are finite.
_MARGINS = 1.0, 1e-2, 1e-4, 1e-8
# All but the last are also too far if the violation of the equations grows by this factor.
_EXPLODED = 1e6


class BarrierMethod:
    """`revise` and `start` take the rows as they then are. `error` is that in the program itself."""

    def __init__(self, problem: NonlinearProgram, steps: Steps, line_search: str) -> None:
        self._workspace = BarrierWorkspace(problem.qp, steps.weights)
        qp, barrier = problem.qp, self._workspace.barrier
        line = along.Line(
            barrier=barrier,
            program=qp.program,
            mismatch=problem.expansion.mismatch,
            point=operand(len(qp.iterate.point)),
            state_weight=operand(qp.n_states),
            **vectors(qp.n_rows, "multipliers", "row_weight"),
            slack=np.zeros(0),
            dual=np.zeros(0),
        )
        self._pairs = Resizer(line, "slack", "dual")
        self._pairs.resize(len(barrier.slack))
        self._limits = LimitWatch(barrier.rows)
        barrier.damping = _DAMPING
        self._iterate, self._point = qp.iterate, qp.iterate.point
        self.line = line.memory
        self._barrier = barrier
        self._steps = steps
        self._rule = (Whole if steps.are_rough else Filter if line_search == "filter" else Merit)(line)
        self._region = TrustRegion(barrier.step[: qp.n_variables], qp.program.inverse_unit[: qp.n_variables])
        self._weigh_rows = primal_dual.weigh_rows.bind(barrier)
        self._assemble_rhs = primal_dual.assemble_rhs.bind(barrier)
        self._complete_step = primal_dual.complete_step.bind(barrier)
        self._move_inside, self._centre_sides = along.move_inside.bind(line), along.centre_sides.bind(line)
        self._assess, self._begin_line = along.assess.bind(line), along.begin_line.bind(line)
        self._move_along = along.move_along.bind(line)
        self._row_values = row_values.bind(barrier.rows, barrier.step)
        self._n, self._unit = qp.n_variables, qp.program.unit
        self._residual = operand(len(self._point))  # at the start of the line
        self.error = self._least_error = math.inf

    def revise(self) -> None:
        self._workspace.follow_rows()
        self._pairs.resize(len(self._barrier.slack))
        self._limits.catch_up()

    def start(self, mu: float) -> bool:
        """Give the iterate, which has just been measured, slacks and duals. False if a function is not finite."""
        if self._limits.have_moved():
            self.revise()
        given, most = self._point.copy(), _EXPLODED * max(self._iterate.primal_error, 1.0)
        for share in _MARGINS:
            self.line.mu = share * mu
            if not self._move_inside():
                break
            if not math.isnan(self._steps.check()) and (self._iterate.primal_error < most or share == _MARGINS[-1]):
                break
            self._point[:] = given
            self._steps.check()
        else:
            return False
        self.line.mu = self._first_mu = mu
        self._centre_sides()
        self.error = self._steps.measure()
        self.aim_at(mu, is_new_solve=True)
        self._region.reset(max(math.sqrt(10 * mu), self._iterate.gradient_norm))
        return True

    def aim_at(self, mu: float, is_new_solve: bool = False) -> None:
        self.line.mu = mu
        self._assess()
        self._rule.reset(is_new_solve)
        self._least_error = self.line.error

    @property
    def is_centred(self) -> bool:
        """After a short step, a small error says little of the distance. After a damped one it must fall as μ does."""
        mu = self.line.mu
        distance = mu / math.sqrt(self._first_mu) if self._steps.correction else math.sqrt(mu)
        return self._length >= _LONG and bool(self.line.error <= _NEAR * distance)

    def step(self) -> float:
        """Take one step, and return its length. Zero means that none was found, and the iterate is where it was."""
        if not self._find_direction():
            return 0.0
        length = longest = self._begin_line(_FRACTION)
        self._rule.begin(length)
        while length > _SHORTEST:
            if self._try(length) and (self._rule.accepts(length) or (length == longest and self._may_be_saved())):
                self._least_error = min(self._least_error, self.line.error)
                self._region.adapt(length / longest, self._steps.correction, self.line.slope)
                return length
            length /= 2
        self._try(0.0)
        return 0.0

    def shrink_row_units(self) -> None:
        """Of hard rows whose gradient has fallen far since their unit was found. The damping would hold those still."""
        rows = self._barrier.rows
        size = norms_of(owners_of(rows.start), rows.coefficient * self._unit[rows.column], len(rows.unit))
        size = np.maximum(size, _FALLEN**2 * rows.unit)
        if (has_fallen := (size < _FALLEN * rows.unit) & np.isinf(rows.soft_l1)).any():
            rows.unit[has_fallen] = size[has_fallen]
            self.revise()
            self.aim_at(self.line.mu)

    def return_to_path(self) -> None:
        """Go back to where the last step ended, after something else has moved the iterate."""
        self._try(self._length)

    def _find_direction(self) -> bool:
        steps, barrier, region = self._steps, self._barrier, self._region
        steps.curve()
        self._weigh_rows()
        self._assemble_rhs(self.line.mu, 0.0)
        self._residual[:] = self._iterate.residual
        if not steps.solve(barrier.rhs, barrier.row_work, barrier.step, least_correction=region.damping):
            return False
        damping = 0.0 if steps.are_rough else region.damping_for_step(steps.correction)
        if damping and not steps.solve(barrier.rhs, barrier.row_work, barrier.step, least_correction=damping):
            return False
        if steps.slip is not None:
            barrier.shift[:] += barrier.sign * steps.slip[barrier.row]
            barrier.row_work[:] += steps.weights * steps.slip
        return not math.isnan(self._complete_step())

    def _try(self, length: float) -> bool:
        """Move there. False if a function is not finite, as when a step leaves the domain of a root."""
        self._length = length
        self._move_along(length)
        self.error = self._steps.check()
        self._assess()
        return not math.isnan(self.error)

    def _may_be_saved(self) -> bool:
        """Near a solution, curved constraints or rounding can make a good step look bad to either rule."""
        if self.line.error < 0.5 * self._least_error and not self._steps.correction:
            return True
        return self._steps.slip is None and self._correct_for_curvature()

    def _correct_for_curvature(self) -> bool:
        """Second-order corrections: solve again, with what the linearised constraints have missed at the trial point.

        Return whether one was accepted. If none was, the step is as before.
        """
        barrier, line = self._barrier, self.line
        iterate, n = self._iterate, self._n
        parts = barrier.step, barrier.slack_step, barrier.dual_step, barrier.multiplier_step
        copies = [part.copy() for part in parts]
        slope, dual_length = line.slope, line.dual_length
        residual, infeasibility = self._residual.copy(), math.inf
        for _ in range(_CORRECTIONS):
            length = self._length
            values, defects = iterate.values.copy(), iterate.residual[n:].copy()
            self._try(0.0)  # the backend's solve reads the matrices that it has factored
            self._row_values(barrier.row_work)
            iterate.values[:] += (values - iterate.values) / length - barrier.row_work
            residual[n:] += self._residual[n:] + (defects - self._residual[n:]) / length
            iterate.residual[:] = residual
            self._weigh_rows()
            self._assemble_rhs(line.mu, 0.0)
            self._steps.solve_again(barrier.rhs, barrier.step)
            if math.isnan(self._complete_step()):
                break
            room = self._begin_line(_FRACTION)
            line.slope = slope
            if room < 0.5 * length or not self._try(min(length, room)):
                break
            if self._rule.accepts(self._length):
                return True
            if not line.infeasibility < 0.9 * infeasibility:
                break
            infeasibility = line.infeasibility
        for part, copy in zip(parts, copies, strict=True):
            part[:] = copy
        line.slope, line.dual_length = slope, dual_length
        return False
