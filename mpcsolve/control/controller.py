"""The model predictive controller."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict, Unpack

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
from mpcsolve.control.qp_export import to_qpsolvers
from mpcsolve.control.session import Checkpoint, Session
from mpcsolve.control.solution import Solution
from mpcsolve.models.any_model import AnyModel, as_any_model, nominal_of
from mpcsolve.models.constraints import L1Cost, LinearConstraint
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.reformulation.offset_free import OffsetFree
from mpcsolve.solvers.registry import together
from mpcsolve.solvers.solver_contract import Solver

if TYPE_CHECKING:
    from mpcsolve.estimation.estimator import MovingHorizonEstimator
    from mpcsolve.simulation.closed_loop import ClosedLoop
    from mpcsolve.simulation.schedule import Schedule

_Constraint = LinearConstraint | NonlinearConstraint
_Cost = L1Cost | LeastSquaresCost | NonlinearCost


class Varying(TypedDict, total=False):
    """The further keywords of a step. Named one by one in its signature, they would add a tenth to a short step."""

    u_min: Any
    u_max: Any
    du_min: Any
    du_max: Any
    x_min: Any
    x_max: Any
    y_min: Any
    y_max: Any
    x_cost: ArrayLike | None
    u_cost: ArrayLike | None
    limits: Mapping[str, tuple[Any, Any]] | None


class MPCController(Parameterised[Fitted]):
    """A model predictive controller: call `fit` once, and `step` at every sample.

    Over a horizon of N samples from the measured state x₀ it minimises, within the limits,

        Σ_{k=1..N-1} ½‖x_k − x_ref,k‖²_Q + ½‖x_N − x_ref,N‖²_Qf + Σ_{k=1..N} ½‖y_k − y_ref,k‖²_Qy
        + Σ_{k=0..N-1} ( ½‖u_k − u_ref,k‖²_R + ½‖u_k − u_{k-1}‖²_R_delta + x_cost,k·x_{k+1} + u_cost,k·u_k )

    All numbers are in the units of the model. A weight is a number, a diagonal or a positive semidefinite matrix. A
    bound is a number or a vector, in which None, ±inf and magnitudes from 1e20 mean no bound. Bounds and linear costs
    may also have a row per stage, and Q, R, Qy and R_delta a matrix per stage in an array with three axes. The first
    is for u₀ and x₁, and the last one given is held.

    Parameters
    ----------
    horizon : int
        N, the number of samples that a plan looks ahead.
    Q : float or array_like of shape (n_states,) or (n_states, n_states), default=None
        The weight of the states. None is zero.
    R : float or array_like of shape (n_inputs,) or (n_inputs, n_inputs), default=None
        The weight of the inputs. None is zero.
    Qf : float, array_like or "dare", default=None
        The weight of the last state. None is `Q`, and "dare" is the cost of the infinite horizon without limits.
    Qy : float or array_like of shape (n_outputs,) or (n_outputs, n_outputs), default=None
        The weight of the outputs. None is zero.
    R_delta : float or array_like of shape (n_inputs,) or (n_inputs, n_inputs), default=None
        The weight of the inputs' change per sample. None is zero.
    u_min, u_max : float or array_like of shape (n_inputs,), default=None
        Bounds on u₀…u_{N-1}.
    du_min, du_max : float or array_like of shape (n_inputs,), default=None
        Bounds on the inputs' change per sample.
    x_min, x_max : float or array_like of shape (n_states,), default=None
        Bounds on x₁…x_N.
    y_min, y_max : float or array_like of shape (n_outputs,), default=None
        Bounds on y₁…y_N.
    soft, soft_l1 : float or array_like, default=None
        Penalty weights that make the state and output bounds soft: a violation s costs ½·soft·s² + soft_l1·s. Give one
        number, or a vector for whichever of the two has bounds. A signal with neither penalty keeps hard bounds.
    constraints : list of LinearConstraint or NonlinearConstraint, default=None
        Limits that join several signals.
    costs : list of L1Cost, LeastSquaresCost or NonlinearCost, default=None
        Further terms of the cost.
    x_ref, u_ref, y_ref : array_like, default=None
        The references of steps that give none, in the shapes that `step` takes. None is zero.
    p : array_like of shape (n_params,) or (n_rows, n_params), default=None
        The measured disturbances or parameters of steps that give none. None is zero for a linear model. A nonlinear
        model needs them, here or in every step.
    control_horizon : int or list of int, default=None
        So many inputs are free, and the last of them is held. None is N. A list has the lengths of blocks over which
        the inputs are held, of which the last lasts to the end.
    offset_free : bool or float, default=False
        Whether to estimate what the model gets wrong, and to aim at the steady state that makes up for it. A number
        from 0 to 1 is the observer's gain, and True is 0.2.
    solver : str or object from `mpcsolve.solvers`, default="auto"
        The outer loop: "auto", "active_set", "interior_point", "aihs", "ihs" or "rti".
    backend : str or NewtonStepBackend, default="auto"
        What solves the KKT systems: "auto", "riccati", "parallel_riccati", "tree_reduction", "cyclic_reduction",
        "clique_tree", "sparse_lu", "lagged_riccati", "jacobi" or "mpi".
    tol : float, default=1e-6
        The largest relative error in the KKT conditions that counts as solved.
    max_iter : int, default=None
        The iteration limit of each method. None lets each choose.
    time_limit : float, default=None
        The seconds after which a step gives up.
    on_failure : {"raise", "fallback"}, default="raise"
        With "fallback", a step that fails warns and returns the next input of the last good plan.
    warm_start : bool, default=True
        Whether a step starts from the last one's active constraints, or if nonlinear from its whole plan.
    memory_limit : float, default=4e9
        `fit` refuses a problem that would need more bytes than this.
    hessian : {"auto", "exact", "gauss_newton"}, default="auto"
        For nonlinear problems. "auto" is exact, but without the curvature of a large model's dynamics. Real-time
        iteration has only Gauss-Newton, and refuses "exact".
    sample_time : float, default=None
        For a nonlinear model in continuous time: the seconds between two steps, if that is not its `dt`.
    x_guess, u_guess : array_like, default=None
        For nonlinear problems: where a cold start begins, shaped like references. None is x₀ and `u_ref`.
    x_cost, u_cost : float or array_like of shape (size,) or (n_rows, size), default=None
        The cost of one unit of each state and of each input. Give 0 if only steps will give them.
    integer_inputs : list of int or str, default=None
        The inputs of a linear problem that take whole values within their bounds, by index or by name. Branch and bound
        then proves the plan optimal to `tol`. At `time_limit`, or after `max_iter` nodes, the best plan so far is
        APPROXIMATE, and its `gap` says by what share of its cost the optimum may be cheaper.

    Attributes
    ----------
    solution_ : Solution
        The whole plan of the last step.
    status_ : Status
        How the last step ended.
    model_ : LinearModel, NonlinearModel, ScenarioTree or NetworkModel
        The controller's own copy of the model.
    solver_, backend_ : object
        Those in use, which shows what "auto" has chosen.
    hessian_ : str
        The Hessian in use.
    Qf_ : ndarray
        The terminal weight as a matrix.
    disturbance_, target_ : ndarray, and a pair of them
        With `offset_free`: the disturbance estimate, and the steady state and input that make up for it.

    See Also
    --------
    LinearModel : A linear plant.
    NonlinearModel : A plant that is given by a function.
    MovingHorizonEstimator : Estimates the state where only outputs are measured.
    compare : Times a controller against other solvers.

    Examples
    --------
    Move a cart by one metre, with a force of at most one:

    >>> from mpcsolve import LinearModel, MPCController
    >>> cart = LinearModel.from_continuous([[0, 1], [0, 0]], [0, 1], dt=0.05)
    >>> mpc = MPCController(horizon=20, Q=[10, 1], R=0.1, u_min=-1, u_max=1).fit(cart)
    >>> mpc.step([0, 0], x_ref=[1, 0]).round(3)
    array([1.])
    >>> mpc.solution_.x.shape
    (21, 2)
    >>> loop = mpc.simulate([0, 0], steps=200, x_ref=[1, 0])
    >>> round(float(loop.x[-1, 0]), 3)
    1.0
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
        control_horizon: int | Sequence[int] | None = None,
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
        x_cost: ArrayLike | None = None,
        u_cost: ArrayLike | None = None,
        integer_inputs: Sequence[int | str] | int | str | None = None,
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
        self.x_cost, self.u_cost, self.integer_inputs = x_cost, u_cost, integer_inputs

    def fit(self, model: Any, B: ArrayLike | None = None) -> Self:
        """Check the parameters, and allocate and compile all that the steps will need.

        Parameters
        ----------
        model : model, system or array_like of shape (n_states, n_states)
            A `LinearModel`, `NonlinearModel`, `ScenarioTree` or `NetworkModel`, a discrete-time system of
            python-control or SciPy, or the matrix A of x⁺ = A x + B u. The controller keeps a copy.
        B : array_like of shape (n_states, n_inputs), default=None
            If `model` is A.

        Returns
        -------
        MPCController
            This controller, with no steps behind it.

        Raises
        ------
        ValueError
            If a parameter does not suit the model, or the problem would exceed `memory_limit`. An earlier fit then
            stays in force.
        """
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
        **varying: Unpack[Varying],
    ) -> Array:
        """Solve this sample's problem, and return the input to apply.

        A reference or `p` is one vector, or one row per stage: row 0 is for x₁ and u₀, and the last row is held. It
        applies to this step only, and None is the constructor's. The whole plan is then in `solution_`.

        Parameters
        ----------
        x : array_like of shape (n_states,)
            The measured state.
        x_ref : array_like of shape (n_states,) or (n_rows, n_states), default=None
            The reference of the states.
        u_ref : array_like of shape (n_inputs,) or (n_rows, n_inputs), default=None
            The reference of the inputs.
        y_ref : array_like of shape (n_outputs,) or (n_rows, n_outputs), default=None
            The reference of the outputs.
        p : array_like of shape (n_params,) or (n_rows, n_params), default=None
            The measured disturbances, or the parameters of a nonlinear model.
        u_prev : array_like of shape (n_inputs,) or (n_rows, n_inputs), default=None
            The input that was last applied, if that is not the one last returned. Rows are the last few, oldest first.
        **varying : dict
            For this step only: any of `u_min`, `u_max`, `du_min`, `du_max`, `x_min`, `x_max`, `y_min`, `y_max`,
            `x_cost` and `u_cost` as the constructor takes them, and `limits={name: (lower, upper)}` for constraints.
            They move or lift what the constructor was given, and None is the constructor's.

        Returns
        -------
        ndarray of shape (n_inputs,)
            The first input of the plan, exactly inside its bounds.

        Raises
        ------
        SolverError
            If there is no solution, unless `on_failure` is "fallback". It is an `InfeasibleError` if the limits cannot
            all hold. The controller stays as it was, except that under `offset_free` the reading still counts for
            later steps that would fail without it.
        ValueError
            If an argument has the wrong shape or is not finite, or bounds cross.
        """
        fitted = self._unedited_fit or self._fit_for_use()
        with fitted.lock:
            return fitted.session.step(x, (x_ref, u_ref, y_ref, p, u_prev), varying)

    def solve(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        y_ref: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        **varying: Unpack[Varying],
    ) -> Solution:
        """Find the plan that `step` would, without advancing the controller.

        Parameters
        ----------
        x : array_like of shape (n_states,)
            The measured state.
        x_ref, u_ref, y_ref, p, u_prev : array_like, default=None
            As for `step`.
        **varying : dict
            Bounds, linear costs and `limits`, as for `step`.

        Returns
        -------
        Solution
            Whatever its status: a failure raises no error.
        """
        with (self._unedited_fit or self._fit_for_use()).lock:
            return self._session.solve(x, (x_ref, u_ref, y_ref, p, u_prev), varying)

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
        **varying: Any,
    ) -> ClosedLoop:
        """Run the closed loop from a reset controller, and leave the controller as it was.

        Parameters
        ----------
        x0 : array_like of shape (n_states,)
            The plant's first state.
        steps : int
            The number of samples.
        plant : model, system or callable, default=None
            Another model, or a function of (x, u) that gives the next state. None is the controller's model, or the
            most probable one of a `ScenarioTree`. A tree that is given here draws one of its models at each sample.
            The loop's `y` are the plant's outputs. A plant without any is read through those of the model.
        x_ref, u_ref, y_ref, p : array_like or callable, default=None
            Each is one vector; or one row per sample, which the controller sees coming; or a function of the time in
            seconds that returns what `step` takes.
        u_prev : array_like, default=None
            As for the first `step`.
        preview : bool, default=False
            Whether a function of time is evaluated at every stage of the plan, instead of at the present.
        progress : bool, default=None
            Whether to show a progress bar. With None, one appears on a terminal after two seconds.
        estimator : MovingHorizonEstimator, default=None
            A fitted estimator, on whose estimates from the plant's outputs the controller acts. It too starts reset
            and is left as it was. Under `offset_free` the estimates are cleared of the bias that a load gives them.
        noise : bool or tuple of array_like, default=None
            True draws noise from the estimator's covariances. A pair (w, v) is the process and the measurement noise,
            each with a row per step.
        seed : int or numpy.random.Generator, default=None
            For the noise, and for the models of a tree.
        **varying : dict
            The bounds, `x_cost`, `u_cost` and `limits={name: (lower, upper)}` of `step`, each in the forms of a
            reference. Row k is for the first stage of step k: u[k], x[k+1], or the plan's end if it is terminal.

        Returns
        -------
        ClosedLoop
            The signals, costs and solve times. Its `plot` draws them.

        Raises
        ------
        SolverError
            If a step fails, unless `on_failure` is "fallback". A note on it names the step.
        ValueError
            If an argument has the wrong shape or is NaN, or bounds cross. Arrays are checked before the run.
        """
        from mpcsolve.simulation.schedule import Schedules
        from mpcsolve.simulation.simulate import simulate

        backends = self.backend_, getattr(estimator, "backend", None)
        with self._fit_for_use().lock, together(*backends):
            schedules = Schedules(self._session.formulation, (x_ref, u_ref, y_ref, p), varying, preview)
            return simulate(self._fitted(), x0, steps, plant, schedules, u_prev, progress, estimator, noise, seed)

    def update(self, **changes: Any) -> Self:
        """Change parameters or the model between steps.

        What follows is as after a fresh `fit`, except that the controller keeps the inputs that it has applied, its
        disturbance estimate and its last plan. For a linear controller, new numbers in a model, weights, limits and
        references of the same shapes are written in place, which is quick enough for every sample.

        Parameters
        ----------
        **changes : dict
            Arguments of the constructor, and `model` for anything that `fit` takes, with A and B as a pair.

        Returns
        -------
        MPCController
            This controller.

        Raises
        ------
        ValueError
            As `fit` does. Nothing has then changed.
        """
        with (fitted := self._fitted()).lock, together(changes.get("backend", vars(self)["backend"])):
            model = changes.pop("model", None)
            if changes:
                self._check_names(changes)
            edits = self._edits() if self._watched or self._ignored else set()
            if model is None and edits and any(name.startswith(OF_MODEL) for name in edits):
                model = self.model_
            if model is not None:
                model = as_any_model(*model) if isinstance(model, tuple) and len(model) == 2 else as_any_model(model)
            fitted.update(self._pending(fitted.given, fitted.pending | edits) | changes, model)
            vars(self).update(changes)
            fitted.pending.clear()
            self._adopt(fitted)
        return self

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments, with effect from the next `fit` or `update`.

        Parameters
        ----------
        **params : dict
            The new values by name.

        Returns
        -------
        MPCController
            This controller.
        """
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
        **varying: Unpack[Varying],
    ) -> Any:
        """Write out this step's problem, for another solver.

        Its variables are (u₀, x₁, u₁, …, x_N), followed by one violation for each soft limit at each stage. The rows of
        an `L1Cost` count as soft limits. With rates, a control horizon or a delay, the states are those of the
        reformulation. A `ScenarioTree` has (x, u) for each node, stage by stage. A limit that is lifted has no row
        and no violation. If one fails whatever the plan, as for a state that a delay has decided, a row of zeros makes
        the problem infeasible.

        Parameters
        ----------
        x : array_like of shape (n_states,)
            The measured state.
        x_ref, u_ref, y_ref, p, u_prev : array_like, default=None
            As for `step`.
        **varying : dict
            Bounds, linear costs and `limits`, as for `step`.

        Returns
        -------
        qpsolvers.Problem
            With sparse matrices, and without the constant of the cost.

        Raises
        ------
        ValueError
            If the problem is nonlinear, or has `integer_inputs`.
        """
        with self._fit_for_use().lock:
            session = self._session
            if not session.formulation.is_linear:
                raise ValueError("to_qp needs a linear problem, and this one has a nonlinear model, cost or constraint")
            if session.formulation.integer_inputs:
                raise ValueError("a QP cannot hold integer_inputs. For the relaxation, set integer_inputs=None first.")
            return to_qpsolvers(session, x, (x_ref, u_ref, y_ref, p, u_prev), varying)

    def to_iosystem(self, signals: Sequence[str] | str = (), *, name: str | None = None) -> Any:
        """Make a reset copy of the controller into a discrete-time system of python-control.

        Parameters
        ----------
        signals : str or sequence of str, default=()
            The system's inputs after the model's states: any of "x_ref", "u_ref", "y_ref", "p" and "u_prev", the
            bounds and linear costs that `step` takes, and "name.lower" or "name.upper" for a constraint.
        name : str, default=None
            The system's name.

        Returns
        -------
        control.NonlinearIOSystem
            Its outputs are the model's inputs.
        """
        from mpcsolve.simulation.iosystem import to_iosystem

        self._fit_for_use()
        return to_iosystem(copy.deepcopy(self).reset()._session, signals, name)

    def cliques(self) -> Cliques:
        """Find the tree that the `CliqueTree` backend passes its messages on.

        Returns
        -------
        Cliques
            Under the options of the controller's backend, if that is a `CliqueTree`.
        """
        with self._fitted().lock:
            return cliques_of(self._session.qp, self.backend_)

    def convergence_factor(self, backend: Jacobi | None = None, *, fixed_reference: bool = False) -> float:
        """Find how fast the sweeps of the Jacobi backend converge, at the last solve.

        Parameters
        ----------
        backend : Jacobi, default=None
            Other options to judge than the controller's.
        fixed_reference : bool, default=False
            Whether the regularisation is centred on fixed inputs, as in Theorems 6.2 to 6.4 of Deng's thesis.

        Returns
        -------
        float
            The share of its error that one plain sweep leaves in the end. Below one the sweeps converge without
            acceleration.

        Raises
        ------
        ValueError
            If the controller has another backend.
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
        """Forget all steps, as after `fit`.

        Returns
        -------
        MPCController
            This controller.
        """
        if self._fit:
            with self._fit.lock:
                self._session.resume(Checkpoint())
        return self

    @property
    def solution_(self) -> Solution:
        """The whole plan of the last step. It is written out when it is first read."""
        fitted = self._fit or self._fitted()
        with fitted.lock:
            solution = fitted.session.last_solution()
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
        """The controller's own copy of the model."""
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
        target = self._offset_free().last_target.copy()
        n_states = self.model_.n_states
        return target[:n_states], target[n_states:]

    @property
    def hessian_(self) -> str:
        """The Hessian in use: "exact", or "gauss_newton" if any curvature is left out."""
        return "exact" if self._session.ocp.is_exact else "gauss_newton"

    @property
    def solver_(self) -> Solver:
        """The solver in use, as an object of `mpcsolve.solvers`."""
        return self._session.options.solver

    @property
    def backend_(self) -> NewtonStepBackend:
        """The `NewtonStepBackend` in use."""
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
