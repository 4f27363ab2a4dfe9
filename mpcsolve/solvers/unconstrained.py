"""Where the search of the active-set method starts: the optimum without rows."""

from operator import attrgetter
from typing import Any

from mpcsolve.kernels.kkt.feedback_form import WIDEST, FeedbackForm, close_loop, solve_in_feedback_form
from mpcsolve.kernels.kkt.inequality_rows import row_values
from mpcsolve.kernels.kkt.riccati_recursion import RiccatiWork, solve_riccati
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc.responses import Unconstrained, write_unconstrained_rhs
from mpcsolve.kernels.runtime.indirect_calls import address_of
from mpcsolve.solvers.gram import ResponseBounds
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

# The entries of each stack of a `FeedbackForm`. Larger ones would be slow to fetch.
_LARGEST_STACK = 2**15


def _shared(name: str) -> Any:
    return property(attrgetter(f"struct.memory.{name}"), lambda owner, value: setattr(owner.struct.memory, name, value))


def has_feedback_form(horizon: int, width: int) -> bool:
    return width <= WIDEST and horizon * width**2 <= _LARGEST_STACK


def _feedback_form(riccati: RiccatiWork, n_variables: int) -> FeedbackForm:
    horizon, _, width = riccati.chain.backward.shape
    is_small = has_feedback_form(horizon, width)
    backward, forward = operand(2, horizon * is_small, width, width)
    return FeedbackForm(
        riccati=riccati,
        solve_riccati=address_of(solve_riccati),
        backward=backward,
        forward=forward,
        **vectors(n_variables * is_small, "swept", "known", "defects", "shifts"),
    )


class UnconstrainedSolution:
    """The unconstrained optimum with the parameter at zero, its row `values`, and their `sensitivity` to the parameter.

    With these, a search can start without a Newton solve for as long as the references stay the same.
    A fast path updates them in its kernel, through the `struct`. Both ways solve with its `loop`, and round alike.
    """

    revision = _shared("revision")  # of the program that they are for
    is_zero = _shared("is_zero")

    def __init__(self, problem: QuadraticProgram, newton: Newton, bounds: ResponseBounds | None) -> None:
        self._parameter = problem.parameter
        self.newton = newton
        self._bounds = bounds
        self._rhs, self.point = (operand(problem.n_variables + problem.n_equalities) for _ in range(2))
        self.values = operand(problem.n_rows)
        self.sensitivity = operand(len(self._rhs[self._parameter]), problem.n_rows)
        self._evaluate = row_values.bind(problem.program.rows, self.point)
        self._program = problem.program.memory
        self.struct = Unconstrained(
            program=problem.program,
            regularization=newton.regularization,
            parameter=self._rhs[self._parameter],
            rhs=self._rhs,
            point=self.point,
            values=self.values,
        )
        self._write_rhs = write_unconstrained_rhs.bind(self.struct)
        if bounds:
            self.loop = _feedback_form(newton.system.work, problem.n_variables)  # type: ignore[attr-defined]
            self._close_loop = close_loop.bind(self.loop)
            self._solve = solve_in_feedback_form.bind(self.loop)

    def forget(self) -> None:
        """The factors have changed, and the `sensitivity` has been found elsewhere."""
        self.revision = -1
        self.loop.is_closed = 0

    def compute_sensitivity(self) -> None:
        for entry, line in enumerate(self.sensitivity, self._parameter.start):
            self._rhs[:] = 0.0
            self._rhs[entry] = 1.0
            self.newton.solve(self._rhs, self.point)
            self._evaluate(line)
            if self._bounds:
                self._bounds.record(1 + entry - self._parameter.start, self._rhs, self.point)
        if self._bounds:
            self._bounds.follow_units()
            self.loop.is_closed = 0
            if not self.newton.regularization.any():
                self._close_loop()
        self.update()
        self.is_zero = not self.point.any()

    def update(self) -> None:
        """Follow the problem's right-hand side."""
        self._write_rhs()
        (self._solve if self._bounds else self.newton.solve)(self._rhs, self.point)
        self._evaluate(self.values)
        if self._bounds:
            self._bounds.record(0, self._rhs, self.point)
        self.revision = self._program.revision
        self.is_zero = False
