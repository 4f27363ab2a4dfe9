"""Where the search of the active-set method starts: the optimum without rows."""

from mpcsolve.kernels.kkt.inequality_rows import row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.fast_step import unconstrained_rhs
from mpcsolve.solvers.gram import ResponseBounds
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram


class UnconstrainedSolution:
    """The unconstrained optimum with the parameter at zero, its row `values`, and their `sensitivity` to the parameter.

    With these, a search can start without a Newton solve for as long as the references stay the same.
    """

    def __init__(self, problem: QuadraticProgram, newton: Newton, bounds: ResponseBounds | None) -> None:
        self._parameter = problem.parameter
        self.newton = newton
        self._bounds = bounds
        self._rhs, self.point = (operand(problem.n_variables + problem.n_equalities) for _ in range(2))
        self.values = operand(problem.n_rows)
        self.sensitivity = operand(len(self._rhs[self._parameter]), problem.n_rows)
        self._evaluate = row_values.bind(problem.program.rows, self.point)
        self._state = problem.program.memory
        self._take_rhs = unconstrained_rhs.bind(
            problem.program, newton.regularization, self._rhs, problem.parameter.start, len(self.sensitivity)
        )
        self.revision = -1
        self.is_zero = True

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
        self.update()
        self.is_zero = not self.point.any()

    def update(self) -> None:
        """Follow the problem's right-hand side."""
        self._take_rhs()
        self.newton.solve(self._rhs, self.point)
        self._evaluate(self.values)
        if self._bounds:
            self._bounds.record(0, self._rhs, self.point)
        self.revision = self._state.revision
        self.is_zero = False
