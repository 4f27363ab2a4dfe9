"""Figures from plain arrays. Importing this imports matplotlib, so the rest of mpcsolve does so only on demand."""

from mpcsolve.plotting.comparison_plot import Timing, plot_comparison
from mpcsolve.plotting.field_plots import plot_fields
from mpcsolve.plotting.figures import check_image_path
from mpcsolve.plotting.loop_plot import Signals, plot_closed_loop
from mpcsolve.plotting.tree_plot import plot_tree

__all__ = ["Signals", "Timing", "check_image_path", "plot_closed_loop", "plot_comparison", "plot_fields", "plot_tree"]
