"""Check a step's arguments, and load them into the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_arguments import as_reference, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve.control.disturbance_observer import Observer
from mpcsolve.control.input_history import InputHistory
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.formulation import NO_PARAMETERS

Load = Callable[[Array], bool]
_MANY_ROWS = 1_000_000  # so many may be a broadcast view, which is too large to copy


class Memory(NamedTuple):
    """What a step's problem depends on besides its arguments. None is the state after a reset."""

    inputs: Array | None = None  # those applied, newest first
    observer: Array | None = None
    second_estimate: Array | None = None  # the observer's, after steps that have raised


class Feed:
    """For a problem whose variables are the user's own, so that the references are its targets."""

    obstacle = ""  # why the last step's problem could not be posed, if so
    observer: Observer | None = None

    def __init__(self, augmentation: Augmentation, problem: StagewiseQP) -> None:
        self.history, self._problem, formulation = (
            InputHistory(augmentation.formulation),
            problem,
            augmentation.formulation,
        )
        self._n_states, model = formulation.model.n_states, formulation.model
        self._load_state, loads = self._loaders()
        sizes = {"x_ref": model.n_states, "u_ref": model.n_inputs, "y_ref": model.n_outputs, "p": model.n_params}
        self._x_ref, self._u_ref, self._y_ref, self._p = (
            _Reference(name, size, getattr(formulation, name), loads.get(name), formulation.horizon)
            for name, size in sizes.items()
        )
        self._has_extras = True

    def load(self, x: Any, x_ref: Any, u_ref: Any, y_ref: Any, p: Any, u_prev: Any) -> Any:
        try:  # the kernel takes a plain float vector as it is, and refuses anything else
            is_loaded = type(x) is np.ndarray and self._load_state(x)
        except TypeError:
            is_loaded = False
        if not is_loaded:
            self._load_state(as_vector("x", x, self._n_states))
        if x_ref is not None or self._x_ref.is_replaced:
            self._x_ref.load(x_ref)
        if u_ref is not None or self._u_ref.is_replaced:
            self._u_ref.load(u_ref)
        if y_ref is not None or p is not None or u_prev is not None or self._has_extras:
            self._has_extras = True
            if y_ref is not None or self._y_ref.is_replaced:
                self._y_ref.load(y_ref)
            if p is not None or self._p.is_replaced:
                self._p.load(p)
            self.history.assume(u_prev)
            self._has_extras = y_ref is not None or p is not None or u_prev is not None

    def broken_limits(self, tol: float, extent: float) -> list[Array] | None:
        """By how much each hard limit is passed at states that no input can change, if any is.

        `extent` is that of the solved problem, in its natural units. Zero is the strictest.
        """
        return None

    def memory(self) -> Memory:
        return Memory(self.history.applied())

    def remember(self, memory: Memory) -> None:
        self.history.restore(memory.inputs)

    def advance(self, u: Array) -> None:
        """Go on to the next sample with an input that is not that of a new plan."""
        self.history.push(u)

    def _loaders(self) -> tuple[Load, dict[str, Load]]:
        problem = self._problem
        return problem.load_state, {"x_ref": problem.load_state_target, "u_ref": problem.load_input_target}


class _Reference:
    """Loads a step's reference, and the default again once a step gives none. Without `load`, it only checks."""

    def __init__(self, name: str, size: int, default: Array | None, load: Load | None, horizon: int) -> None:
        self._name, self._size, self._horizon, self._vector = name, size, horizon, (size,)
        self._load: Load = load or (lambda rows: False)
        self._default, self.is_replaced = None if default is None else default[:horizon].ravel(), default is None
        if self._default is not None:
            self._load(self._default)

    def load(self, value: Any) -> None:
        if value is None:
            if self._default is None:
                raise ValueError(
                    f"p must be given, here or to the controller, because the model has n_params = {self._size}"
                )
            self._load(self._default)
            self.is_replaced = False
            return
        self.is_replaced = True
        if type(value) is np.ndarray:
            try:  # as for the state, the kernel refuses what is not made of plain floats
                if (shape := value.shape) == self._vector:
                    if self._load(value):
                        return
                elif shape[1:] == self._vector and 0 < shape[0] < _MANY_ROWS and self._load(value.ravel()):
                    return
            except TypeError:
                pass
        if not self._size:
            raise ValueError(NO_PARAMETERS)
        self._load(as_reference(self._name, value, self._size)[: self._horizon].ravel())
