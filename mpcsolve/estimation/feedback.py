"""An estimator's sensors and noise, for a simulation."""

from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.estimation.bias import BiasCorrection
from mpcsolve.estimation.estimation_problem import Formulation
from mpcsolve.estimation.feedback_contract import Feedback
from mpcsolve.estimation.noise import at
from mpcsolve.models.linear import LinearModel


class FilterFeedback(Feedback):
    def __init__(self, formulation: Formulation, step: Callable[..., Array], sent: Array, load_gain: float) -> None:
        self._formulation, self._step = formulation, step
        model = formulation.model
        can_rest = not (isinstance(model, LinearModel) and model._stage_counts())
        self._bias = BiasCorrection(formulation, load_gain, sent) if load_gain and can_rest else None
        self.names, self.n_channels = formulation.model.output_names, formulation.noise.n_channels

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = self._formulation.noise.draw(count, rng).clip(*self._formulation.noise_limits)
        return noise[:, : self.n_channels], noise[:, self.n_channels :]

    def on_states(self, w: Array) -> Array:
        self._formulation.check_length(len(w) + 1)
        return (at(self._formulation.noise.G, np.arange(len(w))) @ w[:, :, None])[:, :, 0]

    def sense(self, k: int, x: Array, p: Array) -> Array:
        return self._formulation.outputs(x[None], p[None, : self._formulation.model.n_params], k)[0]

    def estimate(self, y: Array, u: Array | None, p: Array) -> Array:
        p = p[: self._formulation.model.n_params]
        y = self._bias.completed(y, u, p) if self._bias else y
        estimate = self._step(y, u, p=p if len(p) else None)
        return self._bias.corrected(estimate, y, p) if self._bias else estimate

    def revised(self) -> Array | None:
        return self._bias.revised if self._bias else None
