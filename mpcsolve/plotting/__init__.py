"""Figures from plain arrays. Importing this imports matplotlib, so the rest of mpcsolve does so only on demand."""

from mpcsolve.plotting.closed_loop import Signals, plot_closed_loop
from mpcsolve.plotting.comparison import Timing, plot_comparison
from mpcsolve.plotting.fields import plot_fields
from mpcsolve.plotting.figures import check_image_path
from mpcsolve.plotting.tree import plot_tree

__all__ = ["Signals", "Timing", "check_image_path", "plot_closed_loop", "plot_comparison", "plot_fields", "plot_tree"]
