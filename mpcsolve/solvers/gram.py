"""How the rows respond to multipliers and to the problem's parameter. Each response is one Newton solve."""

from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.kkt.gram_sweeps import BATCH, Sweeps, sweep_columns
from mpcsolve.kernels.kkt.inequality_rows import row_gradient, row_values
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.responses import FIRST_INPUT, SIZE, Responses, record_response
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import QuadraticProgram

# Whole responses are kept if they take no more bytes than this, so that they stay in the processor's cache.
KEPT_BYTES = 1.5e6


class ResponseBounds:
    """The residual bound, size and u₀ of each response, for `kernels.mpc.fast_step`. z must start with x₀ and u₀."""

    def __init__(self, problem: QuadraticProgram, n_columns: int, n_inputs: int, spare: float) -> None:
        """The whole responses are kept too, if they fit in the `spare` bytes."""
        program = problem.program
        n, nx = problem.n_variables, problem.parameter.stop - problem.parameter.start
        curved = operand(n)
        coupled = operand(n + problem.n_equalities)
        self.first_column = 1 + nx
        lines = operand(1 + nx + n_columns, FIRST_INPUT + n_inputs)
        keeps_points = 8 * len(lines) * len(coupled) <= min(spare, KEPT_BYTES)
        self.responses = Responses(
            program=program,
            curved=curved,
            coupled=coupled,
            lines=lines,
            costates=operand(1 + nx, nx),
            points=operand((nx + n_columns) * keeps_points, len(coupled)),
        )
        self._products = [problem.bind_product(origin, curved, coupled) for origin in (program.target, operand(n))]
        self._record = record_response.bind(self.responses)

    def record(self, index: int, rhs: Array, point: Array) -> None:
        self._products[index > 0](point)
        self._record(index, rhs, point)

    def follow_units(self) -> None:
        responses = self.responses
        rows = self.responses.program.rows
        unit = self.responses.program.unit
        terms = np.bincount(owners_of(rows.start), np.abs(rows.coefficient) * unit[rows.column], len(rows.unit))
        responses.magnification = (terms / rows.unit).max(initial=1.0)
        responses.stiffness = responses.program.stiffness.max() if responses.program.is_seen.all() else np.inf


class GramCache:
    """Columns of G K⁻¹ Gᵀ: all of them if they fit in `memory` bytes, and otherwise the most recently computed.

    Matrices that have just changed may well change again before long. While the cache `is_provisional`, it finds
    columns several at a time, and does not record them for a fast path.
    """

    is_provisional = False
    _sweep: Callable[[Integers], int] | None = None

    def __init__(self, problem: QuadraticProgram, newton: Newton, memory: float, n_inputs: int) -> None:
        """With `n_inputs`, each response is recorded for a fast path to so many inputs."""
        m = problem.n_rows
        rows = problem.program.rows
        self.size = min(m, max(2, int(memory / (8 * m + 1))))
        self.is_complete = self.size == m
        self.bounds = ResponseBounds(problem, self.size, n_inputs, memory - 8 * m * m) if n_inputs else None
        self.columns = operand(self.size, m)
        self.response_size = operand(self.size)
        self.slot = np.full(m, -1)
        self._owner = np.full(self.size, -1)
        self._next = 0
        self._newton = newton
        self._rhs, self._response = (operand(problem.n_variables + problem.n_equalities) for _ in range(2))
        self._set_rhs = row_gradient.bind(rows, self._rhs)
        self._evaluate = row_values.bind(rows, self._response)
        self._problem = problem
        self.can_be_provisional = bool(n_inputs) and self.is_complete and hasattr(newton.system, "work")

    def sweep(self, rows: Integers) -> int:
        """Find those of these rows' columns that a provisional cache lacks, and return how many they were."""
        assert self._sweep
        return self._sweep(rows)

    def sweep_sensitivity(self, sensitivity: Array) -> None:
        """Fill in the rows' responses to the parameter, always in the same array. This comes before any `sweep`."""
        if self._sweep is None:
            sweeps = Sweeps(
                chain=self._newton.system.work.chain,  # type: ignore[attr-defined]
                columns=self.columns,
                slot=self.slot,
                sensitivity=sensitivity,
                batch=np.zeros(BATCH, np.int64),
                responses=operand(self._problem.n_variables, BATCH),
                scratch=operand(self._problem.n_applied, BATCH),
            )
            self._parameters = -1 - np.arange(len(sensitivity))
            self._sweep = sweep_columns.bind(sweeps)
        self._sweep(self._parameters)

    def clear(self) -> None:
        self.slot.fill(-1)
        self._owner.fill(-1)
        self._next = 0

    def compute_all(self) -> None:
        for row in range(self.size):
            self.compute(row, keep=self.slot[:0])

    def compute(self, row: int, keep: np.ndarray) -> None:
        """Cache this row's column, in place of one that is not in `keep`."""
        while (evicted := self._owner[self._next]) >= 0 and evicted in keep:
            self._next = (self._next + 1) % self.size
        slot = self._next
        self._next = (self._next + 1) % self.size
        if evicted >= 0:
            self.slot[evicted] = -1
            self._owner[slot] = -1
        self._set_rhs(row)
        self._newton.solve(self._rhs, self._response)
        self._evaluate(self.columns[slot])
        if self.bounds:
            line = self.bounds.first_column + slot
            self.bounds.record(line, self._rhs, self._response)
            self.response_size[slot] = self.bounds.responses.lines[line, SIZE]
        self._owner[slot] = row
        self.slot[row] = slot
