"""Primal-dual Newton steps with a line search, on the barrier problem of a nonlinear program."""

import math

from mpcsolve.kernels import interior_point as primal_dual
from mpcsolve.kernels import line_search as along
from mpcsolve.kernels.tiles import operand, vectors
from mpcsolve.solvers.interior_point import barrier_for, follow_rows
from mpcsolve.solvers.nonlinear.contract import NonlinearProgram
from mpcsolve.solvers.nonlinear.line_search import Filter, Merit, Whole
from mpcsolve.solvers.nonlinear.steps import Steps

_DAMPING = 1e-12
_FRACTION = 0.005  # of a slack that a step must leave
_SHORTEST = 1e-9
# A point counts as on the central path when its error is below this many √μ.
_NEAR = 3.0
# The start moves inside its bounds as far as these shares of μ ask, until it is still where the functions are finite.
_MARGINS = 1.0, 1e-2, 1e-4, 1e-8
# All but the last are also too far if the violation of the equations grows by this factor.
_EXPLODED = 1e6


class BarrierMethod:
    """The sides are those of the rows as they are when this is built. `error` is that in the program itself."""

    def __init__(self, problem: NonlinearProgram, steps: Steps, line_search: str) -> None:
        qp, barrier = problem.qp, barrier_for(problem.qp, steps.weights)
        line = along.Line(
            barrier=barrier,
            program=qp.program,
            mismatch=problem.expansion.mismatch,
            point=operand(len(qp.iterate.point)),
            state_price=operand(qp.n_states),
            **vectors(qp.n_rows, "multipliers", "row_price"),
            **vectors(len(barrier.slack), "slack", "dual"),
        )
        barrier.damping, self._iterate, self._point = _DAMPING, qp.iterate, qp.iterate.point
        self.line, self._barrier, self._steps = line.memory, barrier, steps
        self._rule = (Whole if steps.are_rough else Filter if line_search == "filter" else Merit)(line)
        self._weigh_rows, self._aim_at = primal_dual.weigh_rows.bind(barrier), primal_dual.aim_at.bind(barrier)
        self._complete_step = primal_dual.complete_step.bind(barrier)
        self._move_inside, self._centre_sides = along.move_inside.bind(line), along.centre_sides.bind(line)
        self._assess, self._begin_line = along.assess.bind(line), along.begin_line.bind(line)
        self._move_along = along.move_along.bind(line)
        self.error = self._least_error = math.inf

    def revise(self) -> None:
        follow_rows(self._barrier)

    def start(self, mu: float) -> bool:
        """Give the iterate, which has just been measured, slacks and duals. False if a function is not finite."""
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
        return True

    def aim_at(self, mu: float, is_new_solve: bool = False) -> None:
        self.line.mu = mu
        self._assess()
        self._rule.reset(is_new_solve)
        self._least_error = self.line.error

    @property
    def is_centred(self) -> bool:
        """Where the Hessian is indefinite, a small error says little of the distance. There it must fall as μ does."""
        mu = self.line.mu
        return bool(
            self.line.error <= _NEAR * (mu / math.sqrt(self._first_mu) if self._steps.correction else math.sqrt(mu))
        )

    def step(self) -> float:
        """Take one step, and return its length. Zero means that none was found, and the iterate is where it was."""
        steps, barrier = self._steps, self._barrier
        steps.curve()
        self._weigh_rows()
        self._aim_at(self.line.mu, 0.0)
        if not steps.solve(barrier.rhs, barrier.row_work, barrier.step):
            return 0.0
        if steps.slip is not None:
            barrier.shift[:] += barrier.sign * steps.slip[barrier.row]
            barrier.row_work[:] += steps.weights * steps.slip
        if math.isnan(self._complete_step()):
            return 0.0
        length = longest = self._begin_line(_FRACTION)
        self._rule.begin(length)
        while length > _SHORTEST:
            if self._try(length) and (self._rule.accepts(length) or (length == longest and self._is_much_closer())):
                self._least_error = min(self._least_error, self.line.error)
                return length
            length /= 2
        self._try(0.0)
        return 0.0

    def return_to_path(self) -> None:
        """Go back to where the last step ended, after something else has moved the iterate."""
        self._try(self._length)

    def _try(self, length: float) -> bool:
        """Move there. False if a function is not finite, as when a step leaves the domain of a root."""
        self._length = length
        self._move_along(length)
        self.error = self._steps.check()
        self._assess()
        return not math.isnan(self.error)

    def _is_much_closer(self) -> bool:
        """Near a solution, curved constraints or rounding can make a good step look bad to either rule."""
        return bool(self.line.error < 0.5 * self._least_error and not self._steps.correction)
