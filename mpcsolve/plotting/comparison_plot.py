"""The times and errors of several solvers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import (
    BLUE,
    FONT_SIZE,
    GREEN,
    GREY,
    PAGE_WIDTH,
    VERMILION,
    add_legend,
    tidy,
)
from mpcsolve.plotting.text import wrapped


@dataclass(frozen=True)
class Timing:
    """One solver's seconds per step and its largest error, NaN where unknown."""

    label: str
    median: float
    mean: float
    worst: float
    error: float


def plot_comparison(timings: Sequence[Timing], path: ImagePath = None) -> Figure:
    """A row for each solver: its time per step on the left, and its largest error on the right."""
    labels = ["\n".join(wrapped(line, width=32) for line in each.label.split("\n")) for each in timings]
    row_height = 0.14 * max(3, *(label.count("\n") + 2 for label in labels))
    figure = new_figure(PAGE_WIDTH, row_height * len(timings) + 1.1, path)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    places = np.arange(len(timings))
    median, mean, worst = 1e6 * np.array([(each.median, each.mean, each.worst) for each in timings]).T
    errors = np.array([each.error for each in timings])
    visible_errors = errors.clip(1e-16, 1e16)  # a logarithmic axis has no zero, and no infinity

    left.hlines(places, np.minimum(median, mean), worst, color=GREY, linewidth=0.8)
    left.plot(median, places, "s", color=GREEN, markerfacecolor="none", markersize=8, label="median")
    left.plot(mean, places, "o", color=BLUE, markersize=5, label="mean")
    left.plot(worst, places, "|", color=VERMILION, markersize=10, markeredgewidth=1.6, label="worst")
    right.plot(visible_errors, places, "D", color=GREY, markersize=4)
    for place in range(len(timings)):
        _annotate(left, f"{mean[place]:,.0f}" if mean[place] >= 10 else f"{mean[place]:.2g}", mean[place], place)
        _annotate(right, f"{errors[place]:.0e}" if errors[place] else "0", visible_errors[place], place)

    left.set_yticks(places, labels)
    left.set_ylim(len(timings) - 0.5, -0.8)
    for ax, label, values in (
        (left, "time per step [µs]", np.concatenate([median, mean, worst])),
        (right, "largest error of the first input", np.concatenate([visible_errors / 5, visible_errors * 5])),
    ):
        known = values[values > 0] if (values > 0).any() else np.ones(1)
        ax.set_xlim(10.0 ** math.floor(np.log10(known.min() / 1.2)), 10.0 ** math.ceil(np.log10(known.max() * 1.2)))
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_xlabel(label, fontsize=FONT_SIZE)
        tidy(ax)
    add_legend(figure)
    return saved(figure, path)


def _annotate(ax: Axes, text: str, x: float, y: float) -> None:
    if math.isfinite(x):
        ax.annotate(text, (x, y), (0, 7), textcoords="offset points", ha="center", fontsize=FONT_SIZE - 1)
