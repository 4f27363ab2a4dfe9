"""Ways to compute a Newton step. Any of them works under any solver."""

from mpcsolve.backends.contract import NewtonStepBackend, NewtonSystem, Problem, StageProblem
from mpcsolve.backends.riccati import Riccati
from mpcsolve.backends.sparse_lu import SparseLU

__all__ = ["NewtonStepBackend", "NewtonSystem", "Problem", "Riccati", "SparseLU", "StageProblem"]
