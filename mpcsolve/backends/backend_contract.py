"""What a backend is given, and what it must do.

Every exact backend solves the same KKT system, for a Newton step:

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
    """The matrices of a quadratic program of any structure, as `NewtonStepBackend.prepare` is given them.

    Attributes
    ----------
    n_variables : int
        The length of z.
    n_equalities : int
        The length of λ, and the rows of E.
    n_rows : int
        The inequality constraints, bounds included: the rows of G.

    Examples
    --------
    >>> from mpcsolve import solve_qp
    >>> from mpcsolve.backends import SparseLU
    >>> class Curious(SparseLU):
    ...     def prepare(self, problem):
    ...         H, E, G = problem.matrices()
    ...         assert E.shape == (problem.n_equalities, problem.n_variables)
    ...         return super().prepare(problem)
    >>> solve_qp([[1, 0], [0, 1]], [0, 0], A=[[1, 1]], b=[1], backend=Curious()).x.round(3)
    array([0.5, 0.5])
    """

    n_variables: int
    n_equalities: int
    n_rows: int

    def matrices(self) -> tuple[csr_array, csr_array, csr_array]:
        """The matrices as they are at present.

        Returns
        -------
        H : csr_array of shape (n_variables, n_variables)
            The Hessian of the cost, with both triangles.
        E : csr_array of shape (n_equalities, n_variables)
            The matrix of the equality constraints, which in a controller are the dynamics.
        G : csr_array of shape (n_rows, n_variables)
            The matrix of the inequality constraints.
        """


@runtime_checkable
class StageProblem(Problem, Protocol):
    """A `Problem` over a horizon, with z = (x₀, u₀, x₁, u₁, …, x_N) and λ = (λ₀, …, λ_N).

    E z = (−x₀, A₀x₀ + B₀u₀ − x₁, …). H is block diagonal, and each row of G lies within one stage. Use `isinstance`
    to tell it from a problem of another structure.

    Attributes
    ----------
    horizon : int
        N, the number of stages with an input.
    n_states : int
        The length of each x. It exceeds the model's where the state has been augmented, as for limits on rates.
    n_inputs : int
        The length of each u.

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import SparseLU, StageProblem
    >>> shapes = set()
    >>> class Curious(SparseLU):
    ...     def prepare(self, problem):
    ...         if isinstance(problem, StageProblem):
    ...             shapes.add(problem.dynamics()[1].shape)
    ...         return super().prepare(problem)
    >>> mpc = MPCController(10, 1, 1, backend=Curious()).fit([[1, 1], [0, 1]], [0.5, 1])
    >>> shapes
    {(10, 2, 1)}
    """

    horizon: int
    n_states: int
    n_inputs: int

    def dynamics(self) -> tuple[Array, Array]:
        """The matrices of the dynamics, for the stages 0…N-1.

        Returns
        -------
        A : ndarray of shape (horizon, n_states, n_states)
            The effect of each state on the next.
        B : ndarray of shape (horizon, n_states, n_inputs)
            The effect of each input on the next state.
        """

    def stage_hessians(self, weights: Array, regularization: Array) -> tuple[Array, Array]:
        """The diagonal blocks of H + Gᵀ diag(weights) G + diag(regularization).

        Parameters
        ----------
        weights : ndarray of shape (n_rows,)
            As `NewtonSystem.factor` is given them.
        regularization : ndarray of shape (n_variables,)
            Likewise.

        Returns
        -------
        stages : ndarray of shape (horizon, n_states + n_inputs, n_states + n_inputs)
            The block over (x, u) of each stage 0…N-1.
        terminal : ndarray of shape (n_states, n_states)
            The block of x_N.
        """

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """Views of the parts of (z, λ), or of a right-hand side, with one row for each stage.

        Parameters
        ----------
        vector : ndarray of shape (n_variables + n_equalities,)
            The `rhs` or the `out` of `NewtonSystem.solve`. Writing to a view changes it.

        Returns
        -------
        x : ndarray of shape (horizon + 1, n_states)
            The entries for the states.
        u : ndarray of shape (horizon, n_inputs)
            Those for the inputs.
        multipliers : ndarray of shape (horizon + 1, n_states)
            Those for λ.
        """


class NewtonSystem(ABC):
    """One problem's KKT system, with the workspace to factor it and solve for Newton steps.

    The matrix is [[H + Gᵀ diag(weights) G + diag(regularization), Eᵀ], [E, 0]]. The solvers choose the weights and the
    regularisation, refine the step and look for NaN, so a system need not. The arguments of its methods belong to the
    caller: change none but `out`, and copy what you keep.

    Attributes
    ----------
    needs_refinement : bool
        Set this, for good or in `factor`, while `solve` is only approximate. The solvers then refine every step.
    follows_problem : bool
        Set this if `factor` reads the problem's matrices afresh. If not, `prepare` is called again when they change,
        as those of a nonlinear problem do in every iteration.

    Examples
    --------
    >>> import numpy as np
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import NewtonStepBackend, NewtonSystem
    >>> class DenseSystem(NewtonSystem):
    ...     def __init__(self, problem):
    ...         self.H, self.E, self.G = (matrix.toarray() for matrix in problem.matrices())
    ...     def factor(self, weights, regularization):
    ...         M = self.H + (self.G.T * weights) @ self.G + np.diag(regularization)
    ...         try:
    ...             self.inverse = np.linalg.inv(np.block([[M, self.E.T], [self.E, np.zeros((len(self.E),) * 2)]]))
    ...         except np.linalg.LinAlgError:
    ...             return False
    ...         return True
    ...     def solve(self, rhs, out):
    ...         out[:] = self.inverse @ rhs
    >>> class Dense(NewtonStepBackend):
    ...     def prepare(self, problem):
    ...         return DenseSystem(problem)
    >>> MPCController(10, 1, 1, u_min=-0.5, backend=Dense()).fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    needs_refinement: bool = False
    follows_problem: bool = False
    # Whether `factor` fails exactly when H, with its weights, is not definite on the null space of E.
    _proves_definite = False
    # Whether `prepare` has read the problem's natural units, which a cold start changes.
    _holds_units = False

    @abstractmethod
    def factor(self, weights: Array, regularization: Array) -> bool:
        """Factor the KKT matrix.

        Parameters
        ----------
        weights : ndarray of shape (n_rows,)
            The weight of each inequality constraint, zero or more. They can span twenty orders of magnitude.
        regularization : ndarray of shape (n_variables,)
            What to add to the diagonal of H. No entry is negative.

        Returns
        -------
        bool
            False on a breakdown, after which the solver tries more regularisation. Do not raise an exception for one.
        """

    @abstractmethod
    def solve(self, rhs: Array, out: Array) -> None:
        """Solve with the last factors. It is called any number of times for each `factor`.

        Parameters
        ----------
        rhs : ndarray of shape (n_variables + n_equalities,)
            The right-hand side.
        out : ndarray of shape (n_variables + n_equalities,)
            Where to write the solution (z, λ). It does not overlap `rhs`.
        """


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
    """A way to solve the KKT system of a Newton step. Derive from this class to write a backend.

    A backend holds only options, so controllers can share one. All that belongs to one problem is in the
    `NewtonSystem` that `prepare` returns; see there for a complete backend. `check_backend` tests it.

    Examples
    --------
    >>> from mpcsolve import MPCController, NewtonStepBackend
    >>> from mpcsolve.backends import Riccati, SparseLU, StageProblem
    >>> class Either(NewtonStepBackend):
    ...     def prepare(self, problem):
    ...         return (Riccati() if isinstance(problem, StageProblem) else SparseLU()).prepare(problem)
    >>> MPCController(10, 1, 1, u_min=-0.5, backend=Either()).fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    _capabilities = Capabilities()

    @abstractmethod
    def prepare(self, problem: Problem) -> NewtonSystem:
        """Allocate and compile all that a problem's KKT system will need.

        Parameters
        ----------
        problem : Problem
            Its matrices. That of a controller or an estimator is a `StageProblem`, except for a scenario tree or a
            network. One problem may be prepared more than once.

        Returns
        -------
        NewtonSystem
            A new system, which shares no workspace with any other.
        """

    def _memory_needed(self, size: Size) -> float:
        """The most bytes that one system takes. Unless a backend says more, those of a Riccati recursion's factors."""
        nx, nu, width = size.n_states, size.n_inputs, size.width
        return 8.0 * size.horizon * (padded_size(nx, nx) + padded_size(nu, width) + padded_size(width, nu))
