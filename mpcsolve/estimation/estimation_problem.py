"""The estimation problem in the user's terms, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_limits, as_vector, as_weight, square_root
from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.estimation.noise import Noise
from mpcsolve.models.any_model import Model
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.horizon_nlp import as_hessian


class EstimationProblem:
    """A sample is one row: its measurement, the inputs that act after it, its parameters, and a one.

    The slices `y`, `u` and `p` pick those out. The `prior` has the form of `kernels.mpc.arrival_cost`. `noise_limits`
    are those of w and then of v. A stage has the `width` of (x, ξ), and the first `n_prior_stages` carry the prior.
    """

    def __init__(self, params: Mapping[str, Any], model: Model) -> None:
        self.model = model
        nx = model.n_states
        ny = model.n_outputs
        if not ny:
            raise ValueError("an estimator needs a model with outputs, got an output that returns no values")
        self.horizon = as_count("horizon", params["horizon"])
        self.noise = noise = Noise(params, nx, ny)
        for name in "process_cov", "P0":
            if params[name] is None:
                raise ValueError(f"{name} must be a covariance, which may be 0, got None")
        self.prior = as_prior(params["x0"], params["P0"], nx)
        self.width = nx + noise.rank
        self.n_prior_stages = -(-nx // noise.rank)

        def limits(signal: str, size: int) -> Array:
            names = f"{signal}_min", f"{signal}_max"
            return np.array(as_limits(names, params[names[0]], params[names[1]], size))

        self.state_limits = limits("x", nx)
        self._x_min, self._x_max = self.state_limits
        self.noise_limits = np.hstack([limits("w", noise.n_channels), limits("v", ny)])
        self.n_state_rows, self.n_noise_rows = (
            int(np.isfinite(each).any(axis=0).sum()) for each in (self.state_limits, self.noise_limits)
        )
        self.hessian = as_hessian(params["hessian"])

        self.lag = model._lag
        acting = self.lag.n_acting * model.n_inputs
        self.y, self.u, self.p = slice(ny), slice(ny, ny + acting), slice(ny + acting, -1)
        self.n_columns = ny + acting + model.n_params + 1
        counts = {"process_cov": noise.Q, "measurement_cov": noise.R, "cross_cov": noise.S, "G": noise.G}
        self.lengths = {name: len(stack) for name, stack in counts.items() if len(stack) > 1}
        if isinstance(model, LinearModel):
            self.lengths |= model._stage_counts()
        else:
            self._check_nonlinear(model)

    def check_length(self, count: int, ends_record: bool = True) -> None:
        """Whether the time-varying arrays reach for so many samples."""
        for name, length in self.lengths.items():
            if length < (needed := count - (ends_record and name not in ("C", "measurement_cov"))):
                raise ValueError(
                    f"{name} varies with time and must have {needed} entries for {count} samples, got {length}. "
                    "Entry k belongs to measurement k and to the step after it."
                )

    def shared_arrays(self, in_parts: bool) -> list[Any]:
        """The arrays of a linear problem that all ranks of one record must have alike."""
        model = self.model
        noise = self.noise
        assert isinstance(model, LinearModel)
        shared = [self.state_limits, self.noise_limits, np.array(self.lag)]
        if in_parts:
            return shared
        matrices = model.A, model._acting_matrices(), model.C, model._disturbances(), model.offset
        return [*shared, *matrices, self.prior, noise.Q, noise.R, noise.S, noise.G]

    def clip(self, x: Array) -> Array:
        """Into the state bounds, as a new array. This is quicker than `np.clip`."""
        return np.minimum(np.maximum(x, self._x_min), self._x_max) if self.n_state_rows else x.copy()

    def outputs(self, x: Array, p: Array, first: int = 0) -> Array:
        """For the samples from `first` on, one per row."""
        model = self.model
        if isinstance(model, LinearModel) and "C" in self.lengths:
            return (model.C[first : first + len(x)] @ x[:, :, None])[:, :, 0]
        return model._outputs(x, np.zeros((len(x), model.n_inputs)), p)

    def _check_nonlinear(self, model: Any) -> None:
        if model.output and model.output.reads_input:
            raise ValueError(
                "an estimator needs an output that does not use u, because a sample is measured before its input is "
                "chosen. Pass that signal as a parameter p."
            )
        if model._is_reverse and self.noise.is_correlated:
            raise ValueError(f'cross_cov needs an explicit integrator such as "rk4", got {model.integrator!r}')


def as_prior(x0: Any, P0: Any, n_states: int) -> Array:
    return np.array([as_vector("x0", x0, n_states, spread=True), *square_root(as_weight("P0", P0, n_states))])
