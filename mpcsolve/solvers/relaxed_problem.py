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
from mpcsolve.kernels.qp.relaxation_bounds import IS_STALE, OVERFLOWS, Relaxation, read_free_point, write_free_rhs
from mpcsolve.kernels.qp.working_set_search import Search
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

# The proximal term, as a share of an input's curvature or of its slope over its width. A smaller one magnifies
# rounding, and a larger one needs more steps of the centre.
_PROXIMAL = 1e-3
_MOST_STEPS = 10.0  # that count towards the width of a whole input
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
            **vectors(int((bounds >= 0).sum()), "slope", "most_slope", "least_slope", "gentle_slope"),
            **vectors(size, "rhs", "point"),
            **vectors(m, "free", "curvature", "origin", "width"),
        )
        self._columns = inputs[bounds >= 0]
        self._is_whole = np.isin(struct.inputs, whole)
        self._rhs, self._point = struct.rhs, struct.point
        self._write_rhs = write_free_rhs.bind(struct)
        self._read_point = read_free_point.bind(struct)
        self._multiply = problem.bind_product(program.target, struct.curved, operand(size))
        self._set_gradient = row_gradient.bind(program.rows, struct.rhs)
        self._evaluate = row_values.bind(program.rows, struct.point)
        self.refresh()

    def refresh(self) -> None:
        """Follow the problem's matrices."""
        problem = self._problem
        struct = self.struct
        self._is_factored = None
        self._point[:] = np.cos(np.arange(len(self._point)))
        self._point[: problem.n_variables] += problem.program.target
        self._multiply(self._point)
        self._is_curved = bool(struct.curved.any())
        self._prices = prices = problem.prices
        self._is_definite = (prices or problem).is_definite
        self._unit = prices.weights_unit if prices else problem.program.unit
        self._factor(for_slopes=False)
        stiffest = (struct.search.response_size[struct.inputs] / self._unit[self._columns]).max()
        if self._is_definite and not (self._is_factored and struct.accuracy * stiffest**2 <= _NEARLY_SINGULAR):
            self._is_definite = False
            self._factor(for_slopes=False)

    @property
    def is_linear(self) -> bool:
        """Whether the cost is, or may be for the most part."""
        return bool(self._prices) or not self._is_curved

    def load(self, may_factor: bool = True) -> bool:
        """Follow the problem's vectors and limits. False if the Gram matrix is of no use for them."""
        if self._prices:  # the check of the plan needs their units
            self._prices.follow(self._problem)
        if self._is_factored is None:
            self._factor(for_slopes=False)
        self._write_rhs()
        if not self._is_factored:
            return False
        self.newton.solve(self._rhs, self._point)
        self._multiply(self._point)
        finding = self._read_point()
        if finding == IS_STALE and may_factor:
            self._factor(for_slopes=bool(self.struct.slope.any()))
            return self.load(may_factor=False)
        return finding != OVERFLOWS

    def _factor(self, for_slopes: bool) -> None:
        """Choose the proximal term, by the weights alone or for the present slopes, and find the Gram matrix."""
        struct = self.struct
        self._is_factored = None
        struct.width[struct.inputs] = width = self._widths()
        natural = self._unit**-2
        regularization = self.newton.regularization
        regularization[:] = 0.0
        if for_slopes or not self._is_definite:
            regularization[self._inputs] = _PROXIMAL * natural[self._inputs]
        struct.least_slope[:] = 0.0
        struct.gentle_slope[:] = 0.0 if self._is_curved or not self._prices else math.inf
        step_cost = natural[self._columns[self._is_whole]].min()
        if for_slopes:
            stakes = struct.slope * width
            typical = np.quantile(stakes[stakes > ROUNDING * stakes.max()], 0.25) / width
            slope = np.maximum(struct.slope, typical)
            is_steep = _PROXIMAL * slope / width > regularization[self._columns] * self._is_curved
            regularization[self._columns[is_steep]] = (_PROXIMAL * slope / width)[is_steep]
            struct.least_slope[:] = is_steep * (slope > _DRIFT * typical) * slope / _DRIFT
            struct.gentle_slope[:] = is_steep * typical / _DRIFT
            own = struct.slope[self._is_whole].max() or math.inf  # a huge limit can make any stake typical
            step_cost = min(typical[self._is_whole].min(), own)
        struct.negligible = ROUNDING * step_cost * len(self._whole)
        struct.curvature[struct.inputs] = regularization[self._columns]
        struct.is_proximal = int(regularization.any())
        with self._problem.deadline.lifted():  # or each step might begin this anew
            is_factored = self.newton.factor_as_given() and self._compute_gram()
        # Under a steeper slope the optimum without rows is so far out that rounding blurs the limits. Without prices,
        # the cost grows with that distance too.
        stiffness = struct.search.priority[struct.inputs] ** 2
        struct.most_slope[:] = _DRIFT / _PROXIMAL * width * stiffness if self._prices else math.inf
        self._is_factored = is_factored

    def _widths(self) -> Array:
        """Between each input's limits, unless that is out of proportion to a few steps of the whole inputs."""
        rows = self._problem.program.rows
        width = (rows.upper - rows.lower)[self.struct.inputs]
        width[self._is_whole] = width[self._is_whole].clip(1.0, _MOST_STEPS)
        typical = self._unit[self._columns]
        typical = typical * np.median((width / typical)[self._is_whole])
        is_given = self._is_whole | ((width > 0) & (width < math.inf))
        return np.where(self._is_whole, width, np.where(is_given, width.clip(1e-2 * typical, 1e2 * typical), typical))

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
