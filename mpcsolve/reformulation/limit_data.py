"""The limits of a step, for each stage and in the user's terms."""

import math
import sys
from collections import Counter
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.stage_arguments import as_limit_rows, at_stage, check_order
from mpcsolve.kernels.mpc.limit_loading import CROSSED, EARLIER, Limits, Revisions, settle_limits, write_bound
from mpcsolve.kernels.runtime.python_objects import TYPES
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limit_layout import LimitLayout
from mpcsolve.reformulation.limits import BOUNDS, INPUTS, RATES
from mpcsolve.reformulation.named_limits import as_mapping, as_pair, number_of, side_names

_NONE = -math.inf, math.inf


class LimitData:
    """`values` has all lower limits in one line, and all upper ones in another. A plan keeps a copy of them.

    `settle` must follow the writing of a step's limits, and puts the constructor's in the place of those not written.
    `identities` lets a kernel find a constraint by its name.
    """

    def __init__(self, formulation: Formulation, revisions: Revisions) -> None:
        self._limits = limits = formulation.limits
        self._constraints = range(len(BOUNDS), len(BOUNDS) + formulation.n_constraints)
        self.layout = layout = LimitLayout(formulation)
        self._defaults = np.empty((2, layout.edges[len(limits)]))
        for index in range(len(limits)):
            self._write_default(index)
        self.values = np.empty((2, layout.edges[-1]))
        self.values[:, : self._defaults.shape[1]] = self._defaults
        self.identities = np.zeros(len(limits), np.int64)
        self._identify()
        is_held = formulation.blocking.held_mask() if layout.holds else ()
        self.struct = Limits(
            known=TYPES,
            revisions=revisions,
            values=self.values,
            defaults=self._defaults,
            edges=np.array(layout.edges),
            widths=np.array([limit.given.shape[2] for limit in limits]),
            owners=np.zeros(2 * len(limits), np.int64),
            inputs=self.of(INPUTS),
            rates=self.of(RATES),
            block_inputs=self.of(len(limits)),
            stage_rates=self.of(len(limits) + 1),
            is_held=np.array(is_held, np.int64),
            stride=1 / formulation.stages_per_sample,
        )
        self.settle = settle_limits.bind(self.struct)
        self._write_bound = write_bound.bind(self.struct)
        if self.settle():
            self._refuse_contradiction()

    def of(self, index: int) -> Array:
        return self.layout.of(index, self.values)

    def follow(self, formulation: Formulation) -> None:
        """Take other limits of the same structure. No step's stay in force."""
        before, self._limits = self._limits, formulation.limits
        owners = self.struct.owners
        np.minimum(owners, EARLIER, out=owners)
        for index, limit in enumerate(self._limits):
            if limit is not before[index]:
                self._write_default(index)
                owners[2 * index : 2 * index + 2] = EARLIER
        self._identify()
        if self.settle():
            self._refuse_contradiction()

    def write(self, index: int, side: int, value: Any) -> None:
        """Take one side of a limit from a step's argument, in any form."""
        if self._write_bound(index, side, value):
            return
        limit = self._limits[index]
        name = self._side_names(index)[side]
        has_room = np.isfinite(self.layout.of(index, self._defaults)[side]).any(axis=0)
        rows = as_limit_rows(name, value, len(has_room), limit.stages, _NONE[side])
        if (is_new := np.isfinite(rows) & ~has_room).any():
            row, signal = np.argwhere(is_new)[0]
            wanted = limit.side_names[side] if limit.signals else f"{('lower', 'upper')[side]} in {limit.name!r}"
            raise ValueError(
                f"{name} is finite {at_stage(limit.stages, row, signal)}, where the controller has no such bound at "
                "any stage. A step can only move or lift a bound: give the constructor a finite "
                f"{wanted} for index {signal}."
            )
        is_written = self._write_bound(index, side, rows) or not rows.size
        assert is_written

    def write_named(self, limits: Any) -> None:
        """Take a step's `limits`."""
        for name, pair in as_mapping(limits).items():
            index = self._constraints[number_of(name, self._names)]
            for side, value in enumerate(as_pair(name, pair)):
                self.write(index, side, value)

    def contradiction(self, finding: int) -> list[Array]:
        """After `settle` has found a flaw: refuse crossed limits, or say which ones a held input cannot meet.

        The result has the weights of `conflict_report.describe`.
        """
        for index, limit in enumerate(self._limits if finding == CROSSED else ()):
            check_order(self._side_names(index), self.of(index), limit.stages)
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

    def _write_default(self, index: int) -> None:
        values, given = self.layout.of(index, self._defaults), self._limits[index].given
        count = min(values.shape[1], given.shape[1])
        values[:, :count] = given[:, :count]
        values[:, count:] = given[:, -1:]

    def _identify(self) -> None:
        """A name that several constraints share is left to `write_named`, which refuses it."""
        self.identities.fill(0)
        self._names = [sys.intern(str(self._limits[index].name)) for index in self._constraints]
        counts = Counter(self._names)
        for index, name in zip(self._constraints, self._names, strict=True):
            self.identities[index] = id(name) if counts[name] == 1 else 0

    def _side_names(self, index: int) -> tuple[str, str]:
        limit = self._limits[index]
        return limit.side_names if index in BOUNDS else side_names(limit.name)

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
