"""What an outer loop is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend, Problem, StageProblem
from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.qp.infeasibility_certificate import Certificate
from mpcsolve.solvers.consensus import Consensus
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.price_units import PriceUnits

# A point whose error is below this share of the tolerance is not worth another step.
EXACT = 1e-3
# A problem that is feasible once its limits give way by this share of the tolerance is solved rather than refuted.
LENIENCE = 0.1


class QuadraticProgram(Problem, Protocol):
    """A convex quadratic program as flat vectors and operators; see `kernels.kkt.kkt_conditions` for its form."""

    program: Program
    iterate: Iterate  # the solvers work on this in place
    guess: Array  # the multipliers to warm-start from
    parameter: slice  # the few entries of the right-hand side that change at every solve
    is_definite: bool  # whether H is known to be definite on the null space of E
    in_doubt: slice | NDArray[np.bool_]  # if not: it would be with weights on these variables
    prices: PriceUnits | None  # if it has linear costs
    varies: bool  # whether the matrices change between solves
    factor_work: int  # about how many multiplications one factorisation takes
    solve_work: int
    deadline: Deadline  # the solvers check it at every factorisation, or as often
    consensus: Consensus
    n_applied: int  # the length of u₀, if the solver is to offer a `fast_path` to it

    def bind_product(self, origin: Array, curved: Array, coupled: Array) -> Callable[[Array], None]:
        """A function of (z, λ) that sets curved = H (z − origin) and coupled = (Eᵀλ, E z)."""

    def check(self) -> float:
        """Measure the iterate against the KKT conditions, and return its largest error."""

    def prove_infeasible(self, ray: Array, tolerance: float) -> bool:
        """Whether these multipliers lead to a proof that the rows cannot all hold to this tolerance."""


class StagewiseProgram(QuadraticProgram, StageProblem, Protocol):
    """A quadratic program over a horizon, which the horizon-splitting methods can cut up."""

    stages: Stages
    certificate: Certificate

    def window(self, first: int, end: int, terminal: Array) -> tuple["StagewiseProgram", NDArray[np.int64]]:
        """The stages `first` to `end` as a problem with this terminal Hessian, and where its rows are among these.

        It has no gradient or offset. A row on the state alone belongs to the window that ends there.
        """


class Run(ABC):
    """A solver bound to one problem, with its workspace."""

    iterations: int = 0
    method: str = ""
    advice: str = ""  # after a failure, what to try next
    remark: str = ""  # to be added to the message, whatever the status
    can_revise: bool = False

    @abstractmethod
    def solve(self) -> Status:
        """Solve for the problem's current vectors. After SOLVED or APPROXIMATE, the iterate has just been checked."""

    def fast_path(self, plan: Plan) -> Any:
        """A `FastPath` that accepts into this plan, or None. It holds until the next `revise`."""
        return None

    def finish(self, event: int) -> Status:
        """End the solve that a fast path has left at this event."""
        raise NotImplementedError

    def refresh(self) -> None:  # noqa: B027
        """The problem's matrices or units have changed since the last solve."""

    def revise(self, has_new_matrices: bool) -> None:
        """The problem has been given other limits, and perhaps other matrices. Only for a run that `can_revise`."""
        raise NotImplementedError

    def accept(self) -> None:  # noqa: B027
        """A nonlinear controller has applied the last solution, so the next solve is for the next sample."""

    def forget(self) -> None:  # noqa: B027
        """A nonlinear controller starts afresh."""


class SolverCapabilities(NamedTuple):
    """What a solver accepts and how it works, for those who choose or drive it."""

    needs_stages: bool = True  # it takes only a chain of stages
    needs_fixed_matrices: bool = False  # it must be prepared again when the problem's matrices change
    takes_noise_bounds: bool = True  # the rows with which an estimator bounds the noise
    is_interior_point: bool = False  # it factors once an iteration and keeps one Newton system, however many rows bind
    is_real_time: bool = False  # it takes one Newton step a sample, on a convex QP, rather than converge


class Solver(ABC):
    """An outer loop. It holds only options."""

    _capabilities = SolverCapabilities()

    @abstractmethod
    def _prepare(self, problem: QuadraticProgram, backend: NewtonStepBackend, tol: float, max_iter: int | None) -> Run:
        """Allocate and compile all that solving will need."""

    def _memory_needed(self, size: Size, common: float) -> float:
        """The bytes that `_prepare` allocates beyond the `common` ones: the problem, its vectors and Newton systems."""
        return 0.0


def total_memory(options: Options, size: Size, own: float, n_systems: int) -> float:
    """The bytes of a problem that takes `own` for itself, of so many Newton systems, and of the solver."""
    common = own + n_systems * options.backend._memory_needed(size)
    if common > options.memory_limit:  # the solver's share could only overflow
        return common
    return common + options.solver._memory_needed(size, common)
