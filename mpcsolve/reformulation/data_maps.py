"""The linear maps from a row of references and disturbances to the vectors of a step; see `data_loading`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_arguments import square_root
from mpcsolve._base.array_types import Array, Integers, at_entry
from mpcsolve._base.lazy import cached_property
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.augmented_functions import Parameters
from mpcsolve.reformulation.layout import RUNNING, TERMINAL, UNCOUNTED, Step
from mpcsolve.reformulation.stage_table import StageTable

# A target may be this many times larger than the references, squared. The gradient makes up for what it then misses.
_CONDITION = 1e8


class DataMaps:
    """`pick` has the matrices that take each of the `Layout.columns` out of a row."""

    def __init__(self, augmentation: Augmentation) -> None:
        formulation = augmentation.formulation
        self._augmentation = augmentation
        self._layout = layout = augmentation.layout
        self._model = formulation.model
        self.columns = layout.columns
        self.size = layout.n_columns
        identity = np.eye(self.size)
        self.pick = {name: identity[columns] for name, columns in self.columns.items()}
        self._has_residuals = formulation.weighs_outputs and not augmentation.functions.output

    def follow(self, augmentation: Augmentation) -> None:
        """Take other numbers in the same structure."""
        self._augmentation = augmentation
        self._layout = augmentation.layout
        self._model = augmentation.formulation.model

    def of_steps(self) -> tuple[Array, NDArray[np.int64]]:
        """The distinct maps, transposed, and the place of each step's among them."""
        return self._table.build(lambda *step: self._of_step(Step(*step)).mT), self._table.at

    def write_steps(self, maps: Array, only: int | None = None) -> None:
        """Bring those maps up to date, or only the ones with this weighing."""
        for places, key in self._table.groups:
            if only in (None, (step := Step(*key)).weighing):
                maps[places] = self._of_step(step).mT

    def write_forcing(self, maps: Array) -> None:
        """Bring those maps up to date with the model's E and offset."""
        model = self._model
        layout = self._layout
        assert isinstance(model, LinearModel)
        places, entries = self._forced
        first = 3 * (layout.width - layout.n_plant + layout.n_states)
        e = maps[:, :, first : first + layout.n_plant]
        e[places, self.columns["one"].start] = -at_entry(model.offset.reshape(-1, model.n_states), entries)
        if model.n_params:
            e[places, self.columns["p"]] = -at_entry(model._disturbances(), entries).mT

    @cached_property
    def _table(self) -> StageTable:
        layout = self._layout

        def key_at(j: int) -> Step:
            step = layout.step(j)
            is_alike = step.weighing == TERMINAL and not layout.formulation.has_terminal_weight
            return step._replace(weighing=RUNNING) if is_alike else step

        return layout.tabulate(layout.horizon, key_at, 2)

    @cached_property
    def _forced(self) -> tuple[slice | Integers, Integers]:
        """The places of the maps whose next state is not frozen, and their entries of the model."""
        entries = np.full(self._table.groups[-1][0].stop, -1)
        for places, key in self._table.groups:
            if (step := Step(*key)).weighing != UNCOUNTED:
                entries[places] = step.entry
        is_forced = entries >= 0
        return slice(None) if is_forced.all() else np.flatnonzero(is_forced), entries[is_forced]

    def predictors(self) -> Array:
        """For the predicted samples of a linear model, transposed."""
        model = self._model
        layout = self._layout
        assert isinstance(model, LinearModel)
        F = model._dynamics()
        entries = np.arange(min(layout.n_predicted, layout.horizon) if layout.formulation.varies else 1)
        return _one_above_another(F[entries % len(F)].mT, self.forcing(entries).mT)

    def forcing(self, entry: Any) -> Array:
        """What is added to the next state of a linear model. An array of entries may give a stack."""
        model = self._model
        pick = self.pick
        assert isinstance(model, LinearModel)
        offset = at_entry(model.offset.reshape(-1, model.n_states, 1), entry)
        known = at_entry(model._disturbances(), entry) @ pick["p"] + offset * pick["one"]
        return known + pick["load"] if len(pick["load"]) else known

    def _of_step(self, step: Step) -> Array:
        """For several steps, each part is a stack only if it differs among them."""
        augmentation = self._augmentation
        layout = self._layout
        nx = layout.n_plant
        pick = self.pick
        point = np.concatenate([pick["x_ref"], *[pick["u_ref"]] * (layout.n_remembered + 1)])
        on_inputs = augmentation.input_hessian(step.is_held, step.input_entry)[..., nx:, :] @ point
        is_infinite = augmentation.infinite_horizon and step.weighing == TERMINAL
        if augmentation.infinite_horizon and is_infinite:
            H = augmentation.infinite_horizon.P
            is_open = layout.has_open_end
            rhs = self._terminal_gradient(step, point) if is_open else H @ point[: len(H)]
        else:
            Q, Qy = augmentation.state_weights(step.weighing, step.entry)
            H, rhs = Q, Q @ point[:nx]
            if is_open := self._has_residuals:
                C = at_entry(augmentation.C, step.entry)
                H, rhs = H + C.mT @ Qy @ C, rhs + C.mT @ Qy @ pick["y_ref"]
        count = H.shape[-1]
        target, gradient = point[:count], np.zeros((count, self.size))
        if is_open:
            target = target + _least_change(H, rhs - H @ target)
            gradient = H @ target - rhs
        residuals = [np.zeros(((nx + self._model.n_outputs) * self._has_residuals, self.size))]
        if self._has_residuals and not is_infinite:
            residuals = [square_root(Q) @ (target - point[:nx]), square_root(Qy) @ (C @ target - pick["y_ref"])]

        n_inputs = layout.width - nx  # the maps reach (w, u), and then the next (x, w)
        rest = np.zeros((layout.n_states - count, self.size))
        is_forced = isinstance(self._model, LinearModel) and step.weighing != UNCOUNTED
        e = -self.forcing(step.entry) if is_forced else np.zeros((nx, self.size))
        costs = self._linear_costs(step, n_inputs + layout.n_states)
        if len(costs):
            on_inputs, rhs = on_inputs - costs[:n_inputs], rhs - costs[n_inputs : n_inputs + count]
        return _one_above_another(
            *(point[nx:], target, point[count : layout.n_states]),
            *(on_inputs, rhs, rest),
            *(np.zeros((n_inputs, self.size)), gradient, rest),
            *(e, np.zeros((layout.n_states - nx, self.size))),
            *self._parameters(step),
            costs,
            *residuals,
        )

    def _linear_costs(self, step: Step, n_reached: int) -> Array:
        layout = self._layout
        nx = layout.n_plant
        costs = np.zeros((n_reached * layout.formulation.has_linear_costs, self.size))
        if len(self.pick["u_cost"]):
            costs[: layout.width - nx] = (
                layout.recent_inputs(step.is_held)[: layout.n_inputs, nx:].T @ self.pick["u_cost"]
            )
        if step.is_priced:
            costs[layout.width - nx : layout.width] = self.pick["x_cost"]
        return costs

    def _terminal_gradient(self, step: Step, point: Array) -> Array:
        augmentation = self._augmentation
        formulation = augmentation.formulation
        pick = self.pick
        nx = self._layout.n_plant
        assert augmentation.infinite_horizon
        b = augmentation.input_hessian(False) @ point
        b[:nx] = formulation.Q.last @ point[:nx]
        e = np.zeros((len(augmentation.infinite_horizon.P), self.size))
        e[:nx] = pick["drift"] if self._layout.needs_drift else self.forcing(step.entry)
        if formulation.weighs_outputs:
            wanted = pick["y_ref"] - pick["bias"] if self._layout.needs_drift else pick["y_ref"]
            b[:nx] += augmentation.linearisation[1].T @ formulation.Qy.last @ wanted
        return augmentation.infinite_horizon.linear_term(b[augmentation.terminal_signals()], e)

    def _parameters(self, step: Step) -> list[Array]:
        pick = self.pick
        one = pick["one"]
        lengths = self._augmentation.functions.parameters
        if not any(lengths):
            return []
        root = square_root(self._augmentation.formulation.Qy.at(step.entry)) if lengths.output_root else np.zeros(1)
        is_frozen = step.weighing == UNCOUNTED
        entries = root.reshape(*root.shape[:-2], -1, 1) * one
        parts = Parameters(pick["p"], pick["y_ref"], entries, pick["load"], step.is_held * one, is_frozen * one)
        return [part[..., :length, :] for part, length in zip(parts, lengths, strict=True)]


def _one_above_another(*parts: Array) -> Array:
    """Of matrices and stacks. The result is a stack if any part is."""
    count = max((part.shape[:-2] for part in parts), key=len)
    whole = np.empty((*count, sum(part.shape[-2] for part in parts), parts[0].shape[-1]))
    end = 0
    for part in parts:
        first, end = end, end + part.shape[-2]
        whole[..., first:end, :] = part
    return whole


def _least_change(H: Array, b: Array) -> Array:
    """The shortest t, with H's diagonal as the measure, that makes H t = b as far as H is well conditioned."""
    diagonal = H.diagonal(0, -2, -1)
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[..., None]
    if np.count_nonzero(H) == np.count_nonzero(diagonal):
        return (diagonal > 0)[..., None] * b / size**2
    values, vectors = np.linalg.eigh(H / size / size.mT)
    inverses = 1 / np.where(values * _CONDITION > values[..., -1:].clip(0), values, np.inf)
    return vectors * inverses[..., None, :] @ vectors.mT @ (b / size) / size
