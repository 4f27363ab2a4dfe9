"""Snapshots of a field on a square grid."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import FONT_SIZE, PAGE_WIDTH
from mpcsolve.plotting.text import wrapped


def plot_fields(
    fields: Mapping[str, Array], titles: Sequence[str], quantity: str, is_marked: NDArray[np.bool_], path: ImagePath
) -> Figure:
    """A row for each stack of fields on the unit square, on one scale, with a column for each title."""
    figure = new_figure(min(1.6 * len(titles) + 1.2, 1.5 * PAGE_WIDTH), 1.6 * len(fields) + 0.4, path)
    axes = figure.subplots(len(fields), len(titles), sharex=True, sharey=True, squeeze=False)
    known = np.concatenate([each[np.isfinite(each)] for each in fields.values()])
    scale = Normalize(known.min(), known.max()) if len(known) else Normalize(0, 1)
    colours = colormaps["inferno"].with_extremes(bad="0.6")  # white would pass for the hottest
    y, x = (np.array(np.nonzero(is_marked)) + 0.5) / len(is_marked)
    for row, (label, stack) in zip(axes, fields.items(), strict=True):
        for ax, values in zip(row, stack, strict=True):
            image = ax.imshow(values, colours, scale, origin="lower", extent=(0, 1, 0, 1))
            ax.plot(x, y, "s", color="white", markeredgecolor="black", markeredgewidth=0.5, markersize=2.5)
            ax.tick_params(labelsize=FONT_SIZE)
            ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        row[0].set_ylabel(f"{wrapped(label, width=20)}\ny [m]", fontsize=FONT_SIZE)
    for top, bottom, title in zip(axes[0], axes[-1], titles, strict=True):
        top.set_title(wrapped(title, width=20), fontsize=FONT_SIZE)
        bottom.set_xlabel("x [m]", fontsize=FONT_SIZE)
    bar = figure.colorbar(image, ax=axes, shrink=0.9, aspect=25, pad=0.02)
    bar.set_label(wrapped(quantity, width=24), fontsize=FONT_SIZE)
    bar.ax.ticklabel_format(useOffset=False)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    return saved(figure, path)
