"""What a simulated controller gets to see of its plant, and the noise on both."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_array, as_reference, with_nan
from mpcsolve._base.array_types import Array
from mpcsolve.estimation.feedback_contract import Estimator, Feedback
from mpcsolve.models.any_model import Model
from mpcsolve.reformulation.formulation import Formulation


class _StateFeedback(Feedback):
    def __init__(self, model: Model) -> None:
        self.names, self.n_channels = model.state_names, model.n_states

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        raise ValueError("noise=True draws from the covariances of an estimator. Without one, give noise=(w, v).")

    def on_states(self, w: Array) -> Array:
        return w

    def sense(self, k: int, x: Array, p: Array) -> Array:
        return x

    def estimate(self, y: Array, u: Array | None, p: Array) -> Array:
        return y


class View:
    """The record of what a controller was shown, with a row for each of `steps` + 1 states."""

    def __init__(self, feedback: Feedback, noise: Any, seed: Any, steps: int, n_states: int) -> None:
        self._feedback, self.names = feedback, feedback.names
        self.sense: Callable[[int, Array, Array], Array] = feedback.sense  # a plant may have sensors of its own
        self.disturbance, self.measurements = _as_noise(feedback, noise, seed, steps)
        self.readings, self.estimates = np.empty(self.measurements.shape), np.empty((steps + 1, n_states))

    def look(self, k: int, x: Array, u: Array | None, p: Array) -> Array:
        """Measure the state of sample k, which the input u has led to, and return its estimate."""
        self.readings[k] = self.sense(k, x, p)
        self.measurements[k] += self.readings[k]
        self.estimates[k] = self._feedback.estimate(self.measurements[k], u, p)
        return self.estimates[k]


def feedback_for(
    formulation: Formulation, estimator: Any, noise: Any, sent: Array
) -> AbstractContextManager[Feedback | None]:
    """None, if the controller sees the true state."""
    model = formulation.model
    if estimator is None:
        return nullcontext(_StateFeedback(model) if _has_noise(noise) else None)
    return estimator._feedback(sent, formulation.observer_gain)


def model_of(estimator: Any, formulation: Formulation) -> Model | None:
    """That of the estimator, if there is one and it suits the controller."""
    if estimator is None:
        return None
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a fitted MovingHorizonEstimator, got {type(estimator).__name__}")
    check_alike("estimator's model", estimator.model_, formulation)
    return estimator.model_


def check_alike(name: str, other: Model, formulation: Formulation) -> None:
    """Whether this model can run in one loop with the controller."""
    model, dt = formulation.model, formulation.sample_time
    is_same_rate = not (other.dt and model.dt) or math.isclose(other.dt, dt)
    if (other.n_states, other.n_inputs) != (model.n_states, model.n_inputs) or not is_same_rate:
        sampling = "" if dt == (model.dt or 1.0) else f", whose sample_time of {dt:g} stands for its dt"
        raise ValueError(f"{name} must have the sizes and the dt of the controller's {model}{sampling}, got {other}")
    if other.n_params not in (0, model.n_params):
        raise ValueError(f"{name} must have no parameters or the controller's {model.n_params}, got {other.n_params}")


def _has_noise(noise: Any) -> bool:
    return noise is not None and not (isinstance(noise, bool | np.bool_) and not noise)


def as_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number or a NumPy Generator, got {seed!r}") from None


def _as_noise(feedback: Feedback, noise: Any, seed: Any, steps: int) -> tuple[Array, Array]:
    """What is added to the state after each step, and to each of the `steps` + 1 measurements."""
    if isinstance(noise, bool | np.bool_) and noise:
        noise = feedback.draw(steps + 1, as_generator(seed))
    elif _has_noise(noise) and not (isinstance(noise, tuple | list) and len(noise) == 2):
        raise ValueError(f"noise must be True, or the pair (w, v) with a row for each step, got {type(noise).__name__}")
    w, v = noise if _has_noise(noise) else (None, None)
    w = _as_rows("the w of noise", as_array("the w of noise", 0.0 if w is None else w), feedback.n_channels, steps)
    may_miss = None if isinstance(feedback, _StateFeedback) else math.nan
    v = as_array("the v of noise", 0.0 if v is None else with_nan(v), missing=may_miss)
    return feedback.on_states(w[:steps]), _as_rows("the v of noise", v, len(feedback.names), steps)


def _as_rows(name: str, array: Array, size: int, steps: int) -> Array:
    """`steps` + 1 rows. If the last is not given, it is NaN."""
    rows = np.where(
        as_reference(name, 1.0 * np.isnan(array), size), np.nan, as_reference(name, np.nan_to_num(array), size)
    )
    if len(rows) not in (1, steps, steps + 1):
        raise ValueError(f"{name} must have a row for each of the {steps} steps, got {len(rows)}")
    return rows.repeat(steps + 1, axis=0) if len(rows) == 1 else np.vstack([rows, np.full(size, np.nan)])[: steps + 1]
