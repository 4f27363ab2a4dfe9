"""What a nonlinear outer loop is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.solvers.solver_contract import QuadraticProgram, Run, Solver, StagewiseProgram


class NonlinearProgram(Protocol):
    """A smooth program, seen through its expansion `qp` about the iterate; see `kernels.nlp.expansion`."""

    program: Program
    iterate: Iterate
    expansion: Any  # with the `mismatch`, `has_oversight` and `may_approximate` of an `Expansion`
    is_exact: bool  # whether `curve` gives the exact Hessian, and not that of Gauss-Newton
    has_curvature: bool  # whether the Hessian changes at all
    linearise: Callable[[], None]
    measure: Callable[[], float]
    fill_residuals: Callable[[], float]  # as much of `measure` as a Newton step needs; NaN where that would be
    curve: Callable[[], None]

    @property
    def qp(self) -> StagewiseProgram: ...

    def complete_qp(self) -> None: ...

    def make_convex(self) -> bool: ...


class StartingPoints(Protocol):
    """See `problems.starts`."""

    has_plan: bool
    translates_plan: bool

    def load_plan(self, may_extrapolate: bool = False) -> bool: ...

    def load_cold(self) -> None: ...

    def cold_starts(self) -> Iterator[bool]:
        """Load one start after another that owes nothing to a plan, and yield whether it is scattered."""

    def renew_units(self, has_travelled: bool) -> bool:
        """Find the units anew if they do not suit the solution, and say so. It must then be linearised again."""

    def prediction_error(self) -> float: ...

    def fix_initial_state(self) -> None: ...

    def new_memory(self) -> Any: ...


class NonlinearSolver(Solver):
    """It takes a linear problem too, as a nonlinear one that has no functions."""

    @abstractmethod
    def _prepare_nonlinear(
        self,
        problem: NonlinearProgram,
        starts: StartingPoints,
        backend: NewtonStepBackend,
        tol: float,
        max_iter: int | None,
    ) -> Run:
        """Allocate and compile all that solving will need."""

    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        raise TypeError(f"{type(self).__name__} solves nonlinear programs")
