"""The model predictive controller."""

import copy
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from mpcsolve.backends.contract import Array, NewtonStepBackend
from mpcsolve.backends.lagged_riccati import LaggedRiccati
from mpcsolve.control.closed_loop import ClosedLoop
from mpcsolve.control.formulation import Formulation, Model
from mpcsolve.control.nonlinear_session import NonlinearSession
from mpcsolve.control.parameters import NotFittedError, Parameterised
from mpcsolve.control.session import Session
from mpcsolve.control.simulation import Schedule, simulate
from mpcsolve.control.solution import Solution
from mpcsolve.control.strategies import as_backend, as_nonlinear, as_solver, fastest_backend
from mpcsolve.models.constraints import LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.solvers.contract import Solver, Status
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver

_STATE_VERSION = 1
_Constraint = LinearConstraint | NonlinearConstraint
_Cost = LeastSquaresCost | NonlinearCost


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
    constraints : A list of `LinearConstraint` and `NonlinearConstraint`.
    costs : Further terms of the cost: a list of `LeastSquaresCost` and `NonlinearCost`.
    x_ref, u_ref : The references of steps that give none. None is zero.
    p : The parameters of steps that give none.
    solver : "auto", "active_set", "interior_point", "aihs", "ihs", "rti", or an object from `mpcsolve.solvers`.
    backend : "auto", "riccati", "parallel_riccati", "tree_reduction", "cyclic_reduction", "sparse_lu",
        "lagged_riccati", or any `NewtonStepBackend`.
    tol : The largest relative error in the optimality conditions that counts as solved.
    max_iter : The iteration limit of each method. None lets each choose.
    warm_start : Whether a step starts from the last one's active constraints, or if nonlinear from its whole plan.
    memory_limit : `fit` refuses a problem that would need more bytes than this.

    For nonlinear problems only:

    hessian : "exact", "gauss_newton", or "auto": exact, but without the curvature of a large model's dynamics.
        Real-time iteration always takes Gauss-Newton.
    sample_time : The seconds between two steps, if that is not the model's `dt`.
    x_guess, u_guess : Where a cold start begins, shaped like references. By default, at x₀ and u_ref.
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
        constraints: Sequence[_Constraint] | _Constraint | None = None,
        costs: Sequence[_Cost] | _Cost | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        solver: str | Solver = "auto",
        backend: str | NewtonStepBackend = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = True,
        memory_limit: float = 4e9,
        hessian: str = "auto",
        sample_time: float | None = None,
        x_guess: ArrayLike | None = None,
        u_guess: ArrayLike | None = None,
    ) -> None:
        self.horizon = horizon
        self.Q, self.R, self.Qf = Q, R, Qf
        self.u_min, self.u_max, self.x_min, self.x_max = u_min, u_max, x_min, x_max
        self.soft, self.soft_l1, self.constraints, self.costs = soft, soft_l1, constraints, costs
        self.x_ref, self.u_ref, self.p = x_ref, u_ref, p
        self.solver, self.backend = solver, backend
        self.tol, self.max_iter, self.warm_start, self.memory_limit = tol, max_iter, warm_start, memory_limit
        self.hessian, self.sample_time, self.x_guess, self.u_guess = hessian, sample_time, x_guess, u_guess

    def fit(self, model: Model | ArrayLike, B: ArrayLike | None = None) -> Self:
        """Check, allocate and compile everything for a model, or for the matrices A and B."""
        if B is not None and not isinstance(model, Model):
            model = LinearModel(model, B)
        elif B is not None or not isinstance(model, Model):
            given = type(model).__name__ + ("" if B is None else f" and {type(B).__name__}")
            raise ValueError(
                f"fit takes a LinearModel, a NonlinearModel, or the matrices A and B as two arguments, got {given}"
            )
        self._session = _open_session(
            self.get_params(), model._copy() if isinstance(model, NonlinearModel) else copy.copy(model)
        )
        return self

    def step(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> Array:
        """The input to apply at the measured state `x`, exactly inside its bounds. Sets `solution_`.

        A reference or `p` is one vector, or one row per stage: row 0 is for x₁ and u₀, and the last row is held. It
        applies to this step only. Raises `SolverError` if there is no solution, and leaves the controller as it was.
        """
        return (self._session or self._fitted()).step(x, x_ref, u_ref, p)

    def solve(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> Solution:
        """The solution that `step` would find, whatever its status. The controller does not advance."""
        return self._fitted().solve(x, x_ref, u_ref, p)

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        *,
        plant: Model | Callable[[Array, Array], ArrayLike] | None = None,
        x_ref: Schedule = None,
        u_ref: Schedule = None,
        p: Schedule = None,
        preview: bool = False,
        progress: bool | None = None,
    ) -> ClosedLoop:
        """Run the closed loop from a reset controller, and leave the controller as it was.

        `plant` is another model, or a function of (x, u) that gives the next state. A reference or `p` is one vector;
        or one row per sample, which the controller sees coming; or a function of time that returns what `step` takes.
        With `preview`, such a function is evaluated at every stage of the plan instead of at the present. By default a
        progress bar appears on a terminal when the run lasts over two seconds.
        """
        return simulate(self._fitted(), x0, steps, plant, x_ref, u_ref, p, preview, progress)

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
    def model_(self) -> Model:
        return self._fitted().formulation.model

    @property
    def Qf_(self) -> Array:
        """The terminal weight as a matrix."""
        return self._fitted().formulation.Qf.copy()

    @property
    def hessian_(self) -> str:
        """Either "exact", or "gauss_newton" if any curvature is left out."""
        session = self._fitted()
        return "gauss_newton" if isinstance(session, NonlinearSession) and not session.nlp.is_exact else "exact"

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
            for name, traced in self._session.formulation.traced.items():
                if attributes[name] is self._session.given[name] and not _can_pickle(attributes[name]):
                    attributes[name] = traced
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
            self._session = _open_session(defaults | fitted["params"], fitted["model"])
            if solution := fitted["solution"]:
                self._session.resume_from(Solution(**solution | {"status": Status[solution["status"]]}))

    def _fitted(self) -> Session:
        if self._session is None:
            raise NotFittedError("this MPCController is not fitted: call fit(model) first")
        return self._session


def _open_session(params: Mapping[str, Any], model: Model) -> Session:
    formulation, solver = Formulation(params, model), as_solver(params["solver"])
    if not formulation.is_linear:
        solver = as_nonlinear(solver)
    width = model.n_states + model.n_inputs
    backend = as_backend(params["backend"], lambda: fastest_backend(solver, formulation.horizon, width))
    if isinstance(solver, NonlinearSolver) or isinstance(backend, LaggedRiccati):
        return NonlinearSession(params, formulation, as_nonlinear(solver), backend)
    return Session(params, formulation, solver, backend)


def _can_pickle(value: Any) -> bool:
    """A lambda cannot be pickled, but its trace can."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
