"""What a simulation asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.any_model import Model


class Feedback(ABC):
    """The sensors, and what makes a state of their readings. The process noise w has `n_channels`."""

    names: Sequence[str]
    n_channels: int

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """So many rows of w and of the measurement noise v."""

    @abstractmethod
    def on_states(self, w: Array) -> Array:
        """What each row adds to the next state."""

    @abstractmethod
    def sense(self, k: int, x: Array, p: Array) -> Array:
        """The readings at sample k, without noise."""

    @abstractmethod
    def estimate(self, y: Array, u: Array | None, p: Array) -> Array: ...

    def revised(self) -> Array | None:
        """What the estimate before the last should have been, if that is now seen otherwise."""
        return None


class Estimator(ABC):
    @property
    @abstractmethod
    def model_(self) -> Model: ...

    @abstractmethod
    def _feedback(self, sent: Array, load_gain: float) -> AbstractContextManager[Feedback]:
        """Reset for as long as the block lasts, after these inputs, newest first.

        With a `load_gain`, the estimates lose that share of their bias at each sample.
        """
