"""Linear plants in discrete time."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import MOST_WORKSPACE, as_array, as_matrix, as_names, as_reference, check_entries
from mpcsolve._base.array_types import Array
from mpcsolve._base.ownership import Owned
from mpcsolve._base.scalar_arguments import as_positive
from mpcsolve._base.stored_formats import check_format
from mpcsolve.models.delay import as_delay, as_lag
from mpcsolve.models.exponential import held_exponential
from mpcsolve.models.systems import read_system

_STATE_VERSION = 2
_EXPM_WORKSPACE = 10  # matrices


class LinearModel(Owned):
    """x⁺ = A x + B u + E p + offset, y = C x, where p is a measured disturbance.

    A leading axis of length `horizon` makes A, B, C, E or the offset time-varying: entry k belongs to the step from xₖ
    to xₖ₊₁ of every plan, and so to yₖ₊₁. `dt` is the sample time in seconds. `delay` holds the input back by a whole
    number of samples, and is in seconds if there is a `dt`. The names label plots and messages. The arrays are
    read-only copies. A model that is only for estimation may have no inputs: then B is None.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike | None = None,
        *,
        E: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        dt: float | None = None,
        delay: float = 0.0,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        self.A = as_matrix("A", A, None, None, stack=True)
        self.n_states = n = self.A.shape[-1]
        if self.A.shape[-2] != n:
            raise ValueError(f"A must be square, got shape {as_array('A', A).shape}")
        has_inputs = B is not None and getattr(B, "shape", ())[-2:] != (n, 0)
        self.B = as_matrix("B", B, n, None, stack=True) if has_inputs else np.zeros((n, 0))
        self.C = np.eye(n) if C is None else as_matrix("C", C, None, n, stack=True)
        self._default_C = self.C if C is None else None
        self.E = None if E is None else as_matrix("E", E, n, None, stack=True)
        self.n_inputs, self.n_outputs = self.B.shape[-1], self.C.shape[-2]
        self.n_params = 0 if self.E is None else self.E.shape[-1]
        rows = as_reference("offset", 0.0 if offset is None else offset, n)
        self.offset = rows[0] if len(rows) == 1 else rows
        self.dt = None if dt is None else as_positive("dt", dt)
        self.delay = as_delay(delay)
        self._lag = as_lag(self.delay, self.dt)
        if self._lag.fraction:
            raise ValueError(
                f"delay must be a whole number of samples in discrete time, got {sum(self._lag):g}. "
                "LinearModel.from_continuous takes any delay."
            )
        self._B_older: Array | None = None  # the part of B that belongs to the older of two acting inputs
        self.state_names = as_names("state_names", state_names, "x", n)
        self.input_names = as_names("input_names", input_names, "u", self.n_inputs)
        self.output_names = as_names("output_names", output_names, "y", self.n_outputs)
        lengths = self._stage_counts()
        if len(set(lengths.values())) > 1:
            raise ValueError(f"time-varying matrices must have equally many stages, got {lengths}")
        for array in self.A, self.B, self.C, self.offset, *([] if self.E is None else [self.E]):
            array.flags.writeable = False

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike | None = None,
        *,
        dt: float,
        delay: float = 0.0,
        E: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> "LinearModel":
        """Sample ẋ(t) = A x(t) + B u(t − delay) + E p(t) + offset exactly, with u and p held for `dt` seconds.

        `delay` is any fraction or multiple of `dt`. The model's B is the effect of an input that acts for all of dt.
        """
        dt, continuous = as_positive("dt", dt), cls(A, B, C, E=E, offset=offset)
        n, nu, lag = continuous.n_states, continuous.n_inputs, as_lag(delay, dt)
        width = n + nu + continuous.n_params
        n_matrices = max(continuous._stage_counts().values(), default=1) + _EXPM_WORKSPACE
        check_entries("the workspace for sampling the model", (n_matrices, width, width), MOST_WORKSPACE)
        top = _side_by_side(continuous._dynamics(), continuous._disturbances())

        def held_for(seconds: float) -> list[Array]:
            with np.errstate(all="ignore"):
                sampled = held_exponential(seconds * top)
            if not np.isfinite(sampled).all():
                raise ValueError(f"dt must be short enough for exp(A dt) to be finite, got {dt:g}")
            return np.split(sampled[0] if len(sampled) == 1 else sampled, [n, n + nu], axis=-1)

        A, B, sampled_E = held_for(dt)
        names: dict[str, Any] = {"state_names": state_names, "input_names": input_names, "output_names": output_names}
        if offset is not None:
            offset = _sampled_offset(continuous, dt)
        model = cls(A, B, C, E=None if E is None else sampled_E, offset=offset, dt=dt, **names)
        model._lag = lag
        model.delay = as_delay(delay)
        if lag.fraction:
            model._B_older = held_for((1 - lag.fraction) * dt)[0] @ held_for(lag.fraction * dt)[1]
        return model

    @classmethod
    def from_system(
        cls, system: Any, *, dt: float | None = None, delay: float = 0.0, disturbances: Any = None
    ) -> "LinearModel":
        """From a linear system of python-control or `scipy.signal`, with its signal names. Its D must be zero.

        A continuous system is sampled every `dt` seconds. `disturbances` lists, by name or number, the system's inputs
        that are measured disturbances p rather than the controller's to choose.
        """
        read = read_system(system, dt, disturbances)
        arguments: dict[str, Any] = read.matrices | read.names | {"dt": read.dt, "delay": delay}
        return cls.from_continuous(**arguments) if read.is_continuous else cls(**arguments)

    def __repr__(self) -> str:
        delay = f", delay={self.delay:g}" if self.delay else ""
        return f"<LinearModel: {self.n_states} states, {self.n_inputs} inputs, dt={self.dt}{delay}>"

    def __getstate__(self) -> dict[str, Any]:
        names = "A", "B", "C", "E", "offset", "dt", "delay", "state_names", "input_names", "output_names"
        split = None if self._B_older is None else (self._lag.fraction, self._B_older)
        state = {name: getattr(self, name) for name in names} | {"version": _STATE_VERSION, "split": split}
        return state if self._has_outputs else state | {"C": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_format("model", state.pop("version", 1), _STATE_VERSION)
        split, delay = state.pop("split", None), state.pop("delay", 0.0)
        LinearModel.__init__(self, **state, delay=0.0 if split else delay)
        if split:
            self.delay = as_delay(delay)
            self._lag = as_lag(delay, self.dt)
            self._B_older = split[1]
            if abs(self._lag.fraction - split[0]) > 1e-9:
                raise ValueError("the delay of a sampled model cannot be changed; call from_continuous again")

    @property
    def _has_outputs(self) -> bool:
        """Whether it was given any, and does not just show its states."""
        return self.C is not self._default_C

    def _copy(self) -> "LinearModel":
        """Built anew, which checks any attribute that a user has replaced."""
        return copy.copy(self)

    def _stage_counts(self) -> dict[str, int]:
        """The length of each time-varying array."""
        arrays = {"A": self.A, "B": self.B, "C": self.C, "E": self._disturbances(), "offset": self.offset[..., None]}
        return {name: len(array) for name, array in arrays.items() if array.ndim == 3 and len(array) > 1}

    def _dynamics(self) -> Array:
        """A stack of matrices over the state and the acting inputs: one matrix, or one per stage."""
        return _side_by_side(self.A, self._acting_matrices())

    def _acting_matrices(self) -> Array:
        """B for the acting inputs, as a stack."""
        return _side_by_side(*([self.B] if self._B_older is None else [self.B - self._B_older, self._B_older]))

    def _disturbances(self) -> Array:
        """E as a stack."""
        return np.zeros((1, self.n_states, 0)) if self.E is None else self.E.reshape(-1, *self.E.shape[-2:])

    def _output_matrices(self) -> Array:
        return self.C.reshape(-1, *self.C.shape[-2:])

    def _outputs(self, x: Array, u: Array, p: Array) -> Array:
        """For each row of x, by the C of the present."""
        return x @ self._output_matrices()[0].T

    def _linearised_output(self, x: Array, p: Array) -> tuple[Array, Array]:
        return self._output_matrices()[0] @ x, self._output_matrices()[0]

    def _present_step(self) -> Array:
        """The matrix that takes (x, acting inputs, p, 1) to x⁺. Stage 0 of a time-varying model is the present."""
        return np.hstack([self._dynamics()[0], self._disturbances()[0], np.atleast_2d(self.offset)[:1].T])


def _sampled_offset(continuous: LinearModel, dt: float) -> Array:
    """The integral of exp(A t) is found without the offset, whose size would spoil the scaling of the exponential."""
    integral = LinearModel.from_continuous(continuous.A, np.eye(continuous.n_states), dt=dt).B
    return (integral @ continuous.offset[..., None])[..., 0]


def _side_by_side(*matrices: Array) -> Array:
    """Join matrices, or stacks of them, into one stack."""
    stacks = [matrix if matrix.ndim == 3 else matrix[None] for matrix in matrices]
    count = max(map(len, stacks))
    if any(len(stack) < count for stack in stacks):
        shape = count, stacks[0].shape[1], sum(stack.shape[2] for stack in stacks)
        check_entries("the time-varying model", shape, MOST_WORKSPACE)
    return np.concatenate([stack if len(stack) == count else stack.repeat(count, axis=0) for stack in stacks], axis=2)
