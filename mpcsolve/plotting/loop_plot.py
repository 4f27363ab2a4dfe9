"""A closed loop's signals and solve times, over time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import (
    BLUE,
    FONT_SIZE,
    GREEN,
    GREY,
    ORANGE,
    PAGE_WIDTH,
    PURPLE,
    SKY_BLUE,
    VERMILION,
    add_legend,
    tidy,
)
from mpcsolve.plotting.text import wrapped

# Line styles differ as well as colours, for print.
_STYLES: dict[str, dict] = {
    "output": {"color": PURPLE, "linewidth": 1.6, "zorder": 3},
    "state": {"color": BLUE, "linewidth": 1.4, "zorder": 3},
    "measured output": {"color": PURPLE, "linewidth": 1.4, "zorder": 3},
    "estimate": {"color": ORANGE, "linewidth": 1.1, "linestyle": (0, (3, 1)), "zorder": 4},
    "measurement": {"color": "0.6", "linestyle": "none", "marker": ".", "markersize": 2.5, "zorder": 2},
    "input": {"color": GREEN, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "disturbance": {"color": GREY, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "price": {"color": "#8C6D1F", "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "state constraint": {"color": SKY_BLUE, "linewidth": 1.4, "zorder": 3},
    "input constraint": {"color": SKY_BLUE, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "failed step": {"color": VERMILION, "linestyle": "none", "marker": "x", "markersize": 4, "clip_on": False},
    "reference": {"color": "black", "linewidth": 0.9, "linestyle": "--", "drawstyle": "steps-post"},
    "bound": {"color": VERMILION, "linewidth": 1.2, "linestyle": ":"},
}
_MAX_SINGLE = 16
_MAX_GROUPS = 12  # signals that get a panel each, and groups of states or of inputs
_LABEL_WIDTH = 20  # characters
_ROUNDING = 1e-12
_LARGEST = 1e300  # matplotlib's axes overflow beyond this
_MOST_DIGITS = 7  # of a tick's label
_HOUR = 3600.0


@dataclass(frozen=True)
class Signals:
    """One kind of a run's signals, one per column. Row k of `references` holds from t[k] to t[k+1]; NaN is none.

    The `values` are at each instant, or with a row less over each sample. Row k of the limits `lower` and `upper` is
    accordingly for t[k+1], or for the sample that ends there.
    """

    names: Sequence[str]
    values: Array
    references: Array
    lower: Array
    upper: Array
    estimates: Array | None = None  # shaped like the values, with NaN for none
    measurements: Array | None = None
    output_references: Array | None = None  # like the references, for states that are outputs too

    @classmethod
    def unbounded(cls, names: Sequence[str], values: Array) -> "Signals":
        """Without references or limits."""
        none = np.full((1, len(names)), np.inf)
        return cls(names, values, np.nan * values, -none, none)

    def select(self, columns: list[int]) -> "Signals":
        arrays = {name: each[..., columns] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return Signals(**arrays | {"names": [self.names[each] for each in columns]})  # type: ignore[arg-type]


def plot_closed_loop(
    t: Array,
    time_unit: str,
    by_kind: Mapping[str, Signals],
    solve_time: Array,
    has_failed: NDArray[np.bool_],
    path: ImagePath = None,
) -> Figure:
    """A panel for each signal, or for each group when there are many, and one for the seconds of `solve_time`."""
    room = _MAX_SINGLE if sum(len(each.names) for each in by_kind.values()) <= _MAX_SINGLE else _MAX_SINGLE // 4
    panels = [(kind, each, *group) for kind, each in by_kind.items() for group in _groups(f"{kind}s", each.names, room)]
    columns = 1 if len(panels) <= 3 else 2 if len(panels) <= 9 else 3
    rows = len(panels) // columns + 1
    figure = new_figure(PAGE_WIDTH if columns > 1 else 5.6, 1.35 * rows + 0.6, path)
    grid = figure.add_gridspec(rows, columns)
    cells = [*(grid[index] for index in range(len(panels))), grid[-1, len(panels) % columns :]]
    axes = [figure.add_subplot(cells[0])]
    axes += [figure.add_subplot(cell, sharex=axes[0]) for cell in cells[1:]]

    magnitude = max(np.abs(_drawable(each.values)).max(initial=0.0) for each in by_kind.values())
    has_bands = any(_fixed_and_moving(each)[1] for each in by_kind.values())
    for ax, (kind, signals, label, members) in zip(axes, panels, strict=False):
        _draw_signals(ax, t, kind, signals.select(members), magnitude, has_bands and len(members) == 1)
        ax.set_ylabel(label, fontsize=FONT_SIZE)
    _draw_solve_time(axes[-1], t, solve_time, has_failed)

    axes[0].set_xlim(t[0], t[-1])
    time_unit = _mark_time(axes[0], t[-1], time_unit)
    for ax in axes:
        tidy(ax)
    for ax in axes[(rows - 1) * columns :]:
        ax.set_xlabel(f"time [{time_unit}]", fontsize=FONT_SIZE)
    figure.align_ylabels()
    add_legend(figure)
    return saved(figure, path)


def _mark_time(ax: Axes, end: float, unit: str) -> str:
    """Return the unit of the ticks. A long run has them in hours, though the data stay in seconds."""
    if unit != "s" or end < 3 * _HOUR:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=unit == "samples"))
        return unit
    days = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, end / _HOUR / 24)
    hours = next((each for each in (1, 2, 3, 6, 12) if end <= 8 * each * _HOUR), 24 * (days[1] - days[0]))
    ax.xaxis.set_major_locator(MultipleLocator(hours * _HOUR))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds / _HOUR:g}"))
    return "h"


def _groups(plural: str, names: Sequence[str], room: int) -> list[tuple[str, list[int]]]:
    """Labelled lists of columns: each alone if there is room, or those whose names differ only in a number, or all."""
    if len(names) <= room:
        return [(wrapped(name, width=_LABEL_WIDTH), [index]) for index, name in enumerate(names)]
    alike: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        alike.setdefault(re.sub(r"\d+", "", name), []).append(index)
    if len(alike) > _MAX_GROUPS:
        return [(wrapped(f"all {len(names)} {plural}", width=_LABEL_WIDTH), list(range(len(names))))]
    return [(wrapped(names[each[0]], names[each[-1]], width=_LABEL_WIDTH), each) for each in alike.values()]


def _draw_signals(ax: Axes, t: Array, kind: str, signals: Signals, magnitude: float, is_band: bool) -> None:
    """`magnitude` is that of the largest signal of the run. With `is_band`, what the bounds forbid is shaded."""
    values = _held(signals.values, len(t))
    references = np.hstack([each for each in (signals.references, signals.output_references) if each is not None])
    references = _held(references[:, ~np.isnan(references[0])], len(t))
    ax.set_autoscaley_on(False)
    lines = ax.plot(t, _within_range(values), **_STYLES[kind], label="constraint" if "constraint" in kind else kind)
    if len(lines) > 1:
        for line, shade in zip(lines, colormaps["viridis"](np.linspace(0, 0.85, len(lines))), strict=True):
            line.set(color=shade, linewidth=0.9, label="_member")
        lines[0].set_label("first of a group")
        lines[-1].set_label("last of a group")
    shown = [values.ravel()]
    for label, seen in ("estimate", signals.estimates), ("measurement", signals.measurements):
        if seen is not None and (is_known := ~np.isnan(seen)).any():
            ax.plot(t, _within_range(seen[:, is_known.any(axis=0)]), **_STYLES[label], label=label)
            shown.append(seen[is_known])

    # A reference of zero is often only the default, so it has no more right to set the scale than a bound has.
    bounds, moving = _fixed_and_moving(signals)
    is_set = references.any(axis=0)
    levels = np.concatenate([bounds, *(_drawable(rows) for _, rows in moving), [] if is_set.all() else [0.0]])
    rounding = _ROUNDING * magnitude if _is_jagged(values) else 0.0
    bottom, top = _vertical_range(_drawable(np.concatenate([*shown, references[:, is_set].ravel()])), levels, rounding)
    ax.set_ylim(bottom, top)
    is_whole = kind == "input" and np.array_equal(values, values.round())
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=is_whole))
    if max(abs(bottom), abs(top)) < 10**_MOST_DIGITS * (top - bottom):  # a common offset is easily overlooked
        ax.ticklabel_format(axis="y", useOffset=False)
    if references.size:
        ax.plot(t, np.unique(references, axis=1), **_STYLES["reference"], label="reference")
    for bound in bounds:
        ax.axhline(bound, **_STYLES["bound"], label="bound")
    for sign, side in ((-1, signals.lower), (1, signals.upper)) * is_band:
        if np.isfinite(side).all() and (side == side[0]).all():
            _shade(ax, t[[0, -1]], _within_range(side[[0, 0], 0]), sign)
    hidden = [bound for bound in bounds if not bottom <= bound <= top]
    for sign, rows in moving:
        _draw_moving_bound(ax, t, sign, rows, len(signals.values) == len(t), is_shaded=is_band)
        finite = _drawable(rows)
        if len(finite) and not ((bottom <= finite) & (finite <= top)).any():
            hidden.append(finite[np.abs(finite - bottom).argmin()])
    _note_what_is_hidden(ax, hidden, values)


def _fixed_and_moving(signals: Signals) -> tuple[Array, list[tuple[int, Array]]]:
    """The levels of the bounds that stay, and the rows of each that moves, with −1 for a lower and 1 for an upper."""
    fixed, moving = [], []
    for sign, side in (-1, signals.lower), (1, signals.upper):
        is_fixed = (side == side[0]).all(axis=0)
        fixed.append(side[0, is_fixed])
        distinct = {rows.tobytes(): rows for rows in side.T[~is_fixed]}
        moving += [(sign, rows) for rows in distinct.values()]
    return _drawable(np.unique(np.concatenate(fixed))), moving


def _draw_moving_bound(ax: Axes, t: Array, sign: int, rows: Array, is_at_instants: bool, is_shaded: bool) -> None:
    """A staircase, with gaps where the bound is lifted and a shade on the side that it forbids.

    A state is bounded only at the instants. Between two of them the looser bound is drawn, so that the line of a
    state that obeys both does not cross it.
    """
    if is_at_instants:
        at_instants = np.append(rows[0], rows)
        between = sign * np.maximum(sign * at_instants[:-1], sign * rows)
        before, after = np.append(rows[0], between), np.append(between, rows[-1])
        times, levels = np.repeat(t, 3), np.column_stack([before, at_instants, after]).ravel()
        if (is_alone := np.isfinite(at_instants) & np.isinf(before) & np.isinf(after)).any():
            marker = "v" if sign > 0 else "^"
            ax.plot(t[is_alone], at_instants[is_alone], marker, color=VERMILION, markersize=3, label="_bound")
    else:
        times, levels = np.repeat(t, 2)[1:-1], np.repeat(rows, 2)
    is_new = np.append(True, levels[1:] != levels[:-1])
    is_corner = is_new | np.append(is_new[1:], True)
    times, levels = times[is_corner], _within_range(levels[is_corner])
    ax.plot(times, levels, **_STYLES["bound"], label="bound")
    if is_shaded:
        _shade(ax, times, levels, sign)


def _shade(ax: Axes, times: Array, levels: Array, sign: int) -> None:
    edges = ax.get_ylim()
    ax.fill_between(times, levels.clip(*edges), edges[sign > 0], color=VERMILION, alpha=0.1, linewidth=0)


def _note_what_is_hidden(ax: Axes, bounds: list[float], values: Array) -> None:
    notes = []
    if bounds:
        listed = ", ".join(f"{bound:g}".replace("-", "−") for bound in bounds)
        notes.append(f"off scale: {listed if len(bounds) <= 2 else f'{len(bounds)} bounds'}")
    if count := values.size - _drawable(values).size:
        notes.append(f"{count} not finite")
    if notes:
        ax.set_title("; ".join(notes), loc="right", fontsize=FONT_SIZE - 1, color=VERMILION, pad=2)


def _vertical_range(values: Array, levels: Array, rounding: float) -> tuple[float, float]:
    """Holds the values, and those levels that leave them at least a third of the height."""
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    rounding = max(rounding, _ROUNDING * abs(high))
    is_flat = high - low <= rounding
    near = levels if is_flat else levels[(levels >= 2 * low - high) & (levels <= 2 * high - low)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = 0.08 * (high - low) if high - low > rounding else 0.1 * abs(high) if abs(high) > rounding else 1.0
    return low - margin, high + margin


def _is_jagged(values: Array) -> bool:
    """As rounding errors are. A signal that is tiny only because of its unit is not, and keeps its own scale."""
    known = np.nan_to_num(_within_range(values))
    travel = np.abs(np.diff(known, axis=0)).sum(axis=0)
    bends = np.abs(np.diff(known, 2, axis=0)).sum(axis=0)
    return bool(((bends >= travel) & (travel >= 3 * np.ptp(known, axis=0))).all())


def _drawable(values: Array) -> Array:
    return values[np.abs(values) < _LARGEST]


def _within_range(values: Array) -> Array:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _draw_solve_time(ax: Axes, t: Array, seconds: Array, has_failed: NDArray[np.bool_]) -> None:
    factor, unit = (1e3, "ms") if np.median(seconds) >= 1e-3 else (1e6, "µs")
    ax.plot(t, _held(factor * seconds, len(t)), color=GREY, linewidth=1.0, drawstyle="steps-post")
    if has_failed.any():
        ax.plot(t[:-1][has_failed], factor * seconds[has_failed], **_STYLES["failed step"], label="failed step")
    ax.set_ylabel(f"solve time [{unit}]", fontsize=FONT_SIZE)
    if seconds.max() > 20 * seconds.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if seconds.max() < 300 * seconds.min() else (1,)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_ylim(0, 1.1 * factor * seconds.max() or 1.0)


def _held(rows: Array, count: int) -> Array:
    """`count` rows, the last one repeated so that a staircase reaches the end of the time axis."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]
