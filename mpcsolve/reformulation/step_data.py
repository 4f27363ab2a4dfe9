"""All that can change between two steps. Numbers reach a controller's problem only through this."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray  # Python cannot cache a look-up in NumPy's module, and a step would feel it

from mpcsolve._base.array_arguments import as_vector
from mpcsolve.kernels.mpc.data_loading import Columns, Revisions, write_rows, write_vector
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.input_history import InputHistory
from mpcsolve.reformulation.signals import SIGNALS, as_rows, sizes_of

_MANY_ROWS = 1_000_000  # so many may be a broadcast view, which is too large to copy


class StepData:
    """`x` is the measured state, and `history` has the inputs applied. The rest is counted by `revisions`:

    - vectors: the `table`, with a row for each sample ahead and the `Layout.columns`;
    - limits: the bounds and penalties of `stages.blocks`;
    - matrices: those of the blocks, and the dynamics and Hessians of `stages`.
    """

    def __init__(self, augmentation: Augmentation) -> None:
        self.revisions = Revisions()
        self._take(augmentation)

    def write(self, x: Any, signals: Sequence[Any]) -> None:
        """Check and take a step's arguments: the state, the `SIGNALS` and u_prev. None stands for the default."""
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
        self.history = InputHistory(formulation)
        self.table = np.zeros((layout.n_predicted + layout.horizon, layout.n_columns))
        self.table[:, layout.columns["one"]] = 1.0
        self._write_state = write_vector.bind(self.x)
        self._writers: list[Callable[[Any], None]] = []
        for name, size in sizes_of(formulation.model).items():
            columns = Columns(
                revisions=self.revisions,
                table=self.table[:, layout.columns[name]],
                size=max(size, 1),
                first=layout.n_predicted * SIGNALS[name].is_of_input,
                horizon=layout.horizon,
            )
            self._writers.append(_Writer(name, size, formulation, columns).write)
        self._writers.append(self.history.assume)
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
                if (shape := value.shape) == self._shape:
                    if self._write(value):
                        return
                elif shape[1:] == self._shape and shape[0] < _MANY_ROWS and self._write(value.ravel()):
                    return
            except TypeError:
                pass
        rows = self._formulation.default(self._name) if value is None else as_rows(self._name, value, *self._shape)
        self._write(rows[: self._formulation.horizon].ravel())
