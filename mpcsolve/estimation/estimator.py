"""The moving horizon estimator."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, Self, overload

from numpy.typing import ArrayLike

from mpcsolve._base.array_types import Array
from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve._base.parameters import Parameterised, copies_of
from mpcsolve._base.scalar_arguments import as_flag, as_limit
from mpcsolve._base.stored_formats import check_format
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.mpi_riccati import MPIRiccati
from mpcsolve.backends.ranks import world
from mpcsolve.estimation import estimator_storage as storage
from mpcsolve.estimation.estimate import Estimate
from mpcsolve.estimation.estimation_problem import Formulation, as_prior
from mpcsolve.estimation.estimator_options import options_for
from mpcsolve.estimation.feedback import FilterFeedback
from mpcsolve.estimation.feedback_contract import Estimator, Feedback
from mpcsolve.estimation.filtering import Filter
from mpcsolve.estimation.smoothing import Smoother
from mpcsolve.models.any_model import Model, as_model
from mpcsolve.solvers.registry import together
from mpcsolve.solvers.solver_contract import Solver


def _check_size(model: Model, params: Mapping[str, Any]) -> None:
    """Checking the covariances would already build dense matrices, before the window's memory is known."""
    n_channels = max(getattr(params["G"], "shape", ())[-2:], default=model.n_states)
    least = 8.0 * 10 * (max(model.n_states, n_channels) + model.n_outputs) ** 2
    if least > 1e8 and least > (limit := as_limit("memory_limit", params["memory_limit"])):
        raise ValueError(
            f"covariances for {model.n_states} states, {n_channels} noise channels and {model.n_outputs} outputs need "
            f"more than {least / 1e9:.3g} GB, above the memory_limit of {limit / 1e9:.3g} GB. Raise memory_limit."
        )


class _Fitted:
    def __init__(self, params: Mapping[str, Any], model: Model) -> None:
        _check_size(model, params)
        self.formulation = Formulation(params, model)
        self.options = options_for(params, self.formulation)
        self.filter, self.smoother = Filter(self.formulation, self.options), Smoother(self.formulation, self.options)
        self.params, self.lock = copies_of(params), threading.RLock()
        has_ranks = isinstance(self.options.backend, MPIRiccati)
        self.step = world().together()(self.filter.step) if has_ranks else self.filter.step


class MovingHorizonEstimator(Parameterised[_Fitted], Estimator):
    """Estimates the state of  x⁺ = f(x, u, p) + G w,  y = h(x, p) + v  from the last `horizon` + 1 measurements.

    Over that window it minimises, within the bounds,

        ½‖x_first − x̄‖²_P⁻¹ + Σₖ ½‖(wₖ, vₖ)‖²_Σ⁻¹,    Σ = [[process_cov, cross_cov], [cross_covᵀ, measurement_cov]]

    where (x̄, P) sums up all that came before. For a linear model without bounds that is the Kalman filter.

    Parameters
    ----------
    horizon : The steps that the window spans.
    process_cov : The covariance of w: a number, a diagonal or a positive semidefinite matrix.
    measurement_cov : That of v, which must be definite.
    x0, P0 : The mean and the covariance of the state at the first measurement.
    x_min, x_max, w_min, w_max, v_min, v_max : Bounds. None, ±inf and magnitudes from 1e20 mean no bound.
    G : How the noise channels enter the states. None is the identity.
    cross_cov : The mean of wₖvₖᵀ, where wₖ acts after measurement k. None is zero.
    solver, backend, tol, max_iter, memory_limit, hessian : As for `MPCController`.

    The covariances, G and a linear model's arrays vary with time if they have a leading axis. Entry k then belongs to
    measurement k and to the step after it.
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
        self.horizon, self.process_cov, self.measurement_cov = horizon, process_cov, measurement_cov
        self.x0, self.P0, self.G, self.cross_cov = x0, P0, G, cross_cov
        self.x_min, self.x_max, self.w_min, self.w_max = x_min, x_max, w_min, w_max
        self.v_min, self.v_max = v_min, v_max
        self.solver, self.backend, self.tol, self.max_iter = solver, backend, tol, max_iter
        self.memory_limit, self.hessian = memory_limit, hessian

    def fit(self, model: Any, B: ArrayLike | None = None) -> Self:
        """Check, allocate and compile everything for a model, a python-control or SciPy system, or A and B."""
        with together(self.backend), guard_interrupts():
            if isinstance(model, Model):
                _check_size(model, self.get_params())  # before it is copied
            fitted = _Fitted(self.get_params(), as_model(model, B))
        self._adopt(fitted)
        return self

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, *, p: ArrayLike | None = None) -> Array:
        """The state at this measurement, exactly inside its bounds. Sets `solution_` and `covariance_`.

        NaN or None marks what is missing of `y`. `u` is the input applied since the previous measurement, by default
        zero. `p` holds from this measurement to the next. Without a solution this raises `SolverError`, and leaves
        the estimator as it was.
        """
        fitted = self._unedited_fit or self._fit_for_use()
        with fitted.lock:
            progress = fitted.step(y, u, p)
            x = fitted.formulation.clip(fitted.filter.states()[-1])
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
        """One state for each row of `Y`, from the whole record and the prior (x0, P0). No step is affected.

        `U[k]` acts between rows k and k + 1, and `p[k]` from row k on. `u_prev` is the input before the record, for a
        model with a delay. `x_guess` is where the solver of a nonlinear model starts, by default at the estimates of
        the moving window. With `in_parts`, each MPI rank passes the next rows of the record and gets their states.
        With `return_cov`, the result is the states and their covariances.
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
        """The solution that `smooth` would find, with its noises and whatever its status."""
        fitted = self._fit_for_use()
        with together(fitted.options.backend), fitted.smoother.solved((Y, U, p, u_prev), x_guess, in_parts) as record:
            return record.estimate()

    def reset(self, x0: ArrayLike | None = None, P0: ArrayLike | None = None) -> Self:
        """Forget all steps. The next starts from this prior, whose parts default to those of `fit`."""
        if self._fit or x0 is not None or P0 is not None:
            params = (fitted := self._fitted()).params
            with together(fitted.options.backend):
                n_states = fitted.formulation.model.n_states
                prior = as_prior(params["x0"] if x0 is None else x0, params["P0"] if P0 is None else P0, n_states)
            with fitted.lock:
                fitted.filter.reset(prior=prior)
        return self

    @property
    def solution_(self) -> Estimate:
        """The window of the last step that returned an estimate."""
        with (fitted := self._fitted()).lock:
            return fitted.filter.last_estimate()

    @property
    def covariance_(self) -> Array:
        """That of the last estimate, for the model linearised along the window and without the bounds."""
        with (fitted := self._fitted()).lock:
            return fitted.filter.last_covariance()

    @property
    def model_(self) -> Model:
        return self._fitted().formulation.model

    @property
    def solver_(self) -> Solver:
        return self._fitted().options.solver

    @property
    def backend_(self) -> NewtonStepBackend:
        return self._fitted().options.backend

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"version": storage.VERSION, "attributes": self._attributes(), "fitted": None}
        state["edits"] = self._edits_to_store()
        if fitted := self._fit:
            with fitted.lock:
                progress = storage.store_progress(fitted.filter.progress)
            state["fitted"] = {"params": fitted.params, "model": fitted.formulation.model, "progress": progress}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("estimator", state["version"], storage.VERSION)
        vars(self).update(self._defaults() | state["attributes"])
        if stored := state["fitted"]:
            fitted = _Fitted(self._defaults() | stored["params"], stored["model"])
            fitted.filter.progress = storage.load_progress(stored["progress"])
            self._adopt(fitted, state.get("edits", ()))

    @contextmanager
    def _feedback(self, sent: Array, load_gain: float) -> Iterator[Feedback]:
        with (fitted := self._fit_for_use()).lock:
            before = fitted.filter.progress
            try:
                fitted.filter.reset(sent)
                yield FilterFeedback(fitted.formulation, self.step, sent, load_gain)
            finally:
                fitted.filter.progress = before
