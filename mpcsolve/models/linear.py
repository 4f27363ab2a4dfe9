"""Linear plants in discrete time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from mpcsolve.backends.contract import Array
from mpcsolve.models.arrays import as_array, as_matrix, as_names, as_positive, as_reference


class LinearModel:
    """x⁺ = A x + B u + offset, y = C x.

    A leading axis of length `horizon` makes A, B, C or the offset time-varying: entry k belongs to stage k of every
    plan. `dt` is the sample time in seconds. The names label plots and messages. The arrays are read-only copies.
    """

    n_params = 0

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        self.A = as_matrix("A", A, None, None, stack=True)
        self.n_states = n = self.A.shape[-1]
        if self.A.shape[-2] != n:
            raise ValueError(f"A must be square, got shape {as_array('A', A).shape}")
        self.B = as_matrix("B", B, n, None, stack=True)
        self.n_inputs = self.B.shape[-1]
        self.C = np.eye(n) if C is None else as_matrix("C", C, None, n, stack=True)
        rows = as_reference("offset", 0.0 if offset is None else offset, n)
        self.offset = rows[0] if len(rows) == 1 else rows
        self.dt = None if dt is None else as_positive("dt", dt)
        self.state_names = as_names("state_names", state_names, "x", n)
        self.input_names = as_names("input_names", input_names, "u", self.n_inputs)
        lengths = self._stage_counts()
        if len(set(lengths.values())) > 1:
            raise ValueError(f"time-varying matrices must have equally many stages, got {lengths}")
        for array in self.A, self.B, self.C, self.offset:
            array.flags.writeable = False

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        *,
        dt: float,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "LinearModel":
        """Sample ẋ = A x + B u exactly, with the input held for `dt` seconds (zero-order hold)."""
        dt, continuous = as_positive("dt", dt), cls(A, B, C)
        n, top = continuous.n_states, continuous._dynamics()
        with np.errstate(all="ignore"):
            sampled = expm(dt * np.pad(top, ((0, 0), (0, continuous.n_inputs), (0, 0))))[:, :n]
        if not np.isfinite(sampled).all():
            raise ValueError(f"dt must be short enough for exp(A dt) to be finite, got {dt:g}")
        sampled = sampled[0] if len(sampled) == 1 else sampled
        return cls(sampled[..., :n], sampled[..., n:], C, dt=dt, state_names=state_names, input_names=input_names)

    def __repr__(self) -> str:
        return f"<LinearModel: {self.n_states} states, {self.n_inputs} inputs, dt={self.dt}>"

    def __getstate__(self) -> dict[str, Any]:
        names = "A", "B", "C", "offset", "dt", "state_names", "input_names"
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        LinearModel.__init__(self, **state)

    def _stage_counts(self) -> dict[str, int]:
        """The length of each time-varying array."""
        arrays = {"A": self.A, "B": self.B, "C": self.C, "offset": self.offset[..., None]}
        return {name: len(array) for name, array in arrays.items() if array.ndim == 3 and len(array) > 1}

    def _dynamics(self) -> Array:
        """A stack of [A B]: one matrix, or one per stage."""
        stacks = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in (self.A, self.B)]
        count = max(map(len, stacks))
        return np.concatenate([np.broadcast_to(stack, (count, *stack.shape[1:])) for stack in stacks], axis=2)
