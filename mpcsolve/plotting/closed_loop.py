"""A closed loop's signals and solve times, over time."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from mpcsolve.backends.contract import Array
from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import (
    BLUE,
    FONT_SIZE,
    GREEN,
    GREY,
    ORANGE,
    PAGE_WIDTH,
    PURPLE,
    VERMILION,
    add_legend,
    tidy,
)

# Line styles differ as well as colours, for print.
_STYLES: dict[str, dict] = {
    "output": {"color": PURPLE, "linewidth": 1.6, "zorder": 3},
    "state": {"color": BLUE, "linewidth": 1.4, "zorder": 3},
    "measured output": {"color": PURPLE, "linewidth": 1.4, "zorder": 3},
    "estimate": {"color": ORANGE, "linewidth": 1.1, "linestyle": (0, (3, 1)), "zorder": 4},
    "measurement": {"color": "0.6", "linestyle": "none", "marker": ".", "markersize": 2.5, "zorder": 2},
    "input": {"color": GREEN, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "disturbance": {"color": GREY, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "failed step": {"color": VERMILION, "linestyle": "none", "marker": "x", "markersize": 4},
    "reference": {"color": "black", "linewidth": 0.9, "linestyle": "--", "drawstyle": "steps-post"},
    "bound": {"color": VERMILION, "linewidth": 1.2, "linestyle": ":"},
}
_MAX_SINGLE, _MAX_GROUPS = 16, 12  # signals that get a panel each, and groups of states or of inputs


@dataclass(frozen=True)
class Signals:
    """One kind of a run's signals, one per column. Row k of `references` holds from t[k] to t[k+1]; NaN is none."""

    names: Sequence[str]
    values: Array
    references: Array
    lower: Array
    upper: Array
    estimates: Array | None = None  # shaped like the values, with NaN for none
    measurements: Array | None = None


def plot_closed_loop(
    t: Array,
    time_unit: str,
    kinds: Mapping[str, Signals],
    solve_time: Array,
    has_failed: NDArray[np.bool_],
    path: ImagePath = None,
) -> Figure:
    """A panel for each signal, or for each group when there are many, and one for the seconds of `solve_time`."""
    room = _MAX_SINGLE if sum(len(each.names) for each in kinds.values()) <= _MAX_SINGLE else _MAX_SINGLE // 4
    panels = [(kind, each, *group) for kind, each in kinds.items() for group in _groups(f"{kind}s", each.names, room)]
    columns = 1 if len(panels) <= 3 else 2 if len(panels) <= 9 else 3
    rows = len(panels) // columns + 1
    figure = new_figure(PAGE_WIDTH if columns > 1 else 5.6, 1.35 * rows + 0.6, path)
    grid = figure.add_gridspec(rows, columns)
    cells = [*(grid[index] for index in range(len(panels))), grid[-1, len(panels) % columns :]]
    axes = [figure.add_subplot(cells[0])]
    axes += [figure.add_subplot(cell, sharex=axes[0]) for cell in cells[1:]]

    magnitude = max(np.abs(each.values).max() for each in kinds.values())
    for ax, (kind, signals, label, members) in zip(axes, panels, strict=False):
        _draw_signals(ax, t, kind, signals, members, rounding=1e-12 * magnitude)
        ax.set_ylabel(label, fontsize=FONT_SIZE)
    _draw_solve_time(axes[-1], t, solve_time, has_failed)

    axes[0].set_xlim(t[0], t[-1])
    axes[0].xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=time_unit == "samples"))
    for ax in axes:
        tidy(ax)
    for ax in axes[(rows - 1) * columns :]:
        ax.set_xlabel(f"time [{time_unit}]", fontsize=FONT_SIZE)
    figure.align_ylabels()
    add_legend(figure)
    return saved(figure, path)


def _groups(plural: str, names: Sequence[str], room: int) -> list[tuple[str, list[int]]]:
    """Labelled lists of columns: each alone if there is room, or those whose names differ only in a number, or all."""
    if len(names) <= room:
        return [(_label(name), [index]) for index, name in enumerate(names)]
    alike: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        alike.setdefault(re.sub(r"\d+", "", name), []).append(index)
    if len(alike) > _MAX_GROUPS:
        return [(_label(f"all {len(names)} {plural}"), list(range(len(names))))]
    return [(_label(names[each[0]], names[each[-1]]), each) for each in alike.values()]


def _label(*ends: str) -> str:
    """A name or a range of names, in short lines. A $formula$ is kept whole, because matplotlib reads line by line."""
    is_plain = all(name.count("$") < 2 for name in ends)
    glued = (re.sub(r"\$.*?\$", lambda formula: formula[0].replace(" ", "\0"), name) for name in dict.fromkeys(ends))
    wrapped = textwrap.fill(" to ".join(glued), 20, break_long_words=is_plain, break_on_hyphens=is_plain)
    return wrapped.replace("\0", " ")


def _draw_signals(ax: Axes, t: Array, kind: str, signals: Signals, members: list[int], rounding: float) -> None:
    values = _held(signals.values[:, members], len(t))
    references = _held(signals.references[:, [i for i in members if not np.isnan(signals.references[0, i])]], len(t))
    lines = ax.plot(t, values, **_STYLES[kind], label=kind)
    if len(members) > 1:
        for line, shade in zip(lines, colormaps["viridis"](np.linspace(0, 0.85, len(lines))), strict=True):
            line.set(color=shade, linewidth=0.9, label="_member")
        lines[0].set_label("first of a group")
        lines[-1].set_label("last of a group")
    shown = [values.ravel()]
    for label, seen in ("estimate", signals.estimates), ("measurement", signals.measurements):
        if seen is not None and (is_known := ~np.isnan(seen[:, members])).any():
            ax.plot(t, seen[:, members][:, is_known.any(axis=0)], **_STYLES[label], label=label)
            shown.append(seen[:, members][is_known])

    # A reference of zero is often only the default, so it has no more right to set the scale than a bound has.
    limits = np.unique([signals.lower[members], signals.upper[members]])
    bounds, is_set = limits[np.isfinite(limits)], references.any(axis=0)
    levels = bounds if is_set.all() else np.append(bounds, 0.0)
    bottom, top = _vertical_range(np.concatenate([*shown, references[:, is_set].ravel()]), levels, rounding)
    ax.set_ylim(bottom, top)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if references.size:
        ax.plot(t, np.unique(references, axis=1), **_STYLES["reference"], label="reference")
    for bound in bounds:
        ax.axhline(bound, **_STYLES["bound"], label="bound")
    if hidden := [f"{bound:g}".replace("-", "−") for bound in bounds if not bottom <= bound <= top]:
        listed = ", ".join(hidden) if len(hidden) <= 2 else f"{len(hidden)} bounds"
        ax.set_title(f"off scale: {listed}", loc="right", fontsize=FONT_SIZE - 1, color=VERMILION, pad=2)


def _vertical_range(values: Array, levels: Array, rounding: float) -> tuple[float, float]:
    """Holds the values, and those levels that leave them at least a third of the height."""
    low, high = values.min(), values.max()
    is_flat = high - low <= rounding
    near = levels if is_flat else levels[(levels >= 2 * low - high) & (levels <= 2 * high - low)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = 0.08 * (high - low) if high - low > rounding else 0.1 * abs(high) if abs(high) > rounding else 1.0
    return low - margin, high + margin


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
