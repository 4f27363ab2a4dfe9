"""The nonlinear program that every nonlinear control problem is turned into, however its matrices are stored.

It is a stage-wise QP whose dynamics may be a function, and whose cost and rows may have functions added to them. The
solvers see it through its expansion `qp` about the iterate.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.scalar_arguments import as_choice
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.linalg.tiles import LANES, operand
from mpcsolve.kernels.nlp.stage_functions import DIFFERENCES, StageCode
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.problems.row_blocks import RowTable
from mpcsolve.problems.stage_kinks import KinkedFunction, KinkTable, StageReader
from mpcsolve.problems.stagewise_qp import StageData
from mpcsolve.solvers.solver_contract import Solver
from mpcsolve.symbolic.derivatives import StageFunctions
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.kink_smoothing import find_kinks
from mpcsolve.symbolic.machine_code import MachineCode

# Beyond this many operations times signals, second derivatives take longer to compile and evaluate than they save.
_MOST_FOR_EXACT = 20_000

AnyStruct = TypeVar("AnyStruct", bound=Struct)


class Term(NamedTuple):
    """A cost at each of `stages`: the function's one value, or half the sum of the squares of its values."""

    function: Graph
    stages: range
    is_squared: bool
    is_terminal: bool

    def costs(self, x: Array, u: Array, p: Array) -> Array:
        """One for each row of the arguments."""
        values = self.function.at_rows(x, u, p)
        return 0.5 * np.sum(values**2, axis=1) if self.is_squared else values[:, 0]


class Dynamics(NamedTuple):
    """x⁺ = step(x, u, p), or in reverse time x = step(x⁺, u, p)."""

    step: Graph
    jacobian: Callable[..., Any] | None  # see `StageFunctions`
    is_reverse: bool
    is_curved: bool  # whether an exact Hessian includes its second derivatives


class Functions(NamedTuple):
    """What a nonlinear program has beyond a QP. `sizes` are those of the arguments (x, u, p) that all of them take.

    Their x is the first part of a stage's state, and their u is the rest of the stage; see `kernels.nlp.expansion`.
    With `stages`, the dynamics are linear elsewhere, and every function reads the input and parameters of its stage.
    """

    sizes: tuple[int, int, int]
    dynamics: Dynamics | None
    terms: Sequence[Term]
    stages: range | None = None

    @property
    def identity(self) -> tuple[Any, ...]:
        """Equal for functions that compile to the same code."""
        dynamics = self.dynamics and (self.dynamics.step.digest, self.dynamics.is_reverse, self.dynamics.is_curved)
        return self.sizes, dynamics, [(term.function.digest, *term[1:]) for term in self.terms]


class _Source(NamedTuple):
    """What a `StageCode` was compiled from."""

    functions: StageFunctions
    is_exact: bool


class HorizonNLP(ABC):
    """The QP that `data` describe, with `functions` added. A function of the dynamics replaces their first rows.

    Stage k of the dynamics, and a function that uses uₖ, read row k of the parameters. One of xₖ alone reads row k − 1.
    """

    qp: Any
    program: Program
    iterate: Iterate
    expansion: Any
    tracking_diagonal: Array  # of the quadratic cost's Hessian
    linearise: Callable[[], None]
    measure: Callable[[], float]
    fill_residuals: Callable[[], float]
    curve: Callable[[], None]
    _multiply: Callable[[Array], None]  # the QP's product, about zero
    _codes: list[StageCode]  # the dynamics, and then the terms
    _originals: list[StageCode]  # of a variant: what its own code stands in for
    takes_differences: bool  # whether a Hessian is so small that differences can stand in for code
    kinks: KinkTable  # of a smoothed variant

    def __init__(self, data: StageData, functions: Functions, is_exact: bool) -> None:
        self.functions, self._is_asked_exact, dynamics = functions, is_exact, functions.dynamics
        self._machine_code: list[MachineCode] = []
        self._sources: dict[StageCode, _Source] = {}
        self.is_exact = is_exact and (dynamics is None or dynamics.is_curved)
        self.is_reverse = bool(dynamics and dynamics.is_reverse)
        self.has_linear_costs = data.has_linear_costs
        has_curved_rows = is_exact and any(block.function for block in data.blocks)
        self.has_curvature = bool(functions.terms or (self.is_exact and dynamics) or has_curved_rows)

    @abstractmethod
    def diagonal(self) -> Array:
        """Of the present Hessian."""

    @abstractmethod
    def gain(self) -> Any:
        """The squares of the present [A B], as a mean over the stages."""

    @abstractmethod
    def make_convex(self) -> bool:
        """Change the Hessian where a general cost curves downwards. False if it is not finite."""

    @abstractmethod
    def _expand_by(self, codes: list[StageCode]) -> None:
        """Make a copy of a program evaluate this code in place of its own."""

    @property
    def is_quadratic(self) -> bool:
        return not any(source.functions.graphs for source in self._sources.values())

    @cached_property
    def has_kinks(self) -> bool:
        return any(self._has_kinks(code) for code in self._codes)

    def variant(self, is_smoothed: bool) -> Self:
        """The same program and iterate with all curvature, and perhaps with the kinks smoothed; see `in_use`."""
        twin, kinked = copy.copy(self), list[KinkedFunction]()
        twin.is_exact = twin.has_curvature = True
        twin._machine_code, twin._originals = list(self._machine_code), self._codes
        twin._codes = [twin._vary(code, kinked if is_smoothed else None) for code in self._codes]
        twin._expand_by(twin._codes)
        if is_smoothed:
            twin.kinks = KinkTable(kinked)
        return twin

    def in_use(self, increments: Array) -> AbstractContextManager[None]:
        """A variant may be solved only inside this block. Differences take these steps in the first stage's signals."""
        for code, original in zip(self._codes, self._originals, strict=True):
            code.end = original.end
            code.increment[:] = increments[: len(code.increment)]
        return nullcontext()

    def assign_units(self, unit: Array) -> None:
        """Take the natural size of each signal of (x, u)."""
        self.qp.assign_units(unit)
        # Functions of signals near zero have the rounding errors of the constants in them, which are near one.
        self.program.least_level = min(200.0, 0.2 / unit[: self.qp.n_states].min())

    def complete_qp(self) -> None:
        """After `measure` and `curve`, give `qp` the vectors that go with its matrices, for the QP solvers."""
        program, iterate, n = self.program, self.iterate, self.qp.n_variables
        cost, gradient, e = iterate.cost, iterate.curved + program.gradient, iterate.residual[n:].copy()
        self._multiply(iterate.point)
        if self.functions.dynamics:
            program.rhs[self.qp.parameter.stop :] = (iterate.coupled[n:] + e)[self.qp.n_states :]
        if self.has_curvature or self.has_linear_costs:
            program.rhs[:n] = iterate.curved - gradient
        if self.has_curvature:
            self.qp.check()
            program.gradient[:] = gradient - iterate.curved
            self.qp.check()
            program.constant += cost - iterate.cost
        program.revision += 1

    def _has_kinks(self, code: StageCode) -> bool:
        return any(find_kinks(graph) for graph in self._sources[code].functions.graphs)

    def _vary(self, code: StageCode, kinked: list[KinkedFunction] | None) -> StageCode:
        """With all of its curvature. Given a list, its kinks are smoothed and added to that."""
        (functions, is_exact), width = self._sources[code], code.n_states + code.n_inputs
        if kinked is not None and self._has_kinks(code):
            functions, smoothed = functions.smoothed()
            tuning = operand(len(self.expansion.parameters) + 1 - code.first, smoothed.function.sizes[-1])
            kinked.append(KinkedFunction(smoothed, tuning, StageReader(code, self.expansion.parameters)))
            self._machine_code.append(functions.first_order())
            return changed(
                code, first_order=self._machine_code[-1].address, tuning=tuning, **self._exact_code(functions)
            )
        if is_exact or not functions.graphs:
            return changed(code)
        if not self.takes_differences:
            return changed(code, **self._exact_code(functions))
        row, column = (np.array(each, np.int64) for each in np.tril_indices(width))
        workspace = {"increment": operand(width), "gradients": operand(width + 2, width, LANES)}
        return changed(code, second_order=DIFFERENCES, hessian_row=row, hessian_column=column, **workspace)

    def _exact_code(self, functions: StageFunctions) -> dict[str, Any]:
        self._machine_code.append(compiled := functions.second_order(is_exact=True))
        row, column = (np.array(each, np.int64) for each in compiled.notes)
        return {"second_order": compiled.address, "hessian_row": row, "hessian_column": column}

    def _compile_dynamics(self, horizon: int) -> StageCode:
        dynamics = self.functions.dynamics
        step = StageFunctions(rows=(dynamics.step,), jacobian=dynamics.jacobian) if dynamics else StageFunctions()
        return self._compile(
            step, self.functions.stages or range(horizon), [], self.is_exact, state_lead=self.is_reverse
        )

    def _compile_terms(self, table: RowTable) -> list[StageCode]:
        """The rows and costs, with one `StageCode` for each range of stages."""
        ranges = [block.stages for block in table.blocks if block.function] + [t.stages for t in self.functions.terms]
        return [self._compile_terms_at(stages, table) for stages in dict.fromkeys(ranges)]

    def _compile_terms_at(self, stages: range, table: RowTable) -> StageCode:
        rows, numbers, terms = [], [], self.functions.terms
        for index, block in enumerate(table.blocks):
            if block.function and block.stages == stages and len(block.kept):
                rows.append(block.function.select(block.kept))
                numbers += [(first, len(block.kept)) for first in table.numbers(index)[0]]
        residuals, costs = (
            tuple(term.function for term in terms if term.stages == stages and term.is_squared == is_squared)
            for is_squared in (True, False)
        )
        return self._compile(StageFunctions(tuple(rows), residuals, costs), stages, numbers, self._is_asked_exact)

    def _compile(
        self,
        functions: StageFunctions,
        stages: range,
        numbers: list[tuple[int, int]],
        is_exact: bool,
        state_lead: int = 0,
    ) -> StageCode:
        pattern, addresses, places = sparse.csr_array((0, 0)), [0, 0], [[], []]  # type: ignore[var-annotated]
        if functions.graphs:
            pattern = functions.pattern
            self._machine_code.append(functions.first_order())
            addresses[0] = self._machine_code[-1].address
            if is_exact or functions.has_cost:
                self._machine_code.append(functions.second_order(is_exact))
                addresses[1], places = self._machine_code[-1].address, self._machine_code[-1].notes
        row, row_stride = np.array(numbers, np.int64).reshape(-1, 2).T.copy()
        is_aligned = stages.start == 0 or self.functions.stages is not None
        code = StageCode(
            first=stages.start,
            end=stages.stop if functions.graphs else 0,
            n_states=self.functions.sizes[0],
            n_inputs=self.functions.sizes[1],
            reads_input=is_aligned,
            state_lead=state_lead,
            parameter_lag=not is_aligned,
            first_order=addresses[0],
            second_order=addresses[1],
            n_rows=pattern.shape[0] - functions.has_cost,
            has_cost=functions.has_cost,
            entry_start=pattern.indptr.astype(np.int64),
            entry_row=owners_of(pattern.indptr),
            entry_column=pattern.indices.astype(np.int64),
            hessian_row=np.array(places[0], np.int64),
            hessian_column=np.array(places[1], np.int64),
            row=row,
            row_stride=row_stride,
            tuning=operand(0, 0),
            increment=operand(0),
            gradients=operand(0, 0, 0),
        )
        self._sources[code] = _Source(functions, is_exact)
        return code

    def _buffer_size(self) -> int:
        """For the inputs or the outputs of any stage function."""
        needs = [max(code.n_rows + code.tuning.shape[1], len(code.hessian_row)) for code in self._codes]
        return LANES * (max(0, *needs, *(each.n_places for each in self._machine_code)) + sum(self.functions.sizes))


def changed(struct: AnyStruct, **changes: Any) -> AnyStruct:
    """Another struct, which shares the arrays of this one."""
    return type(struct)(**{name: getattr(struct, name) for name in struct.layout.fields} | changes)


def as_hessian(value: Any) -> str:
    return as_choice("hessian", value, ("auto", "exact", "gauss_newton"))


def asks_exact(hessian: str, solver: Solver) -> bool:
    """Whether this choice of the user's means second derivatives under this solver."""
    return hessian == "exact" or (hessian == "auto" and not solver._capabilities.is_real_time)


def is_worth_curving(step: Graph, hessian: str) -> bool:
    """Whether an exact Hessian is to have those of the dynamics too."""
    return hessian == "exact" or len(step.nodes) * sum(step.sizes[:2]) <= _MOST_FOR_EXACT
