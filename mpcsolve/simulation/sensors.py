"""What is measured of a simulated plant, and the noise on the plant and on its measurements."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_array, as_reference, with_nan
from mpcsolve._base.array_types import Array
from mpcsolve.models.any_model import Model
from mpcsolve.simulation.output_feedback import OutputFeedback


class Sensors:
    """They measure the outputs of the `feedback`'s estimator. Without one, they measure the whole state of `model`.

    `disturbances` has what the process noise adds to the state in each step. The other arrays have a row for each of
    the `steps` + 1 states, which `observe` fills in. `read(k, x, p)` may be replaced by a plant's own outputs.
    """

    def __init__(self, model: Model, feedback: OutputFeedback | None, noise: Any, seed: Any, steps: int) -> None:
        self._feedback = feedback
        self.names = feedback.model.output_names if feedback else model.state_names
        self.read: Callable[[int, Array, Array], Array] = feedback.outputs if feedback else lambda k, x, p: x

        w, v = _noise_pair(noise, feedback, seed, steps)
        w = as_array("the w of noise", 0.0 if w is None else w)
        w = _as_rows("the w of noise", w, feedback.n_channels if feedback else model.n_states, steps)[:steps]
        v = as_array("the v of noise", 0.0 if v is None else with_nan(v), missing=math.nan if feedback else None)
        self.disturbances = feedback.disturbances(w) if feedback else w
        self.measurements = _as_rows("the v of noise", v, len(self.names), steps)
        self.true_values = np.empty(self.measurements.shape)
        self.estimates = np.empty((steps + 1, model.n_states))

    def observe(self, k: int, x: Array, u: Array | None, p: Array) -> Array:
        """Measure the state of sample k, which the input u has led to, and return what the controller takes it for."""
        self.true_values[k] = self.read(k, x, p)
        self.measurements[k] += self.true_values[k]
        y = self.measurements[k]
        self.estimates[k] = self._feedback.estimate(y, u, p) if self._feedback else y
        return self.estimates[k]


def has_noise(noise: Any) -> bool:
    return noise is not None and noise is not False and noise is not np.False_


def _noise_pair(noise: Any, feedback: OutputFeedback | None, seed: Any, steps: int) -> tuple[Any, Any]:
    """The process noise w and the measurement noise v, as given or drawn. None is no noise."""
    if not has_noise(noise):
        return None, None
    if noise is True or noise is np.True_:
        rng = as_generator(seed)
        if feedback is None:
            raise ValueError("noise=True draws from the covariances of an estimator. Without one, give noise=(w, v).")
        return feedback.draw_noise(steps + 1, rng)
    if not (isinstance(noise, tuple | list) and len(noise) == 2):
        raise ValueError(f"noise must be True, or the pair (w, v) with a row for each step, got {type(noise).__name__}")
    return noise[0], noise[1]


def as_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number or a NumPy Generator, got {seed!r}") from None


def _as_rows(name: str, array: Array, size: int, steps: int) -> Array:
    """`steps` + 1 rows. If the last is not given, it is NaN."""
    rows = np.where(
        as_reference(name, 1.0 * np.isnan(array), size), np.nan, as_reference(name, np.nan_to_num(array), size)
    )
    if len(rows) not in (1, steps, steps + 1):
        raise ValueError(f"{name} must have a row for each of the {steps} steps, got {len(rows)}")
    return rows.repeat(steps + 1, axis=0) if len(rows) == 1 else np.vstack([rows, np.full(size, np.nan)])[: steps + 1]
