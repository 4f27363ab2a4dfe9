"""The plant of a simulation: how it moves, and whose outputs are read from it."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.models.any_model import Model, nominal_of
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.models.systems import is_system
from mpcsolve.reformulation.formulation import Formulation

Dynamics = Callable[[Array, Array, Array], ArrayLike]


class Plant:
    """One of `models` acts at each sample. There are several for a `ScenarioTree`, and a function has none.

    `acted[k]` is the number of the one that led to state k. A model has its own delay, which at first holds the `past`
    inputs, newest first.
    """

    def __init__(self, given: Any, formulation: Formulation, past: Array, rng: np.random.Generator | None) -> None:
        self._rng = rng
        self.models: list[Model] = []
        self.acted = [0]
        if isinstance(given, ScenarioTree):
            self.models = [_as_model(each, formulation) for each in given.models]
            self._probabilities = given.probabilities / given.probabilities.sum()
            self.acted = [int(self._probabilities.argmax())]
        elif is_system(given) or not callable(given):
            self.models = [_as_model(nominal_of(given), formulation)]
        self._dynamics = [_dynamics_of(each, past) for each in self.models] or [lambda x, u, p: given(x, u)]
        self._is_given = given is not None

    def advance(self, x: Array, u: Array, p: Array) -> ArrayLike:
        chosen = 0 if self._rng is None else int(self._rng.choice(len(self.models), p=self._probabilities))
        self.acted.append(chosen)
        if len(self.models) > 1 and self.models[0].delay:  # each must see the delayed inputs
            return [dynamics(x, u, p) for dynamics in self._dynamics][chosen]
        return self._dynamics[chosen](x, u, p)

    @property
    def has_outputs(self) -> bool:
        return self._is_given and any(map(has_outputs, self.models))

    def has_outputs_of(self, model: Model, other: Model | None) -> bool:
        """Whether its outputs are the true values of those of `model`.

        A controller and its estimator may have different outputs. The plant's are not those of the one if they read
        the same states as those of the `other` only.
        """
        if not self.has_outputs or self.models[0].n_outputs != model.n_outputs:
            return False
        own = _states_read(self.models[0])
        return other is None or np.array_equal(own, _states_read(model)) or not np.array_equal(own, _states_read(other))

    def outputs(self, x: Array, u: Array, p: Array) -> Array:
        """For each of its states so far."""
        y = np.empty((len(x), self.models[0].n_outputs))
        for number in set(self.acted):
            model = self.models[number]
            rows = np.equal(self.acted, number)
            y[rows] = model._outputs(x[rows], u[rows], p[rows, : model.n_params])
        return y

    def measure(self, k: int, x: Array, u: Array, p: Array) -> Array:
        """What sensors read at its newest state, which is that of sample k. The input u is still acting."""
        model = self.models[self.acted[-1]]
        if isinstance(model, LinearModel):
            matrices = model._output_matrices()
            return matrices[min(k, len(matrices) - 1)] @ x
        return model._outputs(x[None], u[None], p[None, : model.n_params])[0]


def check_alike(name: str, other: Model, formulation: Formulation) -> None:
    """Whether this model can run in one loop with the controller."""
    model = formulation.model
    dt = formulation.sample_time
    is_same_rate = not (other.dt and model.dt) or math.isclose(other.dt, dt)
    if (other.n_states, other.n_inputs) != (model.n_states, model.n_inputs) or not is_same_rate:
        sampling = "" if dt == (model.dt or 1.0) else f", whose sample_time of {dt:g} stands for its dt"
        raise ValueError(f"{name} must have the sizes and the dt of the controller's {model}{sampling}, got {other}")
    if other.n_params not in (0, model.n_params):
        raise ValueError(f"{name} must have no parameters or the controller's {model.n_params}, got {other.n_params}")


def has_outputs(model: Model) -> bool:
    """Whether it was given any."""
    return model._has_outputs if isinstance(model, LinearModel) else model.output is not None


def states_shown(model: Model) -> NDArray[np.int64]:
    """For each output the state that it is, or -1."""
    if isinstance(model, LinearModel):
        C = model._output_matrices()[0]
        is_state = (np.count_nonzero(C, axis=1) == 1) & (C.max(axis=1) == 1)
        return np.where(is_state, C.argmax(axis=1), -1)
    if model.output is None:
        return np.arange(model.n_states)
    nodes = (model.output.nodes[index] for index in model.output.outputs)
    return np.array([node[1] if node[0] == "input" and node[1] < model.n_states else -1 for node in nodes], np.int64)


def _states_read(model: Model) -> NDArray[np.bool_]:
    if isinstance(model, LinearModel):
        return (model._output_matrices() != 0).any(axis=0)
    if model.output is None:
        return np.eye(model.n_states, dtype=bool)
    return model.output.sparsity[:, : model.n_states].toarray() != 0


def _as_model(plant: Any, formulation: Formulation) -> Model:
    model = formulation.model
    dt = formulation.sample_time
    if plant is None:
        return model._copy(dt) if isinstance(model, NonlinearModel) else model
    if is_system(plant):
        plant = LinearModel.from_system(plant, dt=None if plant.dt or not model.dt else dt)
    if not isinstance(plant, Model):
        raise ValueError(
            f"plant must be a LinearModel, a NonlinearModel or a function of (x, u), got {type(plant).__name__}"
        )
    check_alike("plant", plant, formulation)
    return plant._copy()  # which follows any attribute that has been replaced


def _dynamics_of(model: Model, past: Array) -> Dynamics:
    lag = model._lag
    n_params = model.n_params
    sent = deque(past[: lag.depth + 1], maxlen=lag.depth + 1)
    step = model._present_step() if isinstance(model, LinearModel) else np.zeros(0)

    def advance(x: Array, u: Array, p: Array) -> Array:
        sent.appendleft(u)
        acting = [sent[min(age, len(sent) - 1)] for age in range(lag.whole, lag.depth + 1)]
        if isinstance(model, NonlinearModel):
            return model._follow(x, np.concatenate(acting), p[:n_params])
        return step @ np.concatenate([x, *acting, p[:n_params], [1.0]])

    return advance
