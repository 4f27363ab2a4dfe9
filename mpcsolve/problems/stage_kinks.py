"""The kinks of a program's functions at all of their stages, as the flat vectors of `solvers.nonlinear.kinks`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import starts_of
from mpcsolve.kernels.nlp.stage_functions import StageCode
from mpcsolve.symbolic.graph import LOCK
from mpcsolve.symbolic.kink_smoothing import Smoothed


class KinkedFunction:
    """`tuning` has the last argument of the smoothed function for each stage.

    From a point, `read` gives the other arguments side by side, for each of the first stages that are in use.
    """

    def __init__(self, smoothed: Smoothed, tuning: Array, read: Callable[[Array], Array]) -> None:
        import casadi

        self.smoothed, self.tuning, self._read = smoothed, tuning, read
        self._given = np.zeros((len(tuning), sum(smoothed.arguments.sizes)))
        self._found = np.zeros((len(tuning), len(smoothed.owner)))
        with LOCK:
            symbols = smoothed.arguments.symbols()
            function = casadi.Function("f", [casadi.vertcat(*symbols)], [smoothed.arguments.function(*symbols)])
            self._function = function.map(len(tuning))
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, memoryview(self._given.ravel()))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(self._found.ravel()))  # type: ignore[arg-type]

    def arguments(self, point: Array) -> Array:
        rows = self._read(point)
        self._given[: len(rows), : rows.shape[1]] = rows
        self._given[:, rows.shape[1] :] = self.tuning
        self._evaluate()
        self._found[len(rows) :] = 0.0
        return self._found.ravel()


class KinkTable:
    """See `solvers.nonlinear.kinks.Kinks`."""

    def __init__(self, functions: Sequence[KinkedFunction]) -> None:
        self._functions = functions
        owners, families = [], []
        n_kinks = n_families = 0
        for function in functions:
            stages, count = len(function.tuning), function.smoothed.n_kinks
            owners.append(np.add.outer(n_kinks + count * np.arange(stages), function.smoothed.owner).ravel())
            families.append(np.tile(n_families + np.arange(count), stages))
            n_kinks += stages * count
            n_families += count
        self.owner = np.concatenate(owners)
        self.family = np.concatenate(families)
        self._entry_start = starts_of(np.array([len(each) for each in owners]))
        self._kink_start = starts_of(np.array([len(each) for each in families]))

    def arguments(self, point: Array) -> Array:
        return np.concatenate([function.arguments(point) for function in self._functions])

    def tune(self, multipliers: Array, widths: Array) -> None:
        for k, function in enumerate(self._functions):
            tuning, count = function.tuning, len(function.smoothed.owner)
            tuning[:, :count] = multipliers[self._entry_start[k] : self._entry_start[k + 1]].reshape(len(tuning), -1)
            tuning[:, count:] = widths[self._kink_start[k] : self._kink_start[k + 1]].reshape(len(tuning), -1)


@dataclass(frozen=True)
class StageReader:
    """The arguments (x, u, p) of stage functions at each stage, as `kernels.nlp.stage_functions.evaluate` has them."""

    code: StageCode
    parameters: Array

    def __call__(self, point: Array) -> Array:
        code, nx = self.code, self.code.n_states
        stages, width = np.arange(code.first, code.end), nx + code.n_inputs
        places = np.add.outer(width * stages, np.arange(width))
        places[:, :nx] += width * code.state_lead
        places[:, nx:] *= code.reads_input
        return np.hstack([point[places], self.parameters[stages - code.parameter_lag]])
