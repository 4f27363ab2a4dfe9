"""Time other solvers on the problems of one closed loop."""

from mpcsolve.comparison.replay import compare
from mpcsolve.comparison.table import Comparison, Row

__all__ = ["Comparison", "Row", "compare"]
