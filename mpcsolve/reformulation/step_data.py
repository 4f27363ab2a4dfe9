"""All that can change between two steps. Numbers reach a controller's problem only through this."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray  # Python cannot cache a look-up in NumPy's module, and a step would feel it

from mpcsolve._base.array_arguments import as_vector
from mpcsolve._base.array_types import Array
from mpcsolve.kernels.mpc.data_loading import Columns, write_rows, write_vector
from mpcsolve.kernels.mpc.limit_loading import Revisions
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.input_history import InputHistory
from mpcsolve.reformulation.limit_data import LimitData
from mpcsolve.reformulation.limits import BOUND_SIDES
from mpcsolve.reformulation.signals import COSTS, MANY_ROWS, SIGNALS, as_rows


class StepData:
    """`x` is the measured state, and `history` has the inputs applied. The rest is counted by `revisions`:

    - vectors: the `table`, with a row for each sample ahead and the `Layout.columns`;
    - limits: the `limits` of each stage, and the penalties of `stages.blocks`;
    - matrices: those of the blocks, and the dynamics and Hessians of `stages`.
    """

    _varied: dict[str, Callable[[Any], None]]  # the writers of the arguments by name that may not be at their default

    def __init__(self, augmentation: Augmentation) -> None:
        self.revisions = Revisions()
        self._take(augmentation)

    def write(self, x: Any, signals: Sequence[Any], varying: Mapping[str, Any]) -> list[Array] | None:
        """Check and take a step's arguments. None stands for the default.

        The `signals` are the `SIGNALS` and u_prev, and `varying` has any of the bounds, `COSTS` and `limits` by name.
        If the limits leave no value for an input that is held, return their `LimitData.contradiction`.
        """
        try:  # the kernel takes a plain float vector as it is, and refuses anything else
            is_written = type(x) is ndarray and self._write_state(x)
        except TypeError:
            is_written = False
        if not is_written:
            self._write_state(as_vector("x", x, len(self.x)))
        replaced = self._replaced
        index = 0
        for value in signals:
            if value is not None:
                replaced[index] = True
                self._writers[index](value)
            elif replaced and index in replaced:
                self._writers[index](None)
                del replaced[index]
            index += 1  # noqa: SIM113  (enumerate would add a twentieth to a short step)
        return self._vary(varying) if varying or self._varied else None

    def _vary(self, varying: Mapping[str, Any]) -> list[Array] | None:
        varied = self._varied
        for name, value in varying.items():
            if name not in varied:
                varied[name] = self._writer_of(name)
            varied[name](value)
        if len(varied) > len(varying):
            for name in varied.keys() - varying.keys():
                varied[name](None)
        finding = self.limits.settle()
        if finding:
            return self.limits.contradiction(finding)
        if len(varied) > len(varying):
            self._varied = {name: varied[name] for name in varying}
        return None

    def _writer_of(self, name: str) -> Callable[[Any], None]:
        if name in BOUND_SIDES:
            return self.limits.writer(*BOUND_SIDES[name])
        if name == "limits":
            return self.limits.write_named
        if name not in COSTS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        return self._cost_writers[name]

    def assign(self, augmentation: Augmentation) -> None:
        """Take the numbers of another problem, whose stages have the same structure."""
        old, new = self.stages, augmentation.stages
        blocks = [pair for pair in zip(old.blocks, new.blocks, strict=True) if pair[0] is not pair[1]]
        matrices = [(old.dynamics, new.dynamics), (old.hessians, new.hessians)]
        matrices += [(before.matrix, after.matrix) for before, after in blocks]
        self.revisions.vectors += 1
        self.revisions.limits += bool(blocks)
        self.revisions.matrices += not all(
            before is after or np.array_equal(before, after) for before, after in matrices
        )
        self._take(augmentation)

    def _take(self, augmentation: Augmentation) -> None:
        formulation = augmentation.formulation
        layout = augmentation.layout
        self.stages = augmentation.stages
        self.x = np.zeros(layout.n_plant)
        self.limits = LimitData(formulation, self.revisions)
        self.history = InputHistory(formulation, self.limits)
        self.table = np.zeros((layout.n_predicted + layout.horizon, layout.n_columns))
        self.table[:, layout.columns["one"]] = 1.0
        self._write_state = write_vector.bind(self.x)
        writers = {}
        for name, size in formulation.sizes.items():
            columns = Columns(
                revisions=self.revisions,
                table=self.table[:, layout.columns[name]],
                size=max(size, 1),
                first=layout.n_predicted * (SIGNALS | COSTS)[name].is_of_input,
                horizon=layout.horizon,
            )
            writers[name] = _Writer(name, size, formulation, columns).write
        self._writers = [*(writers.pop(name) for name in SIGNALS), self.history.assume]
        self._cost_writers = writers
        self._varied = {}
        # The arguments whose default is not in place, by their number. A dict's entry is set without a call.
        self._replaced = {index: True for index, name in enumerate(SIGNALS) if name not in formulation.defaults}


class _Writer:
    """Of one signal."""

    def __init__(self, name: str, size: int, formulation: Formulation, columns: Columns) -> None:
        self._name = name
        self._shape = (size,)
        self._formulation = formulation
        self._write = write_rows.bind(columns)
        if name in formulation.defaults:
            self.write(None)

    def write(self, value: Any) -> None:
        if type(value) is ndarray and value.size:
            try:  # as for the state, the kernel refuses what is not made of plain floats
                if (shape := value.shape) == self._shape or (len(shape) == 1 and self._shape == (1,)):
                    if shape[0] < MANY_ROWS and self._write(value):
                        return
                elif shape[1:] == self._shape and shape[0] < MANY_ROWS and self._write(value.ravel()):
                    return
            except TypeError:
                pass
        horizon = self._formulation.horizon
        rows = (
            self._formulation.default(self._name)
            if value is None
            else as_rows(self._name, value, *self._shape, horizon)
        )
        self._write(rows[:horizon].ravel())
