"""The outer loops. Pass one to a controller as `solver=` to set its options."""

from mpcsolve.solvers.active_set import ActiveSet
from mpcsolve.solvers.auto import Auto
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.nonlinear.interior_point import NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.rti import RTI
from mpcsolve.solvers.nonlinear.sqp import SQP
from mpcsolve.solvers.splitting.aihs import AIHS
from mpcsolve.solvers.splitting.ihs import IHS

__all__ = ["AIHS", "IHS", "RTI", "SQP", "ActiveSet", "Auto", "InteriorPoint", "NonlinearInteriorPoint"]
