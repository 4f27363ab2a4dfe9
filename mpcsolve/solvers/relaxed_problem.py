"""The Gram matrix on which branch and bound solves its relaxations; see `kernels.qp.relaxation_bounds`."""

import math
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.kkt.inequality_rows import Rows, row_gradient, row_values
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Iterate
from mpcsolve.kernels.linalg.cholesky import Cholesky
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.relaxation_bounds import Relaxation, read_free_point, write_free_rhs
from mpcsolve.kernels.qp.working_set_search import Search
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

# The proximal term over the width of an input, as a share of what the cost's slope gains over it. A smaller one
# magnifies rounding, and a larger one needs more steps of the centre.
_PROXIMAL = 1e-3
# Beside quadratic terms, the least share of each input's curvature.
_LEAST_PROXIMAL = 1e-3
# The term is chosen anew when the slope has changed by this factor.
_DRIFT = 100.0
# A definite problem gets the term too if its Gram matrix has such errors, in units.
_NEARLY_SINGULAR = 1e-9
_LEAST_ERROR = 1e-15
_BLURRED = 1e-4  # an error in a whole value
# The search comes back to Python after so many multiplications, or after so many for each second of a time limit.
_WORK_SLICE, _WORK_RATE = 20_000_000, 1e8


class RelaxedProblem:
    """`inputs` are the variables that no equality defines, and `bounds` has the row of each, or -1 if it has no effect.

    Only they get a proximal term. Prices may come with the steps, so its size follows them.
    """

    _is_factored: bool | None  # None if Ctrl-C has come in between
    _least_stake: float  # the slopes that the present factors serve
    _most_stake: float

    def __init__(
        self, problem: QuadraticProgram, backend: NewtonStepBackend, inputs: Integers, bounds: Integers, whole: Integers
    ) -> None:
        program = problem.program
        m, n = problem.n_rows, problem.n_variables
        size = n + problem.n_equalities
        self._problem = problem
        self._inputs = inputs
        self._whole = whole
        self.newton = Newton(problem, backend, operand(m))
        self.outline, outline = _in_one_block(m, "lower", "upper", "multipliers")
        self.detail, detail = _in_one_block(
            m, "values", "floor", "ceiling", "base", "counted", "unconstrained", "centre"
        )
        self.struct = struct = Relaxation(
            search=_search_for(problem, outline | detail),
            centre=detail["centre"],
            program=program,
            inputs=bounds[bounds >= 0],
            curved=operand(n),
            most_rounds=100 + 10 * m,
            work_slice=int(min(_WORK_SLICE, _WORK_RATE * problem.deadline.seconds + 1000)),
            **vectors(size, "rhs", "point"),
            **vectors(m, "free", "curvature", "origin", "width"),
        )
        self._write_rhs = write_free_rhs.bind(struct)
        self._read_point = read_free_point.bind(struct)
        self._multiply = problem.bind_product(program.target, struct.curved, operand(size))
        self._set_gradient = row_gradient.bind(program.rows, struct.rhs)
        self._evaluate = row_values.bind(program.rows, struct.point)
        self.refresh()

    def refresh(self) -> None:
        """Follow the problem's matrices."""
        struct = self.struct
        self._multiply(self._problem.program.target + np.cos(np.arange(len(struct.curved))))
        self.is_curved = bool(struct.curved.any())
        self._prices = prices = self._problem.prices
        self._is_definite = (prices or self._problem).is_definite
        self._factor(0.0)
        stiffest = (struct.search.response_size / self._problem.program.rows.unit)[struct.inputs].max()
        if self._is_definite and not (self._is_factored and struct.accuracy * stiffest**2 <= _NEARLY_SINGULAR):
            self._is_definite = False
            self._factor(0.0)

    def load(self) -> bool:
        """Follow the problem's vectors and limits. False if the Gram matrix is of no use for them."""
        if self._prices:  # the check of the plan needs their units
            self._prices.follow(self._problem)
        if self._is_factored is None:
            self._factor(0.0)
        stake = self._solve_free()
        if self._most_stake < stake < math.inf or 0.0 < stake < self._least_stake:
            self._factor(stake)
            stake = self._solve_free()
        return stake < math.inf

    def _solve_free(self) -> float:
        struct = self.struct
        self._write_rhs()
        if not self._is_factored:
            return math.nan
        self.newton.solve(struct.rhs, struct.point)
        self._multiply(struct.point)
        return self._read_point()

    def _factor(self, stake: float) -> None:
        """For a cost whose slope gains so much over the width of an input."""
        problem = self._problem
        struct = self.struct
        rows = struct.inputs
        columns = problem.program.rows.column[rows]
        self._is_factored = None
        self._least_stake, self._most_stake = 0.0, math.inf
        struct.width[rows] = width = self._widths()
        natural = (self._prices.weights_unit if self._prices else problem.program.unit) ** -2
        regularization = self.newton.regularization
        regularization[:] = 0.0
        if stake or not self._is_definite:
            regularization[self._inputs] = _LEAST_PROXIMAL * natural[self._inputs]
            least = regularization[columns] * (self.is_curved or not stake)
            regularization[columns] = np.maximum(least, _PROXIMAL * stake / width**2)
        struct.curvature[rows] = regularization[columns]
        struct.is_proximal = int(regularization.any())
        is_factored = self.newton.factor_as_given() and self._compute_gram()
        if is_factored and self._prices:  # without any, the slope is no steeper than the curvature explains
            # Far beyond this, the optimum without rows is so far out that rounding blurs the limits.
            self._most_stake = _DRIFT / _PROXIMAL * float((width * struct.search.priority[rows]).min()) ** 2
            self._most_stake = max(self._most_stake, _DRIFT * stake)
            self._least_stake = stake / _DRIFT if stake or self.is_curved else math.inf
        self._is_factored = is_factored

    def _widths(self) -> Array:
        """Between each input's limits. Otherwise one for a whole input, and in proportion to its unit for another."""
        rows = self._problem.program.rows
        inputs = self.struct.inputs
        width = rows.upper - rows.lower
        width[self._whole] = np.where(width[self._whole] < math.inf, np.maximum(width[self._whole], 1.0), 1.0)
        width, unit = width[inputs], self._problem.program.unit[rows.column[inputs]]
        is_known = (width > 0) & (width < math.inf)
        typical = unit * np.median((width / unit)[is_known])
        return np.where(is_known, np.clip(width, 1e-3 * typical, 1e3 * typical), typical)

    def _compute_gram(self) -> bool:
        """Each column is refined once, which also shows how accurate it was."""
        struct = self.struct
        search = struct.search
        gram = search.gram
        errors = search.factor.U[: len(gram), : len(gram)]
        for row in range(len(gram)):
            self._set_gradient(row)
            self.newton.solve(struct.rhs, struct.point)
            self._evaluate(gram[row])
            struct.rhs[:] = self.newton.residual_of(struct.rhs, struct.point)
            self.newton.solve(struct.rhs, struct.point)
            self._evaluate(errors[row])
        if not np.isfinite(errors).all():
            errors[:] = 0.0
            return False
        gram += errors
        unit = self._problem.program.rows.unit
        search.rows.unit[:] = unit * np.sqrt(np.median((gram.diagonal() / unit**2)[struct.inputs]))
        search.response_size[:] = np.sqrt(np.fmax(gram.diagonal(), 1e-12 * search.rows.unit**2))
        search.priority[:] = 1 / search.response_size
        errors *= search.priority
        struct.accuracy = _LEAST_ERROR + float((np.abs(errors).max(axis=1) * search.priority).max())
        struct.most_size = _BLURRED / (struct.accuracy * search.response_size[self._whole].max())
        return struct.accuracy < 1


def _in_one_block(size: int, *names: str) -> tuple[Array, dict[str, Any]]:
    """Vectors that can be copied all at once."""
    padded = -(-size // 4) * 4
    block = operand(len(names) * padded)
    return block, dict(zip(names, block.reshape(len(names), padded)[:, :size], strict=True))


def _search_for(problem: QuadraticProgram, own: dict[str, Any]) -> Search:
    """With limits, units and multipliers of its own."""
    m = problem.n_rows
    room = m + 2
    shared_rows: dict[str, Any] = {name: getattr(problem.program.rows, name) for name in Rows.layout.fields}
    shared_rows.update(lower=own["lower"], upper=own["upper"], unit=operand(m))
    shared_iterate = {name: getattr(problem.iterate, name) for name in Iterate.layout.fields}
    return Search(
        rows=Rows(**shared_rows),
        iterate=Iterate(**shared_iterate | {"multipliers": own["multipliers"], "values": own["values"]}),
        gram=operand(m, m),
        slot=np.arange(m),
        factor=Cholesky(U=operand(room, room), inverse_pivot=operand(room)),
        member=np.full(room, 0),
        queue=np.full(m, 0),
        parameter=operand(0),
        parameter_start=0,
        sensitivity=operand(0, m),
        slack=0.5 * ROUNDING,
        work_slice=2**62,
        unconstrained_values=own["unconstrained"],
        **{name: own[name] for name in ("floor", "ceiling", "base", "counted")},
        **vectors(m, "response_size", "priority", "guess", "applied", "ray"),
        **vectors(room, "least", "most", "aim", "compliance", "direction"),
    )
