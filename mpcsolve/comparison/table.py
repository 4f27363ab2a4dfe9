"""The result of a comparison."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.simulation.closed_loop import ClosedLoop

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = "solver", "mean [us]", "median [us]", "worst [us]", "ratio", "input error", "failed"


@dataclass(frozen=True, eq=False)
class Row:
    """One solver's results, in seconds. Failed steps count in the times; if no step was solved, the figures are NaN."""

    label: str
    times: Array = field(repr=False)  # (steps,); NaN if the solver was skipped
    errors: Array = field(repr=False)  # (steps,): max |u₀ − exact u₀|; NaN where either is missing
    solved: NDArray[np.bool_] = field(repr=False)  # (steps,)
    note: str  # why the solver was skipped, or why it first failed
    _baseline: float = field(kw_only=True, repr=False)

    @property
    def skipped(self) -> bool:
        """Whether the solver did not run at all. `note` says why."""
        return bool(np.isnan(self.times).all())

    @property
    def failures(self) -> int:
        """The number of steps at which the solver raised an exception or found no solution."""
        return 0 if self.skipped else int(np.count_nonzero(~self.solved))

    @property
    def mean(self) -> float:
        """The mean of `times`."""
        return float(self.times.mean()) if self.solved.any() else math.nan

    @property
    def median(self) -> float:
        """The median of `times`."""
        return float(np.median(self.times)) if self.solved.any() else math.nan

    @property
    def worst(self) -> float:
        """The longest of `times`."""
        return float(self.times.max()) if self.solved.any() else math.nan

    @property
    def ratio(self) -> float:
        """The mean time over that of mpcsolve."""
        return self.mean / self._baseline

    @property
    def error(self) -> float:
        """The largest of `errors`, in the units of the inputs."""
        return float(np.fmax.reduce(self.errors))


class Comparison(Mapping[str, Row]):
    """The times and errors of several solvers on the same steps, as `compare` returns them.

    Print it for a table. It is also a read-only mapping from "mpcsolve", and from each solver's name, to a row with:

    - `mean`, `median` and `worst`: the seconds per step, and `ratio`: the mean over that of mpcsolve;
    - `error`: the largest distance of a first input from the exact one, in the inputs' units;
    - `failures`: the number of steps without a solution, `skipped`: whether it did not run, and `note`: why;
    - `times`, `errors` and `solved`: arrays with an entry for each step.

    Parameters
    ----------
    rows : mapping
        The row of each solver, by its name.
    closed_loop : ClosedLoop
        The run that posed the problems.
    tol : float
        The tolerance that the solvers were given.
    notes : sequence of str, default=()
        Remarks to print below the table.

    Attributes
    ----------
    closed_loop : ClosedLoop
        The run that posed the problems.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController, compare
    >>> mpc = MPCController(10, Q=1, R=1, u_min=-1, u_max=1).fit(LinearModel(1, 1))
    >>> comparison = compare(mpc, 3.0, steps=5, solvers=["osqp"])
    >>> list(comparison)
    ['mpcsolve', 'osqp']
    >>> comparison["mpcsolve"].failures, comparison["mpcsolve"].error < 1e-6
    (0, True)
    """

    def __init__(self, rows: Mapping[str, Row], closed_loop: ClosedLoop, tol: float, notes: Sequence[str] = ()) -> None:
        self._rows = dict(rows)
        self._notes = tuple(notes)
        self.closed_loop = closed_loop
        self._tol = tol

    def __getitem__(self, name: str) -> Row:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw each solver's time per step beside its error.

        Parameters
        ----------
        path : str or path-like, default=None
            The file to save the figure to. With None it is a pyplot figure, which ``plt.show()`` and notebooks show.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from mpcsolve.plotting import Timing, plot_comparison

        def label(row: Row) -> str:
            failed = f"\nfailed {row.failures} of {len(row.times)} steps" if row.failures else ""
            return row.label + ("\nskipped" if row.skipped else failed)

        timings = [Timing(label(row), row.median, row.mean, row.worst, row.error) for row in self.values()]
        return plot_comparison(timings, path)

    def __repr__(self) -> str:
        cells = [_HEADER, *map(_cells, self.values())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = ["  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for name, *rest in cells]
        notes = [f"{row.label} {row.note}" for row in self.values() if row.note]
        title = f"Time per step over {len(self.closed_loop.u)} steps, at tolerance {self._tol:g}"
        return "\n".join([title, *table, *notes, *self._notes])


def _cells(row: Row) -> tuple[str, ...]:
    def shown(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    times = (shown(1e6 * seconds, ".1f") for seconds in (row.mean, row.median, row.worst))
    failed = "skipped" if row.skipped else str(row.failures)
    return row.label, *times, shown(row.ratio, ".1f" if row.ratio >= 1 else ".2g"), shown(row.error, ".1e"), failed
