"""The limits of a step, for each stage and in the user's terms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.stage_arguments import as_limit_rows, at_stage, check_order
from mpcsolve.kernels.mpc.limit_loading import CROSSED, Bound, Limits, Revisions, settle_limits, write_bound
from mpcsolve.kernels.runtime.python_objects import TYPES
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limit_layout import LimitLayout
from mpcsolve.reformulation.limits import BOUNDS, INPUTS, RATES, Limit
from mpcsolve.reformulation.named_limits import as_mapping, as_pair, number_of, side_names

_NONE = -math.inf, math.inf


class Writer(NamedTuple):
    """Of one of a step's arguments. If `take` returns False, `convert` writes the value or says what is wrong with it.

    That also takes None, for the constructor's value.
    """

    take: Callable[[Any], bool]
    convert: Callable[[Any], object]


class LimitData:
    """`values` has all lower limits in one line, and all upper ones in another. A plan keeps a copy of them.

    They are the constructor's until a step writes others. `settle` must follow the writing.
    """

    def __init__(self, formulation: Formulation, revisions: Revisions) -> None:
        self._limits = limits = formulation.limits
        self._constraints = range(len(BOUNDS), len(BOUNDS) + formulation.n_constraints)
        self._revisions = revisions
        self.layout = layout = LimitLayout(formulation)
        self.values = np.empty((2, layout.edges[-1]))
        for index in range(len(limits)):
            self._write_given(index)
        is_held = formulation.blocking.in_force() != np.arange(formulation.horizon) if layout.holds else ()
        self.struct = Limits(
            revisions=revisions,
            values=self.values,
            n_given=layout.edges[len(limits)],
            inputs=self.of(INPUTS),
            rates=self.of(RATES),
            block_inputs=self.of(len(limits)),
            stage_rates=self.of(len(limits) + 1),
            is_held=np.array(is_held, np.int64),
            stride=1 / formulation.stages_per_sample,
        )
        self.settle = settle_limits.bind(self.struct)
        self._writers: dict[tuple[int, int], Writer] = {}
        self._named: dict[Any, tuple[Writer, Writer]] = {}  # the constraints whose limits may not be the constructor's
        write_bound.bind()  # so that no step compiles
        if self.settle():
            self._refuse_contradiction()

    def of(self, index: int) -> Array:
        return self.layout.of(index, self.values)

    def follow(self, formulation: Formulation) -> None:
        """Take other limits of the same structure, while no step's are in force."""
        before, self._limits = self._limits, formulation.limits
        for index, limit in enumerate(self._limits):
            if limit is not before[index]:
                self._write_given(index)
                self._revisions.limits += 1
                for side in range(2):
                    self._writers.pop((index, side), None)
        if self.settle():
            self._refuse_contradiction()

    def _write_given(self, index: int) -> None:
        values, given = self.of(index), self._limits[index].given
        count = min(values.shape[1], given.shape[1])
        values[:, :count] = given[:, :count]
        values[:, count:] = given[:, -1:]

    def writer(self, index: int, side: int) -> Writer:
        """Of one side of a limit."""
        if (index, side) not in self._writers:
            limit = self._limits[index]
            name = limit.side_names[side] if index in BOUNDS else side_names(limit.name)[side]
            room = np.isfinite(limit.given[side]).any(axis=0).astype(np.int64)
            table = self.of(index)[side]
            take = write_bound.bind(
                Bound(known=TYPES, revisions=self._revisions, table=table, has_room=room, none=_NONE[side])
            )
            self._writers[index, side] = Writer(take, partial(_write_converted, take, name, limit, side))
        return self._writers[index, side]

    def write_named(self, limits: Any) -> bool:
        """Take a step's `limits`."""
        if type(limits) is not dict:
            limits = as_mapping(limits)
        named = self._named
        for name, pair in limits.items():
            on_lower, on_upper = named.get(name) or self._enlist(name)
            lower, upper = pair if type(pair) is tuple and len(pair) == 2 else as_pair(name, pair)
            if not on_lower.take(lower):
                on_lower.convert(lower)
            if not on_upper.take(upper):
                on_upper.convert(upper)
        if len(named) > len(limits):
            for name in named.keys() - limits.keys():
                for writer in named[name]:
                    writer.convert(None)
                del named[name]
        return True

    def contradiction(self, finding: int) -> list[Array]:
        """After `settle` has found a flaw: refuse crossed limits, or say which ones a held input cannot meet.

        The result has the weights of `conflict_report.describe`.
        """
        for index, limit in enumerate(self._limits if finding == CROSSED else ()):
            names = limit.side_names if index in BOUNDS else side_names(limit.name)
            check_order(names, self.of(index), limit.stages)
        weights = [np.zeros(limit.shape) for limit in self._limits]
        lower, upper = self.layout.input_bounds(self.values)
        if (is_crossed := lower > upper).any():
            stage, signal = np.argwhere(is_crossed)[-1]
            for side, sign in enumerate((-1.0, 1.0)):
                weights[INPUTS][self.layout.tightest(side, stage, signal, self.values), signal] = sign
        else:
            lower, upper = self.of(RATES)
            weights[RATES][:] = self.struct.is_held[:, None] * ((upper < 0).astype(float) - (lower > 0))
        return weights

    def _enlist(self, name: Any) -> tuple[Writer, Writer]:
        number = self._constraints[number_of(name, [self._limits[index].name for index in self._constraints])]
        self._named[name] = writers = self.writer(number, 0), self.writer(number, 1)
        return writers

    def _refuse_contradiction(self) -> None:
        on_inputs, on_rates, *_ = self.contradiction(self.settle())
        if on_rates.any():
            raise ValueError(
                "du_min and du_max must allow no change, because control_horizon holds the inputs at stage "
                f"{np.argwhere(on_rates)[0, 0]}"
            )
        (low, index), (high, _) = np.argwhere(on_inputs < 0)[0], np.argwhere(on_inputs > 0)[0]
        raise ValueError(
            f"u_min at stage {low} must not exceed u_max at stage {high}, because control_horizon holds the inputs "
            f"from one to the other, got {self.of(INPUTS)[0, low, index]:g} > {self.of(INPUTS)[1, high, index]:g} "
            f"at index {index}"
        )


def _write_converted(take: Callable[[Any], bool], name: str, limit: Limit, side: int, value: Any) -> None:
    rows = limit.given[side]
    if value is not None:
        has_room = np.isfinite(rows).any(axis=0)
        rows = as_limit_rows(name, value, len(has_room), limit.stages, _NONE[side])
        if (is_new := np.isfinite(rows) & ~has_room).any():
            row, index = np.argwhere(is_new)[0]
            raise ValueError(
                f"{name} is finite {at_stage(limit.stages, row, index)}, where the controller has no such bound at any "
                "stage. A step can only move or lift a bound: give the constructor a finite "
                f"{limit.side_names[side]} for index {index}."
            )
    is_written = take(rows) or not rows.size
    assert is_written
