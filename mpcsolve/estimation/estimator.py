"""The moving horizon estimator."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, Self, overload

from numpy.typing import ArrayLike

from mpcsolve._base.array_types import Array
from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve._base.memory_limit import check_memory_early
from mpcsolve._base.parameters import Parameterised, copies_of
from mpcsolve._base.scalar_arguments import as_flag
from mpcsolve._base.stored_formats import check_format
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.ranks import world
from mpcsolve.estimation import estimator_storage as storage
from mpcsolve.estimation.estimate import Estimate
from mpcsolve.estimation.estimation_problem import EstimationProblem, as_prior
from mpcsolve.estimation.estimator_options import options_for
from mpcsolve.estimation.filtering import Filter
from mpcsolve.estimation.smoothing import Smoother
from mpcsolve.models.any_model import Model, as_model
from mpcsolve.solvers.registry import together
from mpcsolve.solvers.solver_contract import Solver


def _check_size(model: Model, params: Mapping[str, Any]) -> None:
    """Checking the covariances would already build dense matrices, before the window's memory is known."""
    n_channels = max(getattr(params["G"], "shape", ())[-2:], default=model.n_states)
    least = 8.0 * 10 * (max(model.n_states, n_channels) + model.n_outputs) ** 2
    claim = f"covariances for {model.n_states} states, {n_channels} noise channels and {model.n_outputs} outputs"
    check_memory_early(least, params["memory_limit"], f"{claim} need more than")


class _Fitted:
    def __init__(self, params: Mapping[str, Any], model: Model) -> None:
        _check_size(model, params)
        self.problem = EstimationProblem(params, model)
        self.options = options_for(params, self.problem)
        self.filter = Filter(self.problem, self.options)
        self.smoother = Smoother(self.problem, self.options)
        self.params = copies_of(params)
        self.lock = threading.RLock()
        has_ranks = self.options.backend._capabilities.spans_ranks
        self.step = world().together()(self.filter.step) if has_ranks else self.filter.step


class MovingHorizonEstimator(Parameterised[_Fitted]):
    """Estimate a plant's state from its last measurements, within bounds on the states and the noise.

    The plant is  x⁺ = f(x, u, p) + G w,  y = h(x, p) + v,  where `fit` gives f and h. Over a window of `horizon` + 1
    measurements, `step` minimises

        ½‖x_first − x̄‖²_P⁻¹ + Σₖ ½‖(wₖ, vₖ)‖²_Σ⁻¹,    Σ = [[process_cov, cross_cov], [cross_covᵀ, measurement_cov]]

    The first term is the arrival cost, in which (x̄, P) sums up all earlier measurements. For a linear model without
    bounds the result is the Kalman filter's. `smooth` estimates a whole record at once.

    Parameters
    ----------
    horizon : int
        The steps that the window spans. It holds one measurement more.
    process_cov : float or array_like of shape (n_channels,) or (n_channels, n_channels)
        The covariance of w, per sample and not per second: a number, a diagonal or a matrix. It may be singular.
    measurement_cov : float or array_like of shape (n_outputs,) or (n_outputs, n_outputs)
        The covariance of v, in the same forms. It must be positive definite.
    x0 : float or array_like of shape (n_states,)
        The mean of the state at the first measurement, before that is taken into account.
    P0 : float or array_like of shape (n_states,) or (n_states, n_states)
        The covariance of that state. It may be singular.
    x_min, x_max : float or array_like of shape (n_states,), default=None
        Hard bounds on the state at every sample. None, ±inf and magnitudes from 1e20 mean no bound.
    w_min, w_max : float or array_like of shape (n_channels,), default=None
        Hard bounds on the process noise.
    v_min, v_max : float or array_like of shape (n_outputs,), default=None
        Hard bounds on the measurement noise.
    G : array_like of shape (n_states, n_channels), default=None
        How the process noise enters the state. None is the identity, and ``model.B`` is noise on the input.
    cross_cov : array_like of shape (n_channels, n_outputs), default=None
        The mean of wₖvₖᵀ, where wₖ acts after measurement k. None is zero.
    solver : str or solver, default="auto"
        The optimisation method: a name as for `MPCController`, or an object from `mpcsolve.solvers`.
    backend : str or NewtonStepBackend, default="auto"
        What solves the KKT system of each Newton step. "auto" is "riccati".
    tol : float, default=1e-6
        The largest relative error in the optimality conditions that counts as solved.
    max_iter : int, default=None
        The iteration limit of each method. None lets each choose.
    memory_limit : float, default=4e9
        The bytes above which a window or a record is refused.
    hessian : {"auto", "exact", "gauss_newton"}, default="auto"
        For a nonlinear model, the Hessian of the Newton steps, as for `MPCController`.

    Attributes
    ----------
    solution_ : Estimate
        The window of the last step, with its states and noises.
    covariance_ : ndarray of shape (n_states, n_states)
        The covariance of the last estimate.
    model_ : LinearModel or NonlinearModel
        The estimator's own copy of the model.
    solver_, backend_ : object
        The solver and the backend in use.

    See Also
    --------
    MPCController.simulate : Closes the loop through an estimator.

    Notes
    -----
    To let `process_cov`, `measurement_cov`, `cross_cov`, `G` or a linear model's arrays vary with time, give a stack of
    matrices. Entry k belongs to measurement k and to the step after it.

    Examples
    --------
    The position of a cart is measured, and its velocity is known not to be negative:

    >>> from mpcsolve import LinearModel, MovingHorizonEstimator
    >>> cart = LinearModel([[1, 1], [0, 1]], None, C=[1, 0])
    >>> mhe = MovingHorizonEstimator(5, process_cov=1e-4, measurement_cov=0.01, x0=0, P0=100, x_min=[None, 0]).fit(cart)
    >>> for y in 0.0, 2.1, None, 5.9, 8.0:  # one measurement is missing
    ...     x = mhe.step(y)
    >>> x.round(1)
    array([8., 2.])
    """

    _REMEDY = "Call fit."

    def __init__(
        self,
        horizon: int,
        process_cov: ArrayLike,
        measurement_cov: ArrayLike,
        *,
        x0: ArrayLike,
        P0: ArrayLike,
        x_min: Any = None,
        x_max: Any = None,
        w_min: Any = None,
        w_max: Any = None,
        v_min: Any = None,
        v_max: Any = None,
        G: ArrayLike | None = None,
        cross_cov: ArrayLike | None = None,
        solver: str | Solver = "auto",
        backend: str | NewtonStepBackend = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        memory_limit: float = 4e9,
        hessian: str = "auto",
    ) -> None:
        self.horizon = horizon
        self.process_cov = process_cov
        self.measurement_cov = measurement_cov
        self.x0 = x0
        self.P0 = P0
        self.G = G
        self.cross_cov = cross_cov
        self.x_min = x_min
        self.x_max = x_max
        self.w_min = w_min
        self.w_max = w_max
        self.v_min, self.v_max = v_min, v_max
        self.solver = solver
        self.backend = backend
        self.tol = tol
        self.max_iter = max_iter
        self.memory_limit = memory_limit
        self.hessian = hessian

    def fit(self, model: Any, B: ArrayLike | None = None) -> Self:
        """Check the parameters, and allocate and compile all that the steps need for this model.

        Parameters
        ----------
        model : LinearModel, NonlinearModel, NetworkModel, linear system or array_like
            The plant, whose outputs are what is measured. It may be a discrete system of python-control or SciPy, or
            the matrix A. It is copied.
        B : array_like of shape (n_states, n_inputs), default=None
            The input matrix, if `model` is the matrix A.

        Returns
        -------
        self
            This estimator, ready for its first measurement.

        Raises
        ------
        ValueError
            If a parameter is invalid or does not suit the model, or the window would exceed `memory_limit`.
        """
        with together(self.backend), guard_interrupts():
            if isinstance(model, Model):
                _check_size(model, self.get_params())  # before it is copied
            fitted = _Fitted(self.get_params(), as_model(model, B))
        self._adopt(fitted)
        return self

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, *, p: ArrayLike | None = None) -> Array:
        """Take the next measurement, and estimate the state at its time.

        This sets `solution_` and `covariance_`.

        Parameters
        ----------
        y : array_like of shape (n_outputs,) or None
            The measurement. NaN or None marks a missing entry, or that all are missing.
        u : array_like of shape (n_inputs,), default=None
            The input applied since the previous measurement. None is zero.
        p : array_like of shape (n_params,), default=None
            The parameters or disturbances from this measurement to the next. For a linear model None is zero.

        Returns
        -------
        ndarray of shape (n_states,)
            The estimate, exactly inside `x_min` and `x_max`.

        Raises
        ------
        InfeasibleError
            If no trajectory explains the measurements within the bounds. The estimator is left as it was.
        SolverError
            If the solver fails in another way. The estimator is left as it was.

        Warns
        -----
        RuntimeWarning
            If the step of a nonlinear model succeeds only once an earlier outlier is taken as missing.
        """
        fitted = self._unedited_fit or self._fit_for_use()
        with fitted.lock:
            progress = fitted.step(y, u, p)
            x = fitted.problem.clip(fitted.filter.states()[-1])
            fitted.filter.progress = progress
        return x

    @overload
    def smooth(self, Y: ArrayLike, U: Any = None, *, return_cov: Literal[False] = False, **options: Any) -> Array: ...

    @overload
    def smooth(self, Y: ArrayLike, U: Any = None, *, return_cov: bool, **options: Any) -> Any: ...

    def smooth(  # type: ignore[misc]
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        x_guess: ArrayLike | None = None,
        in_parts: bool = False,
        return_cov: bool = False,
    ) -> Array | tuple[Array, Array]:
        """Estimate every state of a record from all of its measurements.

        The prior of the first state is (x0, P0). Later steps are not affected.

        Parameters
        ----------
        Y : array_like of shape (n_samples, n_outputs)
            The measurements. NaN marks a missing one.
        U : array_like of shape (n_samples - 1, n_inputs) or (n_inputs,), default=None
            ``U[k]`` acts between rows k and k + 1 of `Y`. A row for the last sample is ignored. None is zero.
        p : array_like of shape (n_samples, n_params) or (n_params,), default=None
            ``p[k]`` holds from row k to the next. For a linear model None is zero.
        u_prev : array_like of shape (n_inputs,) or (n_rows, n_inputs), default=None
            For a model with a delay: the inputs before the record, oldest first. None is zero.
        x_guess : array_like of shape (n_samples, n_states) or (n_states,), default=None
            For a nonlinear model: where the solver starts. None runs the moving window over the record to find a start.
        in_parts : bool, default=False
            With ``backend="mpi"``: whether each rank passes only its own rows of the record, and gets their states.
        return_cov : bool, default=False
            Whether to return the covariances too.

        Returns
        -------
        X : ndarray of shape (n_samples, n_states)
            The states, exactly inside `x_min` and `x_max`.
        covariances : ndarray of shape (n_samples, n_states, n_states)
            Only with `return_cov`. They take no account of the bounds.

        Raises
        ------
        SolverError
            If there is no solution. It is an `InfeasibleError` if the bounds contradict the record.
        ValueError
            If a shape is wrong, or the record would exceed `memory_limit`.

        Examples
        --------
        >>> from mpcsolve import LinearModel, MovingHorizonEstimator
        >>> level = MovingHorizonEstimator(5, 1, 1e-6, x0=0, P0=100).fit(LinearModel(1, None))
        >>> level.smooth([1, 2, None, 4]).round(2).ravel()
        array([1., 2., 3., 4.])
        """
        fitted = self._fit_for_use()
        with together(fitted.options.backend):
            return_cov = as_flag("return_cov", return_cov)
            with fitted.smoother.solved((Y, U, p, u_prev), x_guess, in_parts) as record:
                return (record.states(), record.covariances()) if return_cov else record.states()

    def solve(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        p: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        x_guess: ArrayLike | None = None,
        in_parts: bool = False,
    ) -> Estimate:
        """Solve the problem of `smooth`, and return the whole solution whatever its status.

        Parameters
        ----------
        Y : array_like of shape (n_samples, n_outputs)
            The measurements. NaN marks a missing one.
        U, p, u_prev, x_guess : array_like, default=None
            As for `smooth`.
        in_parts : bool, default=False
            As for `smooth`.

        Returns
        -------
        Estimate
            The states, the noises and the status. A failed solve does not raise.
        """
        fitted = self._fit_for_use()
        with together(fitted.options.backend), fitted.smoother.solved((Y, U, p, u_prev), x_guess, in_parts) as record:
            return record.estimate()

    def reset(self, x0: ArrayLike | None = None, P0: ArrayLike | None = None) -> Self:
        """Forget all steps, so that the next measurement is the first.

        Parameters
        ----------
        x0 : float or array_like of shape (n_states,), default=None
            The mean of the state at that measurement. None is the `x0` that `fit` found.
        P0 : float or array_like of shape (n_states,) or (n_states, n_states), default=None
            Its covariance. None is the `P0` that `fit` found.

        Returns
        -------
        self
            This estimator.
        """
        if self._fit or x0 is not None or P0 is not None:
            params = (fitted := self._fitted()).params
            with together(fitted.options.backend):
                n_states = fitted.problem.model.n_states
                prior = as_prior(params["x0"] if x0 is None else x0, params["P0"] if P0 is None else P0, n_states)
            with fitted.lock:
                fitted.filter.reset(prior=prior)
        return self

    @property
    def solution_(self) -> Estimate:
        """The `Estimate` of the window of the last step that did not fail."""
        with (fitted := self._fitted()).lock:
            return fitted.filter.last_estimate()

    @property
    def covariance_(self) -> Array:
        """The covariance of the last estimate, for the model linearised along the window and without the bounds."""
        with (fitted := self._fitted()).lock:
            return fitted.filter.last_covariance()

    @property
    def model_(self) -> Model:
        """The estimator's own copy of the model."""
        return self._fitted().problem.model

    @property
    def solver_(self) -> Solver:
        """The solver in use, as an object from `mpcsolve.solvers`."""
        return self._fitted().options.solver

    @property
    def backend_(self) -> NewtonStepBackend:
        """The `NewtonStepBackend` in use."""
        return self._fitted().options.backend

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"version": storage.VERSION, "attributes": self._attributes(), "fitted": None}
        state["edits"] = self._edits_to_store()
        if fitted := self._fit:
            with fitted.lock:
                progress = storage.store_progress(fitted.filter.progress)
            state["fitted"] = {"params": fitted.params, "model": fitted.problem.model, **progress}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("estimator", state["version"], storage.VERSION)
        vars(self).update(self._defaults() | state["attributes"])
        if stored := state["fitted"]:
            fitted = _Fitted(self._defaults() | stored["params"], stored["model"])
            fitted.filter.progress = storage.load_progress(stored)
            self._adopt(fitted, state.get("edits", ()))

    @contextmanager
    def _restarted(self, past_inputs: Array) -> Iterator[EstimationProblem]:
        """Reset for as long as the block lasts, after these inputs, newest first. Other threads wait."""
        with (fitted := self._fit_for_use()).lock:
            before = fitted.filter.progress
            try:
                fitted.filter.reset(past_inputs)
                yield fitted.problem
            finally:
                fitted.filter.progress = before
