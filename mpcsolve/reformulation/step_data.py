"""All that can change between two steps. Numbers reach a controller's problem only through this."""

import difflib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_vector
from mpcsolve._base.array_types import Array
from mpcsolve.kernels.mpc.argument_writing import (
    FIRST_SIGNAL,
    KEYWORDS,
    STATE,
    Arguments,
    write_arguments,
    write_signal,
)
from mpcsolve.kernels.mpc.limit_loading import Revisions
from mpcsolve.kernels.runtime.python_objects import TYPES
from mpcsolve.problems.stagewise_qp import StageData
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.input_history import InputHistory
from mpcsolve.reformulation.limit_data import LimitData
from mpcsolve.reformulation.limits import BOUND_SIDES, INPUTS
from mpcsolve.reformulation.signals import COSTS, SIGNALS, as_rows

# The entries of `Arguments`. A step gives those up to u_prev by position.
_ENTRIES = *SIGNALS, "u_prev", *COSTS
_KEYWORDS = tuple(map(sys.intern, (*BOUND_SIDES, "limits", *COSTS)))
_IDENTITIES = np.array([id(name) for name in _KEYWORDS])


class StepData:
    """`x` is the measured state, and `history` has the inputs applied. The rest is counted by `revisions`:

    - vectors: the `table`, with a row for each sample ahead and the `Layout.columns`;
    - limits: the `limits` of each stage, and the penalties of `stages.blocks`;
    - matrices: those of the blocks, and the dynamics and Hessians of `stages`.

    Kernels take the arguments that are made of plain floats. Python converts or refuses the others.
    """

    stages: StageData
    limits: LimitData
    history: InputHistory
    _formulation: Formulation
    _write_signal: Callable[[int, Any], bool]

    def __init__(self, augmentation: Augmentation) -> None:
        self.revisions = Revisions()
        self._take(augmentation)

    def write(self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any], method: str) -> list[Array] | None:
        """Check and take the arguments of the controller's `method`. None stands for the default.

        The `signals` are the `SIGNALS` and u_prev, and `varying` has any of the bounds, `COSTS` and `limits` by name.
        If the limits leave no value for an input that is held, return their `LimitData.contradiction`.
        """
        write = self._write_arguments  # Python is slow to call an attribute that is not a method
        left = write(x, signals, varying)
        return self._convert(x, signals, varying, method, left) if left else None

    def assign(self, augmentation: Augmentation) -> None:
        """Take the numbers of another problem, whose stages have the same structure."""
        old, new = self.stages, augmentation.stages
        blocks = [pair for pair in zip(old.blocks, new.blocks, strict=True) if pair[0] is not pair[1]]
        matrices = [(old.dynamics, new.dynamics), (old.hessians, new.hessians)]
        matrices += [(before.coefficients, after.coefficients) for before, after in blocks]
        self.revisions.vectors += 1
        self.revisions.limits += bool(blocks)
        self.revisions.matrices += not all(
            before is after or np.array_equal(before, after) for before, after in matrices
        )
        self._take(augmentation)

    def follow(self, augmentation: Augmentation) -> None:
        """Take the defaults of a `revised` augmentation in place."""
        old, new = self._formulation, augmentation.formulation
        self.revisions.memory.vectors += 1
        self._formulation, self.stages = new, augmentation.stages
        if new.limits is old.limits and new.defaults is old.defaults:
            return
        for index, name in enumerate(_ENTRIES if new.defaults is not old.defaults else ()):
            if new.defaults.get(name) is not old.defaults.get(name):
                self._convert_signal(index, None)
        self.limits.follow(new)
        if new.limits[INPUTS] is not old.limits[INPUTS]:
            self.history.rest_at(new.u_at_rest)

    def _convert(
        self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any], method: str, left: int
    ) -> list[Array] | None:
        """Write what `write_arguments` has `left`."""
        if type(signals) is not tuple:
            return self.write(x, tuple(signals), varying, method)
        for name in varying if left & KEYWORDS else ():
            if name not in _KEYWORDS:
                near = difflib.get_close_matches(name, [*SIGNALS, "u_prev", *_KEYWORDS], 1)
                advice = f". Did you mean {near[0]!r}?" if near else ""
                raise TypeError(f"MPCController.{method}() got an unexpected keyword argument {name!r}{advice}")
        if left & STATE:
            self.x[:] = as_vector("x", x, len(self.x))
        for index, name in enumerate(_ENTRIES if left > STATE else ()):
            if left & FIRST_SIGNAL << index or (left & KEYWORDS and name in varying):
                self._convert_signal(index, varying.get(name) if name in COSTS else signals[index])
        if not left & KEYWORDS:
            return None
        for name, value in varying.items():
            if name in BOUND_SIDES:
                self.limits.write(*BOUND_SIDES[name], value)
        self.limits.write_named(varying.get("limits"))
        return self.limits.contradiction(finding) if (finding := self.limits.settle()) else None

    def _convert_signal(self, index: int, value: Any) -> None:
        name, formulation = _ENTRIES[index], self._formulation
        self._is_replaced[index] = 1
        if name == "u_prev":
            self.history.assume(value)
        else:
            size, horizon = formulation.sizes[name], formulation.horizon
            rows = formulation.default(name) if value is None else as_rows(name, value, size, horizon)
            is_written = self._write_signal(index, rows[:horizon]) or not size
            assert is_written
        self._is_replaced[index] = value is not None

    def _take(self, augmentation: Augmentation) -> None:
        self._formulation = formulation = augmentation.formulation
        layout = augmentation.layout
        self.stages = augmentation.stages
        self.x = np.zeros(layout.n_plant)
        self.limits = LimitData(formulation, self.revisions)
        self.history = InputHistory(formulation, self.limits)
        self.table = np.zeros((layout.n_predicted + layout.horizon, layout.n_columns))
        self.table[:, layout.columns["one"]] = 1.0
        size, column, first, is_constant, self._is_replaced = np.zeros((5, len(_ENTRIES)), np.int64)
        for name, signal in (SIGNALS | COSTS).items():
            index, columns = _ENTRIES.index(name), layout.columns[name]
            size[index] = formulation.sizes[name]
            column[index] = columns.start if columns.stop > columns.start else -1
            first[index] = layout.n_predicted * signal.is_of_input
            self._is_replaced[index] = name not in formulation.defaults
        arguments = Arguments(
            known=TYPES,
            limits=self.limits.struct,
            history=self.history.struct,
            u_prev_at=_ENTRIES.index("u_prev"),
            keywords=_IDENTITIES,
            constraints=self.limits.identities,
            x=self.x,
            table=self.table,
            horizon=layout.horizon,
            size=size,
            column=column,
            first=first,
            is_constant=is_constant,
            is_replaced=self._is_replaced,
        )
        self._write_arguments = write_arguments.bind(arguments)
        self._write_signal = write_signal.bind(arguments)
        for index, name in enumerate(_ENTRIES):
            if name in formulation.defaults:
                self._convert_signal(index, None)
