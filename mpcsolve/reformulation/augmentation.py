"""The matrices and rows of the stage-wise problem, and the way back from its solution to the user's terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.row_blocks import RowBlock, RowTable
from mpcsolve.problems.stagewise_qp import StageData
from mpcsolve.reformulation.augmented_functions import AugmentedFunctions
from mpcsolve.reformulation.infinite_horizon import InfiniteHorizon
from mpcsolve.reformulation.layout import RUNNING, TERMINAL, UNCOUNTED, Layout
from mpcsolve.reformulation.limits import Limit


class Augmentation:
    """`stages` is the problem without its functions, references and disturbances. See `layout` for its signals.

    Under Qf="dare" there is an `infinite_horizon`, which is found for the `linearisation`: the matrices [A B] and C.
    For a scenario tree, `branches` has the augmentation of each model, with this one among them.
    """

    branches: Sequence["Augmentation"] = ()

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.formulation = formulation = layout.formulation
        model = formulation.model
        horizon = layout.horizon
        self._recent = [layout.recent_inputs(False), layout.recent_inputs(formulation.blocking.holds)]
        self.functions = AugmentedFunctions(layout)
        self._algebra = formulation.algebra
        nx = layout.n_plant
        if isinstance(model, LinearModel):
            self._plant = model._dynamics()
            self.C = model._output_matrices()
        else:
            stack = self._algebra.stack
            zeros = self._algebra.zeros
            self._plant = stack([zeros(nx, nx + layout.lag.n_acting * layout.n_inputs)])
            self.C = stack([(zeros if self.functions.output else self._algebra.eye)(model.n_outputs, nx)])
        self.infinite_horizon = None if formulation.Qf is not None else self._solve_dare()

        if layout.n_remembered or layout.n_predicted:
            dynamics, dynamics_at = layout.tabulate(horizon, self._dynamics_key, self._dynamics)
        else:
            dynamics, dynamics_at = self._plant, np.arange(horizon) % len(self._plant)
        hessians, hessian_at = layout.tabulate(horizon + 1, self._hessian_key, self._hessian)
        # Each block of the problem, with the limit that it belongs to and its first line among that limit's stages.
        self._owned: list[tuple[int, int, RowBlock]] = []
        setting = layout.n_remembered, layout.n_predicted, formulation.blocking, self.functions.parameters
        for index, limit in enumerate(formulation.limits):
            augmented = formulation.cache.get(index, limit.sources, partial(self._augment, limit), setting)
            self._owned += [(index, first, block) for first, block in augmented]
        offset = model.offset if layout.is_plain and isinstance(model, LinearModel) else 0.0
        blocks = [each[2] for each in self._owned] + self.functions.wide_residuals
        self.stages = StageData(
            dynamics, hessians, hessian_at, blocks, offset, dynamics_at, formulation.has_linear_costs
        )

    @property
    def Qf(self) -> Array:
        """The terminal weight as it stands in the user's cost, beside that of the last outputs."""
        if self.infinite_horizon is None:
            assert self.formulation.Qf is not None
            return self._algebra.dense_copy(self.formulation.Qf)
        C = np.pad(self.linearisation[1], ((0, 0), (0, len(self.infinite_horizon.P) - self.layout.n_plant)))
        return self.infinite_horizon.P - C.T @ self.formulation.Qy.last @ C

    def input_hessian(self, is_held: bool, entry: int = -1) -> Array:
        """Of the weights on the input and its rate, over a whole stage."""
        formulation = self.formulation
        R, R_delta = formulation.R.at(entry), formulation.R_delta.at(entry)
        recent = self._recent[is_held]
        nu = self.layout.n_inputs
        H = recent[:nu].T @ R @ recent[:nu]
        if is_held:  # any weight keeps the dummy at its target, and this one leaves the natural units as they are
            weights = (R + R_delta).diagonal()
            dummy = self._recent[False][:nu]
            H = H + dummy.T * np.where(weights > 0, weights, not formulation.is_linear) @ dummy
        elif formulation.weighs_rates:
            rate = recent[:nu] - recent[nu : 2 * nu]
            H = H + rate.T @ R_delta @ rate
        return H

    def state_weights(self, weighing: int, entry: int = -1) -> tuple[Array, Array]:
        """On a state and on its outputs, unless the `infinite_horizon` is what weighs it."""
        formulation = self.formulation
        share = float(weighing != UNCOUNTED)
        Q = formulation.Qf if weighing == TERMINAL and formulation.Qf is not None else formulation.Q.at(entry)
        return share * Q, share * (not self.functions.output) * formulation.Qy.at(entry)

    def terminal_signals(self) -> np.ndarray:
        """Those of a stage that the infinite horizon depends on. Rate bounds and held inputs are constraints."""
        layout = self.layout
        n_remembered = max(layout.lag.depth, self.formulation.weighs_rates)
        return np.r_[: layout.n_plant + n_remembered * layout.n_inputs, layout.n_states : layout.width]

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

    def _dynamics(self, key: tuple[bool, bool, int]) -> Array:
        is_held, is_frozen, entry = key
        is_frozen = is_frozen and isinstance(self.formulation.model, LinearModel)
        return self._stage_matrix(np.eye(*self._plant.shape[1:]) if is_frozen else self._plant[entry], is_held)

    def _stage_matrix(self, plant: Array, is_held: bool) -> Array:
        layout = self.layout
        recent = self._recent[is_held]
        nx = layout.n_plant
        return self._algebra.vstack([self._over_stage(plant, recent[layout.acting]), recent[: layout.n_states - nx]])

    def _over_stage(self, matrix: Array, inputs: Array) -> Array:
        """From a matrix over the plant's state and these inputs, to one over a whole stage."""
        nx = self.layout.n_plant
        return self._algebra.hstack([matrix[:, :nx], matrix[:, nx:] @ inputs[:, nx:]])

    def _hessian_key(self, j: int) -> tuple[int, int, bool | None, int]:
        formulation = self.formulation
        arrival, departure = self.layout.step(j - 1), self.layout.step(j)
        on_outputs = max(len(self.C), len(formulation.Qy.matrices)) * formulation.weighs_outputs
        entry = min(arrival.entry, max(len(formulation.Q.matrices), on_outputs) - 1) if j else 0
        input_entry = min(
            departure.input_entry, max(len(formulation.R.matrices), len(formulation.R_delta.matrices)) - 1
        )
        return arrival.weighing, entry, departure.is_held if j < self.layout.horizon else None, input_entry

    def _hessian(self, key: tuple[int, int, bool | None, int]) -> Array:
        weighing, entry, is_held, input_entry = key
        width = self.layout.width
        if self.infinite_horizon and weighing == TERMINAL:
            on_state = self.infinite_horizon.P
        else:
            on_state = self._with_outputs(*self.state_weights(weighing, entry), self.C[entry % len(self.C)])
        H = self._algebra.padded(on_state, width, width)
        return H if is_held is None else H + self.input_hessian(is_held, input_entry)

    def _with_outputs(self, Q: Array, Qy: Array, C: Array) -> Array:
        if not self._algebra.any(Qy):
            return Q
        weight = C.T @ Qy @ C
        return Q + (weight + weight.T) / 2

    def _solve_dare(self) -> InfiniteHorizon:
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
        return InfiniteHorizon(F[np.ix_(used[: -self.layout.n_inputs], used)], H[np.ix_(used, used)])

    def _augment(self, limit: Limit) -> list[tuple[int, RowBlock]]:
        """Each block comes with its first line among the limit's stages."""
        if not len(limit.rows.kept):
            return []
        first = limit.stages.start - self.layout.n_predicted if limit.stages.start else 0
        spans = ((piece, *span) for piece in limit.pieces for span in self._spans(limit, piece))
        return [(at.start - first, self._rows(piece, at, limit.is_rate, is_held)) for piece, at, is_held in spans if at]

    def _spans(self, limit: Limit, piece: RowBlock) -> list[tuple[range, bool]]:
        """The stages of a piece, split by whether its matrix has to read the held input."""
        stages = piece.stages
        if limit.stages.start:
            return [(self.layout.shifted(stages), False)]
        if piece.function:
            return [(stages, False)]
        # A block's first stage has the tightest bounds of all its stages.
        runs = (run for run in self.formulation.blocking.runs() if not (run[1] and limit.signals))
        return [(range(max(stages.start, run.start), min(stages.stop, run.stop)), is_held) for run, is_held in runs]

    def _rows(self, piece: RowBlock, stages: range, is_rate: bool, is_held: bool) -> RowBlock:
        recent = self._recent[is_held]
        nu = self.layout.n_inputs
        if piece.function:
            function = self.functions.augment(piece.function)
            return replace(piece, matrix=self._algebra.pattern(function), stages=stages, function=function)
        matrix = self._over_stage(piece.matrix, recent[:nu] - recent[nu : 2 * nu] if is_rate else recent[:nu])
        return replace(piece, matrix=matrix, stages=stages)
