"""Snapshots of a field on a square grid."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mpcsolve.backends.contract import Array
from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import FONT_SIZE, PAGE_WIDTH


def plot_fields(
    fields: Mapping[str, Array], titles: Sequence[str], quantity: str, is_marked: NDArray[np.bool_], path: ImagePath
) -> Figure:
    """A row for each stack of fields on the unit square, on one scale, with a column for each title."""
    figure = new_figure(min(1.6 * len(titles) + 1.2, 1.5 * PAGE_WIDTH), 1.6 * len(fields) + 0.4, path)
    axes = figure.subplots(len(fields), len(titles), sharex=True, sharey=True, squeeze=False)
    scale = {"vmin": min(each.min() for each in fields.values()), "vmax": max(each.max() for each in fields.values())}
    y, x = (np.array(np.nonzero(is_marked)) + 0.5) / len(is_marked)
    for row, (label, stack) in zip(axes, fields.items(), strict=True):
        for ax, values in zip(row, stack, strict=True):
            image = ax.imshow(values, "inferno", origin="lower", extent=(0, 1, 0, 1), **scale)
            ax.plot(x, y, "s", color="white", markeredgecolor="black", markeredgewidth=0.5, markersize=2.5)
            ax.tick_params(labelsize=FONT_SIZE)
            ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        row[0].set_ylabel(f"{label}\ny [m]", fontsize=FONT_SIZE)
    for top, bottom, title in zip(axes[0], axes[-1], titles, strict=True):
        top.set_title(title, fontsize=FONT_SIZE)
        bottom.set_xlabel("x [m]", fontsize=FONT_SIZE)
    bar = figure.colorbar(image, ax=axes, shrink=0.9, aspect=25, pad=0.02)
    bar.set_label(quantity, fontsize=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    return saved(figure, path)
