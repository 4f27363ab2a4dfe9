"""Bounds and constraints, in the user's signals and stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_array, as_penalties
from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.stage_arguments import as_stage_limits
from mpcsolve.models.algebra import Algebra
from mpcsolve.models.any_model import Model
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.row_blocks import RowBlock, widest, with_matrices
from mpcsolve.reformulation.build_cache import BuildCache

# The first limits of every controller, in this order. Its constraints follow.
BOUNDS = INPUTS, RATES, STATES, OUTPUTS = range(4)
# The arguments of a step that are bounds, each with its limit and its side.
BOUND_SIDES = {
    f"{name}_{end}": (index, side)
    for index, name in zip(BOUNDS, ("u", "du", "x", "y"), strict=True)
    for side, end in enumerate(("min", "max"))
}
_TERMS = "constraints", "costs"
_SOFT = "x_min", "x_max", "y_min", "y_max", "soft", "soft_l1"  # what the penalties depend on


@dataclass(frozen=True)
class Limit:
    """Rows over (x, u), or over (x, u − u⁻) if it `is_rate`. The `blocks` are the same rows at successive stages.

    A bound has the `signals` that it bounds, and its `name` is the start of its arguments' names.
    `given` has the rows of the constructor's lower and upper limits. Those of a step are in the `LimitData`.
    """

    name: str
    blocks: Sequence[RowBlock]
    given: Array
    sources: tuple[str, ...]  # the parameters that it is made from
    signals: Sequence[str] = ()
    is_rate: bool = False
    is_cost: bool = False  # an l1 cost
    is_terminal: bool = False  # set for such a cost only

    @cached_property
    def pieces(self) -> list[RowBlock]:
        """The blocks, split so that each has one matrix."""
        return [piece for block in self.blocks for piece in block.pieces]

    @cached_property
    def rows(self) -> RowBlock:
        """The first of the `pieces`."""
        block = self.blocks[0]
        return block if block.stack is None else block.within(block.stages[:1])

    @cached_property
    def stages(self) -> range:
        return range(self.blocks[0].stages.start, self.blocks[-1].stages.stop)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.stages), len(self.rows.lower)

    @property
    def has_room(self) -> bool:
        """Whether the problem has any row for it."""
        return len(self.rows.kept) > 0

    @property
    def side_names(self) -> tuple[str, str]:
        """Of the constructor's arguments."""
        return (
            (f"{self.name}_min", f"{self.name}_max")
            if self.sources[0] not in _TERMS
            else (f"{self.name}.lower", f"{self.name}.upper")
        )

    def penalty(self, excess: Array) -> Array:
        """The cost of the soft rows, for each line of `excess`."""
        return 0.5 * excess**2 @ self.rows.soft + np.abs(excess) @ self._linear_penalty

    def multipliers(self, excess: Array) -> Array:
        """The gradient of that cost."""
        return excess * self.rows.soft + np.sign(excess) * self._linear_penalty

    @property
    def _linear_penalty(self) -> Array:
        return np.where(np.isinf(self.rows.soft_l1), 0.0, self.rows.soft_l1)


def excess(values: Array, limits: Array) -> Array:
    """How far the values are above the upper limits, or as a negative number below the lower ones."""
    return values - values.clip(*limits)


def bounds_of(
    params: Mapping[str, Any], model: Model, horizon: int, stride: float, cache: BuildCache, algebra: Algebra
) -> list[Limit]:
    """The limits that `BOUNDS` lists. A stage lasts `stride` samples."""
    nx, nu = model.n_states, model.n_inputs
    early, late = range(horizon), range(1, horizon + 1)

    def limits(name: str, size: int, stages: range) -> Array:
        names = f"{name}_min", f"{name}_max"
        return cache.get(names, names, lambda: as_stage_limits(names, params[names[0]], params[names[1]], size, stages))

    def on_inputs(name: str, stretch: float) -> Limit:
        given = limits(name, nu, early)
        rows = RowBlock(algebra.eye(nu, nx + nu, nx), early, *widest(given), *as_penalties("", None, None, nu))
        pieces = [rows]
        if stretch != 1 and horizon > 1:  # u₀ follows the last input by one sample, and uₖ its own by a stage
            later = replace(rows, stages=early[1:], lower=stretch * rows.lower, upper=stretch * rows.upper)
            pieces = [replace(rows, stages=early[:1]), later]
        return Limit(name, pieces, given, (f"{name}_min", f"{name}_max"), model.input_names, is_rate=name == "du")

    def on_states() -> Limit:
        rows = RowBlock(algebra.eye(nx, nx + nu), late, *widest(x), *penalties[0])
        return Limit("x", [rows], x, _SOFT, model.state_names)

    def on_outputs() -> Limit:
        rows = RowBlock(algebra.zeros(model.n_outputs, nx + nu), late, *widest(y), *penalties[1])
        pieces = _on_outputs(rows, model, algebra) if len(rows.kept) else [rows]
        return Limit("y", pieces, y, (*_SOFT, "model"), model.output_names)

    x, y = limits("x", nx, late), limits("y", model.n_outputs, late)
    penalties = cache.get("penalties", _SOFT, lambda: _penalties(params, x, y))
    return [
        cache.get("u", ("u_min", "u_max"), lambda: on_inputs("u", 1.0)),
        cache.get("du", ("du_min", "du_max"), lambda: on_inputs("du", stride)),
        cache.get("x", _SOFT, on_states),
        cache.get("y", (*_SOFT, "model"), on_outputs),
    ]


def _penalties(params: Mapping[str, Any], *limits: Array) -> list[tuple[Array, Array]]:
    """`soft` and `soft_l1` for the states and for the outputs. A vector of them is for whichever has bounds."""
    given = {name: params[name] for name in ("soft", "soft_l1")}
    if all(value is None for value in given.values()):
        return [as_penalties("", None, None, each.shape[2]) for each in limits]
    lengths = {name: array.size for name in given if (array := as_array(name, given[name], missing=0.0)).ndim}
    sizes = [each.shape[2] for each in limits]
    is_bounded = [bool(np.isfinite(each).any()) for each in limits]
    if all(is_bounded) and sizes[0] != sizes[1] and lengths:
        raise ValueError(
            f"{min(lengths)} must be one number when {sizes[0]} states and {sizes[1]} outputs both have bounds, got a "
            "vector. For a penalty per signal, write one of the two as a LinearConstraint."
        )
    is_meant = is_bounded if any(is_bounded) else [sizes[1] not in lengths.values(), sizes[1] in lengths.values()]
    return [
        as_penalties("", given["soft"], given["soft_l1"], size) if meant else as_penalties("", None, None, size)
        for size, meant in zip(sizes, is_meant, strict=True)
    ]


def _on_outputs(rows: RowBlock, model: Model, algebra: Algebra) -> list[RowBlock]:
    if isinstance(model, NonlinearModel):
        matrix = algebra.pattern(model.output) if model.output else algebra.eye(*rows.matrix.shape)
        return [replace(rows, matrix=matrix, function=model.output)]
    return with_matrices(rows, algebra.padded(model._output_matrices(), *rows.matrix.shape))
