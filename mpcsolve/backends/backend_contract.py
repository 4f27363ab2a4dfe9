"""What a backend is given, and what it must do.

Every exact backend solves the same system:

    ⎡ H + Gᵀ diag(weights) G + diag(regularization)   Eᵀ ⎤ ⎡ z ⎤
    ⎣ E                                               0  ⎦ ⎣ λ ⎦ = rhs

H is positive semidefinite, E has full row rank, and the weights and the regularisation are not negative. Nothing else
is regularised. The solvers choose the regularisation, refine the step and look for NaN, so a backend need not.

Under a nonlinear solver H may be indefinite. A backend may then fail or succeed: either way the solver regularises
until the step leads downhill.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.workspaces import padded_size

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Problem(Protocol):
    """The matrices of a quadratic program, of any structure."""

    n_variables: int
    n_equalities: int
    n_rows: int

    def matrices(self) -> tuple[csr_array, csr_array, csr_array]:
        """H, E and G."""


@runtime_checkable
class StageProblem(Problem, Protocol):
    """A problem over a horizon, with z = (x₀, u₀, x₁, u₁, …, x_N) and λ = (λ₀, …, λ_N).

    E z = (−x₀, A₀x₀ + B₀u₀ − x₁, …). H is block diagonal, and each row of G lies within one stage.
    """

    horizon: int
    n_states: int
    n_inputs: int

    def dynamics(self) -> tuple[Array, Array]:
        """A and B, with one matrix for each stage 0…N-1."""

    def stage_hessians(self, weights: Array, regularization: Array) -> tuple[Array, Array]:
        """The blocks of the system's upper left part: one over (x, u) for each stage 0…N-1, and that of x_N."""

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """Views of the parts of (z, λ) or of a right-hand side, one row per stage: x, u and λ."""


class NewtonSystem(ABC):
    """One problem's Newton system, with the workspace to factor it."""

    # Set this, for good or in `factor`, while `solve` is only approximate. The solvers then refine every step.
    needs_refinement: bool = False
    # The matrices of a nonlinear problem change. Set this if `factor` reads them afresh, or `prepare` is called again.
    follows_problem: bool = False
    # Whether `factor` fails exactly when H, with its weights, is not definite on the null space of E.
    _proves_definite = False
    # Whether `prepare` has read the problem's natural units, which a cold start changes.
    _holds_units = False

    @abstractmethod
    def factor(self, weights: Array, regularization: Array) -> bool:
        """Factor for one weight per row and one regularisation per variable. Return False on a breakdown."""

    @abstractmethod
    def solve(self, rhs: Array, out: Array) -> None:
        """Write the solution (z, λ) to `out`, which does not overlap `rhs`. Called any number of times per factor."""


class Capabilities(NamedTuple):
    """What a backend accepts and offers. The defaults are those of one that keeps to the contract and no more."""

    needs_stages: bool = False  # it takes only a `StageProblem`
    is_exact: bool = True  # if not, it works only under the nonlinear solvers
    takes_sparse_stages: bool = False  # it iterates on a stage's sparse matrices, and never forms dense ones
    orders_graph: bool = False  # it finds its own order of elimination, so a network need not come as stages
    spans_ranks: bool = False  # all MPI ranks must make the same calls, and fail together
    proves_definite: bool = False  # on any chain of stages, `factor` fails exactly if the reduced Hessian is indefinite
    has_fast_path: bool = False  # the compiled step of a linear controller may stand in for it


class NewtonStepBackend(ABC):
    """A way to solve Newton systems. It holds only options, so controllers can share one."""

    _capabilities = Capabilities()

    @abstractmethod
    def prepare(self, problem: Problem) -> NewtonSystem:
        """Allocate and compile all that the system will need. One problem may be prepared more than once."""

    def _memory_needed(self, size: Size) -> float:
        """The most bytes that one system takes. Unless a backend says more, those of a Riccati recursion's factors."""
        nx, nu, width = size.n_states, size.n_inputs, size.width
        return 8.0 * size.horizon * (padded_size(nx, nx) + padded_size(nu, width) + padded_size(width, nu))
