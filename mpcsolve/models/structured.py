"""Linear plants with more structure than a chain of stages: uncertain ones, and networks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from mpcsolve._base.array_arguments import MOST_WORKSPACE, as_matrix, as_names, as_vector, check_entries
from mpcsolve._base.array_types import Array
from mpcsolve._base.ownership import Owned
from mpcsolve._base.scalar_arguments import as_count, as_positive
from mpcsolve._base.stored_formats import check_format
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.systems import is_system

Couplings = Mapping[tuple[int, int], ArrayLike] | None
_STATE_VERSION = 1
_MOST_SIGNALS = 10_000  # of a network: its matrices are assembled densely
_MOST_MODELS = 100_000


class StructuredModel(Owned):
    """`nominal` is the one `LinearModel` that stands for it, as in a simulation."""

    nominal: LinearModel
    _arguments: ClassVar[tuple[str, ...]]

    @property
    def n_states(self) -> int:
        """The length of the state x."""
        return self.nominal.n_states

    @property
    def n_inputs(self) -> int:
        """The length of the input u."""
        return self.nominal.n_inputs

    @property
    def dt(self) -> float | None:
        """The sample time in seconds, or None if the models have none."""
        return self.nominal.dt

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._arguments} | {"version": _STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("model", state["version"], _STATE_VERSION)
        type(self).__init__(self, **{name: state[name] for name in self._arguments})

    def _copy(self) -> "StructuredModel":
        return type(self)(**{name: getattr(self, name) for name in self._arguments})


class ScenarioTree(StructuredModel):
    """An uncertain plant: one of several linear models acts at each stage, with known probabilities.

    The controller minimises the expected cost, and holds the constraints in every scenario. Two scenarios share an
    input for as long as the same models have acted in both.

    Parameters
    ----------
    models : list of LinearModel, linear systems or pairs (A, B)
        The models that may act. They must agree in their sizes, `dt` and delay.
    probabilities : array_like of shape (n_models,)
        How likely each model is. They must be positive and sum to 1.
    robust_horizon : int, default=1
        The number of stages at which the tree branches. After those, the model that acted last stays. Time and memory
        grow exponentially with it, so one or two is usual.

    Attributes
    ----------
    nominal : LinearModel
        The most probable model. `simulate` runs on it unless it is given a plant.
    models, probabilities, robust_horizon
        Copies of the arguments, with the models as a tuple of `LinearModel`.

    Raises
    ------
    ValueError
        If a model is not linear, the models do not agree, or the probabilities are no distribution.

    Examples
    --------
    An actuator may be weak or strong. The input keeps the state below 1 in either case:

    >>> from mpcsolve import LinearModel, MPCController, ScenarioTree
    >>> tree = ScenarioTree([LinearModel(1, 0.5), LinearModel(1, 2)], [0.7, 0.3], robust_horizon=2)
    >>> tree.n_scenarios
    4
    >>> mpc = MPCController(10, Q=1, R=0.01, x_ref=2, x_max=1).fit(tree)
    >>> mpc.step(0.0).round(3)
    array([0.5])
    """

    _arguments = "models", "probabilities", "robust_horizon"

    def __init__(self, models: Sequence[Any], probabilities: ArrayLike, *, robust_horizon: int = 1) -> None:
        self.models = _as_linear_models("models", models, _MOST_MODELS)
        _check_alike("models", self.models, "n_states", "n_inputs", "n_outputs", "n_params", "dt", "delay")
        if len({model.C.shape for model in self.models}) > 1:
            raise ValueError("models must all have a time-varying C if one has, got both kinds")
        self.probabilities = shares = as_vector("probabilities", probabilities, len(self.models))
        if shares.min() <= 0 or abs(shares.sum() - 1) > 1e-6:
            raise ValueError(
                f"probabilities must be positive and sum to 1, got {shares} with a sum of {shares.sum():g}"
            )
        shares.flags.writeable = False
        self.robust_horizon = as_count("robust_horizon", robust_horizon)
        self.nominal = self.models[int(shares.argmax())]

    @property
    def n_scenarios(self) -> int:
        """The number of scenarios, ``len(models) ** robust_horizon``."""
        return len(self.models) ** self.robust_horizon

    def __repr__(self) -> str:
        return f"<ScenarioTree: {len(self.models)} models, robust_horizon={self.robust_horizon}>"


class NetworkModel(StructuredModel):
    """Linear subsystems with coupled dynamics: xᵢ⁺ = Aᵢxᵢ + Bᵢuᵢ + Σⱼ (Aᵢⱼ xⱼ + Bᵢⱼ uⱼ) + Eᵢpᵢ + offsetᵢ.

    The network's x, u, y and p are those of its subsystems, one after the other. A controller can exploit that few of
    them are coupled.

    Parameters
    ----------
    subsystems : list of LinearModel, linear systems or pairs (A, B)
        They must be time-invariant, and agree in `dt` and in a delay of whole samples. One may have no inputs.
    state_couplings : dict, default=None
        Maps (i, j) to Aᵢⱼ, the effect of the state of subsystem j on the next state of subsystem i.
    input_couplings : dict, default=None
        Maps (i, j) to Bᵢⱼ, the effect of the input of subsystem j on the next state of subsystem i.

    Attributes
    ----------
    nominal : LinearModel
        The whole network as one model.
    states, inputs : tuple of slice
        ``x[states[i]]`` and ``u[inputs[i]]`` belong to subsystem i.
    subsystems, state_couplings, input_couplings
        Copies of the arguments, with the subsystems as a tuple of `LinearModel`.

    Raises
    ------
    ValueError
        If the subsystems do not agree, a coupling has the wrong key or shape, or there are more than 10,000 states and
        inputs in all.

    Examples
    --------
    Three rooms in a row exchange heat through their walls:

    >>> from mpcsolve import LinearModel, NetworkModel
    >>> walls = {(0, 1): 0.04, (1, 0): 0.04, (1, 2): 0.04, (2, 1): 0.04}
    >>> building = NetworkModel([LinearModel(0.9, 0.5)] * 3, walls)
    >>> building.nominal.A
    array([[0.9 , 0.04, 0.  ],
           [0.04, 0.9 , 0.04],
           [0.  , 0.04, 0.9 ]])
    """

    _arguments = "subsystems", "state_couplings", "input_couplings"

    def __init__(
        self, subsystems: Sequence[Any], state_couplings: Couplings = None, input_couplings: Couplings = None
    ) -> None:
        self.subsystems = parts = _as_linear_models("subsystems", subsystems, _MOST_SIGNALS)
        _check_alike("subsystems", parts, "dt", "delay")
        for index, part in enumerate(parts):
            if (
                part._lag.fraction
                or len(part._disturbances()) > 1
                or any(np.ndim(each) > 2 for each in (part.A, part.B, part.C, part.offset[None]))
            ):
                raise ValueError(f"subsystems[{index}] must be time-invariant, with a delay of whole samples")
        self.states, self.inputs = (
            _slices([getattr(part, size) for part in parts]) for size in ("n_states", "n_inputs")
        )
        if (count := self.states[-1].stop + self.inputs[-1].stop) > _MOST_SIGNALS:
            raise ValueError(f"a network may have {_MOST_SIGNALS} states and inputs in all, got {count}")
        for name, size in ("C", "n_outputs"), ("E", "n_params"):
            check_entries(f"the network's {name}", (sum(getattr(part, size) for part in parts), self.states[-1].stop))
        A, B, C, E = (
            block_diag(*matrices)
            for matrices in zip(*((part.A, part.B, part.C, part._disturbances()[0]) for part in parts), strict=True)
        )
        self.state_couplings = _couple("state_couplings", state_couplings, A, self.states, self.states)
        self.input_couplings = _couple("input_couplings", input_couplings, B, self.states, self.inputs)
        names: dict[str, Any] = {
            kind: [f"{name}_{index}" for index, part in enumerate(parts) for name in getattr(part, kind)]
            for kind in ("state_names", "input_names", "output_names")
        }
        for kind, letter in zip(list(names), "xuy", strict=True):  # signals without names are simply numbered
            if all(getattr(part, kind) == as_names("", None, letter, len(getattr(part, kind))) for part in parts):
                del names[kind]
        offset = np.concatenate([part.offset for part in parts])
        first = parts[0]
        C = C if any(part._has_outputs for part in parts) else None
        self.nominal = LinearModel(
            A, B, C, E=E if E.size else None, offset=offset, dt=first.dt, delay=first.delay, **names
        )

    @classmethod
    def from_continuous(
        cls,
        subsystems: Sequence[Any],
        state_couplings: Couplings = None,
        input_couplings: Couplings = None,
        *,
        dt: float,
    ) -> "NetworkModel":
        """Sample a network whose matrices are those of ẋ.

        Each subsystem is sampled exactly, but with its neighbours' states held over the sample. That keeps it sparse.

        Parameters
        ----------
        subsystems : list of LinearModel or pairs (A, B)
            Their matrices are taken as those of ẋᵢ, so they must have no `dt` and no delay.
        state_couplings, input_couplings : dict, default=None
            Map (i, j) to the effect on ẋᵢ of the state, and of the input, of subsystem j.
        dt : float
            The sample time in seconds.

        Returns
        -------
        NetworkModel
            The network in discrete time.

        Raises
        ------
        ValueError
            If a subsystem has a `dt` or a delay, or for the constructor's reasons.
        """
        whole = cls(subsystems, state_couplings, input_couplings)
        dt = as_positive("dt", dt)
        if whole.dt or whole.nominal.delay:
            raise ValueError("subsystems must have no dt or delay here, because their matrices are those of ẋ")
        sampled, integrals = [], []
        for part in whole.subsystems:
            held = LinearModel.from_continuous(part.A, np.eye(part.n_states), dt=dt)
            names = {kind: getattr(part, kind) for kind in ("state_names", "input_names", "output_names")}
            E = None if part.E is None else held.B @ part.E
            C = part.C if part._has_outputs else None
            sampled.append(LinearModel(held.A, held.B @ part.B, C, E=E, offset=held.B @ part.offset, dt=dt, **names))
            integrals.append(held.B)
        couplings = whole.state_couplings, whole.input_couplings
        return cls(sampled, *({(i, j): integrals[i] @ matrix for (i, j), matrix in each.items()} for each in couplings))

    def __repr__(self) -> str:
        return f"<NetworkModel: {len(self.subsystems)} subsystems, {self.n_states} states, {self.n_inputs} inputs>"


def _as_linear_models(name: str, given: Any, most: int) -> tuple[LinearModel, ...]:
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(f"{name} must be a list of at least one LinearModel, got {given!r}")
    if len(given) > most:
        raise ValueError(f"{name} may list {most} models, got {len(given)}")
    models = []
    check_entries(f"the list of {name}", (2 * sum(map(_size_of_dynamics, given)),), MOST_WORKSPACE)
    for index, each in enumerate(given):
        each = each.nominal if isinstance(each, NetworkModel) else each
        try:
            if isinstance(each, LinearModel):
                models.append(each._copy())
            elif is_system(each):
                models.append(LinearModel.from_system(each))
            elif isinstance(each, tuple) and len(each) == 2:
                models.append(LinearModel(*each))
            else:
                raise ValueError(
                    f"it must be a LinearModel, a linear system or a pair (A, B), got {type(each).__name__}"
                )
        except ValueError as error:
            raise ValueError(f"{name}[{index}]: {error}") from None
    return tuple(models)


def _size_of_dynamics(model: Any) -> int:
    """The entries of A, as far as they are known without reading them."""
    A = model[0] if isinstance(model, tuple) and model else getattr(model, "A", None)
    return math.prod(getattr(A, "shape", ()))


def _check_alike(name: str, models: Sequence[LinearModel], *attributes: str) -> None:
    for attribute in attributes:
        first, *others = (getattr(model, attribute) for model in models)
        for index, value in enumerate(others, 1):
            if value != first:
                raise ValueError(
                    f"{name} must agree in {attribute}, got {first} in {name}[0] and {value} in {name}[{index}]"
                )


def _slices(sizes: list[int]) -> tuple[slice, ...]:
    ends = np.cumsum(sizes).tolist()
    return tuple(slice(end - size, end) for size, end in zip(sizes, ends, strict=True))


def _couple(
    name: str, given: Couplings, whole: Array, rows: Sequence[slice], columns: Sequence[slice]
) -> dict[tuple[int, int], Array]:
    """Add the couplings to the whole matrix, and return copies of them."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{name} must be a dict from pairs (i, j) to matrices, got {type(given).__name__}")
    couplings = {}
    for key, value in (given or {}).items():
        is_pair = isinstance(key, tuple) and len(key) == 2 and all(isinstance(each, int | np.integer) for each in key)
        if not is_pair or not 0 <= min(key) <= max(key) < len(rows):
            raise ValueError(f"{name} must have keys (i, j) from 0 to {len(rows) - 1}, got {key!r}")
        block = whole[rows[key[0]], columns[key[1]]]
        if not block.size:
            raise ValueError(f"{name}[{key[0]}, {key[1]}] must be left out, because subsystem {key[1]} has no inputs")
        couplings[int(key[0]), int(key[1])] = matrix = as_matrix(f"{name}[{key[0]}, {key[1]}]", value, *block.shape)
        matrix.flags.writeable = False
        block += matrix
    return couplings
