"""The look that all figures share."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, GREEN, ORANGE, VERMILION, PURPLE, GREY = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#555555"
SKY_BLUE = "#56B4E9"
FONT_SIZE = 8
PAGE_WIDTH = 7.2  # inches: the text of a two-column paper
_LEGEND_SHARE = 0.95  # of the figure's width; text is not equally wide in every format


def tidy(ax: Axes) -> None:
    ax.tick_params(labelsize=FONT_SIZE)
    for axis in ax.xaxis, ax.yaxis:
        axis.get_offset_text().set_fontsize(FONT_SIZE)
    ax.grid(True, color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure) -> None:
    """Above the panels, with each label once."""
    entries: dict[str, Line2D] = {}
    for ax in figure.axes:
        for line in ax.get_lines():
            if not (label := str(line.get_label())).startswith("_"):
                entries.setdefault(label, line)
    labels = sorted(entries, key=lambda label: (label == "bound", label == "reference"))
    handles = [entries[label] for label in labels]
    for rows in range(1, len(labels) + 1):
        columns = math.ceil(len(labels) / rows)
        legend = figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=FONT_SIZE
        )
        if columns == 1 or legend.get_window_extent().width <= _LEGEND_SHARE * figure.bbox.width:
            return
        legend.remove()
