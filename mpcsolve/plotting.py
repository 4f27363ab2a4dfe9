"""Figures from plain arrays. Importing this module imports matplotlib, so the package does so only on demand."""

import math
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

Array = NDArray[np.float64]
ImagePath = str | os.PathLike[str] | None

# Okabe and Ito's colours, which readers with colour blindness can tell apart. Line styles differ too, for print.
_BLUE, _GREEN, _VERMILION, _PURPLE, _GREY = "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#555555"
_ORANGE = "#E69F00"
_STYLES: dict[str, dict] = {
    "output": {"color": _PURPLE, "linewidth": 1.6, "zorder": 3},
    "state": {"color": _BLUE, "linewidth": 1.4, "zorder": 3},
    "measured output": {"color": _PURPLE, "linewidth": 1.4, "zorder": 3},
    "estimate": {"color": _ORANGE, "linewidth": 1.1, "linestyle": (0, (3, 1)), "zorder": 4},
    "measurement": {"color": "0.6", "linestyle": "none", "marker": ".", "markersize": 2.5, "zorder": 2},
    "input": {"color": _GREEN, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "disturbance": {"color": _GREY, "linewidth": 1.4, "zorder": 3, "drawstyle": "steps-post"},
    "failed step": {"color": _VERMILION, "linestyle": "none", "marker": "x", "markersize": 4},
    "reference": {"color": "black", "linewidth": 0.9, "linestyle": "--", "drawstyle": "steps-post"},
    "bound": {"color": _VERMILION, "linewidth": 1.2, "linestyle": ":"},
}
_FONT_SIZE = 8
_PAGE_WIDTH = 7.2  # inches: the text of a two-column paper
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


@dataclass(frozen=True)
class Timing:
    """One solver's seconds per step and its largest error, NaN where unknown."""

    label: str
    median: float
    mean: float
    worst: float
    error: float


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
    figure = _new_figure(_PAGE_WIDTH if columns > 1 else 5.6, 1.35 * rows + 0.6, path)
    grid = figure.add_gridspec(rows, columns)
    cells = [*(grid[index] for index in range(len(panels))), grid[-1, len(panels) % columns :]]
    axes = [figure.add_subplot(cells[0])]
    axes += [figure.add_subplot(cell, sharex=axes[0]) for cell in cells[1:]]

    magnitude = max(np.abs(each.values).max() for each in kinds.values())
    for ax, (kind, signals, label, members) in zip(axes, panels, strict=False):
        _draw_signals(ax, t, kind, signals, members, rounding=1e-12 * magnitude)
        ax.set_ylabel(textwrap.fill(label, 20), fontsize=_FONT_SIZE)
    _draw_solve_time(axes[-1], t, solve_time, has_failed)

    axes[0].set_xlim(t[0], t[-1])
    axes[0].xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=time_unit == "samples"))
    for ax in axes:
        _tidy(ax)
    for ax in axes[(rows - 1) * columns :]:
        ax.set_xlabel(f"time [{time_unit}]", fontsize=_FONT_SIZE)
    figure.align_ylabels()
    return _finish(figure, path)


def plot_comparison(timings: Sequence[Timing], path: ImagePath = None) -> Figure:
    """A row for each solver: its time per step on the left, and its largest error on the right."""
    figure = _new_figure(_PAGE_WIDTH, 0.42 * len(timings) + 1.1, path)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    places = np.arange(len(timings))
    median, mean, worst = 1e6 * np.array([(each.median, each.mean, each.worst) for each in timings]).T
    errors = np.array([each.error for each in timings])
    visible_errors = np.maximum(errors, 1e-16)  # a logarithmic axis has no zero

    left.hlines(places, np.minimum(median, mean), worst, color=_GREY, linewidth=0.8)
    left.plot(median, places, "s", color=_GREEN, markerfacecolor="none", markersize=8, label="median")
    left.plot(mean, places, "o", color=_BLUE, markersize=5, label="mean")
    left.plot(worst, places, "|", color=_VERMILION, markersize=10, markeredgewidth=1.6, label="worst")
    right.plot(visible_errors, places, "D", color=_GREY, markersize=4)
    for place in range(len(timings)):
        _annotate(left, f"{mean[place]:,.0f}", mean[place], place)
        _annotate(right, f"{errors[place]:.0e}" if errors[place] else "0", visible_errors[place], place)

    left.set_yticks(places, [each.label for each in timings])
    left.set_ylim(len(timings) - 0.5, -0.8)
    for ax, label, values in (
        (left, "time per step [µs]", np.concatenate([median, mean, worst])),
        (right, "largest error of the first input", np.concatenate([visible_errors / 5, visible_errors * 5])),
    ):
        known = values[values > 0] if (values > 0).any() else np.ones(1)
        ax.set_xlim(10.0 ** math.floor(np.log10(known.min() / 1.2)), 10.0 ** math.ceil(np.log10(known.max() * 1.2)))
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_xlabel(label, fontsize=_FONT_SIZE)
        _tidy(ax)
    return _finish(figure, path)


def plot_tree(
    parent: NDArray[np.int64], size: NDArray[np.int64], labels: Sequence[str], group: NDArray[np.int64], path: ImagePath
) -> Figure:
    """Children come before their parents. The nodes are labelled boxes if those fit, and otherwise dots by `size`."""
    count, is_leaf = len(parent), ~np.isin(np.arange(len(parent)), parent)
    x, depth, children = np.append(np.cumsum(is_leaf) * is_leaf, 0.0), np.full(count + 1, -1), np.bincount(parent + 1)
    for node in range(count):
        x[parent[node]] += x[node] / children[parent[node] + 1]
    for node in reversed(range(count)):
        depth[node] = depth[parent[node]] + 1
    inches = (is_leaf.sum() * (0.075 * max(map(len, labels)) + 0.3), 0.42 * (depth.max() + 1))
    has_labels = inches[0] <= 1.5 * _PAGE_WIDTH and inches[1] <= 1.5 * _PAGE_WIDTH
    width, height = (max(inches[0], 3.6), inches[1] + 0.6) if has_labels else (_PAGE_WIDTH, 4.5)
    figure = _new_figure(width, height, path)
    ax, edges = figure.add_subplot(), np.array([(node, above) for node, above in enumerate(parent) if above >= 0], int)
    ax.add_collection(
        LineCollection(list(np.stack([x[edges], depth[edges]], -1)), color="0.7", linewidth=0.7, zorder=1)
    )
    colours = np.where(
        group == group.max(),
        _GREY if group.max() else _BLUE,
        np.take([_BLUE, _ORANGE, _GREEN, _PURPLE], group, mode="wrap"),
    )
    for node in range(count if has_labels else 0):
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": colours[node], "linewidth": 1.2}
        ax.text(x[node], depth[node], labels[node], ha="center", va="center", fontsize=_FONT_SIZE, bbox=box)
    if not has_labels:
        ax.scatter(x[:-1], depth[:-1], size / size.max() * np.clip(6000 / count, 2, 80), colours, linewidths=0)
    meaning = "eliminated | shared with the parent" if has_labels else f"a dot's area is its size, up to {size.max()}"
    ax.set_title(f"{count:,} cliques: {meaning}", fontsize=_FONT_SIZE)
    ax.set(xlim=(0.4, is_leaf.sum() + 0.6), ylim=(depth.max() + 0.5, -0.5))
    ax.set_axis_off()
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure


def plot_fields(
    fields: Mapping[str, Array], titles: Sequence[str], quantity: str, is_marked: NDArray[np.bool_], path: ImagePath
) -> Figure:
    """A row for each stack of fields on the unit square, on one scale, with a column for each title."""
    figure = _new_figure(min(1.6 * len(titles) + 1.2, 1.5 * _PAGE_WIDTH), 1.6 * len(fields) + 0.4, path)
    axes = figure.subplots(len(fields), len(titles), sharex=True, sharey=True, squeeze=False)
    scale = {"vmin": min(each.min() for each in fields.values()), "vmax": max(each.max() for each in fields.values())}
    y, x = (np.array(np.nonzero(is_marked)) + 0.5) / len(is_marked)
    for row, (label, stack) in zip(axes, fields.items(), strict=True):
        for ax, values in zip(row, stack, strict=True):
            image = ax.imshow(values, "inferno", origin="lower", extent=(0, 1, 0, 1), **scale)
            ax.plot(x, y, "s", color="white", markeredgecolor="black", markeredgewidth=0.5, markersize=2.5)
            ax.tick_params(labelsize=_FONT_SIZE)
            ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        row[0].set_ylabel(f"{label}\ny [m]", fontsize=_FONT_SIZE)
    for top, bottom, title in zip(axes[0], axes[-1], titles, strict=True):
        top.set_title(title, fontsize=_FONT_SIZE)
        bottom.set_xlabel("x [m]", fontsize=_FONT_SIZE)
    bar = figure.colorbar(image, ax=axes, shrink=0.9, aspect=25, pad=0.02)
    bar.set_label(quantity, fontsize=_FONT_SIZE)
    bar.ax.tick_params(labelsize=_FONT_SIZE)
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure


def check_image_path(name: str, path: object) -> None:
    """Raise `ValueError` unless a figure can be saved at `path`. Nothing is written."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be a file name, got {type(path).__name__}")
    file, formats = Path(path), sorted(FigureCanvasBase.get_supported_filetypes())
    if file.suffix[1:].lower() not in formats:
        raise ValueError(f"{name} must end in an image format ({', '.join(formats)}), got {os.fspath(path)!r}")
    if not os.path.isdir(file.parent):
        raise ValueError(f"{name} must be in a folder that exists, got {os.fspath(path)!r}")
    if os.path.isdir(file) or not os.access(file if os.path.exists(file) else file.parent, os.W_OK):
        raise ValueError(f"{name} must be a file that can be written, got {os.fspath(path)!r}")


def _groups(plural: str, names: Sequence[str], room: int) -> list[tuple[str, list[int]]]:
    """Labelled lists of columns: each alone if there is room, or those whose names differ only in a number, or all."""
    if len(names) <= room:
        return [(name, [index]) for index, name in enumerate(names)]
    alike: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        alike.setdefault(re.sub(r"\d+", "", name), []).append(index)
    if len(alike) > _MAX_GROUPS:
        return [(f"all {len(names)} {plural}", list(range(len(names))))]
    return [(" to ".join(dict.fromkeys([names[each[0]], names[each[-1]]])), each) for each in alike.values()]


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
        ax.set_title(f"off scale: {listed}", loc="right", fontsize=_FONT_SIZE - 1, color=_VERMILION, pad=2)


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
    ax.plot(t, _held(factor * seconds, len(t)), color=_GREY, linewidth=1.0, drawstyle="steps-post")
    if has_failed.any():
        ax.plot(t[:-1][has_failed], factor * seconds[has_failed], **_STYLES["failed step"], label="failed step")
    ax.set_ylabel(f"solve time [{unit}]", fontsize=_FONT_SIZE)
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


def _annotate(ax: Axes, text: str, x: float, y: float) -> None:
    if math.isfinite(x):
        ax.annotate(text, (x, y), (0, 7), textcoords="offset points", ha="center", fontsize=_FONT_SIZE - 1)


def _tidy(ax: Axes) -> None:
    ax.tick_params(labelsize=_FONT_SIZE)
    ax.yaxis.get_offset_text().set_fontsize(_FONT_SIZE)
    ax.grid(True, color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def _new_figure(width: float, height: float, path: ImagePath) -> Figure:
    """pyplot can show the figures that it makes, but keeps them until they are closed; a saved one is spared that."""
    if path is not None:
        check_image_path("path", path)
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _finish(figure: Figure, path: ImagePath) -> Figure:
    """Add the legend, with each label once, and save."""
    entries: dict[str, Line2D] = {}
    for ax in figure.axes:
        for line in ax.get_lines():
            if not (label := str(line.get_label())).startswith("_"):
                entries.setdefault(label, line)
    labels = sorted(entries, key=lambda label: (label == "bound", label == "reference"))
    handles = [entries[label] for label in labels]
    columns = math.ceil(len(labels) / math.ceil(len(labels) / figure.get_figwidth()))  # an inch for each
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=_FONT_SIZE)
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure
