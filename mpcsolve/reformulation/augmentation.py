"""The matrices and rows of the stage-wise problem, and the way back from its solution to the user's terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers, at_entry
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.row_blocks import RowBlock, RowTable, with_matrices
from mpcsolve.problems.stagewise_qp import StageData
from mpcsolve.reformulation.augmented_functions import AugmentedFunctions
from mpcsolve.reformulation.build_cache import twin_of
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.infinite_horizon import InfiniteHorizon
from mpcsolve.reformulation.layout import RUNNING, TERMINAL, UNCOUNTED, Layout
from mpcsolve.reformulation.limits import Limit


class Augmentation:
    """`stages` is the problem without its functions, references and disturbances. See `layout` for its signals.

    Under Qf="dare" there is an `infinite_horizon`, which is found for the `linearisation`: the matrices [A B] and C.
    For a scenario tree, `branches` has the augmentation of each model, with this one among them.
    """

    branches: Sequence["Augmentation"] = ()
    has_new_weights = True  # or a new C under a weight, since the one that this was `revised` from

    def __init__(self, layout: Layout, before: "Augmentation | None" = None) -> None:
        """The rows keep room for all entries that they had `before`."""
        self.layout = layout
        self.formulation = formulation = layout.formulation
        self._algebra = formulation.algebra
        self._recent = [layout.recent_inputs(False), layout.recent_inputs(formulation.blocking.holds)]
        self._embeddings: dict[Any, Any] = {}
        self.functions = AugmentedFunctions(layout)
        horizon = layout.horizon
        self._read_model()
        self._hessian_table = layout.tabulate(horizon + 1, self._hessian_key, 2)
        is_augmented = layout.n_remembered or layout.n_predicted
        self._dynamics_table = layout.tabulate(horizon, self._dynamics_key, 1) if is_augmented else None
        dynamics_at = self._dynamics_table.at if self._dynamics_table else np.arange(horizon) % len(self._plant)
        self.infinite_horizon = None if formulation.Qf is not None else self._solve_dare()
        self._owned = self._augment_limits(before)
        self.stages = StageData(
            self._all_dynamics(),
            self._hessian_table.build(self._hessian),
            self._hessian_table.at,
            self._blocks(),
            self._offset(),
            dynamics_at,
            formulation.has_linear_costs,
        )

    def revised(self, formulation: Formulation) -> "Augmentation | None":
        """For a `revised` formulation, unless the structure differs. The `stages` share what has not changed."""
        old = self.formulation
        layout = self.layout.revised(formulation)
        if layout is None:
            return None
        new = twin_of(self)
        new.layout, new.formulation = layout, formulation
        dynamics, hessians, hessian_at, blocks, offset, dynamics_at, has_linear_costs = self.stages
        if formulation.limits is not old.limits:
            new._owned = new._augment_limits(self)
            blocks = new._blocks()
            if [each.structure for each in blocks] != [each.structure for each in self.stages.blocks]:
                return None
        new.has_new_weights = formulation.weights != old.weights or formulation.Qf is not old.Qf
        if has_new_model := formulation.model is not old.model:
            new._read_model()
            dynamics, offset = _unless_equal(new._all_dynamics(), dynamics), new._offset()
            new.has_new_weights |= formulation.weighs_outputs and formulation.limits is not old.limits
        if self.infinite_horizon and (new.has_new_weights or has_new_model):
            new.infinite_horizon = new._solve_dare(self.infinite_horizon)
        if new.has_new_weights or new.infinite_horizon is not self.infinite_horizon:
            hessians = _unless_equal(self._hessian_table.build(new._hessian), hessians)
        new.stages = StageData(dynamics, hessians, hessian_at, blocks, offset, dynamics_at, has_linear_costs)
        return new

    def _read_model(self) -> None:
        layout = self.layout
        model = self.formulation.model
        if isinstance(model, LinearModel):
            self._plant = model._dynamics()
            self.C = model._output_matrices()
        else:
            nx = layout.n_plant
            stack = self._algebra.stack
            zeros = self._algebra.zeros
            self._plant = stack([zeros(nx, nx + layout.lag.n_acting * layout.n_inputs)])
            self.C = stack([(zeros if self.functions.output else self._algebra.eye)(model.n_outputs, nx)])

    def _all_dynamics(self) -> Any:
        return self._dynamics_table.build(self._dynamics) if self._dynamics_table else self._plant

    def _offset(self) -> Array | float:
        model = self.formulation.model
        return model.offset if self.layout.is_plain and isinstance(model, LinearModel) else 0.0

    def _blocks(self) -> list[RowBlock]:
        return [each[2] for each in self._owned] + self.functions.wide_residuals

    def _augment_limits(self, before: "Augmentation | None") -> list[tuple[int, int, RowBlock]]:
        """Each block of the problem, with the limit that it belongs to and its first line among that limit's stages."""
        layout = self.layout
        formulation = self.formulation
        can_keep_room = formulation.is_linear and not formulation.structure and not self._algebra.is_sparse
        earlier = {each[:2]: each[2] for each in before._owned} if before and can_keep_room else {}

        def augment(index: int) -> list[tuple[int, int, RowBlock]]:
            return [
                (index, first, block.with_room_of(earlier[index, first]) if (index, first) in earlier else block)
                for first, block in self._augment(formulation.limits[index])
            ]

        setting = layout.n_remembered, layout.n_predicted, formulation.blocking, self.functions.parameters
        owned = []
        for index, limit in enumerate(formulation.limits):
            owned += formulation.cache.get(index, limit.sources, partial(augment, index), setting)
        return owned

    @property
    def Qf(self) -> Array:
        """The terminal weight as it stands in the user's cost, beside that of the last outputs."""
        if self.infinite_horizon is None:
            assert self.formulation.Qf is not None
            return self._algebra.dense_copy(self.formulation.Qf)
        C = np.pad(self.linearisation[1], ((0, 0), (0, len(self.infinite_horizon.P) - self.layout.n_plant)))
        return self.infinite_horizon.P - C.T @ self.formulation.Qy.last @ C

    def input_hessian(self, is_held: bool, entry: Any = -1) -> Array:
        """Of the weights on the input and its rate, over a whole stage. An array of entries may give a stack."""
        formulation = self.formulation
        R, R_delta = formulation.R.at(entry), formulation.R_delta.at(entry)
        recent = self._recent[is_held]
        nu = self.layout.n_inputs
        H = recent[:nu].T @ R @ recent[:nu]
        if is_held:  # any weight keeps the dummy at its target, and this one leaves the natural units as they are
            weights = self._algebra.diagonal(R + R_delta)[..., None, :]
            dummy = self._recent[False][:nu]
            H = H + dummy.T * weights @ dummy
        elif formulation.weighs_rates:
            rate = recent[:nu] - recent[nu : 2 * nu]
            H = H + rate.T @ R_delta @ rate
        return H

    def state_weights(self, weighing: int, entry: Any = -1) -> tuple[Array, Array]:
        """On a state and on its outputs, unless the `infinite_horizon` is what weighs it."""
        formulation = self.formulation
        share = float(weighing != UNCOUNTED)
        Q = formulation.Qf if weighing == TERMINAL and formulation.Qf is not None else formulation.Q.at(entry)
        return share * Q, share * (not self.functions.output) * formulation.Qy.at(entry)

    def terminal_signals(self) -> np.ndarray:
        """Those of a stage that the infinite horizon depends on. Rate bounds and held inputs are constraints."""
        layout = self.layout
        n_remembered = max(layout.lag.depth, self.formulation.weighs_rates)
        n_used = layout.n_plant + n_remembered * layout.n_inputs
        return np.concatenate([np.arange(n_used), np.arange(layout.n_states, layout.width)])

    def scatter(self, whole: Sequence[Array]) -> list[Array]:
        """From an array for each of the user's limits with a line for each of its stages, to one for each block."""
        parts = [whole[index][first : first + len(block.stages)] for index, first, block in self._owned]
        return parts + [np.zeros((len(block.stages), len(block.lower))) for block in self.functions.wide_residuals]

    def row_sources(self, places: Sequence[Integers], table: RowTable) -> Integers:
        """For each row of the problem, its entry in the arrays of the user's limits, or -1 if it is not the user's."""
        source = np.full(len(table.successor), -1)
        for number, (index, first, block) in enumerate(self._owned):
            source[table.numbers(number)] = places[index][first : first + len(block.stages), block.kept]
        return source

    def inputs_in_force(self, u: Array) -> Array:
        """The stages' inputs, with the held one in place of the dummies."""
        blocking = self.formulation.blocking
        return u[blocking.in_force()] if blocking.holds else u

    def _dynamics_key(self, j: int) -> tuple[bool, bool, int]:
        step = self.layout.step(j)
        return step.is_held, step.weighing == UNCOUNTED, step.entry % len(self._plant)

    def _dynamics(self, is_held: bool, is_frozen: bool, entry: Any) -> Array:
        is_frozen = is_frozen and isinstance(self.formulation.model, LinearModel)
        plant = np.eye(*self._plant.shape[1:]) if is_frozen else at_entry(self._plant, entry)
        return self._stage_matrix(plant, is_held)

    def _stage_matrix(self, plant: Array, is_held: bool) -> Array:
        layout = self.layout
        algebra = self._algebra
        if is_held not in self._embeddings:
            recent = self._recent[is_held]
            nx = layout.n_plant
            memory = algebra.vstack([algebra.zeros(nx, layout.width), recent[: layout.n_states - nx]])
            self._embeddings[is_held] = self._with_state(recent[layout.acting]), memory
        signals, memory = self._embeddings[is_held]
        return algebra.padded(plant @ signals, layout.n_states, layout.width) + memory

    def _with_state(self, inputs: Array) -> Array:
        """From the matrix that takes a stage's signals to some inputs, to one that gives the plant's state first."""
        return self._algebra.vstack([self._algebra.eye(self.layout.n_plant, self.layout.width), inputs])

    def _hessian_key(self, j: int) -> tuple[int, bool | None, int, int]:
        formulation = self.formulation
        arrival, departure = self.layout.step(j - 1), self.layout.step(j)
        on_outputs = max(len(self.C), len(formulation.Qy.matrices)) * formulation.weighs_outputs
        entry = min(arrival.entry, max(len(formulation.Q.matrices), on_outputs) - 1) if j else 0
        input_entry = min(
            departure.input_entry, max(len(formulation.R.matrices), len(formulation.R_delta.matrices)) - 1
        )
        return arrival.weighing, departure.is_held if j < self.layout.horizon else None, entry, input_entry

    def _hessian(self, weighing: int, is_held: bool | None, entry: Any, input_entry: Any) -> Array:
        width = self.layout.width
        if self.infinite_horizon and weighing == TERMINAL:
            on_state = self.infinite_horizon.P
        else:
            on_state = self._with_outputs(*self.state_weights(weighing, entry), at_entry(self.C, entry))
        H = self._algebra.padded(on_state, width, width)
        return H if is_held is None else H + self.input_hessian(is_held, input_entry)

    def _with_outputs(self, Q: Array, Qy: Array, C: Array) -> Array:
        if not (self.formulation.weighs_outputs and self._algebra.any(Qy)):
            return Q
        transpose = self._algebra.transpose
        weight = transpose(C) @ Qy @ C
        return Q + (weight + transpose(weight)) / 2

    def _solve_dare(self, before: InfiniteHorizon | None = None) -> InfiniteHorizon:
        formulation = self.formulation
        model = formulation.model
        nx = self.layout.n_plant
        if isinstance(model, LinearModel):
            self.linearisation = self._plant[-1], self.C[-1]
        else:
            x, u, p = (formulation.defaults[name][-1] for name in ("x_ref", "u_ref", "p"))
            C = model._linearised_output(x, p)[1] if formulation.weighs_outputs else np.zeros((model.n_outputs, nx))
            self.linearisation = model._linearised(x, u, p)[1], C
            if not all(np.isfinite(matrix).all() for matrix in self.linearisation):
                raise ValueError(
                    'Qf="dare" linearises the model at x_ref and u_ref, where its derivatives are not finite'
                )
        F = self._stage_matrix(self.linearisation[0], False)
        H = self.input_hessian(False)
        used = self.terminal_signals()
        H[:nx, :nx] = self._with_outputs(self.state_weights(RUNNING)[0], formulation.Qy.last, self.linearisation[1])
        if len(used) < len(H):
            F, H = F[np.ix_(used[: -self.layout.n_inputs], used)], H[np.ix_(used, used)]
        return (before and before.revised(F, H)) or InfiniteHorizon(F, H)

    def _augment(self, limit: Limit) -> list[tuple[int, RowBlock]]:
        """Each block comes with its first line among the limit's stages."""
        if not limit.has_room:
            return []
        shift = self.layout.n_predicted if limit.stages.start else 0
        blocks: list[tuple[int, RowBlock]] = []
        end = None
        for block in limit.blocks:
            for stages, is_held in self._spans(limit, block):
                rows = self._rows(block.within(stages, shift), limit.is_rate, is_held, continues=stages.start == end)
                blocks.append((stages.start - limit.stages.start, rows))
                end = stages.stop
        return blocks

    def _spans(self, limit: Limit, block: RowBlock) -> list[tuple[range, bool]]:
        """The stages of a block that the problem has, split by whether its matrix has to read the held input."""
        stages = block.stages
        if limit.stages.start:
            spans = [(range(max(stages.start, self.layout.n_predicted + 1), stages.stop), False)]
        elif block.function:
            spans = [(stages, False)]
        else:  # the first stage at which an input acts has the tightest bounds of all at which it is held
            runs = (run for run in self.formulation.blocking.runs() if not (run[1] and limit.signals))
            spans = [(range(max(stages.start, at.start), min(stages.stop, at.stop)), is_held) for at, is_held in runs]
        return [span for span in spans if span[0]]

    def _rows(self, block: RowBlock, is_rate: bool, is_held: bool, continues: bool) -> RowBlock:
        if block.function:
            function = self.functions.augment(block.function)
            return replace(block, matrix=self._algebra.pattern(function), function=function, continues=continues)
        if not self.layout.n_remembered:
            return replace(block, continues=True) if continues else block
        recent = self._recent[is_held]
        nu = self.layout.n_inputs
        signals = self._with_state(recent[:nu] - recent[nu : 2 * nu] if is_rate else recent[:nu])
        if block.stack is None:
            return replace(block, matrix=block.matrix @ signals, continues=continues)
        return with_matrices(replace(block, continues=continues), block.stack @ signals)[0]


def _unless_equal(new: Array, old: Array) -> Array:
    return old if new.tobytes() == old.tobytes() else new
