"""The shape of the stage-wise problem that a formulation becomes.

Rates, held inputs and a fraction of delay need the input before, so a stage's state is (x, w), where w remembers it.
Whole samples of delay need no memory: the inputs in the delay line decide the states up to x_d, so those are predicted,
and stage j holds xⱼ₊d with uⱼ (Soudbakhsh and Annaswamy, section III). Only a term that joins xₖ to uₖ cannot be
shifted so, and makes w remember the whole delay line. So does a scenario tree, whose states cannot be predicted, and a
problem with sparse matrices, in which remembering costs little.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.reformulation.build_cache import twin_of
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.stage_table import Key, StageTable

# How the state at the end of a step is weighed. Past the user's horizon it costs nothing and stays where it is.
UNCOUNTED, RUNNING, TERMINAL = range(3)
# A residual that reads more signals than this is kept out of a sparse Hessian.
WIDE = 32


class Step(NamedTuple):
    """What sets the step from one stage to the next apart from the others."""

    is_held: bool  # the input before goes on acting, and the stage's own input is a dummy
    weighing: int
    is_priced: bool  # whether the next state has a linear cost, which none has past the user's horizon
    entry: Any  # of a time-varying model, and of the weights on the next state. For several steps, an array.
    input_entry: Any  # of the weights on the input


class Layout:
    """Sizes alone, so that it can be made for a problem of any size."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        model = formulation.model
        self.horizon = formulation.horizon
        self._shape = _shape_of(formulation)
        can_predict = not isinstance(formulation.structure, ScenarioTree) and not formulation.algebra.is_sparse
        self.n_predicted = (
            model._lag.whole if model.delay and can_predict and not _joins_state_and_input(formulation) else 0
        )
        self.lag = model._lag._replace(whole=model._lag.whole - self.n_predicted)
        needs_previous = formulation.weighs_rates or len(formulation.rates.kept) or formulation.blocking.holds
        self.n_remembered = max(self.lag.depth, int(bool(needs_previous)))
        self.n_plant, self.n_inputs = model.n_states, model.n_inputs
        self.n_states = self.n_plant + self.n_remembered * self.n_inputs
        self.width = self.n_states + self.n_inputs
        # The last stage whose state has a cost. The infinite horizon counts those past the user's horizon too.
        self.last = self.horizon - (0 if formulation.Qf is None else self.n_predicted)
        # With Q and R alone the references name a point, about which the terminal weight counts. Outputs and rates
        # leave a part of it open, and a delay its time. The terminal cost is then the whole cost-to-go, unless the
        # references have been made a steady state.
        is_open = formulation.weighs_outputs or formulation.weighs_rates or model._lag.depth
        self.has_open_end = bool(formulation.Qf is None and is_open and not formulation.observer_gain)
        self.needs_drift = self.has_open_end and isinstance(model, NonlinearModel)
        # The columns of the step data. "load" is the disturbance estimate of offset-free tracking.
        sizes = formulation.sizes | {"one": 1, "load": self.n_plant * bool(formulation.observer_gain)}
        sizes["y_ref"] *= formulation.weighs_outputs
        sizes |= {"drift": self.n_plant * self.needs_drift, "bias": sizes["y_ref"] * self.needs_drift}
        edges = [0, *accumulate(sizes.values())]
        self.columns = dict(zip(sizes, map(slice, edges, edges[1:]), strict=True))
        self.n_columns = edges[-1]
        # Whether the stages are the user's own, and a row of the data is just their targets, linear costs and the one.
        n_plain = self.width + sizes["x_cost"] + sizes["u_cost"] + 1
        self.is_plain = not self.n_predicted and not self.n_remembered and self.n_columns == n_plain

    def revised(self, formulation: Formulation) -> "Layout | None":
        """For a `revised` formulation, unless that has another shape."""
        old = self.formulation
        if formulation.cache is not old.cache:
            if _shape_of(formulation) != self._shape:
                return None
            if old.model.delay and _joins_state_and_input(formulation) != _joins_state_and_input(old):
                return None
        revised = twin_of(self)
        revised.formulation = formulation
        return revised

    def memory_needed(self) -> float:
        """The bytes of the reformulation's own tables and matrices."""
        n_distinct = min(self.horizon, 2 * self.formulation.n_entries + 4)
        limits = (each for each in self.formulation.limits if each.has_room)
        n_limits = sum((each.stages.stop - each.stages.start) * len(each.rows.lower) for each in limits)
        matrices = n_distinct * 5 * self.width**2 + 8 * n_limits
        if self.is_plain:
            return 8.0 * (matrices + self.horizon * self.n_columns)
        model = self.formulation.model
        row = max(self.n_columns, 3 * self.n_plant + self.n_inputs + 2 * model.n_outputs + model.n_params + 4)
        return 8.0 * (matrices + row * (6 * self.horizon + 4 * self.n_predicted + 24 * n_distinct * self.width))

    def count_entries(self) -> int:
        """At most how many a stage's matrices have, if they are sparse."""
        formulation = self.formulation
        model = formulation.model
        assert isinstance(model, NonlinearModel)
        stagewise = formulation.Q, formulation.R, formulation.Qy, *[formulation.R_delta] * 4
        weights: Any = formulation.Qf, *(each.pattern for each in stagewise)
        count = 2 * self.width + model._step.sparsity.nnz + sum(weight.nnz for weight in weights if weight is not None)
        count += sum(max(len(piece.entries[0]) for piece in limit.blocks) for limit in formulation.limits)
        for term in formulation.terms:
            lengths = np.diff(term.function.sparsity.indptr)
            count += int(lengths.sum()) * (min(lengths.max(), WIDE) if term.is_squared else 2)
        return int(count) + (WIDE * model.output.sparsity.nnz if model.output and formulation.weighs_outputs else 0)

    def step(self, j: int) -> Step:
        """The step from stage j. Before the first stage nothing counts: its state is not the controller's doing."""
        weighing = RUNNING if 0 < j + 1 < self.last else TERMINAL if j + 1 == self.last else UNCOUNTED
        formulation = self.formulation
        last = formulation.n_entries - 1
        entry, input_entry = min(max(j + self.n_predicted, 0), last), min(max(j, 0), last)
        is_priced = formulation.sizes["x_cost"] > 0 and j + self.n_predicted < self.horizon
        return Step(formulation.blocking.is_held(j), weighing, is_priced, entry, input_entry)

    def tabulate(self, count: int, key_at: Callable[[int], Key], n_entries: int) -> StageTable:
        """For so many stages, whose keys end with `n_entries` entries of stacks."""
        formulation = self.formulation
        marks = [stages.start for stages, _ in formulation.blocking.runs()]
        marks += self.last, self.horizon - self.n_predicted, self.horizon
        changes = {mark + near for mark in marks for near in (-1, 0, 1)}.union(range(formulation.n_entries + 1))
        edges = sorted(j for j in changes if 0 <= j < count)
        lengths = [end - first for first, end in zip(edges, [*edges[1:], count], strict=True)]
        return StageTable([key_at(j) for j in edges], lengths, n_entries, formulation.algebra.is_sparse)

    def recent_inputs(self, is_held: bool) -> Array:
        """The matrix that takes a stage's (x, w, u) to (uⱼ, uⱼ₋₁, …), the input in force and those remembered."""
        algebra = self.formulation.algebra
        nx = self.n_plant
        in_force = algebra.eye(self.n_inputs, self.width, nx if is_held else self.n_states)
        return algebra.vstack([in_force, algebra.eye(self.n_states - nx, self.width, nx)])

    @property
    def acting(self) -> slice:
        """The acting inputs among the recent ones."""
        return slice(self.lag.whole * self.n_inputs, (self.lag.depth + 1) * self.n_inputs)

    def shifted(self, stages: range) -> range:
        """Where the user's states of these stages are, unless they are predicted. The inputs keep their stages."""
        return (
            range(max(stages.start - self.n_predicted, 1), stages.stop - self.n_predicted) if stages.start else stages
        )


def _shape_of(formulation: Formulation) -> tuple[Any, ...]:
    """What a layout takes from the parameters that can be revised."""
    return (
        [len(weight.matrices) for weight in formulation.weights],
        [(limit.stages, len(limit.rows.lower), limit.has_room, limit.is_cost) for limit in formulation.limits],
        (formulation.weighs_outputs, formulation.weighs_rates, formulation.Qf is None, formulation.has_terminal_weight),
        (formulation.sizes, formulation.is_linear),
    )


def _joins_state_and_input(formulation: Formulation) -> bool:
    """The parameters go with the states, so a function of u and p joins them too."""
    nx, nu = formulation.model.n_states, formulation.model.n_inputs
    on_inputs = [rows for limit in formulation.limits if limit.stages.start == 0 for rows in limit.blocks]
    patterns = [(rows.function.sparsity.toarray() if rows.function else rows.matrix)[rows.kept] for rows in on_inputs]
    patterns += [term.function.sparsity.toarray() for term in formulation.terms if term.stages.start == 0]
    return any(pattern[:, :nx].any() or pattern[:, nx + nu :].any() for pattern in patterns)
