"""A clique tree, with its root at the top."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.plotting.figures import ImagePath, new_figure, saved
from mpcsolve.plotting.style import BLUE, FONT_SIZE, GREEN, GREY, ORANGE, PAGE_WIDTH, PURPLE
from mpcsolve.plotting.text import as_text


def plot_tree(parent: Integers, size: Integers, labels: Sequence[str], group: Integers, path: ImagePath) -> Figure:
    """Children come before their parents. The nodes are labelled boxes if those fit, and otherwise dots by `size`."""
    count = len(parent)
    x, depth = _layout(parent)
    n_leaves = np.isin(np.arange(count), parent, invert=True).sum()
    inches = (n_leaves * (0.075 * max(map(len, labels)) + 0.3), 0.42 * (depth.max() + 1))
    has_labels = inches[0] <= 1.5 * PAGE_WIDTH and inches[1] <= 1.5 * PAGE_WIDTH
    width, height = (max(inches[0], 3.6), inches[1] + 0.6) if has_labels else (PAGE_WIDTH, 4.5)
    figure = new_figure(width, height, path)
    ax = figure.add_subplot()
    edges = np.array([(node, above) for node, above in enumerate(parent) if above >= 0], int)
    ax.add_collection(
        LineCollection(list(np.stack([x[edges], depth[edges]], -1)), color="0.7", linewidth=0.7, zorder=1)
    )
    colours = np.where(
        group == group.max(),
        GREY if group.max() else BLUE,
        np.take([BLUE, ORANGE, GREEN, PURPLE], group, mode="wrap"),
    )
    for node in range(count if has_labels else 0):
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": colours[node], "linewidth": 1.2}
        ax.text(x[node], depth[node], as_text(labels[node]), ha="center", va="center", fontsize=FONT_SIZE, bbox=box)
    if not has_labels:
        ax.scatter(x, depth, size / size.max() * np.clip(6000 / count, 2, 80), colours, linewidths=0)
    meaning = "eliminated | shared with the parent" if has_labels else f"a dot's area is its size, up to {size.max()}"
    ax.set_title(f"{count:,} cliques: {meaning}", fontsize=FONT_SIZE)
    ax.set(xlim=(0.4, n_leaves + 0.6), ylim=(depth.max() + 0.5, -0.5))
    ax.set_axis_off()
    return saved(figure, path)


def _layout(parent: Integers) -> tuple[Array, Integers]:
    """Each node's place across and its depth. Leaves are at 1, 2, …, and a parent is at the mean of its children."""
    count = len(parent)
    is_leaf = ~np.isin(np.arange(len(parent)), parent)
    x = np.append(np.cumsum(is_leaf) * is_leaf, 0.0)
    depth = np.full(count + 1, -1)
    children = np.bincount(parent + 1)
    for node in range(count):
        x[parent[node]] += x[node] / children[parent[node] + 1]
    for node in reversed(range(count)):
        depth[node] = depth[parent[node]] + 1
    return x[:-1], depth[:-1]  # the last entries stand for the parent −1 of the roots
