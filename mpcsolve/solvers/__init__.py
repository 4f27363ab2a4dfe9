"""The outer loops. Pass one to a controller as `solver=` to set its options."""

from mpcsolve.solvers.active_set import ActiveSet
from mpcsolve.solvers.auto import Auto
from mpcsolve.solvers.interior_point import InteriorPoint

__all__ = ["ActiveSet", "Auto", "InteriorPoint"]
