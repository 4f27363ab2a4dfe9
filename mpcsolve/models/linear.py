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
from mpcsolve.models.delay import Lag, as_delay, as_lag
from mpcsolve.models.exponential import held_exponential
from mpcsolve.models.systems import read_system

_STATE_VERSION = 2
_EXPM_WORKSPACE = 10  # matrices
_NO_LAG = Lag(0, 0.0)


class LinearModel(Owned):
    """A linear plant in discrete time: x⁺ = A x + B u + E p + offset, y = C x.

    For a plant in continuous time use `from_continuous`, and for a system of python-control or SciPy `from_system`.

    Parameters
    ----------
    A : array_like of shape (n_states, n_states)
        The effect of the state x on the next state.
    B : array_like of shape (n_states, n_inputs) or None
        The effect of the input u. A flat vector will do for one input. None is a model without inputs, for estimation.
    C : array_like of shape (n_outputs, n_states), default=None
        The outputs y. A flat vector will do for one output. None is the identity, so that y = x.
    E : array_like of shape (n_states, n_params), default=None
        The effect of the measured disturbances p. None is a model without any.
    offset : float or array_like of shape (n_states,), default=None
        A constant that is added at every step. None is zero.
    dt : float, default=None
        The sample time in seconds. With None, time is counted in samples.
    delay : float, default=0.0
        How long an input takes to act: in seconds if there is a `dt`, and otherwise in samples. It must come to a
        whole number of samples. `from_continuous` takes any delay.
    state_names, input_names, output_names : sequence of str, default=None
        Labels for plots and messages. None numbers the signals: "x[0]", "u[0]", "y[0]" and so on.

    Attributes
    ----------
    A, B, C, E, offset : ndarray
        Read-only copies of the arguments. `E` is None if it was not given.
    n_states, n_inputs, n_outputs, n_params : int
        The lengths of x, u, y and p.
    dt, delay, state_names, input_names, output_names
        As given, with the names as tuples.

    Raises
    ------
    ValueError
        If the shapes do not agree, an entry is not finite, or the delay is not a whole number of samples.

    See Also
    --------
    NonlinearModel : A plant that is given by a function.
    MPCController : Controls a model.
    MovingHorizonEstimator : Estimates the state of a model from its outputs.

    Notes
    -----
    To let A, B, C, E or the offset vary with time, give it a leading axis. A controller needs `horizon` entries there.
    Entry k belongs to the step from xₖ to xₖ₊₁ of every plan, so entry k of C gives yₖ₊₁. For an estimator, entry k
    belongs to measurement k and to the step after it.

    Examples
    --------
    A cart with a position and a velocity, of which the position is the output:

    >>> from mpcsolve import LinearModel, MPCController
    >>> cart = LinearModel([[1, 0.1], [0, 1]], [0.005, 0.1], C=[1, 0], dt=0.1)
    >>> cart
    <LinearModel: 2 states, 1 inputs, dt=0.1>
    >>> mpc = MPCController(horizon=20, Q=1, R=1, u_min=-1, u_max=1).fit(cart)
    >>> mpc.step([5, 0]).round(3)
    array([-1.])
    """

    A: Array
    B: Array
    C: Array
    E: Array | None
    offset: Array
    n_states: int
    n_inputs: int
    n_outputs: int
    n_params: int
    dt: float | None
    delay: float
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    _lag: Lag
    _default_C: Array | None
    _B_older: Array | None = None  # the part of B that belongs to the older of two acting inputs
    _is_edited = False  # whether an attribute has been assigned to since the checks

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
        on_state = as_matrix("A", A, None, None, stack=True)
        n = on_state.shape[-1]
        if on_state.shape[-2] != n:
            raise ValueError(f"A must be square, got shape {as_array('A', A).shape}")
        has_inputs = B is not None and getattr(B, "shape", ())[-2:] != (n, 0)
        on_input = as_matrix("B", B, n, None, stack=True) if has_inputs else np.zeros((n, 0))
        outputs = _identity(n) if C is None else as_matrix("C", C, None, n, stack=True)
        on_params = None if E is None else as_matrix("E", E, n, None, stack=True)
        rows = np.zeros((1, n)) if offset is None else as_reference("offset", offset, n)
        dt = None if dt is None else as_positive("dt", dt)
        is_prompt = type(delay) is float and not delay
        lag = _NO_LAG if is_prompt else as_lag(delay, dt)
        if lag.fraction:
            raise ValueError(
                f"delay must be a whole number of samples in discrete time, got {sum(lag):g}. "
                "LinearModel.from_continuous takes any delay."
            )
        nu, ny = on_input.shape[-1], outputs.shape[-2]
        vars(self).update(  # an assignment would count as an edit
            A=on_state,
            B=on_input,
            C=outputs,
            E=on_params,
            offset=rows[0] if len(rows) == 1 else rows,
            n_states=n,
            n_inputs=nu,
            n_outputs=ny,
            n_params=0 if on_params is None else on_params.shape[-1],
            dt=dt,
            delay=0.0 if is_prompt else as_delay(delay),
            state_names=as_names("state_names", state_names, "x", n),
            input_names=as_names("input_names", input_names, "u", nu),
            output_names=as_names("output_names", output_names, "y", ny),
            _lag=lag,
            _default_C=outputs if C is None else None,
        )
        counts = {len(rows), 1}
        for array in on_state, on_input, outputs, on_params:
            if array is not None:
                array.setflags(write=False)
                counts.add(len(array) if array.ndim == 3 else 1)
        self.offset.setflags(write=False)
        if len(counts) > 2:
            raise ValueError(f"time-varying matrices must have equally many stages, got {self._stage_counts()}")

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
        """Sample ẋ(t) = A x(t) + B u(t − delay) + E p(t) + offset exactly, with u and p held over each sample.

        Parameters
        ----------
        A : array_like of shape (n_states, n_states)
            The effect of the state on ẋ, per second.
        B : array_like of shape (n_states, n_inputs) or None
            The effect of the input on ẋ. None is a model without inputs.
        C : array_like of shape (n_outputs, n_states), default=None
            The outputs y = C x. None is the identity.
        dt : float
            The sample time in seconds.
        delay : float, default=0.0
            The seconds that an input takes to act. It may be any fraction or multiple of `dt`.
        E : array_like of shape (n_states, n_params), default=None
            The effect of the measured disturbances p on ẋ.
        offset : float or array_like of shape (n_states,), default=None
            A constant term of ẋ.
        state_names, input_names, output_names : sequence of str, default=None
            Labels for plots and messages.

        Returns
        -------
        LinearModel
            The model in discrete time. Its B is the effect of an input that acts for a whole sample.

        Raises
        ------
        ValueError
            If the shapes do not agree, or exp(A dt) overflows.

        Examples
        --------
        >>> from mpcsolve import LinearModel
        >>> cart = LinearModel.from_continuous([[0, 1], [0, 0]], [0, 1], dt=0.1)
        >>> cart.B.round(3)
        array([[0.005],
               [0.1  ]])
        """
        dt = as_positive("dt", dt)
        continuous = cls(A, B, C, E=E, offset=offset)
        n = continuous.n_states
        nu = continuous.n_inputs
        lag = as_lag(delay, dt)
        width = n + nu + continuous.n_params
        n_matrices = max(continuous._stage_counts().values(), default=1) + _EXPM_WORKSPACE
        check_entries("the workspace for sampling the model", (n_matrices, width, width), MOST_WORKSPACE)
        top = _side_by_side(continuous.A, continuous.B, *([] if continuous.E is None else [continuous.E]))

        def held_for(seconds: float) -> list[Array]:
            with np.errstate(all="ignore"):
                sampled = held_exponential(seconds * top)
            if not np.isfinite(sampled).all():
                raise ValueError(f"dt must be short enough for exp(A dt) to be finite, got {dt:g}")
            sampled = sampled[0] if len(sampled) == 1 else sampled
            return [sampled[..., :n], sampled[..., n : n + nu], sampled[..., n + nu :]]

        A, B, sampled_E = held_for(dt)
        names: dict[str, Any] = {"state_names": state_names, "input_names": input_names, "output_names": output_names}
        if offset is not None:
            offset = _sampled_offset(continuous, dt)
        model = cls(A, B, C, E=None if E is None else sampled_E, offset=offset, dt=dt, **names)
        vars(model).update(_lag=lag, delay=as_delay(delay))
        if lag.fraction:
            model._B_older = held_for((1 - lag.fraction) * dt)[0] @ held_for(lag.fraction * dt)[1]
        return model

    @classmethod
    def from_system(
        cls, system: Any, *, dt: float | None = None, delay: float = 0.0, disturbances: Any = None
    ) -> "LinearModel":
        """Read a linear system of python-control or `scipy.signal`, with its signal names.

        Parameters
        ----------
        system : control.StateSpace, control.TransferFunction, scipy.signal.lti or scipy.signal.dlti
            The plant. Its D must be zero.
        dt : float, default=None
            The sample time in seconds. A continuous system needs one, and a discrete system keeps its own.
        delay : float, default=0.0
            How long an input takes to act. For a discrete system it must come to a whole number of samples.
        disturbances : list of str or int, default=None
            The system's inputs, by name or number, that are measured disturbances p and not for the controller to set.

        Returns
        -------
        LinearModel
            The model in discrete time.

        Raises
        ------
        ValueError
            If D is not zero, a continuous system has no `dt`, or `dt` contradicts that of a discrete system.

        Examples
        --------
        >>> from scipy import signal
        >>> from mpcsolve import LinearModel
        >>> LinearModel.from_system(signal.lti([1], [1, 2, 1]), dt=0.5)
        <LinearModel: 2 states, 1 inputs, dt=0.5>
        """
        read = read_system(system, dt, disturbances)
        arguments: dict[str, Any] = read.matrices | read.names | {"dt": read.dt, "delay": delay}
        return cls.from_continuous(**arguments) if read.is_continuous else cls(**arguments)

    def __repr__(self) -> str:
        delay = f", delay={self.delay:g}" if self.delay else ""
        return f"<LinearModel: {self.n_states} states, {self.n_inputs} inputs, dt={self.dt}{delay}>"

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            vars(self)["_is_edited"] = True
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        names = "A", "B", "C", "E", "offset", "dt", "delay", "state_names", "input_names", "output_names"
        split = None if self._B_older is None else (self._lag.fraction, self._B_older)
        state = {name: getattr(self, name) for name in names} | {"version": _STATE_VERSION, "split": split}
        return state if self._has_outputs else state | {"C": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_format("model", state.pop("version", 1), _STATE_VERSION)
        split = state.pop("split", None)
        delay = state.pop("delay", 0.0)
        LinearModel.__init__(self, **state, delay=0.0 if split else delay)
        if split:
            vars(self).update(delay=as_delay(delay), _lag=as_lag(delay, self.dt), _B_older=split[1])
            if abs(self._lag.fraction - split[0]) > 1e-9:
                raise ValueError("the delay of a sampled model cannot be changed; call from_continuous again")

    @property
    def _has_outputs(self) -> bool:
        """Whether it was given any, and does not just show its states."""
        return self.C is not self._default_C

    def _copy(self) -> "LinearModel":
        """If a user has replaced an attribute or unlocked an array, it is built anew, which checks them."""
        if self._is_edited or type(self) is not LinearModel:
            return copy.copy(self)
        twin = object.__new__(LinearModel)
        fields = vars(twin)
        fields.update(vars(self))
        for name in "A", "B", "C", "E", "offset":
            if (array := fields[name]) is not None:
                if array.flags.writeable:
                    return copy.copy(self)
                fields[name] = array = array.copy()
                array.setflags(write=False)
        fields["_default_C"] = None if self._has_outputs else twin.C
        return twin

    def _shape(self) -> tuple[Any, ...]:
        """All but the entries of its arrays."""
        shapes = self.A.shape, self.B.shape, self.C.shape, self.offset.shape, None if self.E is None else self.E.shape
        return shapes, self.dt, self._lag, self.state_names, self.input_names, self.output_names

    def _stage_counts(self) -> dict[str, int]:
        """The length of each time-varying array."""
        arrays = {"A": self.A, "B": self.B, "C": self.C, "E": self._disturbances(), "offset": self.offset[..., None]}
        return {name: len(array) for name, array in arrays.items() if array.ndim == 3 and len(array) > 1}

    def _dynamics(self) -> Array:
        """A stack of matrices over the state and the acting inputs: one matrix, or one per stage."""
        return _side_by_side(self.A, self.B if self._B_older is None else self._acting_matrices())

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


def _identity(size: int) -> Array:
    """In a third of the time that `np.eye` takes."""
    identity = np.zeros((size, size))
    identity.ravel()[:: size + 1] = 1.0
    return identity


def _sampled_offset(continuous: LinearModel, dt: float) -> Array:
    """The integral of exp(A t) is found without the offset, whose size would spoil the scaling of the exponential."""
    integral = LinearModel.from_continuous(continuous.A, np.eye(continuous.n_states), dt=dt).B
    return (integral @ continuous.offset[..., None])[..., 0]


def _side_by_side(*matrices: Array) -> Array:
    """Join matrices, or stacks of them, into one stack."""
    if len(matrices) == 2 and matrices[0].shape[:-1] == matrices[1].shape[:-1]:
        joined = np.concatenate(matrices, axis=-1)
        return joined if joined.ndim == 3 else joined[None]
    stacks = [matrix if matrix.ndim == 3 else matrix[None] for matrix in matrices]
    count = max(map(len, stacks))
    if any(len(stack) < count for stack in stacks):
        shape = count, stacks[0].shape[1], sum(stack.shape[2] for stack in stacks)
        check_entries("the time-varying model", shape, MOST_WORKSPACE)
    return np.concatenate([stack if len(stack) == count else stack.repeat(count, axis=0) for stack in stacks], axis=2)
