"""Ways to compute a Newton step.

The exact ones work under any solver. `LaggedRiccati` and `Jacobi` work under the nonlinear solvers.
"""

from mpcsolve.backends.backend_contract import NewtonStepBackend, NewtonSystem, Problem, StageProblem
from mpcsolve.backends.clique_tree import CliqueTree
from mpcsolve.backends.cyclic_reduction import CyclicReduction
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.lagged_riccati import LaggedRiccati
from mpcsolve.backends.mpi_riccati import MPIRiccati
from mpcsolve.backends.parallel_riccati import ParallelRiccati
from mpcsolve.backends.riccati import Riccati
from mpcsolve.backends.sparse_lu import SparseLU
from mpcsolve.backends.tree_reduction import TreeReduction

__all__ = [
    "CliqueTree",
    "CyclicReduction",
    "Jacobi",
    "LaggedRiccati",
    "MPIRiccati",
    "NewtonStepBackend",
    "NewtonSystem",
    "ParallelRiccati",
    "Problem",
    "Riccati",
    "SparseLU",
    "StageProblem",
    "TreeReduction",
]
