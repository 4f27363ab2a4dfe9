"""The model predictive controller."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_types import Array
from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve._base.parameters import OF_MODEL, Parameterised
from mpcsolve._base.scalar_arguments import as_flag
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.control import controller_storage as storage
from mpcsolve.control.cliques import Cliques, cliques_of
from mpcsolve.control.controller_options import algebra_for
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.nonlinear_ocp import NonlinearOCP
from mpcsolve.control.session import Checkpoint, Session
from mpcsolve.control.solution import Solution
from mpcsolve.models.any_model import AnyModel, as_any_model, nominal_of
from mpcsolve.models.constraints import L1Cost, LinearConstraint
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.problems.qpsolvers_form import to_qpsolvers
from mpcsolve.reformulation.offset_free import OffsetFree
from mpcsolve.solvers.registry import together
from mpcsolve.solvers.solver_contract import Solver

if TYPE_CHECKING:
    from mpcsolve.estimation.estimator import MovingHorizonEstimator
    from mpcsolve.simulation.closed_loop import ClosedLoop
    from mpcsolve.simulation.schedule import Schedule

_Constraint = LinearConstraint | NonlinearConstraint
_Cost = L1Cost | LeastSquaresCost | NonlinearCost


class MPCController(Parameterised[Fitted]):
    """Minimises, over a horizon of N samples from the measured state x₀,

        Σ_{k=1..N-1} ½‖x_k − x_ref,k‖²_Q + ½‖x_N − x_ref,N‖²_Qf + Σ_{k=1..N} ½‖y_k − y_ref,k‖²_Qy
        + Σ_{k=0..N-1} ( ½‖u_k − u_ref,k‖²_R + ½‖u_k − u_{k-1}‖²_R_delta )

    Parameters
    ----------
    horizon : N.
    Q, R, Qy, R_delta : A number, a diagonal or a positive semidefinite matrix. None is zero.
    Qf : Likewise. None is Q, and "dare" is the cost of the infinite horizon without constraints.
    u_min, u_max : Bounds on u₀…u_{N-1}. None, ±inf and magnitudes from 1e20 mean no bound.
    du_min, du_max : Bounds on the inputs' change per sample.
    x_min, x_max, y_min, y_max : Bounds on the states and outputs of stages 1…N.
    soft, soft_l1 : Make the state and output bounds soft: a violation s costs ½·soft·s² + soft_l1·s. One number, or
        one per signal; a signal with neither penalty keeps hard bounds.
    constraints : A list of `LinearConstraint` and `NonlinearConstraint`.
    costs : Further terms of the cost: a list of `L1Cost`, `LeastSquaresCost` and `NonlinearCost`.
    x_ref, u_ref, y_ref : The references of steps that give none. None is zero.
    p : The parameters, or the measured disturbances, of steps that give none.
    control_horizon : So many inputs are free, and the last of them is held.
    offset_free : Whether to estimate what the model gets wrong, and to aim at the steady state that makes up for it.
        A number from 0 to 1 is the observer's gain, and True is 0.2.
    solver : "auto", "active_set", "interior_point", "aihs", "ihs", "rti", or an object from `mpcsolve.solvers`.
    backend : "auto", "riccati", "parallel_riccati", "tree_reduction", "cyclic_reduction", "clique_tree",
        "sparse_lu", "lagged_riccati", "jacobi", "mpi", or any `NewtonStepBackend`.
    tol : The largest relative error in the optimality conditions that counts as solved.
    max_iter : The iteration limit of each method. None lets each choose.
    time_limit : The seconds after which a step gives up.
    on_failure : "raise", or "fallback": warn, and return the next input of the last good plan.
    warm_start : Whether a step starts from the last one's active constraints, or if nonlinear from its whole plan.
    memory_limit : `fit` refuses a problem that would need more bytes than this.

    For nonlinear problems only:

    hessian : "exact", "gauss_newton", or "auto": exact, but without the curvature of a large model's dynamics.
        Real-time iteration always takes Gauss-Newton.
    sample_time : The seconds between two steps, if that is not the model's `dt`.
    x_guess, u_guess : Where a cold start begins, shaped like references. By default, at x₀ and u_ref.
    """

    _REMEDY = "Call update() or fit."

    def __init__(
        self,
        horizon: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        Qf: ArrayLike | str | None = None,
        Qy: ArrayLike | None = None,
        R_delta: ArrayLike | None = None,
        u_min: Any = None,
        u_max: Any = None,
        du_min: Any = None,
        du_max: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        soft: Any = None,
        soft_l1: Any = None,
        constraints: Sequence[_Constraint] | _Constraint | None = None,
        costs: Sequence[_Cost] | _Cost | None = None,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        y_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        control_horizon: int | None = None,
        offset_free: bool | float = False,
        solver: str | Solver = "auto",
        backend: str | NewtonStepBackend = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        on_failure: str = "raise",
        warm_start: bool = True,
        memory_limit: float = 4e9,
        hessian: str = "auto",
        sample_time: float | None = None,
        x_guess: ArrayLike | None = None,
        u_guess: ArrayLike | None = None,
    ) -> None:
        self.horizon = horizon
        self.Q, self.R, self.Qf, self.Qy, self.R_delta = Q, R, Qf, Qy, R_delta
        self.u_min, self.u_max, self.du_min, self.du_max = u_min, u_max, du_min, du_max
        self.x_min, self.x_max, self.y_min, self.y_max = x_min, x_max, y_min, y_max
        self.soft, self.soft_l1, self.constraints, self.costs = soft, soft_l1, constraints, costs
        self.x_ref, self.u_ref, self.y_ref, self.p = x_ref, u_ref, y_ref, p
        self.control_horizon, self.offset_free = control_horizon, offset_free
        self.solver, self.backend, self.time_limit, self.on_failure = solver, backend, time_limit, on_failure
        self.tol, self.max_iter, self.warm_start, self.memory_limit = tol, max_iter, warm_start, memory_limit
        self.hessian, self.sample_time, self.x_guess, self.u_guess = hessian, sample_time, x_guess, u_guess

    def fit(self, model: Any, B: ArrayLike | None = None) -> Self:
        """Check, allocate and compile everything for a model, a python-control or SciPy system, or A and B."""
        with together(self.backend), guard_interrupts():
            params = self.get_params()
            if isinstance(model, AnyModel):
                algebra_for(params, nominal_of(model))  # refuses a model that is too large before it is copied
            fitted = Fitted(params, as_any_model(model, B))
        self._adopt(fitted)
        return self

    def step(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        y_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
    ) -> Array:
        """The input to apply at the measured state `x`, exactly inside its bounds. Sets `solution_`.

        A reference or `p` is one vector, or one row per stage: row 0 is for x₁ and u₀, and the last row is held. It
        applies to this step only. `u_prev` is the input that was last applied, if that is not the one last returned,
        or the last few as rows, oldest first.

        Without a solution this raises `SolverError` and leaves the controller as it was, unless `on_failure` says not.
        Under `offset_free` its reading still counts for later steps that would fail without it.
        """
        fitted = self._unedited_fit or self._fit_for_use()
        with fitted.lock:
            return fitted.session.step(x, (x_ref, u_ref, y_ref, p, u_prev))

    def solve(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        y_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
    ) -> Solution:
        """The solution that `step` would find, whatever its status. The controller does not advance."""
        with (self._unedited_fit or self._fit_for_use()).lock:
            return self._session.solve(x, (x_ref, u_ref, y_ref, p, u_prev))

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        *,
        plant: AnyModel | Callable[[Array, Array], ArrayLike] | None = None,
        x_ref: Schedule = None,
        u_ref: Schedule = None,
        y_ref: Schedule = None,
        p: Schedule = None,
        u_prev: ArrayLike | None = None,
        preview: bool = False,
        progress: bool | None = None,
        estimator: MovingHorizonEstimator | None = None,
        noise: bool | tuple[ArrayLike | None, ArrayLike | None] | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> ClosedLoop:
        """Run the closed loop from a reset controller, and leave the controller as it was.

        `plant` is another model or system, or a function of (x, u) that gives the next state. By default a
        `ScenarioTree` runs on its most probable model; as the `plant`, it draws one at each sample with this `seed`.
        A reference or `p` is one
        vector; or one row per sample, which the controller sees coming; or a function of time that returns what `step`
        takes. With `preview`, such a function is evaluated at every stage of the plan instead of at the present.
        `u_prev` is as for the first `step`. By default a progress bar appears on a terminal after two seconds.

        The loop's `y` are the plant's outputs. A plant without any is read through those of the model.

        With an `estimator`, the controller acts on its estimates of the state, which it makes from the plant's
        outputs. It too starts reset and is left as it was. Under `offset_free` the estimates are cleared of the bias
        that a load gives them. `noise` is True, to draw from the estimator's covariances with this `seed`; or the
        process and the measurement noise (w, v), each with a row per step.
        """
        from mpcsolve.simulation.schedule import reference_schedule
        from mpcsolve.simulation.simulate import Sensing, simulate

        backends = self.backend_, getattr(estimator, "backend", None)
        with self._fit_for_use().lock, together(*backends):
            references = reference_schedule(self._session.formulation, (x_ref, u_ref, y_ref, p), preview)
            return simulate(
                self._fitted(), x0, steps, plant, references, u_prev, progress, Sensing(estimator, noise, seed)
            )

    def update(self, **changes: Any) -> Self:
        """Change parameters, or `model`, between steps. What follows is as after a fresh `fit`, but for the past.

        The controller keeps the inputs that it has applied, its estimate of the load and its last plan.
        """
        with (fitted := self._fitted()).lock, together(changes.get("backend", self.backend)):
            model = changes.pop("model", None)
            self._check_names(changes)
            edits = self._edits()
            if model is None and any(name.startswith(OF_MODEL) for name in edits):
                model = self.model_
            if model is not None:
                model = as_any_model(*model) if isinstance(model, tuple) and len(model) == 2 else as_any_model(model)
            params = self.get_params()
            named = fitted.pending | edits
            pending = (name for name in params if name in named or params[name] is not fitted.given[name])
            fitted.update({name: params[name] for name in pending} | changes, model)
            self.set_params(**changes)
            fitted.pending.clear()
            self._adopt(fitted)
        return self

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments. They take effect at the next `fit` or `update`."""
        super().set_params(**params)
        if self._fit:
            self._fit.pending.update(params)
        return self

    def to_qp(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        y_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
    ) -> Any:
        """This step's problem as a sparse `qpsolvers.Problem`, without the constant of its cost.

        Its variables are (u₀, x₁, u₁, …, x_N), followed by one violation for each soft limit at each stage. With rates,
        a control horizon or a delay, the states are those of the reformulation.
        """
        with self._fit_for_use().lock:
            session = self._session
            if not session.formulation.is_linear:
                raise ValueError("to_qp needs a linear problem, and this one has a nonlinear model, cost or constraint")
            session.load(x, (x_ref, u_ref, y_ref, p, u_prev))
            return to_qpsolvers(session.qp)

    def to_iosystem(self, signals: Sequence[str] | str = (), *, name: str | None = None) -> Any:
        """A reset copy of the controller as a discrete-time `control.NonlinearIOSystem`.

        Its inputs are the model's states, and then the `signals`: any of "x_ref", "u_ref", "y_ref", "p" and "u_prev".
        Its outputs are the model's inputs.
        """
        from mpcsolve.simulation.iosystem import to_iosystem

        self._fit_for_use()
        return to_iosystem(copy.deepcopy(self).reset()._session, signals, name)

    def cliques(self) -> Cliques:
        """The tree that `CliqueTree` passes its messages on, with the controller's options if that is its backend."""
        with self._fitted().lock:
            return cliques_of(self._session.qp, self.backend_)

    def convergence_factor(self, backend: Jacobi | None = None, *, fixed_reference: bool = False) -> float:
        """The share of its error that one plain sweep of the Jacobi method leaves in the end, at the last solve.

        Below one the sweeps converge without acceleration. `backend` has other options to judge than the controller's.
        With `fixed_reference`, the regularisation is centred on fixed inputs, as in the thesis' Theorems 6.2 to 6.4.
        """
        with self._fitted().lock:
            ocp = self._session.ocp
            if not isinstance(ocp, NonlinearOCP) or not self.backend_._capabilities.takes_sparse_stages:
                raise ValueError(f'convergence_factor needs backend="jacobi", got {type(self.backend_).__name__}')
            if not isinstance(backend, Jacobi | None):
                raise ValueError(f"backend must be None or a Jacobi object, got {backend!r}")
            fixed_reference = as_flag("fixed_reference", fixed_reference)
            return ocp.convergence_factor(backend, fixed_reference)

    def reset(self) -> Self:
        """Forget all steps, as after `fit`."""
        if self._fit:
            with self._fit.lock:
                self._session.resume(Checkpoint())
        return self

    @property
    def solution_(self) -> Solution:
        """The solution of the last step that returned an input. After a fallback, that is the failed one."""
        with self._fitted().lock:
            solution = self._session.last_solution()
        if solution is None:
            raise AttributeError("solution_ is set by step, and this controller has not taken one")
        return solution

    @property
    def status_(self) -> Status:
        """The status of `solution_`, without the work of writing that out."""
        with self._fitted().lock:
            outcome = self._session.last_outcome()
        if outcome is None:
            raise AttributeError("status_ is set by step, and this controller has not taken one")
        return outcome[0]

    @property
    def model_(self) -> AnyModel:
        return self._session.formulation.given_model

    @property
    def Qf_(self) -> Array:
        """The terminal weight as a matrix. If "dare" has to weigh the last input too, that follows the state."""
        return self._session.augmentation.Qf

    @property
    def disturbance_(self) -> Array:
        """With `offset_free`: what the last step estimated that the model's next state lacks."""
        return self._offset_free().last_load.copy()

    @property
    def target_(self) -> tuple[Array, Array]:
        """With `offset_free`: the steady state and input that the last step aimed at."""
        target, n_states = self._offset_free().last_target.copy(), self.model_.n_states
        return target[:n_states], target[n_states:]

    @property
    def hessian_(self) -> str:
        """Either "exact", or "gauss_newton" if any curvature is left out."""
        return "exact" if self._session.ocp.is_exact else "gauss_newton"

    @property
    def solver_(self) -> Solver:
        return self._session.options.solver

    @property
    def backend_(self) -> NewtonStepBackend:
        return self._session.options.backend

    def __getstate__(self) -> dict[str, Any]:
        return storage.store(self._attributes(), self._fit) | {"edits": self._edits_to_store()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, fitted = storage.load(state, self._defaults())
        vars(self).update(attributes)
        if fitted:
            self._adopt(fitted, state.get("edits", ()))

    @property
    def _session(self) -> Session:
        return self._fitted().session

    def _offset_free(self) -> OffsetFree:
        offset_free = self._session.loader.offset_free
        if offset_free is None:
            raise AttributeError("only a controller with offset_free has a disturbance_ and a target_")
        return offset_free
