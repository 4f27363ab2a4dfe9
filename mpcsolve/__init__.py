"""Fast, checked solvers for model predictive control and moving horizon estimation."""

from mpcsolve import _former_modules, backends, plants, solvers
from mpcsolve._base.status import InfeasibleError, SolverError, Status
from mpcsolve.backends import NewtonStepBackend
from mpcsolve.comparison import Comparison, compare
from mpcsolve.conformance import check_backend
from mpcsolve.control.cliques import Cliques
from mpcsolve.control.controller import MPCController
from mpcsolve.control.solution import Scenarios, Solution
from mpcsolve.estimation.estimate import Estimate
from mpcsolve.estimation.estimator import MovingHorizonEstimator
from mpcsolve.general.nlp import NLPSolution, solve_nlp
from mpcsolve.general.qp import QPSolution, solve_qp
from mpcsolve.models.constraints import L1Cost, LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import NetworkModel, ScenarioTree
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.simulation.closed_loop import ClosedLoop

_former_modules.register()

__version__ = "0.1.0"

__all__ = [
    "Cliques",
    "ClosedLoop",
    "Comparison",
    "Estimate",
    "InfeasibleError",
    "L1Cost",
    "LeastSquaresCost",
    "LinearConstraint",
    "LinearModel",
    "MPCController",
    "MovingHorizonEstimator",
    "NLPSolution",
    "NetworkModel",
    "NewtonStepBackend",
    "NonlinearConstraint",
    "NonlinearCost",
    "NonlinearModel",
    "QPSolution",
    "ScenarioTree",
    "Scenarios",
    "Solution",
    "SolverError",
    "Status",
    "backends",
    "check_backend",
    "compare",
    "plants",
    "solve_nlp",
    "solve_qp",
    "solvers",
]
