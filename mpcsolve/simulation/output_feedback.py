"""An estimator in a simulated loop, between the measurements and the controller."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.estimator import MovingHorizonEstimator
from mpcsolve.estimation.noise import at
from mpcsolve.models.any_model import Model
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.simulation.bias_correction import BiasCorrection
from mpcsolve.simulation.simulated_plant import check_alike


class OutputFeedback:
    """The estimator's model says what is measured, and its covariances what noise there is.

    With an `observer_gain`, the estimates lose that share of their bias at each sample.
    """

    def __init__(
        self, estimator: MovingHorizonEstimator, problem: EstimationProblem, past_inputs: Array, observer_gain: float
    ) -> None:
        self._estimator = estimator
        self._problem = problem
        self.model = model = problem.model
        self.n_channels = problem.noise.n_channels
        can_rest = not (isinstance(model, LinearModel) and model._stage_counts())
        self._bias = BiasCorrection(problem, observer_gain, past_inputs) if observer_gain and can_rest else None

    def draw_noise(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """So many rows of the process noise w and of the measurement noise v."""
        noise = self._problem.noise.draw(count, rng).clip(*self._problem.noise_limits)
        return noise[:, : self.n_channels], noise[:, self.n_channels :]

    def disturbances(self, w: Array) -> Array:
        """G w for each row: what it adds to the next state."""
        self._problem.check_length(len(w) + 1)
        return (at(self._problem.noise.G, np.arange(len(w))) @ w[:, :, None])[:, :, 0]

    def outputs(self, k: int, x: Array, p: Array) -> Array:
        """Those of the estimator's model at sample k, without noise."""
        return self._problem.outputs(x[None], p[None, : self.model.n_params], k)[0]

    def estimate(self, y: Array, u: Array | None, p: Array) -> Array:
        """The state, from this measurement and the input that has led to it."""
        p = p[: self.model.n_params]
        y = self._bias.completed(y, u, p) if self._bias else y
        estimate = self._estimator.step(y, u, p=p if len(p) else None)
        return self._bias.corrected(estimate, y, p) if self._bias else estimate

    @property
    def revised_estimate(self) -> Array | None:
        """What the estimate before the last should have been, if its bias is now seen otherwise."""
        return self._bias.revised if self._bias else None


@contextmanager
def output_feedback(estimator: Any, past_inputs: Array, observer_gain: float) -> Iterator[OutputFeedback | None]:
    """The estimator starts afresh after these inputs, newest first, and is left as it was. None, if there is none."""
    if estimator is None:
        yield None
        return
    with estimator._restarted(past_inputs) as problem:
        yield OutputFeedback(estimator, problem, past_inputs, observer_gain)


def model_of(estimator: Any, formulation: Formulation) -> Model | None:
    """That of the estimator, if there is one and it suits the controller."""
    if estimator is None:
        return None
    if not isinstance(estimator, MovingHorizonEstimator):
        raise ValueError(f"estimator must be a fitted MovingHorizonEstimator, got {type(estimator).__name__}")
    check_alike("estimator's model", estimator.model_, formulation)
    return estimator.model_
