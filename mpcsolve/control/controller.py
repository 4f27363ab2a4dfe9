"""The model predictive controller."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.control.closed_loop import ClosedLoop
from mpcsolve.control.parameters import NotFittedError, Parameterised
from mpcsolve.control.session import Session
from mpcsolve.control.simulation import Schedule, simulate
from mpcsolve.control.solution import Solution
from mpcsolve.models.constraints import LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.solvers.contract import Solver, Status

_STATE_VERSION = 1


class MPCController(Parameterised):
    """Minimises, over a horizon of N samples from the measured state x₀,

        Σ_{k=1..N-1} ½‖x_k − x_ref,k‖²_Q + ½‖x_N − x_ref,N‖²_Qf + Σ_{k=0..N-1} ½‖u_k − u_ref,k‖²_R

    Parameters
    ----------
    horizon : N.
    Q, R : A number, a diagonal or a positive semidefinite matrix. None is zero.
    Qf : Likewise. None is Q, and "dare" is the cost of the infinite horizon without constraints.
    u_min, u_max : Bounds on u₀…u_{N-1}. None, ±inf and magnitudes from 1e20 mean no bound.
    x_min, x_max : Bounds on x₁…x_N.
    soft, soft_l1 : Make the state bounds soft: a violation s costs ½·soft·s² + soft_l1·s. One number, or one per
        state; a state with neither penalty keeps hard bounds.
    constraints : A list of `LinearConstraint`.
    x_ref, u_ref : The references of steps that give none. None is zero.
    solver : "auto", "active_set", "interior_point", "aihs", "ihs", or an object from `mpcsolve.solvers`.
    backend : "auto", "riccati", "parallel_riccati", "tree_reduction", "cyclic_reduction", "sparse_lu", or any
        `NewtonStepBackend`.
    tol : The largest relative error in the optimality conditions that counts as solved.
    max_iter : The iteration limit of each method. None lets each choose.
    warm_start : Whether the active-set method starts from the last step's active constraints.
    memory_limit : `fit` refuses a problem that would need more bytes than this.
    """

    _session: Session | None = None

    def __init__(
        self,
        horizon: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        Qf: ArrayLike | str | None = None,
        u_min: Any = None,
        u_max: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        soft: Any = None,
        soft_l1: Any = None,
        constraints: Sequence[LinearConstraint] | LinearConstraint | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        solver: str | Solver = "auto",
        backend: str | NewtonStepBackend = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = True,
        memory_limit: float = 4e9,
    ) -> None:
        self.horizon = horizon
        self.Q, self.R, self.Qf = Q, R, Qf
        self.u_min, self.u_max, self.x_min, self.x_max = u_min, u_max, x_min, x_max
        self.soft, self.soft_l1, self.constraints = soft, soft_l1, constraints
        self.x_ref, self.u_ref = x_ref, u_ref
        self.solver, self.backend = solver, backend
        self.tol, self.max_iter, self.warm_start, self.memory_limit = tol, max_iter, warm_start, memory_limit

    def fit(self, model: LinearModel | ArrayLike, B: ArrayLike | None = None) -> Self:
        """Check, allocate and compile everything for a `LinearModel`, or for the matrices A and B."""
        if B is not None and not isinstance(model, LinearModel):
            model = LinearModel(model, B)
        elif B is not None or not isinstance(model, LinearModel):
            given = type(model).__name__ + ("" if B is None else f" and {type(B).__name__}")
            raise ValueError(f"fit takes a LinearModel, or the matrices A and B as two arguments, got {given}")
        self._session = Session(self.get_params(), copy.copy(model))
        return self

    def step(self, x: ArrayLike, *, x_ref: ArrayLike | None = None, u_ref: ArrayLike | None = None) -> Array:
        """The input to apply at the measured state `x`, exactly inside its bounds. Sets `solution_`.

        A reference is one vector, or one row per stage: row 0 is for x₁ and u₀, and the last row is held. It applies
        to this step only. Raises `SolverError` if there is no solution, and then leaves the controller as it was.
        """
        return (self._session or self._fitted()).step(x, x_ref, u_ref)

    def solve(self, x: ArrayLike, *, x_ref: ArrayLike | None = None, u_ref: ArrayLike | None = None) -> Solution:
        """The solution that `step` would find, whatever its status. The controller does not advance."""
        return self._fitted().solve(x, x_ref, u_ref)

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        *,
        plant: LinearModel | Callable[[Array, Array], ArrayLike] | None = None,
        x_ref: Schedule = None,
        u_ref: Schedule = None,
        preview: bool = False,
        progress: bool | None = None,
    ) -> ClosedLoop:
        """Run the closed loop from a reset controller, and leave the controller as it was.

        `plant` is another model, or a function of (x, u) that gives the next state. A reference is one vector; or one
        row per sample, which the controller sees coming; or a function of time that returns what `step` takes. With
        `preview`, such a function is evaluated at every stage of the plan instead of at the present. By default a
        progress bar appears on a terminal when the run lasts over two seconds.
        """
        return simulate(self._fitted(), x0, steps, plant, x_ref, u_ref, preview, progress)

    def to_qp(self, x: ArrayLike, *, x_ref: ArrayLike | None = None, u_ref: ArrayLike | None = None) -> Any:
        """This step's problem as a sparse `qpsolvers.Problem`, without the constant of its cost.

        Its variables are (u₀, x₁, u₁, …, x_N), followed by one violation for each soft limit at each stage.
        """
        return self._fitted().to_qp(x, x_ref, u_ref)

    def reset(self) -> Self:
        """Forget all steps, as after `fit`."""
        if self._session:
            self._session.resume_from(None)
        return self

    @property
    def solution_(self) -> Solution:
        """The solution of the last successful step."""
        solution = self._fitted().last_solution()
        if solution is None:
            raise AttributeError("solution_ is set by step, and this controller has not taken one")
        return solution

    @property
    def model_(self) -> LinearModel:
        return self._fitted().formulation.model

    @property
    def Qf_(self) -> Array:
        """The terminal weight as a matrix."""
        return self._fitted().formulation.Qf.copy()

    @property
    def solver_(self) -> Solver:
        return self._fitted().solver

    @property
    def backend_(self) -> NewtonStepBackend:
        return self._fitted().backend

    def __sklearn_is_fitted__(self) -> bool:
        return self._session is not None

    def __getstate__(self) -> dict[str, Any]:
        """What the user gave and the last solution. Loading fits again, so no workspace is stored."""
        attributes = {name: value for name, value in vars(self).items() if name != "_session"}
        state: dict[str, Any] = {"version": _STATE_VERSION, "attributes": attributes, "fitted": None}
        if self._session:
            last = self._session.last_solution()
            solution = last and vars(last) | {"status": last.status.name}
            state["fitted"] = {"params": self._session.params, "model": self.model_, "solution": solution}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise ValueError(
                f"this controller was stored in format {state['version']} by a newer mpcsolve, and this one reads "
                f"formats up to {_STATE_VERSION}. Upgrade mpcsolve."
            )
        defaults = self._defaults()  # for parameters that did not exist when it was stored
        vars(self).update(defaults | state["attributes"])
        if fitted := state["fitted"]:
            self._session = Session(defaults | fitted["params"], fitted["model"])
            if solution := fitted["solution"]:
                self._session.resume_from(Solution(**solution | {"status": Status[solution["status"]]}))

    def _fitted(self) -> Session:
        if self._session is None:
            raise NotFittedError("this MPCController is not fitted: call fit(model) first")
        return self._session
